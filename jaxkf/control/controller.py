"""The optimal controller: its gains, its value function, and how it is run."""

import dataclasses
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxkf.control.linear import ControllerState, as_vector, at_step, check_time, starting_state
from jaxkf.control.loop import Feedback, Realization, closed_loop
from jaxkf.engine.stacks import Stack
from jaxkf.linalg.matrices import epsilon
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.dense import as_dense, dense
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import Matrices, aligned, eye_like, joined, product, zeros_like
from jaxkf.support.tracing import is_concrete

Information = Literal["current", "past", "state"]


class Controller(Feedback):
    """The optimal controller, as returned by `lqr` and `lqg`.

    With the reading (measurement) `y` and the prediction `z` of the state, it computes

        planned         = -gain z + input_offset
        innovation      = y - C z - D planned - obs_offset
        u               = planned - innovation_gain innovation
        z[t+1] or dz/dt = A z + B u + state_offset + predictor_gain innovation

    With `information="state"` it is `u = -gain x + input_offset`, and the filter's fields are None.
    Over a finite horizon the gains, values and covariances have a time axis after their batch axes:
    `horizon + 1` entries for the values and `horizon` for the others, or in continuous time one for
    each of the `times`.

    The least expected cost from a known state `x` is

        x' value x + 2 value_linear' x + value_constant

    For the average cost this is the relative value (the excess over the average), and
    `value_constant` is set to zero.
    """

    gain: Float[Array, "*batch k n"]
    """`K` of the feedback `u = -K x + input_offset`."""
    input_offset: Float[Array, "*batch k"]
    """The feedforward input for the model's `state_offset`."""
    value: Float[Array, "*batch n n"]
    """The solution of the regulator's Riccati equation."""
    value_linear: Float[Array, "*batch n"]
    value_constant: Float[Array, "*batch"]
    predicted_cov: Float[Array, "*batch n n"] | None
    """The error covariance of the prediction `z`."""
    filter_gain: Float[Array, "*batch n m"] | None
    """The Kalman gain: the filtered estimate is `z + filter_gain innovation`."""
    predictor_gain: Float[Array, "*batch n m"] | None
    """The gain from the innovation to the next prediction."""
    innovation_gain: Float[Array, "*batch k m"] | None
    """From the innovation to `-u`. Zero for `information="past"` and in continuous time."""
    expected_cost: Float[Array, "*batch"]
    """The total from the prior for a finite or discounted horizon; otherwise the average."""
    disturbance_cost: Float[Array, "*batch"]
    """What `expected_cost` would be if the state were known."""
    estimation_cost: Float[Array, "*batch"]
    """What estimating the state adds: `expected_cost - disturbance_cost`."""
    times: Float[Array, "*batch times"] | None
    """The times at which the gains are given, for a finite horizon in continuous time."""
    ok: Bool[Array, "*batch"]
    """False where the problem has no solution. The gains, values and costs are then NaN."""
    model: StateSpace = dataclasses.field(repr=False)
    """The model that the controller was designed for."""
    information: Information = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    """The number of steps, or of intervals between the `times`. None for an infinite horizon."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.ok.shape

    @property
    def closed_loop(self) -> StateSpace:
        """`kf.closed_loop` of this controller and the model that it was designed for."""
        return closed_loop(self.model, self)

    @property
    def poles(self) -> Complex[Array, "*batch poles"]:
        """The closed-loop eigenvalues, for an infinite horizon.

        Those of `A - B gain` come first. Unless the state is known, those of `A - predictor_gain C`
        follow.
        """
        if self.steps is not None:
            raise ValueError("Over a finite horizon the gains change, so the loop has no poles.")
        return _poles(self)

    def start(self, shape: tuple[int, ...] = ()) -> ControllerState:
        """The controller's state before the first reading, for a batch of runs of this `shape`."""
        return starting_state(self.model.m0, self, shape)

    def step(self, state: ControllerState, y: Any) -> tuple[ControllerState, Array]:
        """Return the controller's next state and the input `u[t]`, given the reading `y[t]`.

        With `information="state"`, pass `x[t]` as `y`. A NaN in `y` counts as a zero innovation,
        and the gains do not adapt to it. If the model has `D`, `y` must be measured while the input
        is `planned(state)`.
        """
        if isinstance(self.model, ContinuousLinearGaussian):
            raise TypeError(
                "A continuous controller has no steps. Integrate its derivative(), or design one "
                "for discretize(model, dt=...)."
            )
        check_time(state.t, self.steps)
        mean, u = _respond(self, state.mean, self._reading(y), state.t)
        return ControllerState(mean, state.t + 1), u

    def derivative(self, mean: Any, y: Any, t: Any = None) -> tuple[Array, Array]:
        """In continuous time, `dz/dt` and `u` for the estimate `z = mean` and the reading `y`."""
        if not isinstance(self.model, ContinuousLinearGaussian):
            raise TypeError("A discrete controller has no derivative. Use start() and step().")
        return _respond(self, self._state(mean), self._reading(y), self._time(t))

    def planned(self, state: ControllerState) -> Float[Array, "*batch k"]:
        """The input from the readings before `t` alone: `-gain state.mean + input_offset`.

        With `information="past"` this is `u[t]` itself.
        """
        return self.policy(state.mean, state.t)

    def policy(self, x: Any, t: Any = None) -> Float[Array, "*batch k"]:
        """The input `-gain x + input_offset`. A finite horizon needs the step or the time `t`."""
        return _policy(self, self._state(x), self._time(t))

    def cost_to_go(self, x: Any, t: Any = 0) -> Float[Array, "*batch"]:
        """The least expected cost from the known state `x` at `t`, discounted to time `t`."""
        return _cost_to_go(self, self._state(x), self._time(t, end=True))

    def _state(self, x: Any) -> Array:
        return as_vector("The state", x, self.model.state_size)

    def _reading(self, y: Any) -> Array:
        if self.information == "state":
            return self._state(y)
        return as_vector("y", y, self.model.obs_size)

    def _time(self, t: Any, end: bool = False) -> Any:
        if self.steps is None:
            return 0
        if t is None or np.ndim(t):
            raise ValueError("Over a finite horizon the gains change with time: give one time t.")
        if self.times is None:
            check_time(t, self.steps + end)
        elif is_concrete((t, self.times)):
            last = np.asarray(self.times).max()
            if not 0 <= np.asarray(t) <= last * (1 + 4 * epsilon(self.times)):
                raise ValueError(f"t must be between 0 and {last}, but is {t}.")
        return t

    def _at(self, tree: Any, t: Array, *, values: bool = False, held: bool = False) -> Any:
        """Matrices at the step or the time `t`: interpolated between `times`, unless `held`."""
        if self.steps is None or self.times is None:
            return at_step(tree, t, self.steps and self.steps + values)
        position = t / jnp.max(self.times) * self.steps
        index = jnp.clip(jnp.floor(position).astype(int), 0, self.steps - 1)
        share = jnp.clip(position - index, 0, 1).astype(self.gain.dtype) * (not held)
        ends = (at_step(tree, index + k, self.steps + 1) for k in (0, 1))
        return jax.tree.map(lambda early, late: early + share * (late - early), *ends)

    def _parts(self, rank: int, dtype: np.dtype, steps: int | None) -> tuple["_Plant", "_Gains"]:
        rank = max(rank, len(self.batch_shape))

        def part(array: Array) -> Matrices:
            return as_dense(Stack(array, 2 + (self.steps is not None)), 2, steps, rank, dtype)

        system = dense(self.model, steps, rank, dtype)
        A, B, C, D = system.A, system.B, system.C, system.D
        K, offset = part(self.gain), part(self.input_offset[..., None])
        if self.predictor_gain is not None and self.innovation_gain is not None:
            gains = _Gains(K, offset, part(self.innovation_gain), part(self.predictor_gain))
            return _Plant(A, B, system.state_offset, C, D, system.obs_offset), gains
        plant = _Plant(A, B, system.state_offset, eye_like(A), *map(jnp.zeros_like, (B, system.m0)))
        return plant, _Gains(K, offset, K, A)

    def _lengths(self, model: StateSpace) -> dict[str, int]:
        continuous = isinstance(self.model, ContinuousLinearGaussian)
        if isinstance(model, ContinuousLinearGaussian) != continuous:
            raise ValueError("One of the model and the controller is discrete, the other is not.")
        if self.times is not None:
            raise ValueError(
                "A continuous controller for a finite horizon has gains that no model can hold. "
                "Read its own expected_cost, or integrate its derivative()."
            )
        return {} if self.steps is None else {"The controller": self.steps}

    def _realize(self, steps: int | None, rank: int, dtype: np.dtype) -> Realization:
        plant, gains = self._parts(rank, dtype, steps)
        m, n = plant.C.shape[-2:]
        if self.information == "state":
            input = joined([[gains.offset, -gains.state]])
            return Realization(
                zeros_like(input, 0, n + 1), input, None, zeros_like(input, 0, 1), True
            )
        z, one, y = jnp.split(eye_like(plant.A, n + 1 + m), [n, n + 1], axis=-2)
        initial = dense(self.model, steps, rank, dtype).m0
        return Realization(*_law(plant, gains, z, one, y), initial, False)


