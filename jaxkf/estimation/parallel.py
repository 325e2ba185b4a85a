"""Filtering and smoothing in parallel over time.

An associative scan finds the prediction at every step, and the ordinary steps are then taken from
all of those at once. Each must arrive at the next prediction, or the run counts as inaccurate and
the runner repeats it in sequence. A short head of the series is always taken in sequence, in the
factored form, which disposes of diffuse and vague priors.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxkf.equations.doubling import Flow, after
from jaxkf.estimation import standard
from jaxkf.estimation.covariances import Track, covariance_pass, is_valid
from jaxkf.estimation.means import Likelihood, mean_pass
from jaxkf.estimation.smoothing import Smooth, Spread, fixed_lag, mean_step, spread_step, unseen
from jaxkf.estimation.step import Link, Mask, Step, System, Wants
from jaxkf.estimation.tile import Models, Plan, Series
from jaxkf.kernels.algebra import (
    Matrix,
    diagonal,
    epsilon,
    magnitude,
    matmul,
    sandwich,
    symmetrize,
    transpose,
)
from jaxkf.kernels.prefixes import affine_states, prefixes
from jaxkf.kernels.recursion import Held, Outcome, at, each_step, is_timed, sweep
from jaxkf.kernels.settling import recur

FEWEST_STEPS = 4


class Links(NamedTuple):
    """The backward steps. The head's run on into the tail as far as a fixed lag looks."""

    head: Link
    tail: Link
    bridge: Matrix
    """The covariance of the head's last coordinates with the tail's first prediction error."""


