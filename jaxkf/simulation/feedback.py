"""Controllers and their costs in one run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.control.controller import Controller
from jaxkf.control.loop import Feedback
from jaxkf.engine.stacks import Stack
from jaxkf.linalg.matrices import Mask, Matrix, Scalar, Vector, identity, row
from jaxkf.linalg.products import matmul
from jaxkf.linalg.solve import solve
from jaxkf.models.dense import dense
from jaxkf.models.members import joined, product
from jaxkf.simulation.experiment import Footprint
from jaxkf.simulation.request import Request

Policy = Callable[[Array, Array], Any]


class Law(NamedTuple):
    """A linear controller as matrices that act on `[z; 1; y]`, where `z` is its own state."""

    motion: Any
    input: Any
    initial: Any
    planned: Any
    """The input in force while `y` is read, where that is not `input` itself."""
    expected: Any
    """What stands in for a reading that is missing. None is zero."""

    def respond(
        self, z: Vector, y: Vector, observed: Mask | None, D: Matrix | None
    ) -> tuple[Vector, Vector, Vector | None]:
        """The next `z`, the input, and the input that `D` adds to the reading `y`."""
        own = jnp.concatenate([z, jnp.ones_like(y[:1])])
        stand_in = 0 if self.expected is None else matmul(self.expected, own)

        def seen(y: Vector) -> Vector:
            return jnp.concatenate(
                [own, y if observed is None else jnp.where(observed, y, stand_in)]
            )

        in_force = None
        if D is not None:
            if self.planned is None:
                heard = D if observed is None else jnp.where(observed[:, None], D, 0)
                echo = matmul(self.input[:, len(own) :], heard)
                loop = identity(len(echo), echo) - echo
                in_force = solve(loop, matmul(self.input, seen(y))[:, None])[:, 0]
            else:
                in_force = matmul(self.planned, own)
            y = y + matmul(D, in_force)
        return matmul(self.motion, seen(y)), matmul(self.input, seen(y)), in_force


class Loop(NamedTuple):
    """The arrays of a linear controller, of the cost and of the dropout. Each may be None."""

    law: Any
    weights: Any
    dropout: Any

    @classmethod
    def stacks(cls, request: Request, size: Footprint) -> "Loop":
        law = weights = dropout = None
        if isinstance(request.controller, Feedback):
            law = _law_stacks(request.controller, size.steps, size.dtype)
        if request.cost is not None:
            weights = request.cost._stacks(size.states, size.inputs or 1)
        if request.dropout is not None:
            dropout = Stack(request.dropout, 1)
        return jax.tree.map(lambda array: array.astype(size.dtype), cls(law, weights, dropout))

    def over(self, request: Request) -> "Loop":
        """With the weight of each step in a run's cost: a total, or the average after `burn_in`."""
        if self.weights is None:
            return self
        discount = self.weights["discount"]
        steps = request.steps
        burn_in = request.burn_in
        times = jnp.arange(steps, dtype=discount.dtype)
        each = discount**times
        if burn_in is not None:
            each = jnp.where(
                discount < 1, each, (times >= burn_in).astype(each.dtype) / (steps - burn_in)
            )
        weights = self.weights | {"steps": each, "discount": discount**steps}
        return self._replace(
            weights=weights | ({"terminal": None} if request.cost.terminal is None else {})
        )

    @property
    def initial(self) -> Vector | None:
        return self.law and self.law.initial[:, 0]

    def law_at(self, t: Array) -> Law | None:
        return _at(self.law, t)

    def stage_cost(self, t: Array, x: Vector, u: Vector | None) -> Scalar | None:
        """`x' state x + 2 x' cross u + u' input u`."""
        weights = _at(self.weights, t)
        if weights is None:
            return None
        cost = jnp.sum(x * matmul(weights["state"], x))
        if u is None:
            return cost
        return cost + jnp.sum(u * (2 * matmul(weights["cross"].T, x) + matmul(weights["input"], u)))

    def total(self, stage_costs: Array | None, end: Vector) -> Scalar | None:
        if stage_costs is None:
            return None
        cost = jnp.sum(self.weights["steps"] * stage_costs)
        terminal = self.weights["terminal"]
        if terminal is None:
            return cost
        return cost + self.weights["discount"] * jnp.sum(end * matmul(terminal, end))


def _at(matrices: Any, t: Array) -> Any:
    return jax.tree.map(lambda array: row(array, t) if array.ndim == 3 else array, matrices)


def _law_stacks(controller: Feedback, steps: int, dtype: np.dtype) -> Law:
    """The controller's matrices, as stacks."""
    rank = len(controller.batch_shape)
    law = controller._realize(steps, rank, dtype)
    own = law.initial.shape[-2] + 1
    planned = None if law.planned is None else law.planned[..., :own]
    expected = None
    if isinstance(controller, Controller) and planned is not None:
        system = dense(controller.model, steps, rank, dtype)
        expected = joined([[system.C, system.obs_offset]]) + product(system.D, planned)

    def as_stack(array: Array) -> Stack:
        return Stack(array, 3) if array.shape[-3] > 1 else Stack(array[..., 0, :, :], 2)

    return jax.tree.map(as_stack, Law(law.motion, law.input, law.initial, planned, expected))


def reads_state(controller: Any) -> bool:
    return isinstance(controller, Feedback) and getattr(controller, "information", "") == "state"


def apply_policy(policy: Policy, x: Vector, t: Array, inputs: int) -> Vector:
    with jax.default_matmul_precision("highest"):
        u = jnp.asarray(policy(x, t), x.dtype)
    if u.size != inputs:
        raise ValueError(
            f"controller(x, t) must return the model's {inputs} input(s) for one state, but "
            f"returned the shape {u.shape}. To compare policies, use jax.vmap."
        )
    return u.reshape(inputs)
