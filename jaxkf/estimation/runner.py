"""Run a task over a batch, by a quick attempt and careful ones for the members that need them."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxkf.engine import limits
from jaxkf.engine.batch import over_batch
from jaxkf.engine.devices import AnyMesh, map_devices, mesh_of, place
from jaxkf.engine.stacks import Stack, batch_shape, map_stacks
from jaxkf.engine.transforms import branch, call_batched
from jaxkf.estimation.known import NOTHING, Known
from jaxkf.filters import associative, smoother
from jaxkf.filters.estimates import estimates
from jaxkf.filters.factored import Factored
from jaxkf.filters.forward import Pass, Plan, forward
from jaxkf.filters.kalman import Covariance
from jaxkf.filters.outliers import Rule
from jaxkf.filters.problem import SYSTEM, Problem
from jaxkf.filters.smoother import Smoothed
from jaxkf.filters.univariate import Univariate
from jaxkf.models.fields import AXES
from jaxkf.support.tracing import bounded_jit, is_concrete

Stacks = dict[str, Stack]
Arrays = dict[str, Array]
# What to compute for one member. It is hashable, since it decides what is compiled.
Task = Callable[["Member", Problem, Arrays], tuple[Pass, PyTree]]
# An optional stack of booleans. Members that it leaves out may be skipped, and get any result.
WANTED = "wanted"
# The covariances depend on these fields, and on which readings are missing.
COVARIANCE_FIELDS = (*SYSTEM, "P0")


class Method(Protocol):
    """A kind of filter, for one member. It is hashable, since it decides what is compiled."""

    def pose(self, arrays: Arrays) -> Problem: ...

    def filter(self, problem: Problem, plan: Plan) -> Pass:
        """If the plan wants `updates`, the pass keeps the `Estimates` of every step."""

    def smooth(self, problem: Problem, plan: Plan, lag: int | None) -> tuple[Pass, Smoothed]: ...


@dataclasses.dataclass(frozen=True)
class Exact:
    """The `Method` of a linear model: step by step, or by associative scans."""

    parallel: bool = False

    def pose(self, arrays: Arrays) -> Problem:
        return Problem.of(arrays)

    def filter(self, problem: Problem, plan: Plan) -> Pass:
        keep = estimates if plan.updates else lambda *_: None
        return (associative.filter if self.parallel else forward)(problem, plan, keep)

    def smooth(self, problem: Problem, plan: Plan, lag: int | None) -> tuple[Pass, Smoothed]:
        return (associative if self.parallel else smoother).smooth(problem, plan, lag)


@dataclasses.dataclass(frozen=True)
class Options:
    method: Method
    form: str
    diffuse: tuple[bool, ...]
    guarded: bool
    """Whether to repeat in the factored form a run that loses accuracy."""
    same_gaps: bool | None = None
    """Whether the series of each model miss the same readings. None finds out from the data."""
    devices: AnyMesh | None = None
    """The devices that share the batch. None follows the arrays."""
    known: Known = NOTHING
    outliers: Rule | None = None

    @property
    def is_linear(self) -> bool:
        """Whether the covariances depend on the readings only through their gaps."""
        return isinstance(self.method, Exact) and self.outliers is None


class Answer(NamedTuple):
    log_likelihood: Array
    ok: Array
    values: PyTree
    """What the task returned, batch axes first. It is NaN for a member that is not `ok`."""


class Attempt(NamedTuple):
    answer: Answer
    accurate: Bool[Array, "*batch"]
    agrees: Bool[Array, "*batch"]
    """Whether the series has the gaps that it was taken to have."""


@dataclasses.dataclass(frozen=True)
class Member:
    """The function of one member that the engine runs."""

    task: Task
    method: Method
    plan: Plan
    known: Known = NOTHING

    @property
    def is_linear(self) -> bool:
        return isinstance(self.method, Exact | Univariate) and self.plan.outliers is None

    @property
    def name(self) -> str:
        form = "factored" if isinstance(self.plan.form, Factored) else "standard"
        return f"{type(self.task).__name__} ({type(self.method).__name__}, {form} form)"

    def __call__(self, arrays: Arrays) -> Attempt:
        arrays = arrays | {
            name: pattern.assume(arrays[name]) for name, pattern in self.known.patterns
        }
        problem = self.method.pose(arrays)
        valid = problem.is_valid()
        run, values = self.task(self, problem, arrays)
        ok = valid & run.ok
        value, values = jax.tree.map(
            lambda a: a & ok if a.dtype == bool else jnp.where(ok, a, jnp.nan),
            (run.log_likelihood, values),
        )
        return Attempt(Answer(value, ok, values), run.accurate, run.agrees)


def solve(task: Task, stacks: Stacks, options: Options) -> Answer:
    """Run `task`, under any of JAX's transformations."""
    mesh = options.devices or mesh_of(stacks)
    options, stacks = dataclasses.replace(options, devices=mesh), place(stacks, mesh)

    def kernel(stacks: Stacks, differentiable: bool) -> Answer:
        return (_as_a_whole if differentiable else _member_by_member)(task, stacks, options)

    return call_batched(kernel, stacks)


