"""Say why a run failed, or is not to be trusted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxkf.estimation.problem import Problem
from jaxkf.estimation.runner import Options
from jaxkf.filters.custom import Custom
from jaxkf.filters.outliers import BySensor, Outliers
from jaxkf.filters.particles import Particles
from jaxkf.linalg.ode import MOST_STEPS
from jaxkf.models.base import Model
from jaxkf.models.linear import StateSpace
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.switching import Switching, is_integrated
from jaxkf.support.inputs import AnyArray, locate
from jaxkf.support.reporting import has_failed, warn, warn_if_failed, which_members
from jaxkf.support.tracing import is_readable

COLLAPSED = (
    "The particles collapsed{}: nearly all the weight is on a few values, so the results are too "
    "sure of themselves. Use more particles or a narrower prior, give each state some noise, or "
    "allow for outliers with outliers=StudentT(4). A smoother also needs the density of a move."
)


def report(what: str, ok: Array, y: AnyArray, model: Model, also: str = "") -> None:
    """Outside a trace, explain a failure. Only then is it worth searching `y` for infinities."""
    if has_failed(ok):
        check_not_infinite(y)
        warn_if_failed(ok, what, also + causes(model))


def report_run(
    what: str, ok: Array, model: Model, problem: Problem, options: Options, also: str = ""
) -> None:
    if options.form != "factored" and not options.guarded:
        also += f'round-off broke form="{options.form}" (use form="auto"), '
    if isinstance(problem.filter, Particles):
        also += "no particle can have given a reading (use more, and give R some variance), "
    if isinstance(problem.filter, Custom):
        also += "your filter gave NaN or an innovation covariance that is not semidefinite, "
    report(what, ok, problem.y.value, model, also)


def check_not_infinite(y: AnyArray) -> None:
    infinite = np.isinf(np.asarray(y) if is_readable(y) else 0)
    if infinite.any():
        raise ValueError(f"y is infinite{locate(infinite)}. Mark a missing reading with NaN.")


def causes(model: Model) -> str:
    """Why a filter of this model can fail."""
    exact = (
        "a reading contradicts a prediction that the model holds to be exact (give R some "
        "variance), "
    )
    indefinite = "a covariance of the model is not positive semidefinite"
    if isinstance(model, NonGaussian):
        return (
            "or a function of the model gave NaN. If only some entries of a reading are missing, "
            "log_density must return one term for each entry."
        )
    if isinstance(model, Switching):
        general = max(model.models, key=lambda each: not isinstance(each, StateSpace))
        return f"a row of transitions does not add up to 1, or in some mode {causes(general)}"
    if isinstance(model, StateSpace):
        overflow = "the state overflowed (look for unstable states that no reading sees)"
        lost = (
            "a gap before the first readings let diffuse states decay into round-off (cut the gap "
            "off, or give P0), "
        ) * any(model.diffuse)
        vague = (
            "round-off took too many digits, since the prior is far wider than the noise (lower P0 "
            "or make those states diffuse, and centre regressors such as time stamps), "
        )
        return f"{exact}{vague}{lost}{indefinite}, or {overflow}."
    wide = "the sigma points of Unscented are over half a turn from the mean (lower its alpha), "
    stiff = f"the dynamics need over {MOST_STEPS} steps between two readings, "
    return (
        "the filter diverged. Either f, h or a derivative of theirs is not finite at the estimate "
        f"(start from a better m0, or try another approximation=), {stiff * is_integrated(model)}"
        f"{wide * (not model._space._is_flat)}"
        f"{exact}or {indefinite}."
    )


def report_notes(notes: Mapping[str, Any], outliers: Outliers | None) -> None:
    """Outside a trace, warn of a lost target or of collapsed particles."""
    if outliers and _is_raised(notes["lost"]):
        named = (notes.get("sensors") or {}).items()
        names = [name for name, sensor in named if _is_raised(sensor.lost)]
        warn(lost_words(outliers, which_members(np.asarray(notes["lost"])), names))
    if "collapsed" in notes and _is_raised(notes["collapsed"]):
        warn(COLLAPSED.format(which_members(np.asarray(notes["collapsed"]))))


def lost_words(outliers: Outliers, where: str = "", sensors: Sequence[str] = ()) -> str:
    rules = [rule for _, rule in outliers.rules] if isinstance(outliers, BySensor) else [outliers]
    patience = min(rule.patience for rule in rules)
    source = " and ".join(map(repr, sensors)) or "one sensor"
    return (
        f"The filter has probably lost its target{where}: it rejected {patience} or more "
        f"readings in a row from {source}. Raise Q or P0, widen the gate, or add a mode for "
        "manoeuvres with Switching. If such bursts of outliers are real, raise patience=."
    )


def _is_raised(flags: Array) -> bool:
    return is_readable(flags) and bool(np.asarray(flags).any())
