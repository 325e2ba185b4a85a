"""The gradient methods: L-BFGS under a line search, and any optax optimizer of the user's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxkf.engine.each import over_first_axis
from jaxkf.learning.curvature import newton_step, unknown
from jaxkf.learning.objective import Objective, Points
from jaxkf.learning.search import (
    CONVERGED,
    FAILED,
    RUNNING,
    STALLED,
    Search,
    choose,
    gradient_tolerance,
    loss_noise,
    minimize,
)
from jaxkf.linalg.matrices import epsilon

# Steps without progress, beyond one for each coordinate, after which a search ends.
_PATIENCE = 24


class Line(NamedTuple):
    """The line search of one member."""

    direction: Array
    length: Array
    shortened: Array
    curvature: PyTree
    mark: Array
    """The loss when it last fell by more than round-off."""
    least: Array
    """The least decrement since then."""
    idle: Array


class Lbfgs(eqx.Module):
    """L-BFGS, in which a member that must shorten its step holds up no other.

    It has converged when the gradient is small and the Newton decrement `g' H^-1 g`, the squared
    distance to the optimum in standard errors, is near round-off.
    """

    is_for_one_member = True

    def begin(self, points: Points) -> Line:
        def begin(point: Array) -> Line:
            one, state = jnp.ones((), point.dtype), unknown(point)
            no, far = jnp.zeros((), bool), one * jnp.inf
            return Line(jnp.zeros_like(point), one, no, state, far, far, jnp.int32(0))

        return jax.vmap(begin)(points)

    def step(self, objective: Objective, search: Search) -> Search:
        trial = search.point + search.memory.length[:, None] * search.memory.direction
        return over_first_axis(
            _judge, search, trial, *objective.with_gradient(trial), objective.readings
        )


def probe(objective: Objective, points: Points) -> Search:
    """The loss and its gradient at `points`, from the code that is compiled for the search."""
    return minimize(Lbfgs(), objective, points, 1)[0]


def _judge(old: Search, trial: Array, loss: Array, gradient: Array, readings: Array) -> Search:
    """Accept the trial point of one member on Wolfe's conditions, or choose another length."""
    line, noise, eps = old.memory, loss_noise(readings, loss), epsilon(loss)
    first, finite = jnp.isinf(old.loss), jnp.isfinite(loss) & jnp.isfinite(gradient).all()
    before, after = (jnp.sum(g * line.direction) for g in (old.gradient, gradient))
    rise = loss - old.loss
    # Near the optimum only the slopes can tell a fall from round-off (Hager and Zhang).
    fell = (rise <= 1e-4 * line.length * before) | ((rise <= noise) & (after <= -0.8 * before))
    fell &= finite
    accept = fell & (first | (after >= 0.9 * before) | line.shortened)

    patience = _PATIENCE + min(len(trial), 40)
    forget = (after <= before) | (line.idle == patience // 2)
    moved = old._replace(point=trial, loss=loss, gradient=gradient)
    new = choose(accept, moved, old)
    turned, decrement = _turn(new, forget)
    parabola = -before * line.length / (2 * (rise - before * line.length))
    factor = jnp.where(fell, 4, jnp.where(finite, jnp.fmin(jnp.fmax(parabola, 0.1), 0.5), 0.1))
    retried = line._replace(length=line.length * factor, shortened=line.shortened | ~fell)
    line = choose(accept | (line.idle == patience // 2), turned, retried)

    gained = new.loss < line.mark - noise
    decrement = jnp.where(accept & ~forget, decrement, jnp.inf)
    closer = gained | (decrement < line.least / 2)
    line = line._replace(
        mark=jnp.where(gained, new.loss, line.mark),
        least=jnp.where(closer, decrement, line.least),
        idle=jnp.where(closer, 0, line.idle + 1),
    )
    steepest = jnp.max(jnp.abs(new.gradient))
    tolerance = gradient_tolerance(readings, loss)
    arrived = (steepest <= tolerance) & ((decrement <= eps**0.7) | (steepest <= eps**0.75))
    ended = jnp.where((line.least <= eps**0.3) | (steepest <= tolerance), CONVERGED, STALLED)
    status = jnp.where(arrived, CONVERGED, jnp.where(line.idle >= patience, ended, RUNNING))
    status = jnp.where(first & ~finite, FAILED, status)
    return new._replace(status=status.astype(jnp.int32), memory=line)


def _turn(search: Search, forget: Array) -> tuple[Line, Array]:
    """The next line from an accepted point, and the decrement there."""
    point, line = search.point, search.memory
    uphill, state = newton_step(line.curvature, point, search.gradient, forget)
    length = jnp.minimum(1, jnp.min(jnp.maximum(2, jnp.abs(point) / 2) / jnp.abs(uphill)))
    turned = line._replace(
        direction=-uphill, length=length, shortened=jnp.zeros((), bool), curvature=state
    )
    return turned, jnp.abs(jnp.sum(search.gradient * uphill))


class Descent(eqx.Module):
    """An optax optimizer on the loss per reading, with all series or `batch_size` random ones."""

    optimizer: Any = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)
    key: PRNGKeyArray | None

    def begin(self, points: Points) -> tuple[Points, PyTree]:
        return points, jax.vmap(self.optimizer.init)(points)

    def step(self, objective: Objective, search: Search) -> Search:
        import optax

        (points, state), rows = search.memory, self._rows(objective, search.iterations[0])
        loss, gradient = objective.with_gradient(points, rows)
        update = optax.with_extra_args_support(self.optimizer).update

        loss_of = _one_by_one(objective, rows)

        def move(
            point: Array, state: PyTree, loss: Array, slope: Array, count: Array, k: Array
        ) -> tuple:
            known = dict(
                value=loss / count, grad=slope / count, value_fn=lambda x: loss_of(x, k) / count
            )
            change, state = update(slope / count, state, point, **known)
            return point + change, state

        counts = jnp.maximum(objective.readings, 1)
        members = points, state, loss, gradient, counts, jnp.arange(len(points))
        memory = jax.vmap(move)(*members)
        finite = jnp.isfinite(loss) & jnp.isfinite(gradient).all(axis=1)
        level = jnp.max(jnp.abs(gradient), axis=1) <= gradient_tolerance(objective.readings, loss)
        status = jnp.where(level & (rows is None), CONVERGED, RUNNING).astype(jnp.int32)
        moved = Search(points, loss, gradient, status, search.iterations, memory)
        lost = jnp.where(jnp.isinf(search.loss), FAILED, STALLED).astype(jnp.int32)
        return choose(finite, moved, search._replace(status=lost))

    def _rows(self, objective: Objective, step: Array) -> Array | None:
        if self.batch_size is None or self.key is None:
            return None
        key = jax.random.fold_in(self.key, step)
        return jax.random.choice(key, len(objective.data.y), (self.batch_size,), replace=False)


def _one_by_one(objective: Objective, rows: Array | None) -> Callable[[Array, Array], Array]:
    """The loss of member `k` at a point, for a line search. Under a `vmap` over all the members, it
    is one evaluation of the batch."""
    # Under `vmap` a branch maps all that it closes over, which a rule must get as an argument.
    arrays, rest = eqx.partition((objective, rows), eqx.is_array)

    @jax.jit
    def of_batch(arrays: PyTree, points: Points) -> tuple[Array, Points]:
        objective, rows = eqx.combine(arrays, rest)
        shape = len(objective.readings), points.shape[-1]
        return objective.with_gradient(jnp.broadcast_to(points, shape), rows)

    @custom_vmap
    def with_gradient(arrays: PyTree, point: Array, k: Array) -> tuple[Array, Array]:
        losses, gradients = of_batch(arrays, point)
        return losses[k], gradients[k]

    @with_gradient.def_vmap
    def of_all(size: int, mapped: list, arrays: PyTree, points: Points, k: Array) -> tuple:
        arrays = jax.tree.map(lambda a, is_copied: a[0] if is_copied else a, arrays, mapped[0])
        return of_batch(arrays, points), (True, True)

    @jax.custom_jvp
    def loss(arrays: PyTree, point: Array, k: Array) -> Array:
        return with_gradient(arrays, point, k)[0]

    @loss.defjvp
    def change(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, gradient = with_gradient(*primals)
        return value, jnp.sum(gradient * tangents[1])

    return lambda point, k: loss(arrays, point, k)