def _members(task: Task, stacks: Stacks, options: Options, differentiable: bool) -> list[Member]:
    """The ways to run the task, in the order in which they are tried."""
    steps, states = stacks["y"].core_shape[0], len(options.diffuse)
    skips = limits.skipping_pays(steps, states, bool(options.known.patterns)) and not differentiable
    careful = Plan(
        Factored(differentiable),
        options.diffuse,
        False,
        differentiable,
        skips,
        outliers=options.outliers,
    )
    quick = dataclasses.replace(careful, form=Covariance(options.form == "joseph"), trial=True)
    parallel = options.method == Exact(parallel=True)
    last = Member(task, Exact() if parallel else options.method, careful)
    if options.form == "factored":
        return [last]
    if parallel and steps >= associative.FEWEST_STEPS:
        return [Member(task, options.method, quick), last]
    if options.guarded:
        known = options.known.moving() if differentiable else options.known
        return [Member(task, Univariate() if known.diagonal else last.method, quick, known), last]
    return [dataclasses.replace(last, plan=dataclasses.replace(quick, trial=False))]


def _member_by_member(task: Task, stacks: Stacks, options: Options) -> Answer:
    """Each way is tried as if all series had the gaps of the first, and then for those that do not.

    Outside a trace, an attempt that no member needs is not even compiled.
    """
    stacks, mesh = dict(stacks), options.devices
    wanted = stacks.pop(WANTED).value if WANTED in stacks else None
    patterns: list[bool | None] = [None]
    if options.is_linear and _series_axes(stacks):
        patterns = [True, False] if options.same_gaps is None else [options.same_gaps]
    attempt, needed = None, wanted
    members = _members(task, stacks, options, differentiable=False)
    for member, shares in itertools.product(members, patterns):
        if attempt is not None:
            needed = _unfinished(attempt, wanted, for_gaps=shares is False and len(patterns) > 1)
            if is_concrete(needed) and not jnp.any(needed):
                continue
        rare = attempt is not None and not is_concrete(needed)
        attempt, finished = _run(stacks, needed, attempt, member, shares, mesh, members[0], rare)
        if is_concrete(finished) and finished:
            break
    assert attempt is not None
    return attempt.answer


@jax.jit(static_argnames="for_gaps")
def _unfinished(attempt: Attempt, wanted: Array | None, for_gaps: bool) -> Bool[Array, "*batch"]:
    needed = ~(attempt.agrees if for_gaps else attempt.accurate)
    return needed if wanted is None else jnp.logical_and(*jnp.broadcast_arrays(needed, wanted))


