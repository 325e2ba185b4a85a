"""Random paths of a nonlinear model."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxkf.engine.stacks import Stack
from jaxkf.estimation.nonlinear.flow import Flow
from jaxkf.estimation.nonlinear.maps import wrap
from jaxkf.estimation.nonlinear.problem import (
    Clock,
    as_settings,
    at_step,
    batch_of,
    is_continuous,
    pose_steps,
    precision_of,
)
from jaxkf.estimation.nonlinear.programs import Parameters, map_lanes
from jaxkf.estimation.nonlinear.step import Scheme, Setting
from jaxkf.estimation.runner import Stacks
from jaxkf.kernels import platform
from jaxkf.kernels.algebra import Matrix, matmul, symmetrize
from jaxkf.kernels.platform import Platform
from jaxkf.kernels.recursion import each_step, sweep
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.simulation.noise import Chance, Sampler, noise_root
from jaxkf.simulation.paths import Simulation, draw_paths
from jaxkf.support.inputs import check_count, check_finite
from jaxkf.support.tracing import is_concrete

_SUBSTEPS = 8


class Plant(NamedTuple):
    """A tile of runs of the true system."""

    scheme: Scheme
    parameters: Parameters
    chance: Chance
    sampler: Sampler | None
    substeps: int
    differentiable: bool

    def roots(self, settings: Setting) -> tuple[Matrix, Matrix]:
        """The loadings of the state noise and of the reading noise, for all steps."""
        Q, R = (each_step(self._root, cov) for cov in (settings.Q, settings.R))
        return Q, R

    def start(self, m0: Matrix, P0: Matrix) -> Matrix:
        x = m0 + matmul(noise_root(symmetrize(P0)), self.chance.first_state(len(m0)))
        return wrap(x, self.scheme.state_angles)

    def sources(self, number: Array, now: Setting, substep: Array | int = 0) -> list[Matrix]:
        """The unit noise behind `w` and behind `v`."""
        count, position = len(now.Q) + len(now.R), number * self.substeps + substep
        draws = self.chance.disturbances(position, count, count, self.sampler)
        return jnp.split(draws, [len(now.Q)])

    def read(self, x: Matrix, now: Setting, root: Matrix, sources: Matrix) -> Matrix:
        y = now.bind(self.scheme.h, self.parameters["h"])(x) + matmul(root, sources)
        return wrap(y, self.scheme.obs_angles)

    def move(self, x: Matrix, now: Setting, root: Matrix, sources: Matrix, number: Array) -> Matrix:
        if now.dt is None:
            x = now.bind(self.scheme.f, self.parameters["f"])(x) + matmul(root, sources)
        else:
            x = lax.fori_loop(0, self.substeps, lambda k, x: self._drift(x, now, number, k), x)
        return wrap(x, self.scheme.state_angles)

    def _drift(self, x: Matrix, now: Setting, number: Array, substep: Array) -> Matrix:
        """The exact flow, plus the noise that its linearization gathers on the way."""
        assert now.dt is not None
        dt = now.dt / self.substeps
        drift = now._replace(t=now.t + substep * dt).bind(self.scheme.f, self.parameters["f"])
        flow = Flow(drift, now.Q, dt, jnp.zeros_like(x), self.differentiable)
        x, _, noise = flow.around(x, x[:, :0])
        return x + matmul(self._root(noise), self.sources(number, now, substep)[0])

    def _root(self, cov: Matrix) -> Matrix:
        return noise_root(cov, in_order=self.sampler is not None)


def step_numbers(steps: int) -> Array:
    """The numbers of the steps, as an input of `sweep` that changes with time."""
    return jnp.arange(steps).reshape(-1, 1, 1, 1, 1)


def check_substeps(model: NonlinearStateSpace, substeps: Any) -> int:
    """Into how many parts the noise of each interval is divided."""
    if is_continuous(model):
        return check_count("substeps", _SUBSTEPS if substeps is None else substeps)
    if substeps is not None:
        raise ValueError("substeps= needs a ContinuousNonlinearGaussian. This model counts steps.")
    return 1


@draw_paths.register
def _(
    model: NonlinearStateSpace,
    key: PRNGKeyArray,
    steps: int,
    u: Any,
    runs: int | None,
    *,
    times: Any = None,
    dt: Any = None,
    substeps: int | None = None,
    **others: Any,
) -> Simulation:
    if others:
        raise TypeError(f"simulate has no option {min(others)!r} for a nonlinear model.")
    dtype = precision_of(model, u)
    scheme, fields, parameters = pose_steps(model, steps, u, None, Clock(times, dt), dtype)
    if u is not None:
        check_finite("u", fields["u"].value)
    shape = (() if runs is None else (runs,)) + batch_of(fields)
    sizes = steps, shape, check_substeps(model, substeps)
    arrays = fields, parameters
    paths = _simulate(key, arrays, scheme, sizes, not is_concrete(arrays), platform.current())
    return Simulation(*paths)


@jax.jit(static_argnums=(2, 3, 4, 5))
def _simulate(
    key: PRNGKeyArray,
    arrays: tuple[Stacks, Parameters],
    scheme: Scheme,
    sizes: tuple[int, tuple[int, ...], int],
    differentiable: bool,
    device: Platform,
) -> tuple[Array, Array]:
    (fields, parameters), (steps, shape, substeps) = arrays, sizes
    dtype = fields["m0"].value.dtype
    numbers = Stack(jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape), 0)

    def on_tile(own: dict[str, Array], parameters: Parameters) -> tuple[Array, Array]:
        chance = Chance.of(key, own["numbers"], dtype)
        plant = Plant(scheme, parameters, chance, None, substeps, differentiable)
        settings = as_settings(own, steps)

        def advance(x: Matrix, inputs: tuple) -> tuple[Matrix, tuple[Array, Array]]:
            now, roots, number = inputs
            number = number.reshape(())
            now = at_step(now, number)
            w, v = plant.sources(number, now)
            y = plant.read(x, now, roots[1], v)
            return plant.move(x, now, roots[0], w, number), (x[:, 0], y[:, 0])

        inputs = settings, plant.roots(settings), step_numbers(steps)
        return sweep(advance, plant.start(own["m0"][:, None], own["P0"]), inputs)[1]

    size = fields["m0"].core_shape[0] + fields["R"].core_shape[-1]
    held = 4 * steps * size * dtype.itemsize
    tile = device.tile(size, held, held)[1]
    return map_lanes(on_tile, (fields | {"numbers": numbers}, parameters), tile)
