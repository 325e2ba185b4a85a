"""Run a task over a whole batch: choose the form, share what can be shared, and tile."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxkf.engine.devices import AnyMesh, map_devices, mesh_of, place
from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.engine.transforms import branch, call_batched
from jaxkf.estimation import parallel
from jaxkf.estimation.covariances import Track, covariance_pass
from jaxkf.estimation.joint import JointTask
from jaxkf.estimation.means import Likelihood
from jaxkf.estimation.routes import JointRoute, joint_route, two_pass_tile
from jaxkf.estimation.step import Wants
from jaxkf.estimation.tile import COVARIANCE_FIELDS, Plan, Series, as_models, as_series
from jaxkf.kernels.pieces import Tuning
from jaxkf.kernels.platform import Platform
from jaxkf.kernels.tiling import map_shared_tiles, map_tiles
from jaxkf.support.tracing import is_concrete, is_eager

Stacks = dict[str, Stack]
# An optional stack of booleans. Members that it leaves out may be skipped, and get any result.
WANTED = "wanted"
# From this many series on, searching them all for gaps is a good part of a call.
_MANY_SERIES = 256


class Task(Protocol):
    """What to compute from the covariance pass. Hashable, since it decides what is compiled."""

    @property
    def wants(self) -> Wants: ...

    def prepare(self, track: Track, plan: Plan) -> tuple[Track, Any]:
        """Do the rest of the work that the series of a model share."""

    def finish(
        self, track: Track, prepared: Any, series: Series, plan: Plan
    ) -> tuple[Likelihood, PyTree]:
        """Do the work of each series."""


@dataclasses.dataclass(frozen=True)
class Options:
    form: str
    diffuse: tuple[bool, ...]
    platform: Platform
    guarded: bool
    """Whether to repeat in the factored form a run that loses accuracy."""
    same_gaps: bool | None = None
    """Whether the series of each model miss the same readings. None finds out from the data."""
    devices: AnyMesh | None = None
    """The devices that share the batch. None follows the arrays."""
    parallel: bool = False
    """Whether to try associative scans first. For `Filter`, `Smooth` and `Evaluate`."""

    def plan(self, differentiable: bool) -> Plan:
        trial = self.guarded and self.form != "factored"
        return Plan(self.form, self.diffuse, self.platform, differentiable, trial)


class Answer(NamedTuple):
    log_likelihood: Array
    ok: Array
    values: PyTree
    """What the task returned, batch axes first. It is NaN for a member that is not `ok`."""


def answer_of(value: Array, ok: Array, values: PyTree) -> Answer:
    """The answer for a tile, with NaN in the lanes that are not `ok`."""

    def blank(array: Array) -> Array:
        return jnp.where(jnp.expand_dims(ok, range(array.ndim - 2)), array, jnp.nan)

    return Answer(blank(value), ok, jax.tree.map(blank, values))


def solve(task: Task, stacks: Stacks, options: Options) -> Answer:
    """Run `task`, under any of JAX's transformations."""
    mesh = options.devices or mesh_of(stacks)
    options, stacks = dataclasses.replace(options, devices=mesh), place(stacks, mesh)
    return call_batched(functools.partial(_choose_form, task, options), stacks)


def has_same_gaps(stacks: Stacks) -> bool | Bool[Array, ""]:
    """Whether the series of each model miss the same readings, so that they share covariances."""
    axes, y = _series_axes(stacks), stacks["y"].value
    if not axes:
        return True
    if not is_concrete(y):
        return _gaps_agree(y, axes)
    with jax.ensure_compile_time_eval():
        return bool(_gaps_agree(y, axes))