def _as_a_whole(task: Task, stacks: Stacks, options: Options) -> Answer:
    """One way for all members. The derivatives of an attempt that is thrown away could be NaN, and
    zero times NaN is NaN, so the way is chosen before any are taken."""
    stacks = {name: stack for name, stack in stacks.items() if name != WANTED}
    same_gaps: Any = options.is_linear and options.same_gaps
    same_gaps = _has_same_gaps(stacks) if same_gaps is None else same_gaps

    first, *others = _members(task, stacks, options, differentiable=True)

    def run(member: Member, first: Member, stacks: Stacks = stacks, rare: bool = False) -> Attempt:
        def attempt(shares: bool | None) -> Attempt:
            return _run(stacks, None, None, member, shares, options.devices, first, rare)[0]

        return branch(same_gaps, lambda: attempt(True), lambda: attempt(None))

    if not others:
        return run(first, first).answer
    trial = _members(task, stacks, options, differentiable=False)[0]
    accurate = jnp.all(run(trial, trial, lax.stop_gradient(stacks)).accurate)
    return branch(
        accurate,
        lambda: run(first, first).answer,
        lambda: run(others[0], first, rare=not is_concrete(accurate)).answer,
    )


# The earlier results are given away, so that a repeat writes into them even outside a trace.
@bounded_jit(static_argnums=(3, 4, 5, 6, 7), donate_argnums=(2,))
def _run(
    stacks: Stacks,
    needed: Array | None,
    earlier: Attempt | None,
    member: Member,
    shares: bool | None,
    mesh: AnyMesh | None,
    first: Member,
    rare: bool,
) -> tuple[Attempt, Bool[Array, ""]]:
    """An attempt, and whether it leaves nothing to do.

    If it `shares`, the series of a model are taken to have the gaps of the first. It gets the back
    end of the `first` way to run the task. It is `rare` if it may turn out to have nothing to do.
    """
    dtype, rank = stacks["y"].value.dtype, len(batch_shape(stacks))
    fields = stacks.keys() & {*AXES, "y", "u"}
    stacks = stacks | {k: Stack(stacks[k].value.astype(dtype), stacks[k].core) for k in fields}
    axes = _series_axes(stacks) if shares else ()

    def here(arrays: tuple) -> Attempt:
        stacks, needed, earlier = arrays
        if shares is not None:
            stacks = stacks | {"gaps": Stack(_first_series(stacks["y"].value, axes), 2)}
        where, otherwise = map_stacks(lambda stack: stack.value, (needed, earlier))
        shared = (*COVARIANCE_FIELDS, "y" if shares is None else "gaps")
        return over_batch(
            member,
            stacks,
            shared=[stacks.get(name) for name in shared] if member.is_linear else (),
            where=where,
            otherwise=otherwise,
            in_sequence=member.method != Exact(parallel=True),
            fallback_for=None if member == first else first,
            rare=rare,
        )

    earlier = jax.tree.map(lambda array: Stack(array, array.ndim - rank), earlier)
    found = map_devices(here, (stacks, None if needed is None else Stack(needed, 0), earlier), mesh)
    if assumed := member.known.holds(stacks):
        holds = functools.reduce(jnp.logical_and, jnp.broadcast_arrays(found.accurate, *assumed))
        found = found._replace(accurate=holds)
    return found, jnp.all(found.accurate & found.agrees)


def _series_axes(stacks: Stacks) -> tuple[int, ...]:
    """The batch axes of `y` along which many series have the same covariance fields."""
    own = stacks["y"].batch_shape
    models = batch_shape([stacks[name] for name in COVARIANCE_FIELDS if name in stacks])
    models = ((1,) * len(own) + models)[len(models) :]
    axes = tuple(axis for axis, size in enumerate(own) if size > 1 and models[axis] == 1)
    return axes if math.prod(own[axis] for axis in axes) >= limits.FEWEST_SHARING else ()


def _first_series(y: Array, axes: tuple[int, ...]) -> Array:
    return y[tuple(slice(1) if axis in axes else slice(None) for axis in range(y.ndim))]


def _has_same_gaps(stacks: Stacks) -> bool | Bool[Array, ""]:
    axes, y = _series_axes(stacks), stacks["y"].value
    if not axes:
        return False
    if not is_concrete(y):
        return _gaps_agree(y, axes)
    with jax.ensure_compile_time_eval():
        return bool(_gaps_agree(y, axes))


@jax.jit(static_argnums=1)
def _gaps_agree(y: Array, axes: tuple[int, ...]) -> Bool[Array, ""]:
    return jnp.all(jnp.isnan(y) == jnp.isnan(_first_series(y, axes)))
