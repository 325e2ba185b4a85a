"""The passes through time of any filter that alternates an update and a prediction.

The extended, unscented, multiple model, particle and ensemble filters differ only in those two
steps. Studies and `LiveFilter` take the same steps in loops of their own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxkf.filters.estimates import Estimates
from jaxkf.filters.forward import Notes, Pass, Plan
from jaxkf.filters.outliers import Surprise, Verdict, Watch
from jaxkf.filters.problem import Given, Problem
from jaxkf.linalg.matrices import Flag, Matrix, Scalar, Vector, row
from jaxkf.linalg.sums import Sum
from jaxkf.support.random import Word


class Update(NamedTuple):
    belief: Any
    estimates: Estimates
    surprise: Surprise
    log_likelihood: Scalar
    is_finite: Flag
    is_accurate: Flag
    notes: Notes
    verdict: Verdict | None = None
    memory: Any = None
    """What the smoother needs of this update."""


class Stepwise(Protocol):
    """A filter with its model's code. It is hashable, since it decides what is compiled."""

    @property
    def state_angles(self) -> tuple[int, ...]: ...

    def pose(self, arrays: dict[str, Array]) -> Problem: ...

    def start(self, problem: Problem, plan: Plan, run: Word | None = None) -> Any:
        """The belief about `x[0]`. A filter that draws numbers draws others in each `run`."""

    def update(self, belief: Any, given: Given, plan: Plan) -> Update:
        """From the belief about `x[t]` before its reading to the one after it."""

    def predict(self, belief: Any, given: Given, plan: Plan) -> tuple[Any, Any]:
        """From that to the belief about `x[t+1]`, and what the smoother needs of this step."""

    def moments(self, belief: Any, plan: Plan) -> tuple[Vector, Matrix]: ...


class Carry(NamedTuple):
    belief: Any
    log_likelihood: Sum
    is_finite: Flag
    is_accurate: Flag
    watch: Watch | None


def forward(method: Stepwise, problem: Problem, plan: Plan, unkept: int = 0) -> tuple[Pass, Any]:
    """The pass, which ends in a belief, and its memories. The first `unkept` steps leave none."""

    def advance(old: Carry, given: Given, is_last: Array) -> tuple[Carry, tuple]:
        update = method.update(old.belief, given, plan)
        belief, motion = method.predict(update.belief, given, plan)
        watch, notes = old.watch, update.notes
        if watch and plan.outliers and update.verdict:
            watch, weight = watch.after(plan.outliers, update.verdict, given.observed)
            notes = notes | {"weights": weight}
        new = Carry(
            belief,
            old.log_likelihood.add(update.log_likelihood),
            old.is_finite & update.is_finite,
            old.is_accurate & update.is_accurate,
            watch,
        )
        # The step after the last reading is not used, and need not even be finite.
        motion = jax.tree.map(lambda array: jnp.where(is_last, 0, array), motion)
        return new, (update.estimates, notes, (update.memory, motion))

    yes, last = jnp.ones((), bool), jnp.arange(problem.steps) == problem.steps - 1
    total, watch = Sum.empty(problem.m0[0]), Watch.start(plan.outliers)
    carry = Carry(method.start(problem, plan), total, yes, yes, watch)
    if unkept:
        carry = problem.between(0, unkept).scan(advance, carry, last[:unkept])[0]
        problem, last = problem.between(unkept, None), last[unkept:]
    end, (estimates, notes, memories) = problem.scan(advance, carry, last)
    value, notes = end.log_likelihood.value, notes | ({"lost": end.watch.lost} if watch else {})
    ok = end.is_finite & jnp.isfinite(value)
    return Pass(value, ok, end.is_accurate, yes, estimates, end.belief, None, notes), memories


def backward(
    problem: Problem,
    memories: PyTree,
    lag: int | None,
    last: Callable[[Any], Any],
    retreat: Callable[[Any, Any, Given], Any],
    summary: Callable[[Any], PyTree],
) -> PyTree:
    """The `summary` of each step's smoothed belief, given all readings or `lag` later ones.

    `last(memory)` is that belief if no reading follows, and `retreat(later, memory, given)` finds
    it from the belief of the next step.
    """
    final = problem.steps - 1

    def at(t: Array) -> tuple[Any, Given]:
        memory, rows = jax.tree.map(lambda rows: row(rows, t), (memories, problem.timed))
        return memory, problem.given(rows)

    def back_from(end: Array, count: int) -> tuple[Any, PyTree]:
        def step(later: Any, t: Array) -> tuple[Any, PyTree]:
            memory, given = at(jnp.minimum(t, final))
            ways = (lambda: last(memory)), lambda: retreat(later, memory, given)
            now = lax.cond(t >= jnp.minimum(end, final), *ways)
            return now, summary(now) if lag is None else None

        shapes = jax.eval_shape(lambda: last(at(end)[0]))
        blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        return lax.scan(step, blank, end - count + 1 + lax.iota(jnp.int32, count), reverse=True)

    if lag is None:
        return back_from(jnp.int32(final), problem.steps)[1]
    times = lax.iota(jnp.int32, problem.steps)
    return lax.map(lambda t: summary(back_from(t + lag, lag + 1)[0]), times)
