"""A filter whose gains do not change, so that it carries no covariance."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkf.analysis.steady import check_gains, steady_state
from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.failures import report
from jaxkf.estimation.job import failed_unless
from jaxkf.estimation.posing import pose
from jaxkf.estimation.problem import Problem, batch_of
from jaxkf.filters import passes
from jaxkf.filters.base import Filter, Row
from jaxkf.filters.fixed_gain import FixedGain, Schedule
from jaxkf.linalg.matrices import Vector
from jaxkf.models.linear import LinearGaussian, check_discrete_linear
from jaxkf.models.systems import timed
from jaxkf.support.reporting import Result, has_failed


class FixedGainEstimates(Result):
    """The result of `fixed_gain_filter`. An innovation is NaN where `y` is missing."""

    means: Float[Array, "*batch T n"]
    predicted_means: Float[Array, "*batch T n"]
    innovations: Float[Array, "*batch T m"]
    ok: Bool[Array, "*batch"]


def fixed_gain_filter(
    model: LinearGaussian,
    y: Any,
    u: Any = None,
    *,
    filter_gain: Any = None,
    predictor_gain: Any = None,
) -> FixedGainEstimates:
    """Filter with constant gains, starting from `m0`. No covariance is computed.

        mean           = predicted + filter_gain innovation
        next predicted = A predicted + B u + state_offset + predictor_gain innovation

    The gains have shape `(..., n, m)`, and default to those of `steady_state`. If you give only
    `filter_gain`, then `predictor_gain = A filter_gain`. If you give only `predictor_gain`, then
    `filter_gain` is zero.

    A missing measurement makes no correction. Unlike in `filter`, the gains do not increase after
    the gap. `error_covariance` gives the steady-state error covariance for given gains.
    """
    check_discrete_linear(model)
    problem = pose(model, y, u)
    designed = jnp.ones((), bool)
    if filter_gain is None and predictor_gain is None:
        steady = steady_state(model)
        gains: Any = steady.filter_gain, steady.predictor_gain
        designed = steady.ok
    else:
        gains = check_gains(model, filter_gain, predictor_gain)
    schedule = jax.tree.map(lambda gain: Stack(gain, 2), Schedule(*gains))
    batch_of(problem.system.stacks | schedule._asdict())
    result = _run(problem.replace(filter=FixedGain(schedule)))
    if not has_failed(designed):
        report("fixed_gain_filter", result.ok, problem.y.value, model, "the gain is unstable, ")
    return result


@jax.jit
def _run(problem: Problem) -> FixedGainEstimates:
    return over_each(_member, problem.astype(problem.y.value.dtype))


def _member(problem: Problem) -> FixedGainEstimates:
    def keep(filter: Filter, row: Row) -> tuple[Vector, ...]:
        return row.posterior.moments()[0], row.prior.predicted.value, row.innovation.with_gaps

    system = problem.system.prepared(timed.count_steps(problem.system.y))
    found = passes.forward(problem.filter, system, keep).kept
    ok = jnp.all(jnp.isfinite(found[0]))
    means, predicted, innovations = failed_unless(ok, found)
    return FixedGainEstimates(
        means=means, predicted_means=predicted, innovations=innovations, ok=ok
    )