class _Plant(NamedTuple):
    A: Matrices
    B: Matrices
    state_offset: Matrices
    C: Matrices
    D: Matrices
    obs_offset: Matrices


class _Gains(NamedTuple):
    state: Matrices
    offset: Matrices
    innovation: Matrices
    predictor: Matrices

    def planned(self, z: Matrices, one: Matrices | int = 1) -> Matrices:
        return jnp.subtract(*aligned(self.offset * one, product(self.state, z)))


def _law(
    plant: _Plant, gains: _Gains, z: Matrices, one: Matrices | int, y: Matrices
) -> tuple[Matrices, Matrices, Matrices]:
    """The motion of `z`, the input and the planned input, for columns or for rows of loadings."""
    planned = gains.planned(z, one)
    expected = product(plant.C, z) + product(plant.D, planned) + plant.obs_offset * one
    innovation = jnp.where(jnp.isnan(y), 0, jnp.where(jnp.isnan(y), 0, y) - expected)
    u = planned - product(gains.innovation, innovation)
    motion = product(plant.A, z) + product(plant.B, u) + plant.state_offset * one
    return motion + product(gains.predictor, innovation), u, planned


def _entries(controller: Controller) -> int | None:
    """Enough entries in time to keep all those of the gains."""
    return controller.steps and controller.steps + (controller.times is not None)


