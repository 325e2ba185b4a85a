"""Run a task over a batch, by a quick attempt and careful ones for the members that need them."""

import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxkf.engine import limits
from jaxkf.engine.batch import over_batch
from jaxkf.engine.devices import AnyMesh, map_devices, mesh_of, place
from jaxkf.engine.stacks import Stack, batch_shape, map_stacks
from jaxkf.engine.transforms import branch, call_batched
from jaxkf.estimation.job import Answer, Attempt, Member, Task
from jaxkf.estimation.known import NOTHING, Known
from jaxkf.estimation.problem import Problem
from jaxkf.filters import associative
from jaxkf.filters.kalman import Kalman
from jaxkf.filters.outliers import Outliers
from jaxkf.models.systems.base import Plan
from jaxkf.support.tracing import bounded_jit, is_concrete


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    form: str
    guarded: bool
    """Whether to repeat in the factored form a run that loses accuracy."""
    parallel: bool = False
    same_gaps: bool | None = None
    """Whether the series of each model miss the same readings. None finds out from the data."""
    devices: AnyMesh | None = None
    """The devices that share the batch. None follows the arrays."""
    known: Known = NOTHING
    outliers: Outliers | None = None


def is_linear(problem: Problem, outliers: Outliers | None) -> bool:
    """Whether the covariances depend on the readings only through their gaps."""
    return isinstance(problem.filter, Kalman) and outliers is None


def solve(task: Task, problem: Problem, options: Options) -> Answer:
    """Run `task`, under any of JAX's transformations."""
    mesh = options.devices or mesh_of(problem)
    if mesh is not None:
        options = dataclasses.replace(options, devices=mesh)
        problem = place(problem, mesh)

    def kernel(problem: Problem, differentiable: bool) -> Answer:
        return (_as_a_whole if differentiable else _member_by_member)(task, problem, options)

    return call_batched(kernel, problem)


def _members(task: Task, problem: Problem, options: Options, differentiable: bool) -> list[Member]:
    """The ways to run the task, in the order in which they are tried."""
    states = len(problem.system.diffuse)
    is_exact = isinstance(problem.filter, Kalman)
    skips_unread = _has_cheap_prediction(problem, options.known)
    skips_unread &= limits.branching_pays(problem.system.stacks["m0"].core_shape[0])
    skips = limits.skipping_pays(problem.steps, states, bool(options.known.patterns))

    def member(form: str, trial: bool, **others: PyTree) -> Member:
        plan = Plan(
            form=form,
            trial=trial,
            is_last_resort=is_exact and form == "factored",
            differentiable=differentiable,
            skips=skips and not differentiable,
            skips_unread=skips_unread,
        )
        return Member(task=task, plan=plan, outliers=options.outliers, **others)

    # JAX would take derivatives later, where float64 may not be enabled.
    widens = is_exact and problem.y.value.dtype == jnp.float32 and not differentiable
    careful = member("factored", trial=False, widens=widens)
    if options.form == "factored":
        return [careful]
    if options.parallel and problem.steps >= associative.FEWEST_STEPS:
        return [member(options.form, trial=True, order="parallel"), careful]
    if not options.guarded:
        return [member(options.form, trial=False)]
    known = options.known
    quick = member(
        options.form, trial=True, order="univariate" if known.diagonal else "steps", known=known
    )
    dense = [member(options.form, trial=True)] if known.is_guess else []
    return [quick, *dense, careful]


def _has_cheap_prediction(problem: Problem, known: Known) -> bool:
    """Beside that of a dense model, an update costs little. A built model seldom has many gaps."""
    if not isinstance(problem.filter, Kalman) or (known.is_guess and known.patterns):
        return True
    return problem.system.varies("A")  # type: ignore[attr-defined]


def _member_by_member(task: Task, problem: Problem, options: Options) -> Answer:
    """Each way is tried as if all series had the gaps of the first, and then for those that do not.

    Outside a trace, an attempt that no member needs is not even compiled.
    """
    wanted = None
    if problem.wanted is not None:
        wanted = problem.wanted.value
        problem = problem.replace(wanted=None)
    patterns: list[bool | None] = [None]
    if is_linear(problem, options.outliers) and _series_axes(problem):
        patterns = [True, False] if options.same_gaps is None else [options.same_gaps]
    attempt = None
    needed = wanted
    members = _members(task, problem, options, differentiable=False)
    for member, shares in itertools.product(members, patterns):
        if attempt is not None:
            needed = _unfinished(attempt, wanted, for_gaps=shares is False and len(patterns) > 1)
            if is_concrete(needed) and not jnp.any(needed):
                continue
        rare = attempt is not None and not is_concrete(needed)
        way = member, shares, options.devices, members[0], rare
        attempt, finished = _run(problem, needed, attempt, *way)
        if is_concrete(finished) and finished:
            break
    assert attempt is not None
    return attempt.answer


