"""Controllers and their costs on a tile of runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.control.controller import Controller
from jaxkf.control.loop import Feedback
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.step import Mask
from jaxkf.kernels.algebra import Lanes, Matrix, identity, matmul, total, transpose
from jaxkf.kernels.solve import solve
from jaxkf.models.dense import dense
from jaxkf.models.members import joined, product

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
        self, z: Matrix, y: Matrix, observed: Mask | None, D: Matrix | None
    ) -> tuple[Matrix, Matrix, Matrix | None]:
        """The next `z`, the input, and the input that `D` adds to the reading `y`."""
        own = jnp.concatenate([z, jnp.ones_like(y[:1])])
        stand_in = 0 if self.expected is None else matmul(self.expected, own)

        def seen(y: Matrix) -> Matrix:
            return jnp.concatenate(
                [own, y if observed is None else jnp.where(observed, y, stand_in)]
            )

        in_force = None
        if D is not None:
            if self.planned is None:
                heard = D if observed is None else jnp.where(observed, D, 0)
                echo = matmul(self.input[:, len(own) :], heard)
                in_force = solve(identity(len(echo), echo) - echo, matmul(self.input, seen(y)))
            else:
                in_force = matmul(self.planned, own)
            y = y + matmul(D, in_force)
        return matmul(self.motion, seen(y)), matmul(self.input, seen(y)), in_force


def law_stacks(controller: Feedback, steps: int, dtype: np.dtype) -> Law:
    """The controller's matrices, as stacks."""
    rank = len(controller.batch_shape)
    law = controller._realize(steps, rank, dtype)
    own = law.initial.shape[-2] + 1
    planned, expected = None if law.planned is None else law.planned[..., :own], None
    if isinstance(controller, Controller) and planned is not None:
        system = dense(controller.model, steps, rank, dtype)
        expected = joined([[system.C, system.obs_offset]]) + product(system.D, planned)

    def as_stack(array: Array) -> Stack:
        return Stack(array, 3) if array.shape[-3] > 1 else Stack(array[..., 0, :, :], 2)

    return jax.tree.map(as_stack, Law(law.motion, law.input, law.initial, planned, expected))


def reads_state(controller: Any) -> bool:
    return isinstance(controller, Feedback) and getattr(controller, "information", "") == "state"


def apply_policy(policy: Policy, x: Matrix, t: Array, inputs: int) -> Matrix:
    """`policy(x, t)` in every lane."""

    def one(x: Array) -> Array:
        u = jnp.asarray(policy(x, t), x.dtype)
        if u.size != inputs:
            raise ValueError(
                f"controller(x, t) must return the model's {inputs} input(s) for one state, but "
                f"returned the shape {u.shape}. To compare policies, use jax.vmap."
            )
        return u.reshape(inputs, 1)

    return jax.vmap(jax.vmap(one, -1, -1), -1, -1)(x[:, 0])


def stage_cost(weights: dict[str, Matrix], x: Matrix, u: Matrix | None) -> Lanes:
    """`x' state x + 2 x' cross u + u' input u`, from the stacks of a `QuadraticCost`."""
    cost = quadratic(weights["state"], x)
    if u is None:
        return cost
    pull = 2 * matmul(transpose(weights["cross"]), x) + matmul(weights["input"], u)
    return cost + total(u * pull)[0]


def quadratic(weight: Matrix, x: Matrix) -> Lanes:
    return total(x * matmul(weight, x))[0]


def step_weight(discount: Lanes, t: Array, steps: int, burn_in: int | None) -> Lanes:
    """The weight of step `t` in a run's cost: a total or, given `burn_in`, the later average."""
    weight = discount ** t.astype(discount.dtype)
    if burn_in is None:
        return weight
    return jnp.where(discount < 1, weight, (t >= burn_in).astype(weight.dtype) / (steps - burn_in))
