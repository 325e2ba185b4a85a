"""Run a nonlinear filter over a whole batch: choose the form, and tile."""

import dataclasses
import functools
import math
from collections.abc import Callable, Container

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxkf.engine.devices import AnyMesh, map_devices, mesh_of, place
from jaxkf.engine.stacks import batch_shape
from jaxkf.engine.transforms import branch, call_batched
from jaxkf.estimation.nonlinear.approximations import Extended
from jaxkf.estimation.nonlinear.forms import form_of
from jaxkf.estimation.nonlinear.maps import Linearization, wrap
from jaxkf.estimation.nonlinear.problem import Problem, as_settings, at_step, is_valid
from jaxkf.estimation.nonlinear.programs import Parameters, map_lanes
from jaxkf.estimation.nonlinear.step import Belief, Scheme, Stepper, Update
from jaxkf.estimation.runner import Answer, Options, Stacks
from jaxkf.estimation.tile import Plan, without_padding
from jaxkf.kernels import platform
from jaxkf.kernels.algebra import diagonal, everywhere, matmul, symmetrize
from jaxkf.kernels.loops import Style
from jaxkf.kernels.recursion import sweep
from jaxkf.linalg.sums import Sum

Arrays = tuple[Stacks, Parameters]
Names = tuple[str, ...]
# Of `f` and `h` in one step, counting each sigma point or column of a Jacobian.
_MOST_OPERATIONS = 2000
_MOST_ITERATIONS = 3


def solve(problem: Problem, keep: Names, options: Options) -> Answer:
    """Filter, under any of JAX's transformations. `keep` names the entries of `_record` wanted."""
    arrays = problem.fields, problem.parameters
    mesh = options.devices or mesh_of(arrays)
    options = dataclasses.replace(options, devices=mesh)
    kernel = functools.partial(_choose_form, problem.scheme, keep, options)
    return call_batched(kernel, place(arrays, mesh))


def _answer_of(value: Array, ok: Array, values: PyTree) -> Answer:
    """The answer for a tile, with NaN in the lanes that are not `ok`."""

    def blank(array: Array) -> Array:
        return jnp.where(jnp.expand_dims(ok, range(array.ndim - 2)), array, jnp.nan)

    return Answer(blank(value), ok, jax.tree.map(blank, values))


def _with_fallback(
    run: Callable[[Plan, PyTree], tuple[Answer, Array]], plan: Plan, arrays: PyTree
) -> Answer:
    """The answer of `run`, which is repeated in the factored form if a trial was not accurate."""
    if not plan.trial:
        return run(plan, arrays)[0]

    def repeat() -> Answer:
        return run(plan.careful, arrays)[0]

    if plan.differentiable:
        # The derivatives of a trial that is thrown away could be NaN, and zero times NaN is NaN.
        _, accurate = run(plan, lax.stop_gradient(arrays))
        return branch(accurate, lambda: run(plan, arrays)[0], repeat)
    answer, accurate = run(plan, arrays)
    return branch(accurate, lambda: answer, repeat)


def _choose_form(
    scheme: Scheme, keep: Names, options: Options, arrays: Arrays, differentiable: bool
) -> Answer:
    trial = options.guarded and options.form != "factored"
    plan = Plan(options.form, options.diffuse, platform.current(), differentiable, trial)
    # Beside an integration the factored form costs little, and a trial would repeat the former.
    if plan.trial and "dt" in arrays[0]:
        plan = plan.careful
    return _with_fallback(
        lambda plan, own: _run(own, scheme, keep, plan, options.devices), plan, arrays
    )


@jax.jit(static_argnums=(1, 2, 3, 4))
def _run(
    arrays: Arrays, scheme: Scheme, keep: Names, plan: Plan, mesh: AnyMesh | None
) -> tuple[Answer, Array]:
    y, n = arrays[0]["y"], len(plan.diffuse)
    steps, m = y.core_shape
    held = steps * y.value.dtype.itemsize * (n + m) ** 2 * (2 + 32 * plan.differentiable)
    tile = plan.platform.tile(max(n, m), held, held)[0]
    work = steps * math.prod(batch_shape(arrays))
    if plan.may_write_out(max(n, m), work) and _suits_entrywise(scheme, arrays, n):
        plan = dataclasses.replace(plan, entrywise=True)
        tile = plan.platform.entrywise_tile(max(n, m), y.value.dtype.itemsize, held)
    on_tile = functools.partial(_filter_tile, scheme, keep, plan)
    tiled = functools.partial(
        map_lanes, on_tile, tile=tile, heavy=_style(scheme, arrays[0], plan).inlines
    )
    answer, accurate = map_devices(tiled, arrays, mesh)
    return answer, jnp.all(accurate)


