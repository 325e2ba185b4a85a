"""From the sums of a study to its statistics, their chi-square bounds, and a verdict."""

import collections
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.linalg.matrices import diagonal, divide, row, safe_sqrt
from jaxkf.simulation import bound
from jaxkf.simulation.experiment import Kept
from jaxkf.simulation.labels import Labels
from jaxkf.simulation.tally import Tally
from jaxkf.simulation.verdict import Consistency, Study
from jaxkf.support.reporting import has_failed, warn


class Quantiles(NamedTuple):
    """Two chi-square quantiles `q` for all degrees of freedom `k`, as a table for use in a trace.

    `offsets = ((q / k)^(1/3) - 1) sqrt(k)` is almost constant (Wilson and Hilferty), and so is
    interpolated well between the `nodes`, which are values of `1 / sqrt(k)`.
    """

    nodes: Any
    offsets: Any

    def at(self, dof: Float[Array, ""]) -> Float[Array, "2"]:
        node = lax.rsqrt(jnp.maximum(dof, 1))
        last = len(self.nodes) - 2

        def bisect(k: Array, below: Array) -> Array:
            trial = jnp.minimum(below + (1 << last.bit_length() >> k + 1), last)
            return jnp.where(row(self.nodes, trial) <= node, trial, below)

        below = lax.fori_loop(0, last.bit_length(), bisect, jnp.zeros((), int))
        (low, start), (high, end) = (
            (row(self.nodes, k), row(self.offsets.T, k)) for k in (below, below + 1)
        )
        return dof * (1 + (start + (node - low) / (high - low) * (end - start)) * node) ** 3


@functools.lru_cache(maxsize=32)
def quantiles(tail: float) -> Quantiles:
    """The quantiles that leave the probability `tail` on either side."""
    from scipy.special import gammainccinv, gammaincinv, ndtri

    dof = np.concatenate([np.geomspace(1e5, 257, 768), np.arange(256, 0, -1)])
    found = 2 * np.array([gammaincinv(dof / 2, tail), gammainccinv(dof / 2, tail)])
    limit = ndtri(tail) * math.sqrt(2 / 9) * np.array([[1], [-1]])
    offsets = (np.cbrt(found / dof) - 1) * np.sqrt(dof)
    return Quantiles(np.append(0, dof**-0.5), np.concatenate([limit, offsets], axis=1))


def conclude(tally: Tally, kept: Kept, runs: int, false_alarm: float, labels: Labels) -> Study:
    """The study, from a tally whose batch axes come first."""
    steps = tally.scores.nees.shape[-1]
    tests = 2 + len(labels.parts + labels.sensors)
    # Bonferroni's bound holds however the two tails of all statistics at all steps are related.
    fields = _statistics(tally, quantiles(false_alarm / (2 * tests * steps)), labels)
    return Study(
        **fields,
        **kept._asdict(),
        runs=runs,
        false_alarm=false_alarm,
        shared=labels.shared,
        state_names=labels.names,
        _parts=labels.parts,
    )


def warn_if_diverged(study: Study) -> None:
    if not has_failed(study.ok) and has_failed(study.diverged == 0):
        warn(
            f"{int(study.diverged.sum()):,} runs diverged. They are counted in `diverged`, and "
            "left out of the averages and of the verdict. `rmse_all` includes them."
        )


@jax.jit(static_argnums=2)
def _statistics(tally: Tally, table: Quantiles, labels: Labels) -> dict[str, Any]:
    tallies = jax.tree.map(lambda array: Stack(array, array.ndim - tally.runs.ndim), tally)
    tables = (Stack(jnp.asarray(array, tally.outer.dtype), array.ndim) for array in table)

    def statistics(tally: Tally, table: Quantiles) -> dict[str, Any]:
        return _of_one_model(tally, table, labels)

    fields = over_each(statistics, tallies, Quantiles._make(tables))
    states = tuple(i for i, _ in labels.shared)
    if (least := fields["rmse_bound"]) is None or states == tuple(range(least.shape[-1])):
        return fields
    return fields | {"rmse_bound": least[..., np.array(states)]}


