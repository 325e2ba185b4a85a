"""Covariances and means in one loop, for series that each have covariances of their own.

On a CPU, handing gains from one loop to the next costs more than computing them. So a backward pass
here is given only each prediction, and takes the forward step from it again.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxkf.estimation import factored, means, standard
from jaxkf.estimation.covariances import (
    Diffuse,
    diffuse_step,
    followed_pass,
    is_sound,
    standard_step,
)
from jaxkf.estimation.means import Likelihood, Moment
from jaxkf.estimation.step import Step, System, Wants
from jaxkf.estimation.tile import Drive, Models, Plan, Series
from jaxkf.kernels.algebra import Matrix
from jaxkf.kernels.loops import Style
from jaxkf.kernels.settling import Follower
from jaxkf.kernels.spans import Swept, Time, sweep_between, sweep_until
from jaxkf.kernels.sums import Sum

Inputs = tuple[System, Matrix, Drive]


class Run(NamedTuple):
    likelihood: Likelihood
    accurate: Bool[Array, "*lanes"]
    values: PyTree


class _Carry(NamedTuple):
    covariance: Any
    """A `standard.State`, or before that a `Diffuse`."""
    mean: means.State
    log_normalizer: Sum


class Joint(NamedTuple):
    """A tile for the standard or the Joseph form. Diffuse states take a short loop first."""

    models: Models
    series: Series
    plan: Plan

    def forward(self, wants: Wants, keep: Callable[[Moment], PyTree]) -> Run:
        """Filter. The values are `keep(moment)`, stacked over time."""
        first, head = self._head(wants, keep)
        return self._filter(wants, lambda _, moment: keep(moment), first, head)

    def there_and_back(
        self, wants: Wants, step: Callable[[Any, Moment, System, Drive], tuple], start: PyTree
    ) -> Run:
        """Filter, then scan `step` backward. The values are its last carry and its records."""

        def keep(before: _Carry, _: Moment) -> tuple[Matrix, Matrix, Matrix]:
            return before.covariance.cov, before.covariance.peak, before.mean.x

        def retreat(carry: PyTree, inputs: tuple[Inputs, tuple]) -> tuple:
            (system, y, drive), (cov, peak, x) = inputs
            before = self._start(standard.start(cov)._replace(peak=peak), x, y)
            return step(carry, self._advance(wants, before, inputs[0])[1], system, drive)

        def retreat_head(carry: PyTree, inputs: tuple[Inputs, Moment]) -> tuple:
            (system, _, drive), moment = inputs
            return step(carry, moment, system, drive)

        first, head = self._head(wants, lambda moment: moment)
        run = self._filter(wants, keep, first, head._replace(records=None))
        back = functools.partial(sweep_between, steps=self.models.steps, reverse=True)
        inputs, span = (self._inputs, run.values), (first, self.models.steps)
        end = back(retreat, Swept(start, None), inputs, span, style=self.plan.style)
        if any(self.plan.diffuse):
            inputs = self._inputs, head.records
            end = back(retreat_head, end, inputs, (0, first), style=Style.INLINED)
        return run._replace(values=end)

    @property
    def _inputs(self) -> Inputs:
        return self.models.system, self.series.y, self.series.drive

    def _start(self, covariance: Any, x: Matrix, y: Matrix) -> _Carry:
        return _Carry(covariance, means.start(x, y, not self.plan.trial), Sum.empty(x[0, 0]))

    def _head(self, wants: Wants, keep: Callable[[Moment], PyTree]) -> tuple[Time, Swept]:
        """The steps until no lane is diffuse. They are few, so they are not written out."""
        P0, m0, y = self.models.P0, self.series.m0, self.series.y[0]
        if not any(self.plan.diffuse):
            return 0, Swept(self._start(standard.start(P0), m0, y), None)

        def advance(before: _Carry, inputs: Inputs) -> tuple[_Carry, PyTree]:
            after, moment = self._advance(wants, before, inputs)
            return after, keep(moment)

        def loop() -> tuple[Time, Swept]:
            start, steps = self._start(Diffuse.start(P0, self.plan), m0, y), self.models.steps
            first, (end, records) = sweep_until(
                advance, start, self._inputs, steps, lambda now: now.covariance.is_resolved()
            )
            return first, Swept(end._replace(covariance=end.covariance.hand_over()), records)

        return self.plan.style.call(loop)

    def _filter(
        self, wants: Wants, keep: Callable[[_Carry, Moment], PyTree], first: Time, head: Swept
    ) -> Run:
        def advance(before: _Carry, inputs: Inputs) -> tuple[_Carry, PyTree]:
            after, moment = self._advance(wants, before, inputs)
            return after, keep(before, moment)

        steps, style = self.models.steps, self.plan.style
        end, kept = sweep_between(
            advance, head, self._inputs, (first, steps), steps=steps, style=style
        )
        # As one function, its many small operations do not wake XLA's other threads for each tile.
        sound = style.call(is_sound, self.models, end.covariance.cov)
        return Run(
            end.mean.likelihood(end.log_normalizer.value, sound), end.covariance.accurate, kept
        )

    def _advance(self, wants: Wants, before: _Carry, inputs: Inputs) -> tuple[_Carry, Moment]:
        (system, y, _), state = inputs, before.covariance
        observed = ~jnp.isnan(y)
        if isinstance(state, Diffuse):
            noise = factored.factor_noise(system.noise, differentiable=False)
            state, step, term = diffuse_step(state, system, noise, observed, wants, self.plan)
        else:
            state, step, term = standard_step(state, system, observed, wants, self.plan)
        mean, moment = _advance_mean(before.mean, step, inputs)
        return _Carry(state, mean, before.log_normalizer.add(term)), moment


class Coasting(Joint):
    """For a few long series: while the covariances have settled, the means go on by themselves.

    Only `forward` gains: a backward pass would need the gains that it does not keep.
    """

    def forward(self, wants: Wants, keep: Callable[[Moment], PyTree]) -> Run:
        def follow(before: means.State, step: Step, inputs: Inputs) -> tuple[means.State, PyTree]:
            after, moment = _advance_mean(before, step, inputs)
            return after, keep(moment)

        start = means.start(self.series.m0, self.series.y[0], not self.plan.trial)
        follower = Follower(follow, start, self._inputs, self.plan.style)
        (end, kept), constant, sound, accurate = followed_pass(
            self.models, wants, self.plan, follower
        )
        return Run(end.likelihood(constant, sound), accurate, kept)


def _advance_mean(before: means.State, step: Step, inputs: Inputs) -> tuple[means.State, Moment]:
    system, y, drive = inputs
    return means.advance(before, (system.A, system.C, step, ~jnp.isnan(y), y, drive))


@runtime_checkable
class JointTask(Protocol):
    """A task that can also do its work in a joint loop."""

    @property
    def can_join(self) -> bool: ...

    @property
    def is_one_way(self) -> bool:
        """Whether it needs no backward pass, which has several times the code to compile."""

    def jointly(self, joint: Joint) -> Run: ...