def _style(scheme: Scheme, fields: Container[str], plan: Plan) -> Style:
    is_plain = all(program is not None and program.is_plain for program in (scheme.f, scheme.h))
    return plan.style if is_plain and "dt" not in fields else Style.PLAIN


def _suits_entrywise(scheme: Scheme, arrays: Arrays, states: int) -> bool:
    """Whether a step can be written out entry by entry, and is short enough to compile."""
    (fields, parameters), rule = arrays, scheme.approximation
    if "dt" in fields or batch_shape(parameters) or scheme.f is None or scheme.h is None:
        return False
    iterations = rule.iterations if isinstance(rule, Extended) else 1
    operations = (2 * states + 1) * (scheme.f.length + iterations * scheme.h.length)
    return iterations <= _MOST_ITERATIONS and operations <= _MOST_OPERATIONS


def _filter_tile(
    scheme: Scheme, keep: Names, plan: Plan, arrays: dict[str, Array], parameters: Parameters
) -> tuple[Answer, Array]:
    y, P0 = arrays["y"][:, :, None], symmetrize(arrays["P0"])
    settings, form = as_settings(arrays, len(y)), form_of(plan)
    if settings.u is not None:
        # Zero may be outside the domain of f, where the first input is not.
        first = jnp.nan_to_num(settings.u[:1])
        settings = settings._replace(u=without_padding(settings.u, ~jnp.isnan(y), first))
    stepper = Stepper(scheme, parameters, form, plan.differentiable)

    def advance(carry: tuple, inputs: tuple) -> tuple[tuple, dict[str, Array]]:
        (before, number, value, _), (y, now) = carry, inputs
        now = at_step(now, number)
        update = stepper.update(before, y, now)
        following, motion = stepper.predict(update.belief, now)
        record = _record(stepper, before, y, update, motion)
        # The sum turns NaN as soon as any mean or variance is not finite.
        size = lax.stop_gradient(record["means"] + diagonal(record["covs"])[:, 0])
        lost = size - size  # `entrywise` would drop a product with zero
        value = value[0].add(update.log_likelihood), value[1] + lost
        carry = following, number + 1, value, form.is_accurate(update.belief.state)
        return carry, {name: record[name] for name in keep}

    prior = Belief(wrap(arrays["m0"][:, None], scheme.state_angles), form.start(P0))
    sums = Sum.empty(P0[0, 0]), jnp.zeros_like(P0[0])
    start = prior, jnp.zeros((), int), sums, form.is_accurate(prior.state)
    (_, _, ((value, _), lost), accurate), values = sweep(
        advance, start, (y, settings), style=_style(scheme, arrays, plan)
    )
    ok = jnp.isfinite(value) & everywhere(lost[:, None] == 0) & is_valid(settings, P0)
    return _answer_of(value, ok, values), accurate


def _record(
    stepper: Stepper, before: Belief, y: Array, update: Update, motion: Linearization
) -> dict[str, Array]:
    """All that a verb may want of one step.

    The last five make the linear model that the filter has used for `x` less its predicted mean.
    """
    return {
        "means": update.belief.mean[:, 0],
        "covs": stepper.form.cov(update.belief.state),
        "predicted_means": before.mean[:, 0],
        "predicted_covs": stepper.form.cov(before.state),
        "innovations": jnp.where(jnp.isnan(y), jnp.nan, update.innovation)[:, 0],
        "innovation_covs": update.conditioned.innovation_cov,
        "obs_means": wrap(update.reading.value, stepper.scheme.obs_angles)[:, 0],
        "A": motion.slope,
        "Q": motion.noise,
        "state_offset": -matmul(motion.slope, update.shift)[:, 0],
        "C": update.reading.slope,
        "R": update.reading.noise,
    }
