"""An extended or unscented filter that takes a step's named sensors one after another.

Their noises are independent, so the density of a step is the product of each sensor's, given those
before it. Each has its own outlier rule, and costs only a branch when it is absent.
"""

import collections
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxkf.filters.base import Pass, Wrapper
from jaxkf.filters.corrections import Correction, correction_of, in_sequence
from jaxkf.filters.linearized import Linearized
from jaxkf.filters.outliers import Outliers, Rule, rule_for
from jaxkf.filters.robust import Robust, Screened
from jaxkf.filters.saved import Saved
from jaxkf.linalg.matrices import Flag, Mask, Scalar, Vector
from jaxkf.models.systems.innovation import ChiSquare, Innovation
from jaxkf.models.systems.nonlinear import NonlinearSystem
from jaxkf.support.reporting import Result


class SensorResult(Result):
    """What became of one sensor's measurements, given those of the sensors before it."""

    nis: Float[Array, "*batch time"]
    """The normalized innovation squared, also of a rejected one, and NaN where there is none."""
    weights: Float[Array, "*batch time"] | None = None
    lost: Bool[Array, "*batch"] | None = None
    _entries: tuple[int, ...] = eqx.field(static=True, default=(), repr=False)
    """In the innovation."""


class _Taken(NamedTuple):
    """What is kept of one sensor's innovation."""

    observed: Mask
    weighted: ChiSquare
    plain: ChiSquare
    log_likelihood: Scalar
    weight: Scalar
    ok: Flag
    accurate: Flag
    correction: Correction | None


class Sequential(Wrapper):
    inner: Linearized
    outliers: Outliers | None = eqx.field(static=True)

    def update(self, belief: Screened, system: NonlinearSystem) -> tuple[Screened, Innovation]:
        inner = belief.inner
        counts = []
        taken = []
        for channel in system.sensors:
            own = Screened(inner, belief.rejections[channel.errors], belief.lost[channel.errors])
            rule = rule_for(self.outliers, channel.name)
            own, found = self._take(own, system.of_sensor(channel), rule)
            inner = own.inner
            counts.append((own.rejections, own.lost))
            taken.append(found)
        rejections, lost = map(jnp.concatenate, zip(*counts, strict=True))
        posterior = Screened(inner=inner, rejections=rejections, lost=lost)
        return posterior, self._together(belief.inner, system, taken)

    def _take(
        self, belief: Screened, system: NonlinearSystem, rule: Rule | None
    ) -> tuple[Screened, _Taken]:
        system = system.planned(skips_unread=False)
        idle = _idle(system, belief.inner.mean)

        def update() -> tuple[Screened, _Taken]:
            if rule is None:
                inner, found = self.inner.update(belief.inner, system)
                after = belief._replace(inner=inner)
            else:
                after, found = Robust(self.inner, rule).update(belief, system)
            return after, _Taken(
                observed=found.observed,
                weighted=found.chi_square,
                plain=found.unweighted or found.chi_square,
                log_likelihood=found.log_likelihood,
                weight=(found.notes or {}).get("weights", jnp.ones_like(idle.weight)),
                ok=jnp.asarray(found.ok),
                accurate=jnp.asarray(found.accurate),
                correction=idle.correction and correction_of(found),
            )

        # A derivative takes the update again, so that the other side has nothing to stand in for.
        again = jax.checkpoint(update, prevent_cse=False) if system.plan.differentiable else update
        return lax.cond(jnp.any(system.observed), again, lambda: (belief, idle))

    def _together(self, prior: PyTree, system: NonlinearSystem, taken: list[_Taken]) -> Innovation:
        """The innovation is that of all sensors from the prediction, as if they were one."""
        observed = jnp.concatenate([each.observed for each in taken])
        expected, v, cov = self.inner._prediction(prior, system)
        results = collections.OrderedDict[str, SensorResult]()
        for channel, each in zip(system.sensors, taken, strict=True):
            results[channel.name] = SensorResult(
                nis=jnp.where(jnp.isnan(each.weight), jnp.nan, each.plain.nis),
                weights=None if self.outliers is None else each.weight,
                _entries=tuple(range(*channel.places[2:])),
            )
        notes: dict[str, PyTree] = {"sensors": results}
        if self.outliers is not None:
            notes["weights"] = jax.tree.reduce(jnp.fmin, [each.weight for each in taken])
        return Innovation(
            value=jnp.where(observed, v, 0),
            observed=observed,
            expected=expected,
            cov=cov,
            chi_square=_total([each.weighted for each in taken]),
            by_sensor=tuple(each.weighted for each in taken),
            unweighted=_total([each.plain for each in taken]),
            log_likelihood=sum(each.log_likelihood for each in taken),  # type: ignore[arg-type]
            ok=jnp.all(jnp.stack([each.ok for each in taken])),
            accurate=jnp.all(jnp.stack([each.accurate for each in taken])),
            notes=notes,
            details=in_sequence([each.correction for each in taken]) if system.plan.links else None,  # type: ignore[misc]
        )

    def _losing(self, belief: Screened, system: NonlinearSystem) -> Bool[Array, " sensors"]:
        rules = [(each, rule_for(self.outliers, each.name)) for each in system.sensors]
        return jnp.stack(
            [
                rule is not None and jnp.any(belief.rejections[each.errors] >= rule.patience)
                for each, rule in rules
            ]
        )

    def _around(self, inner: PyTree, system: NonlinearSystem, saved: Saved) -> Screened:
        return Screened.first(inner, saved, system.observed.shape[-1])

    def _save(self, belief: Screened, system: NonlinearSystem) -> Saved:
        return super()._save(belief, system)._replace(rejections=jnp.max(belief.rejections))

    def _checked(self, run: Pass, system: NonlinearSystem) -> Pass:
        run = super()._checked(run, system)
        if self.outliers is None:
            return run
        notes: dict[str, PyTree] = run.notes | {"lost": jnp.any(run.end.lost)}
        if "sensors" in notes:  # a study keeps none
            results = notes["sensors"] = notes["sensors"].copy()
            for each in system.sensors:
                lost = jnp.any(run.end.lost[each.errors])
                results[each.name] = dataclasses.replace(results[each.name], lost=lost)
        return run._replace(notes=notes)


def _idle(system: NonlinearSystem, mean: Vector) -> _Taken:
    zero = jnp.zeros((), mean.dtype)
    none = jnp.zeros_like(system.observed)
    nothing = ChiSquare(nis=zero, log_normalizer=zero, counted=none)
    return _Taken(
        observed=none,
        weighted=nothing,
        plain=nothing,
        log_likelihood=zero,
        weight=zero + jnp.nan,
        ok=jnp.ones((), bool),
        accurate=jnp.ones((), bool),
        correction=Correction.idle(system) if system.plan.links else None,
    )


def _total(parts: list[ChiSquare]) -> ChiSquare:
    return ChiSquare(
        nis=sum(part.nis for part in parts),  # type: ignore[arg-type]
        log_normalizer=sum(part.log_normalizer for part in parts),  # type: ignore[arg-type]
        counted=jnp.concatenate([part.counted for part in parts]),
    )