def prepare(task: Any, models: Models, plan: Plan) -> tuple[Track, Any]:
    """What `covariance_pass` and `task.prepare` do, for a filter, smoother or likelihood."""
    lag = task.lag if isinstance(task, Smooth) else None
    start = min(models.steps // 2, 2 * len(plan.diffuse) + 16)
    factored = dataclasses.replace(plan, form="factored", trial=False)
    wants = task.wants._replace(link=True)
    head = covariance_pass(_between(models, 0, start + (lag or 0)), wants, factored)
    early, n = head.steps.full(), len(plan.diffuse)
    last = at(early.link, start - 1)
    bridge = matmul(last.next_cov, transpose(last.next_basis))
    first = symmetrize(matmul(last.next_basis, bridge))
    late, normalizers, accurate = _tail(_between(models, start, None), first, task.wants, plan)

    def joined(first: Array, second: Array) -> Array:
        return jnp.concatenate([first[:start], second])

    steps = jax.tree.map(joined, early._replace(link=None), late._replace(link=None))
    accurate &= _always(~steps.gains.exact) & _always(last.next_basis[:, n:] == 0)
    steps = steps._replace(gains=steps.gains._replace(exact=None))
    normalizer = head.log_normalizer + jnp.sum(normalizers[head.models.steps - start :], axis=0)
    track = Track(models, Held(steps, None), normalizer, head.valid & is_valid(models), accurate)
    if not isinstance(task, Smooth):
        return track, None
    assert late.link is not None
    links = Links(early.link, late.link, bridge)
    covs, accurate = _smoothed_covs(task, links, start, plan)
    return track._replace(accurate=track.accurate & accurate), (links, covs)


def finish(
    task: Any, track: Track, prepared: Any, series: Series, plan: Plan
) -> tuple[Likelihood, PyTree]:
    """What `task.finish` does."""
    plan = dataclasses.replace(
        plan, platform=dataclasses.replace(plan.platform, inline_loops=False)
    )

    def one_step(track: Track, series: Series) -> tuple[Likelihood, PyTree]:
        if isinstance(task, Smooth):
            return mean_pass(track, series, lambda now: (now.predicted, now.whitened), plan)
        return task.finish(*task.prepare(track, plan), series, plan)

    likelihood, values = _from_each_prediction(one_step, track, series)
    if isinstance(task, Smooth):
        links, covs = prepared
        values = {"means": _smoothed_means(links, values, task.lag)[:, :, 0], **covs}
    return likelihood, values


def _between(tree: PyTree, start: int, stop: int | None) -> PyTree:
    return jax.tree.map(lambda array: array[start:stop] if is_timed(array) else array, tree)


def _always(condition: Array) -> Bool[Array, "series models"]:
    return jnp.all(condition, axis=tuple(range(condition.ndim - 2)))


def _tail(models: Models, first: Matrix, wants: Wants, plan: Plan) -> tuple[Step, Array, Array]:
    """The steps from the covariance `first`, their normalizers, and whether they are accurate."""
    system, observed = models.system, models.observed
    covs, exists = _predicted_covs(system, observed, first)

    def size_of(inputs: tuple[System, Matrix]) -> Matrix:
        return magnitude(inputs[0].A, diagonal(inputs[1])) + diagonal(inputs[0].Q)

    def step(inputs: tuple[System, Mask, Matrix, Matrix]) -> Outcome:
        state = standard.start(inputs[2])._replace(peak=inputs[3])
        return standard.step(state, *inputs[:2], wants, plan.form == "joseph")

    sizes = lax.stop_gradient(each_step(size_of, (system, covs)))[:-1]
    peaks = lax.cummax(jnp.concatenate([lax.stop_gradient(diagonal(first))[None], sizes]))
    outcome = each_step(step, (system, observed, covs, peaks))
    scale = jnp.sqrt(epsilon(first) ** 0.7 * sizes)
    arrives = jnp.abs(outcome.carry.cov[:-1] - covs[1:]) <= scale * jnp.swapaxes(scale, 1, 2)
    accurate = exists & _always(arrives) & _always(outcome.carry.accurate)
    accurate &= _always(jnp.isfinite(outcome.carry.cov[-1]))
    return outcome.record, outcome.summand, accurate


def _predicted_covs(system: System, observed: Array, first: Matrix) -> tuple[Array, Array]:
    """The predicted covariances, and whether the flows that give them exist.

    A step takes `base + X` to `step(base) + L X (I + G X)^-1 L'`, with its closed loop `L` and the
    information `G` in its readings. The base is what the last disturbance alone leaves unknown, so
    `X` is semidefinite, and `G` needs the inverse of `C base C' + R` instead of that of `R`.
    """

    def step(inputs: tuple[System, Mask, Matrix]) -> Outcome:
        return standard.step(standard.start(inputs[2]), *inputs[:2], Wants(), joseph=False)

    def flow(inputs: tuple[System, Mask, Matrix, Matrix]) -> tuple[Flow, Mask]:
        outcome = step(inputs[:3])
        gains = outcome.record.gains
        seen, loop = standard.closed_loop(gains, inputs[0])
        information = symmetrize(matmul(transpose(seen), gains.precisions * seen))
        return Flow(transpose(loop), information, outcome.carry.cov - inputs[3]), gains.exact

    def from_first(covs: Array) -> Array:
        return jnp.concatenate([first[None], covs[:-1]])

    known = lax.stop_gradient((system, observed, jnp.zeros_like(first)))
    bases = each_step(step, known).carry.cov
    flows, exact = each_step(flow, (system, observed, from_first(bases), bases))
    excess = prefixes(lambda earlier, later: after(later, earlier)[0], flows).H
    return from_first(bases + excess), _always(~exact)


def _from_each_prediction(
    function: Callable[[Track, Series], tuple[Likelihood, PyTree]], track: Track, series: Series
) -> tuple[Likelihood, PyTree]:
    """Call `function` on every step as a series of its own, which starts from its prediction."""
    models, steps = track.models, track.steps.values
    zero = jnp.zeros_like(series.m0)

    def motion(inputs: tuple) -> tuple[Matrix, Matrix]:
        system, observed, step, (y, _, drive, _) = inputs
        innovation = jnp.where(observed, y - drive.reading(system.C, zero), 0)
        push = matmul(step.gains.predictor, matmul(step.gains.whitener, innovation))
        return standard.closed_loop(step.gains, system)[1], drive.next_state(system.A, zero) + push

    def alone(inputs: tuple) -> tuple[Likelihood, PyTree]:
        system, observed, step, series = inputs
        observed, step, y = jax.tree.map(lambda array: array[None], (observed, step, series.y))
        own = Models(system, models.P0, observed), Held(step, None)
        one = Track(*own, jnp.zeros_like(track.log_normalizer), track.valid, track.accurate)
        likelihood, values = function(one, series._replace(y=y))
        return likelihood, jax.tree.map(lambda array: array[0], values)

    inputs = models.system, models.observed, steps
    loops, pushes = each_step(motion, (*inputs, series))
    predicted = affine_states(matmul, loops, pushes, series.m0)
    (terms, ok), values = each_step(alone, (*inputs, series._replace(m0=predicted)))
    return Likelihood(track.log_normalizer + jnp.sum(terms, axis=0), _always(ok)), values


def _smoothed_covs(
    task: Smooth, links: Links, start: int, plan: Plan
) -> tuple[dict[str, Array | None], Bool[Array, "*lanes"]]:
    if task.lag is None:
        zero = jnp.zeros_like(links.tail.residual[0])
        spreads = affine_states(sandwich, links.tail.from_next, links.tail.residual, zero, True)
        late = jax.vmap(spread_step)(Spread(spreads, None), links.tail)
        last = unseen(at(links.head, start - 1))
        last = last._replace(cov=last.cov + sandwich(links.bridge, late.carry.cov[0]))
        early = recur(spread_step, last, links.head, None, reverse=True, style=plan.style)[1].values
    else:
        each = (links.head, links.tail)
        first, late = (fixed_lag(spread_step, each_step(unseen, p), p, task.lag) for p in each)
        early = first.record
    covs, lag_one = (
        jnp.concatenate([a[:start], b]) for a, b in zip(early, late.record, strict=True)
    )
    return task.kept(covs, lag_one), _always(late.summand == 0)


def _smoothed_means(links: Links, kept: tuple[Array, Array], lag: int | None) -> Array:
    start = len(kept[0]) - len(links.tail.basis)
    head: Any = (links.head, *_between(kept, 0, len(links.head.basis)))
    tail: Any = (links.tail, *_between(kept, start, None))

    def no_correction(link: Link, predicted: Array, _: Array) -> Array:
        shape = len(predicted), link.basis.shape[2], *predicted.shape[2:]
        return jnp.zeros(shape, predicted.dtype)

    if lag is None:
        terms = jax.vmap(matmul)(links.tail.from_reading, tail[2])
        later = affine_states(matmul, links.tail.from_next, terms, no_correction(*tail)[0], True)
        coordinates, late = jax.vmap(mean_step)(later, tail)
        early = sweep(mean_step, matmul(links.bridge, coordinates[0]), head, reverse=True)[1]
    else:
        early, late = (fixed_lag(mean_step, no_correction(*p), p, lag)[1] for p in (head, tail))
    return jnp.concatenate([early[:start], late])
