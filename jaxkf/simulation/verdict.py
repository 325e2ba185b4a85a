"""From the sums of a study to its statistics, their chi-square bounds, and a verdict."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.linalg.matrices import diagonal, divide, row, safe_sqrt
from jaxkf.simulation import bound
from jaxkf.simulation.experiment import Paths
from jaxkf.simulation.tally import Tally
from jaxkf.support.reporting import Result

_MOST_MEMBERS_DESCRIBED = 30
ALL_DIVERGED = (
    "every run diverged. It ended with a NEES above divergence=, lost its target, or gave NaN or "
    "infinity. Pass divergence=inf and paths=10 to see which."
)


class Study(Result):
    """The result of `monte_carlo`: statistics over the runs, for each step.

    The error is the filtered mean minus the true state. For a correct filter, `error_covs` matches
    `filter_covs`, and `nees` and `nis` are near their degrees of freedom, `nees_dof` and `nis_dof`.
    `nees_bounds` and `nis_bounds` hold the lower and upper limits of their chi-square acceptance
    intervals.
    """

    rmse: Float[Array, "*batch time n"]
    bias: Float[Array, "*batch time n"]
    error_covs: Float[Array, "*batch time n n"]
    """The sample covariance of the error."""
    filter_covs: Float[Array, "*batch time n n"]
    """The filter's own covariance, averaged over the runs."""
    nees: Float[Array, "*batch time"]
    """The mean normalized estimation error squared."""
    nees_dof: Float[Array, "*batch time"]
    nees_bounds: Float[Array, "*batch time 2"]
    nis: Float[Array, "*batch time"]
    """The mean normalized innovation squared."""
    nis_dof: Float[Array, "*batch time"]
    nis_bounds: Float[Array, "*batch time 2"]
    consistent: Bool[Array, "*batch"]
    """Whether `nees` and `nis` stay within their limits at every step.

    A correct filter fails this test with a probability of at most `false_alarm`.
    """
    cost: Float[Array, "*batch"] | None
    """The mean cost of a run, if the study has a `cost`."""
    cost_error: Float[Array, "*batch"] | None
    """The standard error of `cost`."""
    stage_costs: Float[Array, "*batch time"] | None
    """The mean cost of each step, before any discount."""
    diverged: Int[Array, "*batch"]
    """The number of runs that diverged. They are left out of the averages."""
    ok: Bool[Array, "*batch"]
    paths: Paths | None
    """With `paths=`: the `states`, `observations`, `means`, `inputs` and `costs` of single runs."""
    runs: int = eqx.field(static=True)
    false_alarm: float = eqx.field(static=True)
    rmse_bound: Float[Array, "*batch time n"] | None = None
    """The posterior Cramer-Rao bound: a lower bound on the `rmse` of any filter.

    It is None with `bound=False`, or if the true noise is not Gaussian and additive.
    """
    shared: tuple[tuple[int, int], ...] = eqx.field(static=True, default=(), repr=False)
    """For each of the `n` scored states, its index in the true and in the assumed model."""
    state_names: tuple[str, ...] | None = eqx.field(static=True, default=None, repr=False)
    """Those of the scored states, if a model names them."""

    def summary(self) -> str:
        """A report that says whether the filter is consistent, overconfident or pessimistic."""
        study = jax.device_get(dataclasses.replace(self, paths=None))
        batch = study.ok.shape
        steps = study.nees.shape[-1]
        lines = [
            f"{self.runs:,} runs of {steps:,} steps. A right filter is called inconsistent in at "
            f"most {100 * self.false_alarm:g}% of such studies."
        ]
        if not batch:
            return "\n".join([*lines, _judgement(study), *_figures(study)])
        lines.append(f"{study.consistent.sum()} of {math.prod(batch)} filters are consistent.")
        for index, _ in zip(np.ndindex(batch), range(_MOST_MEMBERS_DESCRIBED), strict=False):
            member = jax.tree.map(lambda array: array[index], study)  # noqa: B023
            lines.append(f"{list(index)} {_judgement(member)}")
        if math.prod(batch) > _MOST_MEMBERS_DESCRIBED:
            lines.append(f"... and {math.prod(batch) - _MOST_MEMBERS_DESCRIBED:,} more.")
        return "\n".join(lines)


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


def conclude(
    tally: Tally, paths: Paths | None, runs: int, false_alarm: float, shared: tuple
) -> Study:
    """The study, from a tally whose batch axes come first."""
    steps = tally.scores.nees.shape[-1]
    # Bonferroni's bound holds however the two tails of two statistics at all steps are related.
    fields = _statistics(tally, quantiles(false_alarm / (4 * steps)), tuple(i for i, _ in shared))
    return Study(**fields, paths=paths, runs=runs, false_alarm=false_alarm, shared=shared)


@jax.jit(static_argnums=2)
def _statistics(tally: Tally, table: Quantiles, states: tuple[int, ...]) -> dict[str, Array | None]:
    tallies = jax.tree.map(lambda array: Stack(array, array.ndim - tally.runs.ndim), tally)
    tables = (Stack(jnp.asarray(array, tally.outer.dtype), array.ndim) for array in table)
    fields = over_each(_of_one_model, tallies, Quantiles._make(tables))
    if (least := fields["rmse_bound"]) is None or states == tuple(range(least.shape[-1])):
        return fields
    return fields | {"rmse_bound": least[..., np.array(states)]}