@jax.jit(static_argnames="for_gaps")
def _unfinished(attempt: Attempt, wanted: Array | None, for_gaps: bool) -> Bool[Array, "*batch"]:
    needed = ~(attempt.agrees if for_gaps else attempt.accurate)
    return needed if wanted is None else jnp.logical_and(*jnp.broadcast_arrays(needed, wanted))


def _as_a_whole(task: Task, problem: Problem, options: Options) -> Answer:
    """One way for all members. The derivatives of an attempt that is thrown away could be NaN, and
    zero times NaN is NaN, so the way is chosen before any are taken."""
    problem = problem.replace(wanted=None)
    options = dataclasses.replace(options, known=options.known.moving())
    stated = is_linear(problem, options.outliers) and options.same_gaps
    same_gaps = _has_same_gaps(problem) if stated is None else stated
    first, *others = _members(task, problem, options, differentiable=True)

    def run(
        member: Member, first: Member, problem: Problem = problem, rare: bool = False
    ) -> Attempt:
        def attempt(shares: bool | None) -> Attempt:
            return _run(problem, None, None, member, shares, options.devices, first, rare)[0]

        return branch(same_gaps, lambda: attempt(True), lambda: attempt(None))

    if not others:
        return run(first, first).answer
    trial = _members(task, problem, options, differentiable=False)[0]
    accurate = jnp.all(run(trial, trial, lax.stop_gradient(problem)).accurate)
    return branch(
        accurate,
        lambda: run(first, first).answer,
        lambda: run(others[0], first, rare=not is_concrete(accurate)).answer,
    )


# The earlier results are given away, so that a repeat writes into them even outside a trace.
@bounded_jit(static_argnums=(3, 4, 5, 6, 7), donate_argnums=(2,))
def _run(
    problem: Problem,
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
    problem = problem.astype(problem.y.value.dtype)
    rank = len(batch_shape(problem))
    axes = _series_axes(problem) if shares else ()

    def here(arrays: tuple) -> Attempt:
        problem, needed, earlier = arrays
        gaps = None if shares is None else Stack(_first_series(problem.y.value, axes), 2)
        where, otherwise = map_stacks(lambda stack: stack.value, (needed, earlier))
        has_common_part = is_linear(problem, member.outliers)
        return over_batch(
            member,
            (problem, gaps),
            shared=(_covariance_fields(problem), gaps or problem.y) if has_common_part else (),
            where=where,
            otherwise=otherwise,
            in_sequence=member.order != "parallel",
            fallback_for=None if member == first else first,
            rare=rare,
        )

    earlier = jax.tree.map(lambda array: Stack(array, array.ndim - rank), earlier)
    found = map_devices(
        here, (problem, None if needed is None else Stack(needed, 0), earlier), mesh
    )
    assumed = member.known.holds(problem.system.stacks)
    if assumed:
        holds = functools.reduce(jnp.logical_and, jnp.broadcast_arrays(found.accurate, *assumed))
        found = found._replace(accurate=holds)
    return found, jnp.all(found.accurate & found.agrees)


def _covariance_fields(problem: Problem) -> PyTree:
    """A linear filter's covariances depend on these, and on which readings are missing."""
    return [getattr(problem.system, name) for name in (*"ACQRS", "P0")], problem.prior


def _series_axes(problem: Problem) -> tuple[int, ...]:
    """The batch axes of `y` along which many series have the same covariance fields."""
    own = problem.y.batch_shape
    if math.prod(own) < limits.FEWEST_SHARING:
        return ()
    models = batch_shape(_covariance_fields(problem))
    models = ((1,) * len(own) + models)[len(models) :]
    axes = tuple(axis for axis, size in enumerate(own) if size > 1 and models[axis] == 1)
    return axes if math.prod(own[axis] for axis in axes) >= limits.FEWEST_SHARING else ()


def _first_series(y: Array, axes: tuple[int, ...]) -> Array:
    return y[tuple(slice(1) if axis in axes else slice(None) for axis in range(y.ndim))]


def _has_same_gaps(problem: Problem) -> bool | Bool[Array, ""]:
    axes = _series_axes(problem)
    y = problem.y.value
    if not axes:
        return False
    if not is_concrete(y):
        return _gaps_agree(y, axes)
    with jax.ensure_compile_time_eval():
        return bool(_gaps_agree(y, axes))


@jax.jit(static_argnums=1)
def _gaps_agree(y: Array, axes: tuple[int, ...]) -> Bool[Array, ""]:
    return jnp.all(jnp.isnan(y) == jnp.isnan(_first_series(y, axes)))
