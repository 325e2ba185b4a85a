"""Monte Carlo studies: the public call."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxkf.control.cost import QuadraticCost
from jaxkf.engine.devices import AnyMesh, as_mesh, mesh_of, place
from jaxkf.linalg.sums import Sum
from jaxkf.models.base import check_kind
from jaxkf.models.systems.draws import Sampler
from jaxkf.simulation import request as checks
from jaxkf.simulation.experiment import Experiment, Footprint, Kept, Layout, carry_out, lay_out
from jaxkf.simulation.report import ALL_DIVERGED
from jaxkf.simulation.request import Request
from jaxkf.simulation.setup import set_up
from jaxkf.simulation.statistics import conclude, warn_if_diverged
from jaxkf.simulation.tally import Tally, pooled
from jaxkf.simulation.truths import Truth
from jaxkf.simulation.verdict import Study
from jaxkf.support.inputs import as_array, check_count, check_key
from jaxkf.support.memory import require_memory
from jaxkf.support.progress import progress_bar
from jaxkf.support.reporting import has_failed, warn_if_failed
from jaxkf.support.tracing import is_concrete, is_eager

# Counts are 32-bit integers, and a run's number is one word of the generator's counter.
_MOST_RUNS = 2**31 - 1
_STEPS_PER_PIECE = 2**26
_FEWEST_TURNS = 32


def monte_carlo(
    key: PRNGKeyArray,
    model: Any,
    steps: int,
    runs: int | Sequence[int],
    *,
    u: Any = None,
    assumed: Any = None,
    controller: Any = None,
    cost: QuadraticCost | None = None,
    burn_in: int | None = None,
    noise: Sampler | None = None,
    dropout: Any = None,
    false_alarm: float = 0.01,
    paths: bool | int = False,
    devices: Any = None,
    progress: bool | None = None,
    shared: Any = None,
    bound: bool = True,
    observed: Any = None,
    scores: bool = False,
    **options: Any,
) -> Study:
    """Simulate `model` `runs` times, filter the measurements, and average the errors at each step.

        NEES = e' P^-1 e    e = filtered mean - true state, P = the filter's covariance
        NIS  = v' F^-1 v    v = the innovation, F = its covariance according to the filter

    A singular covariance is inverted on its range. The batch axes of all arguments broadcast, and
    all batch members use the same random numbers. A run depends only on `key` and on its index.

    - `model`: the truth. With a `Dispersed` or a `Scenario`, each run has its own.
    - `runs`: their number, or a list of indices, which makes those runs alone.
    - `u`: known inputs. They cannot be combined with a `controller`.
    - `assumed`: the filter's model. It defaults to `model`, or for a linear `model` with an LQG
      `controller` to the model of that design. It may be of another kind and have other states, but
      needs the same number of measurements.
    - `shared`: the states to score, as pairs `(index in model, index in assumed)`. By default they
      are matched by `state_names`, or else the first states of each model are paired.
    - `controller`: closes the loop. It comes from `lqg`, `lqr` or `LinearController`, or is a
      function `policy(x, t)` from the filtered mean to the input. A linear model may have a `D`,
      but an `h` must not use the input.
    - `cost`: a `QuadraticCost`. The cost of a run is the total if there is a discount, a terminal
      or `PerStep` weight, or a finite-horizon controller. Otherwise it is the average over the
      steps after the first `burn_in`, by default a quarter of them. It is differentiable.
    - `noise`: a function `noise(key, shape)` that replaces the `n + m` standard normals from which
      each step's `w` and `v` are made. Its draws must have mean 0 and variance 1.
    - `observed`: which measurements are made. It is booleans `(steps, m)`, or a function
      `observed(x, t)` of the true state that returns `m` of them. One boolean may stand for all
      `m`, and a dict may give them by sensor.
    - `dropout`: the probability that a measurement is lost; one number, or one for each entry.
    - `false_alarm`: the largest probability that a correct filter is reported as inconsistent.
    - `paths`: True keeps all runs, and a number keeps that many.
    - `scores`: True keeps each run's errors in brief, and the parameters that it drew.
    - `bound`: False skips the posterior Cramer-Rao bound on the RMSE.
    - `devices`: "all", a count, a list or a mesh of devices among which to split the work.
    - `progress`: forces the progress bar on or off. By default, long calls in a terminal show it.

    The `options` are `approximation`, `outliers`, `times` and `dt`, as in `filter`; `substeps`, as
    in `simulate`; and `divergence`. A run counts as diverged if its final NEES per state exceeds
    `divergence`, or if `outliers` rejects `patience` measurements in a row. An infinite
    `divergence` turns both tests off. The default is 1,000, or infinite for linear models without
    `approximation` or `outliers`.
    """
    check_key(key)
    steps = check_count("steps", steps)
    runs, indices = _check_runs(runs)
    kept = _check_sizes(runs, paths, false_alarm)
    if not isinstance(model, Truth):
        check_kind(model)
    checks.check_controller(controller, steps)
    checks.check_noise(noise)
    burn_in = checks.check_cost(cost, controller, steps, burn_in)
    request = Request(key, steps, controller, cost, burn_in, noise, dropout, bool(bound), indices)
    options = {k: v for k, v in (options | {"observed": observed}).items() if v is not None}
    experiment = set_up(model, assumed, u, request, shared, **options)
    _check_memory(experiment.footprint, kept, runs * bool(scores))
    mesh = as_mesh(devices) or mesh_of(experiment)
    tally, found = _conduct(place(experiment, mesh), runs, kept, bool(scores), mesh, progress)
    study = conclude(tally, found, runs, float(false_alarm), experiment.labels)
    cause = (
        "the plant or the loop is unstable, a covariance is not positive semidefinite, or the "
        "controller or the noise gave NaN."
    )
    if has_failed(study.diverged < runs):
        cause = f"{ALL_DIVERGED} It may be that {cause}"
    else:
        cause = f"the runs overflowed: {cause}"
    warn_if_failed(study.ok, "monte_carlo", cause)
    warn_if_diverged(study)
    return study


def _check_runs(runs: Any) -> tuple[int, Array | None]:
    """How many there are, and any indices."""
    if not np.ndim(runs):
        return check_count("runs", runs), None
    indices = as_array("runs", runs)
    is_valid = indices.ndim == 1 and indices.size and indices.dtype.kind in "iu"
    if not is_valid or (is_concrete(runs) and not 0 <= np.min(runs) <= np.max(runs) < _MOST_RUNS):
        raise ValueError(
            f"runs must be a number of runs, or a list of their indices such as [17], but is "
            f"{runs!r}."
        )
    return len(indices), jnp.asarray(indices.astype(np.uint32))


def _check_sizes(runs: int, paths: Any, false_alarm: Any) -> int:
    """The number of paths to keep."""
    if runs > _MOST_RUNS:
        raise ValueError(f"runs must be at most {_MOST_RUNS:,}. Use several keys for more.")
    checks.check_false_alarm(false_alarm)
    if isinstance(paths, bool | np.bool_):
        return runs * bool(paths)
    return min(runs, check_count("paths", paths, least=0))


def _check_memory(size: Footprint, kept: int, scored: int) -> None:
    """Paths and sums are each held a few times over while they are put in order."""
    members = math.prod(size.batch)
    paths = 3 * members * kept * size.path_bytes
    sums = 4 * members * size.tally_bytes
    sums += size.steps * size.covariance_bytes
    scores = 3 * members * scored * size.score_bytes
    if scores > max(paths, sums):
        what = f"Keeping the scores of {scored:,} runs"
        remedy = "Leave scores= out, or take fewer runs."
    elif paths > sums:
        what = f"Keeping {kept:,} paths of {size.steps:,} steps"
        remedy = "Keep only the first few, as with paths=100: the statistics still cover all runs."
    else:
        what = f"A study of {members:,} model(s) over {size.steps:,} steps"
        remedy = "Take fewer steps, or fewer models at a time; the same key gives the same runs."
    require_memory(paths + scores + sums, what, remedy)


def _conduct(
    experiment: Experiment,
    runs: int,
    kept: int,
    scores: bool,
    mesh: AnyMesh | None,
    progress: bool | None,
) -> tuple[Tally, Kept]:
    size = experiment.footprint
    paths = None
    if kept:
        layout = lay_out(size, kept, Kept(paths=True, scores=scores and kept == runs), mesh)
        tally, found = carry_out(experiment, _span(0, kept), layout)
        paths = jax.tree.map(lambda array: array[:kept], found.paths)
    if kept < runs:
        layout = lay_out(size, runs, Kept(paths=False, scores=scores), mesh)
        if is_eager(experiment):
            tally, found = _in_pieces(experiment, runs, layout, progress)
        else:
            tally, found = carry_out(experiment, _span(0, runs), layout)
    return tally, Kept(paths, jax.tree.map(lambda array: array[:runs], found.scores))


def _in_pieces(
    experiment: Experiment, runs: int, whole: Layout, progress: bool | None
) -> tuple[Tally, Kept]:
    """Come back to Python now and then, to show progress and to let an interrupt through."""
    size = experiment.footprint
    work = size.steps * math.prod(size.batch) * whole.shares
    # Each piece repeats the work that the runs share, so it should hold many of them.
    pieces = math.ceil(whole.turns / max(_FEWEST_TURNS, _STEPS_PER_PIECE // work))
    layout = dataclasses.replace(whole, turns=math.ceil(whole.turns / pieces))
    if pieces == 1 and not progress:
        return carry_out(experiment, _span(0, runs), layout)
    total = None
    kept = []
    with progress_bar("monte_carlo", runs, "run", progress) as advance:
        for first in range(0, runs, layout.runs):
            tally, found = carry_out(experiment, _span(first, runs), layout)
            kept.append(found)
            total = jax.block_until_ready(_add(total, tally))
            advance(min(layout.runs, runs - first))
    assert total is not None
    return total.value, jax.tree.map(lambda *each: jnp.concatenate(each), *kept)


@eqx.filter_jit
def _add(total: Sum | None, tally: Tally) -> Sum:
    return pooled(Sum.empty(tally) if total is None else total, tally)


def _span(first: int, end: int) -> Any:
    return np.array([first, end], np.uint32)
