"""A study in words."""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxkf.models import parts
from jaxkf.support.inputs import AnyArray

if TYPE_CHECKING:
    from jaxkf.simulation.verdict import Consistency, Study

_MOST_MEMBERS_DESCRIBED = 30
ALL_DIVERGED = (
    "every run diverged. It ended with a NEES above divergence=, lost its target, or gave NaN or "
    "infinity. Pass divergence=inf and paths=10 to see which."
)


def summary(study: "Study") -> str:
    batch = study.ok.shape
    lines = [
        f"{study.runs:,} run{'s' * (study.runs > 1)} of {study.nees.shape[-1]:,} steps. A right "
        f"filter is called inconsistent in at most {100 * study.false_alarm:g}% of such studies."
    ]
    own = jax.device_get(dataclasses.replace(study, paths=None, scores=None))
    if not batch:
        figures = [*_figures(own), *_by_name(own), *_percentiles(study)] if own.ok else []
        return "\n".join([*lines, _judgement(own), *figures])
    lines.append(f"{own.consistent.sum()} of {math.prod(batch)} filters are consistent.")
    for index, _ in zip(np.ndindex(batch), range(_MOST_MEMBERS_DESCRIBED), strict=False):
        member = jax.tree.map(lambda array: array[index], own)  # noqa: B023
        lines.append(f"{list(index)} {_judgement(member)}")
    if math.prod(batch) > _MOST_MEMBERS_DESCRIBED:
        lines.append(f"... and {math.prod(batch) - _MOST_MEMBERS_DESCRIBED:,} more.")
    return "\n".join(lines)


def _outside(test: "Consistency", first: int = 0) -> tuple[int, int]:
    """At how many steps a statistic is below and above its band."""
    mean, bounds = test.mean[first:], test.bounds[first:]
    return int(np.sum(mean < bounds[:, 0])), int(np.sum(mean > bounds[:, 1]))


def _ratio(test: "Consistency") -> float:
    dof = np.nansum(test.dof)
    return float(np.sum(test.mean[~np.isnan(test.dof)]) / dof) if dof else math.nan


def _named_tests(study: "Study") -> list[tuple[str, str, "Consistency"]]:
    kinds = ("NEES", study.parts), ("NIS", study.sensors)
    return [(kind, name, test) for kind, own in kinds for name, test in (own or {}).items()]


def _word(test: "Consistency") -> str:
    below, above = _outside(test)
    if below and above:
        return "overconfident at some steps and pessimistic at others"
    return "overconfident" if above else "pessimistic" if below else "consistent"


def _judgement(study: "Study") -> str:
    if not study.ok:
        if study.diverged == study.runs:
            return f"Failed: {ALL_DIVERGED}"
        return "Failed: the runs did not stay finite."
    lost = ""
    if study.diverged:
        assert study.rmse_all is not None
        last = _last(study)
        kept, every = (np.linalg.norm(rmse[last]) for rmse in (study.rmse, study.rmse_all))
        lost = (
            f" {study.diverged:,} runs diverged and are left out, which takes the last RMSE over "
            f"all states from {every:.4g} to {kept:.4g}."
        )
    if study.consistent:
        return "Consistent: the errors are as large as the filter claims." + lost
    tests = study._tests()
    below, above = np.sum([_outside(test) for test in tests.values()], axis=0)
    ratios = ", ".join(f"{name} x{_ratio(test):.3g}" for name, test in tests.items())
    if np.isinf(study.nees).any():
        advice = (
            "Overconfident: its covariance is singular, and it errs where that claims to be exact. "
            "Give Q, R or P0 a variance. If the states obey a constraint, as a unit quaternion "
            "does, score only the free ones with shared=."
        )
    elif above and _is_biased(study):
        advice = f"Overconfident and biased ({ratios}): check m0, the offsets, A, B and C."
    elif above and below:
        advice = (
            f"Overconfident in part and pessimistic in part ({ratios}): the balance of Q, R and P0 "
            "is wrong."
        )
    elif above:
        advice = f"Overconfident ({ratios}): errors exceed its claim. Raise {_suspect(study)}."
    elif below:
        advice = f"Pessimistic ({ratios}): errors fall short of its claim. Lower {_suspect(study)}."
    else:
        wrong = (
            f"the {kind} of {name} is {_word(test)}"
            for kind, name, test in _named_tests(study)
            if not test.consistent
        )
        advice = f"Right as a whole ({ratios}), but {', and '.join(wrong)}."
    return f"Inconsistent. {advice}{lost}"