def _of_one_model(tally: Tally, table: Quantiles) -> dict[str, Array | None]:
    count = tally.runs.astype(tally.outer.dtype)
    means = jax.tree.map(lambda array: array / count, tally)
    scores = means.scores
    bias = means.scores.error
    claimed = means.scores.claimed
    spread = means.outer - bias[..., None] * bias[..., None, :]
    fields = {
        "rmse": safe_sqrt(jax.vmap(diagonal)(means.outer)),
        "rmse_bound": None if claimed.bound is None else safe_sqrt(bound.variances(claimed.bound)),
        "bias": bias,
        "error_covs": spread * (count / (count - 1)),
        "filter_covs": claimed.cov,
        "stage_costs": scores.cost,
        "cost": None,
        "cost_error": None,
        "diverged": tally.diverged,
    }
    ok = consistent = jnp.all(jnp.isfinite(means.outer), axis=(-3, -2, -1))
    for name, square in zip(("nees", "nis"), means.squares or (None, None), strict=True):
        mean = getattr(scores, name)
        dof = getattr(claimed, f"{name}_dof")
        bounds = _bounds(*lax.stop_gradient((mean, square, dof, count)), table)
        consistent &= jnp.all((mean >= bounds[..., 0]) & (mean <= bounds[..., 1]), axis=-1)
        fields |= {name: mean, f"{name}_dof": dof, f"{name}_bounds": bounds}
    if tally.cost is not None and tally.cost_spread is not None:
        error = safe_sqrt(tally.cost_spread / (count * (count - 1)))
        fields |= {"cost": tally.cost / count, "cost_error": error}
        ok &= jnp.isfinite(tally.cost)
    return fields | {"ok": ok, "consistent": consistent & ok}


def _bounds(mean: Array, square: Array | None, dof: Array, runs: Array, table: Quantiles) -> Array:
    """Given the mean `square`, widen the band to the tails that were seen (Satterthwaite)."""
    excess = jnp.ones_like(mean)
    if square is not None:
        excess = jnp.fmax(1, (divide(square, mean * mean) - 1) * dof / 2)
    return lax.map(table.at, dof * runs / excess) * (excess / runs)[..., None]


def _outside(study: Study, name: str) -> tuple[int, int]:
    """At how many steps a statistic is below and above its band."""
    mean = getattr(study, name)
    bounds = getattr(study, f"{name}_bounds")
    return int(np.sum(mean < bounds[:, 0])), int(np.sum(mean > bounds[:, 1]))


def _ratio(study: Study, name: str) -> float:
    dof = getattr(study, f"{name}_dof").sum()
    return float(getattr(study, name).sum() / dof) if dof else math.nan


def _judgement(study: Study) -> str:
    if not study.ok:
        if study.diverged == study.runs:
            return f"Failed: {ALL_DIVERGED}"
        return "Failed: the runs did not stay finite."
    lost = f" {study.diverged:,} runs diverged and are left out." if study.diverged else ""
    if study.consistent:
        return "Consistent: the errors are as large as the filter claims." + lost
    below, above = np.sum([_outside(study, name) for name in ("nees", "nis")], axis=0)
    ratios = f"(NEES x{_ratio(study, 'nees'):.3g}, NIS x{_ratio(study, 'nis'):.3g})"
    if np.isinf(study.nees).any():
        advice = (
            "Overconfident: its covariance is singular, and it errs where that claims to be exact. "
            "Give Q, R or P0 a variance. If the states obey a constraint, as a unit quaternion "
            "does, score only the free ones with shared=."
        )
    elif above and _is_biased(study):
        advice = f"Overconfident and biased {ratios}: check m0, the offsets, A, B and C."
    elif above and below:
        advice = (
            f"Overconfident in part and pessimistic in part {ratios}: the balance of Q, R and P0 "
            "is wrong."
        )
    elif above:
        advice = f"Overconfident {ratios}: errors exceed its claim. Raise {_suspect(study)}."
    else:
        advice = f"Pessimistic {ratios}: errors fall short of its claim. Lower {_suspect(study)}."
    return f"Inconsistent. {advice}{lost}"


def _suspect(study: Study) -> str:
    """The prior, if the statistics come back into their bands for the second half."""
    half = study.nees.shape[-1] // 2
    later = jax.tree.map(lambda array: array[half:] if array.ndim else array, study)
    return "Q or R" if any(sum(_outside(later, name)) for name in ("nees", "nis")) else "P0"


def _is_biased(study: Study) -> bool:
    """Whether the bias is beyond chance, and a tenth of the mean square error, at some step."""
    share = max(0.1, 30 / study.runs)
    claimed = np.isfinite(np.diagonal(study.filter_covs, 0, -2, -1))
    return bool(np.any(claimed & (study.bias**2 > share * study.rmse**2)))


def _figures(study: Study) -> list[str]:
    if not study.ok:
        return []
    lines = []
    for name in ("nees", "nis"):
        below, above = _outside(study, name)
        lines.append(
            f"{name.upper():<4}  {_ratio(study, name):.3f} times its expectation; above its band "
            f"at {above} steps, below at {below}"
        )
    claimed = np.sqrt(np.diag(study.filter_covs[-1]))
    found, claim = (" ".join(f"{x:.4g}" for x in row) for row in (study.rmse[-1], claimed))
    lines.append(f"RMSE  {found} at the last step; the filter claims {claim}")
    if study.rmse_bound is not None:
        least = " ".join(f"{x:.4g}" for x in study.rmse_bound[-1])
        lines.append(f"Bound {least}, below which no filter can go (Cramer-Rao)")
    if study.cost is not None:
        lines.append(f"Cost  {study.cost:.6g} with a standard error of {study.cost_error:.2g}")
    return lines
