"""From a prepared fit to its result: choose the start, search, tidy the end and report."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxkf.learning.em import ExpectationMaximization
from jaxkf.learning.objective import Objective, Points
from jaxkf.learning.optimizers import Descent, Lbfgs
from jaxkf.learning.preparation import FreeTree, Prepared, explain
from jaxkf.learning.result import Fit, Optimum
from jaxkf.learning.search import (
    BLIND,
    CONVERGED,
    FAILED,
    RUNNING,
    STALLED,
    Method,
    Search,
    choose,
    loss_noise,
    minimize,
)
from jaxkf.linalg.matrices import epsilon
from jaxkf.support.reporting import warn
from jaxkf.support.tracing import is_concrete

# EM crawls towards a singular covariance. What it has not finished by now, L-BFGS does.
_EM_STEPS = 200
# In the coordinate of a variance. Over 1,000 seasonal series, a higher bound found one more peak.
_NEAR_ZERO = 1.5
_UNGUARDED = (
    "A gradient is NaN if the branch that a jnp.where leaves out is not finite, or has no "
    "derivative. Guard its argument too, as in jnp.where(ok, v / jnp.where(ok, w, 1), other)."
)
_CAUSES = {
    RUNNING: "it reached max_iterations. Raise that, or fit again from the result.",
    STALLED: (
        "no step raised the likelihood, though its gradient is not zero. The model may fit the "
        "data exactly, or the optimum may lie where the model stops being valid. Learn less, try "
        "starts=, use float64, or lower an optax optimizer's learning rate. " + _UNGUARDED
    ),
    BLIND: (
        "the gradient in a parameter is exactly zero. Either the model ignores it, or it acts only "
        "through draws that have no derivative. For those, give transition_log_density."
    ),
    FAILED: (
        "the likelihood is not finite at the start, giving NaN. Check the starting model with "
        "log_likelihood."
    ),
}


class Settings(NamedTuple):
    method: Method
    max_iterations: int
    starts: int
    key: PRNGKeyArray | None
    progress: bool | None
    each_variance: bool = False
    """Whether each variance that ends near zero gets a start at which it explains nearly all."""


def run_fit(prepared: Prepared, settings: Settings, diffuse: int) -> Fit:
    objective, method = prepared.objective, settings.method
    first, *others = _starts(prepared, settings)
    best, history = _search(objective, first, settings)
    roots, end = np.array(objective.space.roots), best.point
    chosen = np.flatnonzero(roots) if settings.each_variance else ()
    for k, start in enumerate([*others, *(_dominated(first, end, roots, root) for root in chosen)]):
        if is_concrete(start) and np.isnan(np.asarray(start)).all():
            continue
        # Only among variances is it known how close two peaks can lie.
        search, losses = _search(objective, start, settings, best if k >= len(others) else None)
        best, better = _better(best, search)
        history = _merge(better, losses, history)
    if isinstance(history, np.ndarray) and len(best.iterations) == 1:
        # A longer search that was not kept has padded it.
        history = history[: max(1, int(np.asarray(best.iterations)[0]))]
    fields = _collect(objective, best)
    if isinstance(family := objective.build, FreeTree):
        fields |= _built(family, fields["params"])
    xp = np if isinstance(history, np.ndarray) else jnp
    history = objective.unflatten(xp.where(xp.isinf(history), np.nan, -history).T)
    if not (isinstance(method, Descent) and method.batch_size):
        report("fit", prepared, best.status, _CAUSES, first)
    optimum = Optimum.of(objective, best.point, diffuse)
    return Fit(**fields, history=jax.device_put(history), _optimum=optimum)


def _search(
    objective: Objective, start: Points, settings: Settings, known: Search | None = None
) -> tuple[Search, Any]:
    method, limit = settings.method, settings.max_iterations
    first = min(limit, _EM_STEPS) if isinstance(method, ExpectationMaximization) else limit
    search, losses = minimize(method, objective, start, first, settings.progress, known=known)
    search = search._replace(memory=None)
    if first < limit:
        points, unfinished = _unfinished(search)
        if not is_concrete(unfinished) or np.any(np.asarray(unfinished)):
            method = Lbfgs()
            end, more = minimize(method, objective, points, limit - first, settings.progress)
            search = _continued(unfinished, search, end._replace(memory=None))
            xp = np if isinstance(more, np.ndarray) else jnp
            losses = xp.concatenate([losses, _merge(unfinished, more, losses[-1:])])
    return _tidy(method, objective, search), losses


@jax.jit
def _unfinished(search: Search) -> tuple[Points, Array]:
    unfinished = (search.status == RUNNING) | (search.status == STALLED)
    return jnp.where(unfinished[:, None], search.point, jnp.nan), unfinished


@jax.jit
def _continued(unfinished: Array, search: Search, end: Search) -> Search:
    return choose(unfinished, end._replace(iterations=search.iterations + end.iterations), search)


def _starts(prepared: Prepared, settings: Settings) -> list[Points]:
    """The likeliest of the proposed starts, then the others, then random points around it."""
    first, *others = prepared.starts
    if others:
        found = [_evaluate(settings.method, prepared.objective, start) for start in prepared.starts]
        first, second = _ranked(*found)
        others = [second]
    return starting_points([first, *others], settings)


def starting_points(given: list[Points], settings: Settings) -> list[Points]:
    first, starts = given[0], given[: settings.starts]
    while len(starts) < settings.starts:
        assert settings.key is not None
        key = jax.random.fold_in(settings.key, len(starts))
        starts.append(first + jax.random.normal(key, (1, first.shape[1]), first.dtype))
    return starts


@jax.jit
def _dominated(start: Points, end: Points, roots: Array, root: Array) -> Points:
    """`start` with one variance some 400 times as large, and the others barely noticeable.

    It is NaN for the members in whose `end` that variance is well above its knee already.
    """
    point = jnp.where(roots[None], 0.5, start).at[:, root].set(start[:, root] + 3)
    return jnp.where(jnp.abs(end[:, root, None]) < _NEAR_ZERO, point, jnp.nan)


def _evaluate(
    method: Method, objective: Objective, points: Points, only: Array | None = None
) -> Search:
    """The loss of all the data, from code that is compiled already if that can give it."""
    method = Lbfgs() if isinstance(method, Descent) and method.batch_size else method
    return minimize(method, objective, points, 1, only=only)[0]._replace(memory=None)


@jax.jit
def _ranked(one: Search, other: Search) -> tuple[Points, Points]:
    return choose(other.loss < one.loss, (other.point, one.point), (one.point, other.point))


@jax.jit
def _better(old: Search, new: Search) -> tuple[Search, Array]:
    """Of two ends that are equally likely, the one that has converged."""
    margin = epsilon(old.loss) ** 0.4
    bonus = [margin * (search.status == CONVERGED) for search in (old, new)]
    better = new.loss - bonus[1] < old.loss - bonus[0]
    return choose(better, new, old), better


def _merge(better: Array, new: Any, old: Any) -> Any:
    xp = np if isinstance(new, np.ndarray) else jnp
    length = max(len(new), len(old))
    new, old = (xp.pad(part, [(0, length - len(part)), (0, 0)], "edge") for part in (new, old))
    return xp.where(xp.asarray(better)[None], new, old)


def _tidy(method: Method, objective: Objective, search: Search) -> Search:
    """Judge an optax optimizer's end, and make zero the variances that have all but vanished."""
    if isinstance(method, Descent):
        search = _judged(search, _evaluate(method, objective, search.point), objective.readings)

    def try_zero(search: Search, root: Any) -> tuple[Search, None]:
        zeroed, moved = _zeroed(search, root)
        if is_concrete(moved) and not np.any(np.asarray(moved)):
            return search, None
        other = _evaluate(method, objective, zeroed, only=moved)
        return _if_no_worse(search, other, objective.readings), None

    roots = np.flatnonzero(objective.space.roots)
    if len(roots) and not is_concrete(search):
        return jax.lax.scan(try_zero, search, roots)[0]
    for root in roots:
        search, _ = try_zero(search, root)
    return search


