"""The passes through time, forward and backward, of every filter."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxkf.filters.base import Filter, Keep, Pass, Row
from jaxkf.filters.saved import Saved
from jaxkf.linalg.matrices import Flag, Matrix, Vector, outer
from jaxkf.linalg.sums import Sum
from jaxkf.models.systems import timed
from jaxkf.models.systems.base import System
from jaxkf.models.systems.timed import Timed


class Carry(NamedTuple):
    belief: PyTree
    log_likelihood: Sum
    ok: Flag
    accurate: Flag
    agrees: Flag


def forward(
    filter: Filter,
    system: System,
    keep: Keep,
    prior: Saved | None = None,
    *,
    first: int = 0,
    every: int = 1,
) -> Pass:
    """Filter a series, and stack what `keep` makes of the steps `first`, `first + every`, ..."""

    def step(old: Carry, current: tuple[Filter, System]) -> tuple[Carry, PyTree]:
        filter, now = current
        posterior, innovation = filter.update(old.belief, now)
        following, memory = filter._predict(posterior, now)
        new = Carry(
            belief=following,
            log_likelihood=old.log_likelihood.add(innovation.log_likelihood),
            ok=old.ok & innovation.ok,
            accurate=old.accurate & innovation.accurate,
            agrees=old.agrees & jnp.all(now.observed == now.known_in(now.y)),
        )
        row = Row(now, old.belief, posterior, innovation, memory)
        return new, (keep(filter, row), innovation.notes or {})

    filter, system = filter._prepared(system, prior)
    belief = first_belief(*timed.at((filter, system), 0), prior)
    yes = jnp.ones((), bool)
    start = Carry(belief, Sum.empty(system.m0[0]), ok=yes, accurate=yes, agrees=yes)
    advance = _recomputed(step) if system.plan.differentiable else step
    end, (kept, notes) = _scan_keeping(advance, start, (filter, system), first, every)
    run = Pass(
        log_likelihood=end.log_likelihood.value,
        ok=end.ok & jnp.isfinite(end.log_likelihood.value),
        accurate=end.accurate,
        agrees=end.agrees,
        kept=kept,
        end=end.belief,
        notes=notes,
    )
    return filter._checked(run, system)


def first_belief(filter: Filter, system: System, prior: Saved | None) -> PyTree:
    return filter.start(system) if prior is None else filter._resume(prior, system)


class Estimates(NamedTuple):
    predicted_means: Vector
    predicted_covs: Matrix
    obs_means: Vector
    innovation_covs: Matrix
    means: Vector
    covs: Matrix
    innovations: Vector
    """NaN where the reading is missing."""


def estimates(filter: Filter, row: Row) -> Estimates:
    predicted_mean, predicted_cov = filter.moments(row.prior)
    if row.innovation.inflation is not None:
        predicted_cov *= outer(row.innovation.inflation, row.innovation.inflation)
    innovation_cov = row.innovation.cov
    if (unknown := getattr(row.system, "unknown_noise", None)) is not None:
        innovation_cov = jnp.where(unknown[:, None] | unknown[None], jnp.nan, innovation_cov)
    mean, cov = filter.moments(row.posterior)
    return Estimates(
        predicted_means=predicted_mean,
        predicted_covs=predicted_cov,
        obs_means=row.innovation.expected,
        innovation_covs=innovation_cov,
        means=mean,
        covs=cov,
        innovations=row.innovation.with_gaps,
    )


def nothing(filter: Filter, row: Row) -> None:
    return None


class Smoother:
    """A recursion on what the later readings say, from the records of a pass forward."""

    covers_last = False
    """Whether `unseen` already describes its step, and not the one after it."""

    def unseen(self, record: PyTree) -> PyTree:
        """If no reading follows this record."""
        raise NotImplementedError

    def retreat(self, later: PyTree, system: System, record: PyTree) -> PyTree:
        raise NotImplementedError

    def summary(self, later: PyTree) -> PyTree:
        """The results of the step that it has reached."""
        raise NotImplementedError

    def is_accurate(self, later: PyTree) -> Flag:
        return jnp.ones((), bool)


def backward(
    smoother: Smoother,
    system: System,
    records: PyTree,
    lag: int | None,
    later: PyTree = None,
    each: Callable = lax.map,
) -> tuple[PyTree, Flag]:
    """The summaries given all readings, or given `lag` later ones, and whether they are accurate.

    `later` may sum up readings beyond the last. `each(function, times)` maps over the windows.
    """
    series = system, Timed(records)
    last = timed.count_steps(system) - 1

    def retreat_if(is_due: Flag, later: PyTree, now: tuple[System, PyTree]) -> PyTree:
        return lax.cond(is_due, lambda: smoother.retreat(later, *now), lambda: later)

    def step(later: PyTree, now: tuple[System, PyTree]) -> tuple[PyTree, PyTree]:
        if smoother.covers_last:
            later = retreat_if(~now[0].is_last, later, now)
        else:
            later = smoother.retreat(later, *now)
        return later, smoother.summary(later)

    def window(time: Array) -> tuple[PyTree, Flag]:
        assert lag is not None
        end = jnp.minimum(time + lag, last)

        def step(later: PyTree, t: Array) -> tuple[PyTree, None]:
            is_due = t < end if smoother.covers_last else t <= end
            return retreat_if(is_due, later, timed.at(series, jnp.minimum(t, last))), None

        times = time + lax.iota(jnp.int32, lag + 1)
        later = lax.scan(step, smoother.unseen(timed.at(series[1], end)), times, reverse=True)[0]
        return smoother.summary(later), smoother.is_accurate(later)

    if lag is not None:
        summaries, accurate = each(window, lax.iota(jnp.int32, last + 1))
        return summaries, jnp.all(accurate)
    later = smoother.unseen(timed.at(series[1], last)) if later is None else later
    later, summaries = timed.scan(step, later, series, reverse=True)
    return summaries, smoother.is_accurate(later)


def _recomputed(step: Callable[[Carry, PyTree], tuple]) -> Callable[[Carry, PyTree], tuple]:
    """A derivative then keeps only the beliefs, and takes each step again on its way back."""
    return lambda old, now: jax.checkpoint(lambda old: step(old, now), prevent_cse=False)(old)


def _scan_keeping(
    step: Callable[[Carry, PyTree], tuple], carry: Carry, tree: PyTree, first: int, every: int
) -> tuple[Carry, PyTree]:
    """`timed.scan` that never stores the results which it leaves out."""
    if first:
        carry = timed.scan(step, carry, timed.between(tree, 0, first))[0]
        tree = timed.between(tree, first, None)
    if every == 1:
        return timed.scan(step, carry, tree)
    steps = timed.count_steps(tree)
    every = min(every, steps)
    # Under jit the step is traced once, for the shapes of its results and for the loop.
    step_at = jax.jit(lambda carry, t: step(carry, timed.at(tree, t)))
    shapes = jax.eval_shape(step_at, carry, jnp.zeros((), jnp.int32))[1]
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

    def block(carry: Carry, start: Array) -> tuple[Carry, PyTree]:
        def advance(held: tuple[Carry, PyTree], k: Array) -> tuple[tuple, None]:
            def take() -> tuple[Carry, PyTree]:
                carry, found = step_at(held[0], jnp.minimum(start + k, steps - 1))
                return carry, jax.tree.map(lambda *pair: lax.select(k == 0, *pair), found, held[1])

            return lax.cond(start + k < steps, take, lambda: held), None

        return lax.scan(advance, (carry, blank), lax.iota(jnp.int32, every))[0]

    return lax.scan(block, carry, every * lax.iota(jnp.int32, -(-steps // every)))
