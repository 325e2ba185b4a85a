"""The Kalman filter of a constant model, whose covariance stops once it has converged."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxkf.filters.base import Row, Wrapper
from jaxkf.filters.fixed_gain import Schedule
from jaxkf.filters.form import Step
from jaxkf.filters.forms import form_of
from jaxkf.filters.kalman import Kalman
from jaxkf.filters.recursion import Recursion
from jaxkf.filters.saved import Saved
from jaxkf.linalg.matrices import Flag, Mask, Matrix
from jaxkf.models.systems.innovation import Innovation
from jaxkf.models.systems.linear import LinearSystem


class Skipping(NamedTuple):
    inner: PyTree
    recursion: Recursion
    """Without its state, which is the inner belief's."""
    observed: Mask
    """At the last step."""
    is_undisturbed: Flag
    """Whether nothing but that step has changed the covariance since."""


class Steady(Wrapper):
    inner: Kalman

    def update(self, belief: Skipping, system: LinearSystem) -> tuple[Skipping, Innovation]:
        repeats = belief.is_undisturbed & jnp.all(system.observed == belief.observed)
        recursion, step, skipped = belief.recursion._replace(state=belief.inner.state).advance(
            self.inner._step_cov, form_of(system.plan).is_same, repeats, system
        )
        inner, innovation = self.inner._update_mean(belief.inner, system, recursion.state, step)
        posterior = Skipping(
            inner=inner,
            recursion=recursion._replace(state=None),
            observed=system.observed,
            is_undisturbed=jnp.ones((), bool),
        )
        return posterior, innovation.replace(details=innovation.details._replace(skipped=skipped))

    def _around(self, inner: PyTree, system: LinearSystem, saved: Saved) -> Skipping:
        recursion = Recursion.start(inner.state, True, self.inner._step_cov, system)
        return Skipping(
            inner=inner,
            recursion=recursion._replace(state=None),
            observed=system.observed,
            is_undisturbed=jnp.zeros((), bool),
        )

    def _widened(self, belief: Skipping, system: LinearSystem, *vector: Array) -> Skipping:
        inner = self.inner._widened(belief.inner, system, *vector)
        return belief._replace(inner=inner, is_undisturbed=jnp.zeros((), bool))

    def _gains(self, step: Step, system: LinearSystem) -> tuple[Matrix | None, Matrix]:
        return self.inner._gains(step, system)

    def _schedule(self, row: Row) -> Schedule:
        return self.inner._schedule(row)