@jax.jit
def _judged(search: Search, whole: Search, readings: Array) -> Search:
    """A fixed learning rate hovers near the optimum: a hundredth of a standard error will do."""
    level = jnp.max(jnp.abs(whole.gradient), axis=1) <= 0.01 * jnp.sqrt(readings)
    status = jnp.where(level & jnp.isfinite(whole.loss), CONVERGED, search.status)
    return search._replace(loss=whole.loss, gradient=whole.gradient, status=status)


@jax.jit
def _zeroed(search: Search, root: Array) -> tuple[Points, Array]:
    """Only a variance below its knee can be near enough to zero to be worth an evaluation."""
    small = (jnp.abs(search.point[:, root]) < 0.4) & (search.status == CONVERGED)
    return search.point.at[:, root].multiply(~small), small


@jax.jit
def _if_no_worse(search: Search, other: Search, readings: Array) -> Search:
    allowance = jnp.minimum(loss_noise(readings, search.loss), 1e-3)
    moved = search._replace(point=other.point, loss=other.loss, gradient=other.gradient)
    return choose(other.loss <= search.loss + allowance, moved, search)


@eqx.filter_jit
def _collect(objective: Objective, search: Search) -> dict[str, Any]:
    ok = search.status != FAILED
    points = jnp.where(ok[:, None], search.point, jnp.nan)
    values, family = objective.values(points), objective.build
    flat = {
        "log_likelihood": jnp.where(ok, objective.penalties(points) - search.loss, jnp.nan),
        "converged": search.status == CONVERGED,
        "iterations": search.iterations,
    }
    model = None if isinstance(family, FreeTree) else family(values)
    return {"model": model, "params": values} | jax.tree.map(objective.unflatten, flat)


