"""One run of the true system behind a nonlinear model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.estimation.nonlinear import is_continuous
from jaxkf.filters.linearized import Linearized
from jaxkf.filters.maps import wrap
from jaxkf.filters.problem import Given, Problem, blank_readings
from jaxkf.linalg.matrices import Vector
from jaxkf.linalg.products import matmul
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.simulation.noise import Chance, noise_root, with_noise
from jaxkf.support.inputs import check_count

_SUBSTEPS = 8


class Plant(NamedTuple):
    method: Linearized
    substeps: int
    differentiable: bool
    in_order: bool = False
    """Whether each source drives its own entry of the noise, as those of a user's sampler do."""

    def pose(self, arrays: dict[str, Array], steps: int) -> Problem:
        """Its `noise` is the loadings of `w` and of `v`, and its `P0` those of the first state."""
        problem = self.method.pose(arrays | blank_readings(arrays, steps))
        problem = with_noise(
            problem, lambda *covs: [noise_root(c, self.in_order) for c in covs], "QR"
        )
        return problem._replace(P0=noise_root(problem.P0))

    def start(self, problem: Problem, chance: Chance) -> Vector:
        return wrap(chance.first_state(problem.m0, problem.P0).value, self.method.state_angles)

    def read(self, x: Vector, given: Given, chance: Chance, number: Array) -> Vector:
        v = matmul(given.noise[1], self._sources(given, chance, number, 0)[len(x) :])
        return wrap(self.method.sensor(given)(x) + v, self.method.obs_angles)

    def move(self, x: Vector, given: Given, chance: Chance, number: Array) -> Vector:
        def step(k: Array | int, x: Vector) -> Vector:
            """In continuous time: the exact flow, plus the noise that its linearization gathers."""
            now = given
            if given.dt is not None:
                now = given._replace(
                    t=given.t + k * given.dt / self.substeps, dt=given.dt / self.substeps
                )
            motion = self.method.motion(now, jnp.zeros_like(x), self.differentiable)
            x, _, noise = motion.around(x, x[None][:0])
            root = given.noise[0] if given.dt is None else noise_root(noise, self.in_order)
            return x + matmul(root, self._sources(given, chance, number, k)[: len(x)])

        x = step(0, x) if given.dt is None else lax.fori_loop(0, self.substeps, step, x)
        return wrap(x, self.method.state_angles)

    def _sources(self, given: Given, chance: Chance, number: Array, substep: Array | int) -> Vector:
        count = len(given.Q) + len(given.R)
        return chance.disturbances(number * self.substeps + substep, count, count)


def check_substeps(model: NonlinearStateSpace, substeps: Any) -> int:
    """Into how many parts the noise of each interval is divided."""
    if is_continuous(model):
        return check_count("substeps", _SUBSTEPS if substeps is None else substeps)
    if substeps is not None:
        raise ValueError("substeps= needs a ContinuousNonlinearGaussian. This model counts steps.")
    return 1
