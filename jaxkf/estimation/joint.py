"""Covariances and means in one loop, for series that each have covariances of their own.

On a CPU, handing gains from one loop to the next costs more than computing them. So a backward pass
here is given only each prediction, and takes the forward step from it again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxkf.estimation import means, standard
from jaxkf.estimation.covariances import is_sound, standard_step
from jaxkf.estimation.means import Likelihood, Moment
from jaxkf.estimation.step import System, Wants
from jaxkf.estimation.tile import Drive, Models, Plan, Series
from jaxkf.kernels.algebra import Matrix
from jaxkf.kernels.recursion import sweep
from jaxkf.kernels.sums import Sum

Inputs = tuple[System, Matrix, Drive]


class Run(NamedTuple):
    likelihood: Likelihood
    accurate: Bool[Array, "*lanes"]
    values: PyTree


class _Carry(NamedTuple):
    covariance: standard.State
    mean: means.State
    log_normalizer: Sum


class Joint(NamedTuple):
    """A tile for the standard or the Joseph form, without diffuse states."""

    models: Models
    series: Series
    plan: Plan

    def forward(self, wants: Wants, keep: Callable[[Moment], PyTree]) -> Run:
        """Filter. The values are `keep(moment)`, stacked over time."""
        return self._filter(wants, lambda _, moment: keep(moment))

    def there_and_back(
        self, wants: Wants, step: Callable[[Any, Moment, System, Drive], tuple], start: PyTree
    ) -> Run:
        """Filter, then scan `step` backward. The values are its last carry and its records."""

        def keep(before: _Carry, _: Moment) -> tuple[Matrix, Matrix, Matrix]:
            return before.covariance.cov, before.covariance.peak, before.mean.x

        def retreat(carry: PyTree, inputs: tuple[Inputs, tuple]) -> tuple:
            (system, y, drive), (cov, peak, x) = inputs
            before = self._start(cov, x, y)
            before = before._replace(covariance=before.covariance._replace(peak=peak))
            return step(carry, self._advance(wants, before, inputs[0])[1], system, drive)

        run = self._filter(wants, keep)
        inputs = self._inputs, run.values
        return run._replace(
            values=sweep(retreat, start, inputs, reverse=True, style=self.plan.style)
        )

    @property
    def _inputs(self) -> Inputs:
        return self.models.system, self.series.y, self.series.drive

    def _start(self, cov: Matrix, x: Matrix, y: Matrix) -> _Carry:
        return _Carry(
            standard.start(cov), means.start(x, y, not self.plan.trial), Sum.empty(x[0, 0])
        )

    def _filter(self, wants: Wants, keep: Callable[[_Carry, Moment], PyTree]) -> Run:
        def advance(before: _Carry, inputs: Inputs) -> tuple[_Carry, PyTree]:
            after, moment = self._advance(wants, before, inputs)
            return after, keep(before, moment)

        start = self._start(self.models.P0, self.series.m0, self.series.y[0])
        end, kept = sweep(advance, start, self._inputs, style=self.plan.style)
        # As one function, its many small operations do not wake XLA's other threads for each tile.
        sound = self.plan.style.call(is_sound, self.models, end.covariance.cov)
        return Run(
            end.mean.likelihood(end.log_normalizer.value, sound), end.covariance.accurate, kept
        )

    def _advance(self, wants: Wants, before: _Carry, inputs: Inputs) -> tuple[_Carry, Moment]:
        system, y, drive = inputs
        observed = ~jnp.isnan(y)
        state, step, term = standard_step(before.covariance, system, observed, wants, self.plan)
        mean, moment = means.advance(before.mean, (system.A, system.C, step, observed, y, drive))
        return _Carry(state, mean, before.log_normalizer.add(term)), moment


@runtime_checkable
class JointTask(Protocol):
    """A task that can also do its work in a joint loop."""

    @property
    def can_join(self) -> bool: ...

    @property
    def is_one_way(self) -> bool:
        """Whether it needs no backward pass, which has several times the code to compile."""

    def jointly(self, joint: Joint) -> Run: ...
