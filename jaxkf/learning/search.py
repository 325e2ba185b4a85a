"""Run an optimizer for every member of a batch, with one evaluation of the batch in each step.

Members do not wait for each other: while one shortens a step that failed, the others move on,
and those that have finished are left out of the evaluation. `apart` runs the same loop for each
member by itself.
"""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxkf.learning import apart
from jaxkf.learning.objective import Objective, Points
from jaxkf.support.progress import is_watched, progress_bar
from jaxkf.support.tracing import is_eager

RUNNING, CONVERGED, STALLED, FAILED, BLIND = range(5)
# The host looks at a search once in this many steps, or at each if the command shows its progress.
_STRETCH = 50
# Points whose coordinates differ by less than this lie on the same peak.
_SAME_PEAK = 0.2


class Search(NamedTuple):
    """Where each member stands."""

    point: Points
    loss: Float[Array, " members"]
    gradient: Points
    status: Int[Array, " members"]
    iterations: Int[Array, " members"]
    memory: PyTree


class Method(Protocol):
    def begin(self, points: Points) -> PyTree:
        """The first `memory`."""

    def step(self, objective: Objective, search: Search) -> Search:
        """The first step evaluates the starting point, at which `loss` is still infinite."""


def minimize(
    method: Method,
    objective: Objective,
    points: Points,
    limit: int,
    show: bool | None = False,
    only: Bool[Array, " members"] | None = None,
    known: Search | None = None,
    name: str = "fit",
) -> tuple[Search, Any]:
    """The end of the search from `points`, and the losses `(steps, members)` on the way.

    A member that is left out of `only`, or whose point is not finite, has failed from the start.
    One that comes to its `known` optimum, from an earlier search, stalls there.
    """
    nowhere = np.full(points.shape, np.nan, points.dtype)
    peak = (nowhere, nowhere[:, 0]) if known is None else (known.point, known.loss)
    wanted = np.ones(len(points), bool) if only is None else only
    search = _begin(eqx.filter(method, eqx.is_array), points, wanted)
    if not is_eager(points):
        return _advance(method, objective, search, peak, np.int32(limit), limit)[:2]
    history, taken = [], 0
    with progress_bar(name, limit, "step", show) as advance:
        while taken < limit and (np.asarray(search.status) == RUNNING).any():
            most = np.int32(min(1 if is_watched() else _STRETCH, limit - taken))
            search, losses, count = _advance(method, objective, search, peak, most, _STRETCH)
            history.append(np.asarray(losses)[: int(count)])
            taken += int(count)
            advance(int(count))
    return search, np.concatenate(history or [np.asarray(search.loss)[None]])


def choose(condition: Array, then: PyTree, otherwise: PyTree) -> PyTree:
    """For each member, one of two trees whose arrays have members first."""

    def select(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, jnp.ndim(b))), a, b)

    return jax.tree.map(select, then, otherwise)


def gradient_tolerance(readings: Array, like: Array) -> Array:
    """A gradient that is round-off to a statistician: its spread is near `sqrt(readings)`."""
    return float(jnp.finfo(like.dtype).eps) ** (1 / 3) * jnp.sqrt(readings.astype(like.dtype))


def loss_noise(readings: Array, like: Array) -> Array:
    """A generous bound on the round-off in a log-likelihood, whatever the units."""
    return float(jnp.finfo(like.dtype).eps) ** 0.55 * readings.astype(like.dtype)


@jax.jit
def _begin(method: Method, points: Points, only: Any) -> Search:
    loss = jnp.full(len(points), jnp.inf, points.dtype)
    status = jnp.where(only & jnp.isfinite(points).all(axis=1), RUNNING, FAILED).astype(jnp.int32)
    memory = method.begin(points)
    search = Search(points, loss, jnp.zeros_like(points), status, jnp.zeros_like(status), memory)
    # Weak types would make the first stretch compile apart from the later ones.
    return jax.tree.map(lambda array: jnp.asarray(array, jnp.result_type(array)), search)


@eqx.filter_jit
def _advance(
    method: Method, objective: Objective, search: Search, peak: tuple, most: np.int32, length: int
) -> tuple[Search, Array, Array]:
    """So many steps, the losses on the way in `length` rows, and the number of steps taken."""
    if getattr(method, "is_for_one_member", False) and apart.pays(objective):

        def steps(objective: Objective, given: tuple) -> tuple:
            search, peak, most = given
            search, losses, count = _steps(method, objective, search, peak, most[0], length)
            return search, losses.T, count[None]

        idle = search, jnp.repeat(search.loss[:, None], length, 1), 0 * search.iterations
        given = search, peak, idle[2] + most
        if found := apart.over_members(steps, objective, given, search.status == RUNNING, idle):
            return found[0], found[1].T, jnp.max(found[2])
    return _steps(method, objective, search, peak, most, length)


def _steps(
    method: Method, objective: Objective, search: Search, peak: tuple, most: Any, length: int
) -> tuple[Search, Array, Array]:
    known, least = peak

    def unfinished(carry: tuple) -> Array:
        search, _, count = carry
        return (count < most) & jnp.any(search.status == RUNNING)

    def step(carry: tuple) -> tuple:
        search, losses, count = carry
        running = search.status == RUNNING
        moved = method.step(objective.only(running), search)
        apart = jnp.abs(jnp.abs(moved.point) - jnp.abs(known))
        apart = jnp.where(np.array([objective.space.roots]), apart, jnp.abs(moved.point - known))
        is_back = jnp.all(apart < _SAME_PEAK, axis=1) & (moved.loss >= least)
        is_back &= moved.status == RUNNING
        moved = moved._replace(status=jnp.where(is_back, STALLED, moved.status))
        search = choose(running, moved._replace(iterations=search.iterations + 1), search)
        return search, losses.at[count].set(search.loss), count + 1

    losses = jnp.zeros((length, len(search.loss)), search.loss.dtype)
    search, losses, count = lax.while_loop(unfinished, step, (search, losses, jnp.int32(0)))
    return search, jnp.where(jnp.arange(length)[:, None] < count, losses, search.loss[None]), count
