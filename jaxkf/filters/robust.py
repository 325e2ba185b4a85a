"""Any filter with an outlier rule, which gives each reading its weight."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jaxkf.filters.base import Pass, Wrapper
from jaxkf.filters.outliers import Rule
from jaxkf.filters.saved import Saved
from jaxkf.linalg.matrices import Flag
from jaxkf.models.systems.base import System
from jaxkf.models.systems.innovation import Innovation


class Screened(NamedTuple):
    inner: PyTree
    rejections: Int[Array, ""]
    """In a row. A missing reading neither lengthens such a run nor ends it."""
    lost: Flag


class Robust(Wrapper):
    rule: Rule = eqx.field(static=True)

    def update(self, belief: Screened, system: System) -> tuple[Screened, Innovation]:
        # Each reading needs its own NIS, and a soft gate the covariance of its prediction.
        system = system.planned(interim=True)
        plain = self.inner.update(belief.inner, system.planned(estimates=True))[1]
        judged = self.inner._judged(belief.inner, plain)
        verdict = self.rule._judge(judged)
        inner, innovation = self.inner._reweighed(belief.inner, system, plain, self.rule, verdict)

        is_read = jnp.any(system.observed)
        rejections = jnp.where(is_read, 0, belief.rejections)
        rejections = jnp.where(verdict.is_rejected, belief.rejections + 1, rejections)
        lost = belief.lost | (rejections >= self.rule.patience)
        notes = (innovation.notes or {}) | {"weights": jnp.where(is_read, verdict.weight, jnp.nan)}
        posterior = Screened(inner=inner, rejections=rejections, lost=lost)
        return posterior, innovation.replace(notes=notes, unweighted=judged)

    def _around(self, inner: PyTree, system: System, saved: Saved) -> Screened:
        rejections = jnp.zeros((), jnp.int32) if saved.rejections is None else saved.rejections
        return Screened(inner=inner, rejections=rejections, lost=jnp.zeros((), bool))

    def _save(self, belief: Screened, system: System) -> Saved:
        return super()._save(belief, system)._replace(rejections=belief.rejections)

    def _checked(self, run: Pass, system: System) -> Pass:
        run = super()._checked(run, system)
        return run._replace(notes=run.notes | {"lost": run.end.lost})