def _suspect(study: "Study") -> str:
    """The prior, if the statistics come back into their bands for the second half."""
    half = study.nees.shape[-1] // 2
    return "Q or R" if any(sum(_outside(test, half)) for test in study._tests().values()) else "P0"


def _is_biased(study: "Study") -> bool:
    """Whether the bias is beyond chance, and a tenth of the mean square error, at some step."""
    runs = study.runs if study.counts is None else np.maximum(study.counts, 1)[:, None]
    share = np.maximum(0.1, 30 / runs)
    claimed = np.isfinite(np.diagonal(study.filter_covs, 0, -2, -1))
    return bool(np.any(claimed & (study.bias**2 > share * study.rmse**2)))


def _last(study: "Study") -> int:
    """The last step at which a truth is known."""
    return -1 if study.counts is None else int(np.flatnonzero(study.counts)[-1])


def _row(numbers: AnyArray) -> str:
    return " ".join(f"{x:.4g}" for x in numbers)


def _figures(study: "Study") -> list[str]:
    lines = []
    for name, test in study._tests().items():
        below, above = _outside(test)
        lines.append(
            f"{name:<4}  {_ratio(test):.3f} times its expectation; above its band at {above} "
            f"steps, below at {below}"
        )
    last = _last(study)
    claimed = np.sqrt(np.diag(study.filter_covs[last]))
    # The parts have a row each.
    if not study.parts:
        found = _row(study.rmse[last])
        lines.append(f"RMSE  {found} at the last step; the filter claims {_row(claimed)}")
        if study.diverged and study.rmse_all is not None:
            lines.append(f"      {_row(study.rmse_all[last])} with the runs that diverged")
    if study.rmse_bound is not None:
        least = _row(study.rmse_bound[-1])
        lines.append(f"Bound {least}, below which no filter can go (Cramer-Rao)")
    if study.cost is not None:
        line = f"Cost  {study.cost:.6g} with a standard error of {study.cost_error:.2g}"
        if study.diverged and study.cost_all is not None:
            line += f"; {study.cost_all:.6g} with the runs that diverged"
        lines.append(line)
    return lines


def _by_name(study: "Study") -> list[str]:
    last = _last(study)
    tests = _named_tests(study)
    width = max((len(name) for _, name, _ in tests), default=0)
    lines = []
    for kind, name, test in tests:
        verdict = f"x{_ratio(test):.3f}, {_word(test)}" if np.nansum(test.dof) else "never tested"
        line = f"{kind:<4} of {name:<{width}}  {verdict}"
        if kind == "NEES":
            own = list(dict(study._parts)[name])
            claimed = np.sqrt(np.diag(study.filter_covs[last])[own].sum())
            line += f"; last RMSE {np.linalg.norm(study.rmse[last, own]):.4g}"
            if study.diverged and study.rmse_all is not None:
                line += f" ({np.linalg.norm(study.rmse_all[last, own]):.4g} of all runs)"
            line += f", claimed {claimed:.4g}"
        lines.append(line)
    return lines


def _percentiles(study: "Study") -> list[str]:
    """Logs of their own lengths have no last step in common."""
    step = -1 if study.counts is None else None
    groups = dict(study._parts or parts.grouped(study._names))
    plane = groups.get("position", ())[:2]
    if {"x", "y"} <= groups.keys():
        plane = groups["x"] + groups["y"]
    when = "over all steps" if step is None else "at the last step"
    how = ", if Gaussian (scores=True counts the runs)" * (study._kept_errors(step) is None)
    lines = [f"Percentiles of the error {when}{how}:"]
    rows = [("horizontal", plane, " (CEP)")] * (len(plane) == 2)
    rows += [(name, own, "") for name, own in groups.items()]
    width = max(len(name) for name, _, _ in rows)
    for name, own, note in rows:
        half, most = study.percentile([50, 95], own, step)
        lines.append(f"  {name:<{width}}  50% within {half:.4g}{note}, 95% within {most:.4g}")
    return lines
