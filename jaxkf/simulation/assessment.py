"""The statistics of a study, for runs or logs that have been filtered already."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.results import Filtered, Smoothed
from jaxkf.linalg.matrices import Flag, Mask, Matrix, Scalar, Vector, diagonal
from jaxkf.manifolds import Manifold
from jaxkf.manifolds.checks import check_points
from jaxkf.manifolds.flat import PLAIN, simplest
from jaxkf.models import parts
from jaxkf.models.base import Model, check_kind
from jaxkf.models.systems.innovation import ChiSquare, Innovation
from jaxkf.simulation.claims import block, degrees_of_freedom, scale_of, taken, whitened
from jaxkf.simulation.experiment import Kept
from jaxkf.simulation.kept import Paths, scores_of
from jaxkf.simulation.labels import Labels
from jaxkf.simulation.pairs import checked_pairs
from jaxkf.simulation.request import check_divergence, check_false_alarm
from jaxkf.simulation.statistics import conclude, warn_if_diverged
from jaxkf.simulation.tally import Claimed, Scores, Tally, merged, of_one
from jaxkf.simulation.verdict import Study
from jaxkf.support.inputs import as_array, warn_if_cut
from jaxkf.support.reporting import warn_if_failed
from jaxkf.support.tracing import is_readable


class Log(NamedTuple):
    """With a row for each step, which is NaN beyond the end of a run."""

    states: Vector
    """In the places that the filter has them in."""
    means: Vector
    covs: Matrix
    earlier: Vector
    """The variances before the update."""
    innovations: Vector | None
    innovation_covs: Matrix | None
    sensors: Vector | None
    """The NIS of each."""


def assess(
    states: Any,
    result: Any,
    *,
    model: Any = None,
    shared: Any = None,
    false_alarm: float = 0.01,
    divergence: float = math.inf,
) -> Study:
    """The `Study` of runs that you have filtered yourself, given their true `states`.

    `result` comes from `filter` or `smooth`. Its first batch axis counts the runs, as that of
    `simulate` does, and `states` broadcasts against its `means`. For logs of different lengths,
    pad with NaN, or pass a list of each. A step is averaged over the runs that reach it.

    A step with NaN among its true states is not scored, and neither is a state that is NaN
    throughout. `shared` pairs the columns of `states` with the filter's, as in `monte_carlo`.
    The filter's `model` gives the states their names.

    A run counts as diverged if its filter failed. With a finite `divergence` it also does if it is
    `lost`, or if its last NEES for each state exceeds that. The study keeps all `paths` and
    `scores`. A smoother has no NIS, and under `StudentT` the NIS is that before any weight.
    """
    check_false_alarm(false_alarm)
    check_divergence(divergence)
    is_list = isinstance(result, Sequence)
    if is_list and not (isinstance(states, Sequence) and len(states) == len(result) > 0):
        raise ValueError(f"states must be a list of {len(result)} arrays, one for each result.")
    results, truths = (result, states) if is_list else ([result], [states])
    logs = [_log_of(*pair, shared) for pair in zip(truths, results, strict=True)]
    ok = [
        each.ok & ~(each.lost & (divergence < math.inf)) if each.lost is not None else each.ok
        for each in results
    ]
    if is_list or not ok[0].ndim:
        log, is_ok = _side_by_side(logs), jnp.stack(ok)
    else:
        log, is_ok = logs[0], ok[0]

    first = results[0]
    space = first._space or PLAIN
    check_points("states", space, log.states)
    labels = _labels(first, model, log.states)
    has_tails = any(a is not None for a in (first.weights, first.probabilities, first.collapsed))
    tally, kept = _scored(log, is_ok, divergence, simplest(space), labels, has_tails)
    study = conclude(tally, kept, len(is_ok), float(false_alarm), labels)
    warn_if_failed(study.ok, "assess", "no run has both a finite estimate and a known truth.")
    warn_if_diverged(study)
    return study


def _log_of(states: Any, result: Any, shared: Any) -> Log:
    if not isinstance(result, Filtered | Smoothed):
        raise TypeError(
            f"result must come from filter or smooth, but is a {type(result).__name__}. The true "
            "states come first."
        )
    if result.covs is None:
        raise ValueError("The result has no covs. Compute it with covariances=True.")
    warn_if_cut("states", states)
    means = result.means
    x = as_array("states", states)
    given = x.shape
    x = jnp.asarray(x[:, None] if x.ndim == 1 else x, means.dtype)
    if shared is not None and x.ndim:
        sources = {own: true for true, own in checked_pairs(shared, (x.shape[-1], means.shape[-1]))}
        x = jnp.concatenate([x, jnp.full_like(x[..., :1], jnp.nan)], axis=-1)
        x = x[..., np.array([sources.get(k, -1) for k in range(means.shape[-1])])]
    # A truth without the batch axes of the result still has that of the runs.
    if 2 < x.ndim < means.ndim and len(x) == len(means):
        x = jnp.expand_dims(x, range(1, 1 + means.ndim - x.ndim))
    sizes = zip(x.shape[::-1], means.shape[::-1], strict=False)
    if (
        x.ndim > means.ndim
        or x.shape[-2:] != means.shape[-2:]
        or any(a not in (1, b) for a, b in sizes)
    ):
        raise ValueError(
            f"states must have the shape of the result's means, {means.shape}, but has shape "
            f"{given}. Mark what is not known with NaN, or pair the columns up with shared=."
        )
    sensors = [each.nis for each in _sensors(result).values()]
    return Log(
        states=jnp.broadcast_to(x, means.shape),
        means=means,
        covs=result.covs,
        earlier=jnp.diagonal(getattr(result, "predicted_covs", result.covs), 0, -2, -1),
        innovations=getattr(result, "innovations", None),
        innovation_covs=getattr(result, "innovation_covs", None),
        sensors=jnp.stack(sensors, axis=-1) if sensors else None,
    )


def _sensors(result: Filtered | Smoothed) -> dict[str, Any]:
    return result.sensors or {} if isinstance(result, Filtered) else {}


def _side_by_side(logs: list[Log]) -> Log:
    axis = logs[0].means.ndim - 2

    def layout(log: Log) -> PyTree:
        return jax.tree.map(lambda array: array.shape[:axis] + array.shape[axis + 1 :], log)

    if any(layout(log) != layout(logs[0]) for log in logs):
        raise ValueError("The results must be of one kind, and differ only in their lengths.")

    def stacked(*arrays: Array) -> Array:
        steps = max(array.shape[axis] for array in arrays)
        widths = [[(0, (steps - n) * (k == axis)) for k, n in enumerate(a.shape)] for a in arrays]
        pairs = zip(arrays, widths, strict=True)
        return jnp.stack([jnp.pad(a, width, constant_values=jnp.nan) for a, width in pairs])

    return jax.tree.map(stacked, *logs)


def _labels(result: Filtered | Smoothed, model: Model | None, states: Array) -> Labels:
    space = result._space or PLAIN
    size = states.shape[-1]
    is_known = np.ones(size, bool)
    if is_readable(states):
        is_known = ~np.isnan(np.asarray(states)).reshape(-1, size).all(axis=0)
    scored = np.flatnonzero(space._observed(is_known)).tolist()
    if not scored:
        raise ValueError("states is NaN throughout, so there is nothing to score.")
    names = None
    if model is not None:
        check_kind(model)
        if model.state_size != size:
            raise ValueError(f"model has {model.state_size} states, but the result has {size}.")
        names = parts.error_names(model)
    elif parts.parts_of(space) or not space._is_flat:
        names = space._error_names(space._names())
    names = names or parts.numbered(size)
    return Labels(
        shared=tuple((k, k) for k in scored),
        names=tuple(names[k] for k in scored),
        parts=parts.among(parts.parts_of(space), scored),
        sensors=tuple((name, each._entries) for name, each in _sensors(result).items()),
    )


@jax.jit(static_argnums=(3, 4, 5))
def _scored(
    log: Log,
    ok: Bool[Array, "runs *batch"],
    divergence: Scalar,
    space: Manifold,
    labels: Labels,
    has_tails: bool,
) -> tuple[Tally, Kept]:
    def run(log: Log, ok: Flag, index: Array, divergence: Scalar) -> tuple[Tally, Kept]:
        scores, known, read = lax.map(lambda now: _step(now, space, labels), log)
        last = scores.nees[len(known) - 1 - jnp.argmax(known[::-1])]
        on_track = ok & ((last <= divergence * len(labels.shared)) | jnp.isposinf(last))
        tally = of_one(scores, None, on_track, ~on_track, has_tails)
        assert tally.left_out is not None

        def count(marks: Mask) -> Float[Array, " time"]:
            return marks.astype(last.dtype)

        tally = tally._replace(
            counts=(count(known & on_track), count(read & on_track)),
            left_out=(*tally.left_out[:2], count(known & ~on_track)),
        )
        errors = jnp.where(jnp.isnan(scores.error), jnp.inf, scores.error)
        errors = jnp.where(known[:, None], errors, jnp.nan)
        paths = Paths(log.states, None, log.means, errors=errors)
        return tally, Kept(paths, scores_of(index, scores, on_track, known=known))

    index = jnp.arange(len(ok), dtype=jnp.uint32).reshape(-1, *(1 for _ in ok.shape[1:]))
    stacks = jax.tree.map(lambda array: Stack(array, array.ndim - ok.ndim), (log, ok, index))
    tallies, kept = over_each(run, *stacks, Stack(jnp.asarray(divergence, log.means.dtype), 0))
    return merged(tallies), kept


def _step(now: Log, space: Manifold, labels: Labels) -> tuple[Scores, Flag, Flag]:
    """Also whether the truth is known, and whether the step counts toward the NIS."""
    own = tuple(k for _, k in labels.shared)
    is_given = ~jnp.isnan(now.states)
    known = jnp.all(taken(space._observed(is_given), own))
    x = jnp.where(is_given, now.states, now.means)
    error = taken(-space.local(now.means, space.project(x)), own)
    cov = block(now.covs, own)
    # A state that is still diffuse has no degree of freedom.
    is_finite = ~jnp.isinf(diagonal(cov))
    finite, seen = _within(cov, is_finite), jnp.where(is_finite, error, 0)
    claim = whitened(finite, scale_of(finite, taken(now.earlier, own)))
    nees = claim.nees(seen, taken(space._sizes(x) + space._sizes(now.means), own))

    innovation = _innovation(now, labels)
    named, named_dof = labels.squares(seen, finite, innovation)
    nis = nis_dof = jnp.zeros_like(nees)
    if innovation is not None:
        nis, nis_dof = innovation.nis, innovation.chi_square.dof.astype(nees.dtype)
    about_states = error, nees, cov, degrees_of_freedom(claim.precisions)
    error, nees, cov, dof = (jnp.where(known, each, 0) for each in about_states)
    if named is not None and named_dof is not None:
        counts = known | (np.arange(len(named)) >= len(labels.parts))
        named, named_dof = (jnp.where(counts, each, 0) for each in (named, named_dof))
    claimed = Claimed(cov, dof, nis_dof, named_dof=named_dof)
    return Scores(error, nees, nis, None, claimed, named), known, known | (nis_dof > 0)


def _innovation(now: Log, labels: Labels) -> Innovation | None:
    if now.innovations is None or now.innovation_covs is None:
        return None
    observed = ~jnp.isnan(now.innovations) & jnp.isfinite(diagonal(now.innovation_covs))
    v, F = jnp.where(observed, now.innovations, 0), _within(now.innovation_covs, observed)
    found = ChiSquare.of(v, F, observed)
    by_sensor = None
    if now.sensors is not None:
        marks = (taken(observed, own) for _, own in labels.sensors)
        by_sensor = tuple(
            found._replace(nis=jnp.where(jnp.any(own), nis, 0), counted=own)
            for own, nis in zip(marks, now.sensors, strict=True)
        )
        found = found._replace(nis=sum(each.nis for each in by_sensor), counted=observed)  # type: ignore[arg-type]
    return Innovation(
        value=v,
        observed=observed,
        expected=v,
        cov=F,
        chi_square=found,
        log_likelihood=found.log_likelihood,
        by_sensor=by_sensor,
    )


def _within(cov: Matrix, marks: Mask) -> Matrix:
    return jnp.where(marks[:, None] & marks[None], cov, 0)