def _of_one_model(tally: Tally, table: Quantiles, labels: Labels) -> dict[str, Any]:
    count = tally.runs.astype(tally.outer.dtype)
    known, read = tally.counts or (jnp.broadcast_to(count, tally.scores.nees.shape),) * 2
    sums = tally.scores
    claimed = sums.claimed
    assert claimed is not None
    each = known[:, None, None]
    bias = sums.error / known[:, None]
    outer = tally.outer / each
    least = jax.tree.map(lambda array: array / count, claimed.bound)
    fields: dict[str, Any] = {
        "rmse": safe_sqrt(jax.vmap(diagonal)(outer)),
        "rmse_bound": None if least is None else safe_sqrt(bound.variances(least)),
        "bias": bias,
        "error_covs": (outer - bias[..., None] * bias[..., None, :]) * (each / (each - 1)),
        "filter_covs": claimed.cov / each,
        "stage_costs": None if sums.cost is None else sums.cost / count,
        "cost": None,
        "cost_error": None,
        "diverged": tally.diverged,
        "counts": tally.counts and known.astype(jnp.int32),
    }
    ok = jnp.all(jnp.isfinite(tally.outer)) & jnp.any(known > 0)
    if tally.cost is not None and tally.cost_spread is not None:
        error = safe_sqrt(tally.cost_spread / (count * (count - 1)))
        fields |= {"cost": tally.cost / count, "cost_error": error}
        ok &= jnp.isfinite(tally.cost)
    fields |= _with_diverged(tally, known) if tally.left_out else {}

    squares = tally.squares or (None,) * 3
    nees = _tested(sums.nees, squares[0], claimed.nees_dof, known, table)
    nis = _tested(sums.nis, squares[1], claimed.nis_dof, read, table)
    for name, test in (("nees", nees), ("nis", nis)):
        fields |= {name: test.mean, f"{name}_dof": test.dof, f"{name}_bounds": test.bounds}
    consistent = ok & nees.consistent & nis.consistent
    columns = itertools.count()
    for kind, runs in (("parts", known), ("sensors", read)):
        tests = collections.OrderedDict[str, Consistency]()
        for (name, _), k in zip(getattr(labels, kind), columns, strict=False):
            own = (a if a is None else a[:, k] for a in (sums.named, squares[2], claimed.named_dof))
            tests[name] = _tested(*own, runs, table)  # type: ignore[call-arg, arg-type]
            consistent &= tests[name].consistent
        fields[kind] = tests or None
    return fields | {"ok": ok, "consistent": consistent}


def _with_diverged(tally: Tally, known: Array) -> dict[str, Array | None]:
    assert tally.left_out is not None
    squares, cost, steps = tally.left_out
    runs = known + (tally.diverged if steps is None else steps)
    return {
        "rmse_all": safe_sqrt((jax.vmap(diagonal)(tally.outer) + squares) / runs[:, None]),
        "cost_all": None if tally.cost is None else (tally.cost + cost) / runs[0],
    }


def _tested(
    total: Array, squares: Array | None, dof: Array, runs: Array, table: Quantiles
) -> Consistency:
    """From the sums over the `runs` of each step. A step without any is not tested."""
    mean, square, dof = jax.tree.map(lambda array: array / runs, (total, squares, dof))
    bounds = _bounds(*lax.stop_gradient((mean, square, dof, runs)), table)
    is_inside = (mean >= bounds[..., 0]) & (mean <= bounds[..., 1])
    return Consistency(mean, dof, bounds, consistent=jnp.all(is_inside | (runs == 0)))


def _bounds(mean: Array, square: Array | None, dof: Array, runs: Array, table: Quantiles) -> Array:
    """Given the mean `square`, widen the band to the tails that were seen (Satterthwaite)."""
    excess = jnp.ones_like(mean)
    if square is not None:
        excess = jnp.fmax(1, (divide(square, mean * mean) - 1) * dof / 2)
    return lax.map(table.at, dof * runs / excess) * (excess / runs)[..., None]