def with_fallback(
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


def _choose_form(task: Task, options: Options, stacks: Stacks, differentiable: bool) -> Answer:
    if options.same_gaps is None and options.devices is None and _looks_complete(stacks):
        # A gap that this overlooks makes its series fail, so a success spares the search for gaps.
        hopeful = dataclasses.replace(options, same_gaps=True)
        answer = _choose_form(task, hopeful, stacks, differentiable)
        if np.asarray(answer.ok).all():
            return answer
    plan = options.plan(differentiable)
    is_long = stacks["y"].core_shape[0] >= parallel.FEWEST_STEPS
    if options.parallel and is_long and plan.form != "factored":
        plan = dataclasses.replace(plan, trial=True, parallel=True)
    elif any(plan.diffuse) and (task.wants.link or not plan.skips):
        plan = plan.careful
    same_gaps = has_same_gaps(stacks) if options.same_gaps is None else options.same_gaps

    def run(plan: Plan, stacks: Stacks) -> tuple[Answer, Array]:
        return branch(
            same_gaps,
            lambda: _run(stacks, task, plan, True, options.devices),
            lambda: _run(stacks, task, plan, False, options.devices),
        )

    return with_fallback(run, plan, stacks)


@jax.jit(static_argnums=(1, 2, 3, 4))
def _run(
    stacks: Stacks, task: Task, plan: Plan, same_gaps: bool, mesh: AnyMesh | None
) -> tuple[Answer, Array]:
    answer, accurate = map_devices(lambda own: _run_here(own, task, plan, same_gaps), stacks, mesh)
    if WANTED in stacks:
        accurate, wanted = jnp.broadcast_arrays(accurate, stacks[WANTED].value)
        accurate |= ~wanted
    return answer, jnp.all(accurate)


def _run_here(stacks: Stacks, task: Task, plan: Plan, same_gaps: bool) -> tuple[Answer, Array]:
    y, wanted = stacks["y"].value, stacks.get(WANTED) if plan.skips else None
    stacks = {k: Stack(s.value.astype(y.dtype), s.core) for k, s in stacks.items() if k != WANTED}
    observed = ~jnp.isnan(_first_series(y, _series_axes(stacks) if same_gaps else ()))
    shared = {name: s for name, s in stacks.items() if name in COVARIANCE_FIELDS}
    own = {name: s for name, s in stacks.items() if name not in shared}
    shared["observed"] = Stack(observed, 2)
    if isinstance(task, JointTask) and (route := joint_route(task, shared, own, plan)):
        return _run_jointly(stacks, task, route, wanted)

    def prepare(arrays: dict[str, Array]) -> tuple[Track, Any]:
        if plan.parallel:
            return parallel.prepare(task, as_models(arrays), plan)
        return task.prepare(covariance_pass(as_models(arrays), task.wants, plan), plan)

    def finish(prepared: tuple[Track, Any], arrays: dict[str, Array]) -> tuple[Answer, Array]:
        track = prepared[0]
        work = functools.partial(parallel.finish, task) if plan.parallel else task.finish
        (value, ok), values = work(*prepared, as_series(arrays, track.models), plan)
        # A product of many steps can overflow where the steps one by one do not.
        accurate = track.accurate & ok if plan.parallel else track.accurate
        return answer_of(value, ok, values), accurate

    tuning = Tuning(heavy=plan.style.inlines, staged=plan.platform.inline_loops)
    tile = two_pass_tile(own["y"], task.wants, plan)
    return map_shared_tiles(prepare, finish, shared, own, tile, tuning, wanted)


def _run_jointly(
    stacks: Stacks, task: JointTask, route: JointRoute, wanted: Stack | None
) -> tuple[Answer, Array]:
    def on_tile(arrays: dict[str, Array]) -> tuple[Answer, Array]:
        models = as_models(arrays | {"observed": ~jnp.isnan(arrays["y"])})
        run = task.jointly(route.loop(models, as_series(arrays, models), route.plan))
        return answer_of(*run.likelihood, run.values), run.accurate

    return map_tiles(on_tile, stacks, route.tile, route.tuning, wanted)


def _looks_complete(stacks: Stacks) -> bool:
    """Outside a trace, whether one model has many series, of which the first few have no gaps."""
    y, axes = stacks["y"], _series_axes(stacks)
    if math.prod(y.batch_shape[axis] for axis in axes) < _MANY_SERIES or not is_eager(stacks):
        return False
    on_host = y.value.is_fully_addressable and next(iter(y.value.devices())).platform == "cpu"
    xp = np if on_host else jnp  # NumPy looks at a CPU's array in place, without a launch
    return not xp.isnan(_first_series(xp.asarray(y.value), axes, 16)).any()


def _series_axes(stacks: Stacks) -> tuple[int, ...]:
    """The batch axes of `y` along which the covariances' matrices do not change."""
    own = stacks["y"].batch_shape
    models = batch_shape([stacks[name] for name in COVARIANCE_FIELDS if name in stacks])
    models = ((1,) * len(own) + models)[len(models) :]
    return tuple(axis for axis, size in enumerate(own) if size > 1 and models[axis] == 1)


def _first_series(y: Any, axes: tuple[int, ...], count: int = 1) -> Any:
    return y[tuple(slice(count) if axis in axes else slice(None) for axis in range(y.ndim))]


@jax.jit(static_argnums=1)
def _gaps_agree(y: Array, axes: tuple[int, ...]) -> Bool[Array, ""]:
    return jnp.all(jnp.isnan(y) == jnp.isnan(_first_series(y, axes)))