def _built(family: FreeTree, values: dict[str, Any]) -> dict[str, Any]:
    """The model's functions may close over the parameters, which must then not be traced ones.

    The NaN of a fit that has failed would not pass a model's checks, so that is built in a trace.
    """
    is_sound = is_concrete(values) and all(np.isfinite(a).all() for a in jax.tree.leaves(values))
    model = (
        family(values) if is_sound or not is_concrete(values) else eqx.filter_jit(family)(values)
    )
    return {"model": model, "params": family.whole(values["params"])}


@eqx.filter_jit
def _losses(objective: Objective, points: Points) -> Array:
    return objective(points)


def report(
    name: str, prepared: Prepared, status: Any, words: dict[int, str], start: Points | None = None
) -> None:
    """Warn of the members that have not converged, in the `words` for their status."""
    if not is_concrete(status) or (converged := np.asarray(status) == CONVERGED).all():
        return
    batch, faults, status = (
        prepared.objective.batch,
        np.asarray(prepared.faults),
        np.asarray(status),
    )
    causes = []
    for fault, code in sorted(set(zip(faults[~converged], status[~converged], strict=True))):
        members = np.flatnonzero((faults == fault) & (status == code))
        cause = explain(prepared.objective, fault, members[0]) if fault else words[code]
        if (
            code == FAILED
            and not fault
            and start is not None
            and np.isfinite(_losses(prepared.objective, start)[members[0]])
        ):
            cause = f"the likelihood is finite at the start, but its gradient is not. {_UNGUARDED}"
        if batch:
            first = [int(k) for k in np.unravel_index(members[0], batch)]
            cause = f"for {len(members)} of {len(status)} batch members (first: {first}), {cause}"
        causes.append(cause)
    warn(f"{name} did not converge: " + " And ".join(causes))