@jax.jit
def _respond(controller: Controller, mean: Array, y: Array, t: Array) -> tuple[Array, Array]:
    dtype = controller.gain.dtype
    rank = max(mean.ndim - 1, y.ndim - 1, len(controller.batch_shape))
    plant, gains = controller._parts(rank, dtype, _entries(controller))
    plant, gains = controller._at(plant, t, held=True), controller._at(gains, t)
    z, y, _ = aligned(mean[..., None].astype(dtype), y[..., None].astype(dtype), plant.A)
    motion, u, _ = _law(plant, gains, z, 1, y)
    return motion[..., 0], u[..., 0]


@jax.jit
def _policy(controller: Controller, x: Array, t: Array) -> Array:
    dtype, rank = controller.gain.dtype, len(controller.batch_shape)
    gains = controller._at(controller._parts(rank, dtype, _entries(controller))[1], t)
    return gains.planned(x[..., None].astype(dtype))[..., 0]


@jax.jit
def _cost_to_go(controller: Controller, x: Array, t: Array) -> Array:
    linear, constant = (
        controller.value_linear[..., None],
        controller.value_constant[..., None, None],
    )
    form = joined([[controller.value, linear], [linear.mT, constant]])
    column = joined([[x[..., None].astype(form.dtype)], [jnp.ones((1, 1), form.dtype)]])
    return product(column.mT, controller._at(form, t, values=True), column)[..., 0, 0]


@jax.jit
def _poles(controller: Controller) -> Array:
    plant, gains = controller._parts(0, controller.gain.dtype, None)
    loops = [plant.A - product(plant.B, gains.state)]
    if controller.information != "state":
        loops.append(plant.A - product(gains.predictor, plant.C))
    ok = controller.ok[..., None]
    poles = [jnp.sort(jnp.linalg.eigvals(jnp.where(ok[..., None], A, 0))) for A in loops]
    return jnp.where(ok, jnp.concatenate(poles, axis=-1), jnp.nan)
