"""Any filter with an outlier rule, which gives each reading its weight."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jaxkf.filters.base import Pass, Wrapper
from jaxkf.filters.outliers import Rule
from jaxkf.filters.saved import Saved
from jaxkf.linalg.matrices import Mask, Matrix
from jaxkf.models.systems.base import System
from jaxkf.models.systems.innovation import Innovation


class Screened(NamedTuple):
    inner: PyTree
    rejections: Int[Array, " m+n"]
    """In a row, for each entry of the reading, so that one sensor cannot hide another's. A missing
    entry neither lengthens such a run nor ends it. Another sensor is known by the states it reads.
    """
    lost: Bool[Array, " m+n"]

    @classmethod
    def first(cls, inner: PyTree, saved: Saved, readings: int, states: int = 0) -> "Screened":
        """A saved belief has only the longest run, which is taken to be that of every entry."""
        so_far = 0 if saved.rejections is None else saved.rejections
        rejections = jnp.pad(jnp.full(readings, so_far, jnp.int32), (0, states))
        return cls(inner=inner, rejections=rejections, lost=jnp.zeros(rejections.shape, bool))


class Robust(Wrapper):
    rule: Rule = eqx.field(static=True)
    other: Matrix | None = None
    """In a live step, the `C` of a sensor that is not the model's."""

    def update(self, belief: Screened, system: System) -> tuple[Screened, Innovation]:
        # Each reading needs its own NIS, and a soft gate the covariance of its prediction.
        system = system.planned(interim=True)
        plain = self.inner.update(belief.inner, system.planned(estimates=True))[1]
        judged = self.inner._judged(belief.inner, plain)
        verdict = self.rule._judge(judged)
        inner, innovation = self.inner._reweighed(belief.inner, system, plain, self.rule, verdict)

        is_read = jnp.any(system.observed)
        longer = jnp.where(verdict.is_rejected, belief.rejections + 1, 0)
        rejections = jnp.where(self._slots(system, len(longer)), longer, belief.rejections)
        lost = belief.lost | (rejections >= self.rule.patience)
        notes = (innovation.notes or {}) | {"weights": jnp.where(is_read, verdict.weight, jnp.nan)}
        posterior = Screened(inner=inner, rejections=rejections, lost=lost)
        return posterior, innovation.replace(notes=notes, unweighted=judged)

    def _slots(self, system: System, count: int) -> Mask:
        """Which of the `rejections` this reading counts in."""
        if self.other is None:
            return jnp.pad(system.observed, (0, count - len(system.observed)))
        read = jnp.any(system.observed[:, None] & (self.other != 0), axis=0)
        return jnp.pad(read, (count - len(read), 0))

    def _around(self, inner: PyTree, system: System, saved: Saved) -> Screened:
        return Screened.first(inner, saved, system.observed.shape[-1], len(system.m0))

    def _losing(self, belief: Screened, system: System) -> Bool[Array, " sensors"]:
        """Whether each sensor's latest run of rejections has used up the patience."""
        return jnp.any(belief.rejections >= self.rule.patience)[None]

    def _save(self, belief: Screened, system: System) -> Saved:
        return super()._save(belief, system)._replace(rejections=jnp.max(belief.rejections))

    def _checked(self, run: Pass, system: System) -> Pass:
        run = super()._checked(run, system)
        return run._replace(notes=run.notes | {"lost": jnp.any(run.end.lost)})
