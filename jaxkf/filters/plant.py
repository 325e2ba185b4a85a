"""A model as a sampler: the true system of a simulation, or one particle or ensemble member."""

import dataclasses
from typing import Any, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.filters.linearized import Linearized
from jaxkf.filters.maps import Perturbed, wrap
from jaxkf.filters.noise import Chance, loaded, noise_root, with_noise
from jaxkf.filters.outliers import StudentT, Surprise
from jaxkf.filters.problem import Given, Problem, joint_noise
from jaxkf.linalg.ldl import ldl
from jaxkf.linalg.matrices import Flag, Mask, Matrix, Scalar, Vector, epsilon
from jaxkf.linalg.products import matmul
from jaxkf.models.programs import Program

SUBSTEPS = 8


class Plant(Protocol):
    """Each draw is decided by the number of `chance` and that of the step."""

    def pose(self, arrays: dict[str, Array]) -> Problem: ...

    def start(self, problem: Problem, chance: Chance) -> Vector: ...

    def read(self, x: Vector, given: Given, chance: Chance, step: Array) -> Vector: ...

    def move(self, x: Vector, given: Given, chance: Chance, step: Array) -> Vector: ...


@dataclasses.dataclass(frozen=True)
class GaussianPlant:
    """A linear or a nonlinear model."""

    method: Linearized
    substeps: int = SUBSTEPS
    """Into how many parts the noise of an interval is divided, in continuous time."""
    differentiable: bool = False
    in_order: bool = False
    """Whether each source drives its own entry of the noise, as those of a user's sampler do."""

    @property
    def state_angles(self) -> tuple[int, ...]:
        return self.method.state_angles

    @property
    def obs_angles(self) -> tuple[int, ...]:
        return self.method.obs_angles

    def pose(self, arrays: dict[str, Array]) -> Problem:
        return self.with_loadings(self.method.pose(arrays))

    def with_loadings(self, problem: Problem) -> Problem:
        """Its `noise` is the loadings of `w` and of `v`."""

        def loadings(Q: Matrix, R: Matrix, S: Matrix | None) -> Any:
            if S is None:
                return [noise_root(cov, self.in_order) for cov in (Q, R)]
            return jnp.split(noise_root(joint_noise(Q, R, S), self.in_order), [len(Q)])

        return with_noise(problem, loadings, "QRS")

    def start(self, problem: Problem, chance: Chance) -> Vector:
        x = chance.first_state(problem.m0, noise_root(problem.P0)).value
        return wrap(x, self.state_angles)

    def read(self, x: Vector, given: Given, chance: Chance, step: Array) -> Vector:
        count, sensor = len(given.Q) + len(given.R), self.method.sensor(given)
        sources = chance.disturbances(step * self._parts(given), count, count)
        v = loaded(given.noise[1], sources[count - given.noise[1].shape[-1] :])
        return wrap(
            sensor(x, v) if isinstance(sensor, Perturbed) else sensor(x) + v, self.obs_angles
        )

    def move(self, x: Vector, given: Given, chance: Chance, step: Array) -> Vector:
        parts, count = self._parts(given), len(given.Q) + len(given.R)

        def advance(k: Array | int, x: Vector) -> Vector:
            """In continuous time: the exact flow, plus the noise that its linearization gathers."""
            now, root = given, given.noise[0]
            if given.dt is not None:
                now = given._replace(t=given.t + k * given.dt / parts, dt=given.dt / parts)
            motion: Any = self.method.motion(now, jnp.zeros_like(x), self.differentiable)
            sources = chance.disturbances(step * parts + k, root.shape[-1], count)
            if isinstance(motion, Perturbed):
                return motion(x, loaded(root, sources))
            if given.dt is None:
                return motion(x) + loaded(root, sources)
            x, _, noise = motion.around(x, x[None][:0])
            return x + matmul(noise_root(noise, self.in_order), sources)

        x = advance(0, x) if given.dt is None else lax.fori_loop(0, parts, advance, x)
        return wrap(x, self.state_angles)

    def reading(self, x: Vector, given: Given, chance: Chance, step: Array) -> Vector:
        """Its mean given `x`. The noise `R` comes on top."""
        return self.method.sensor(given)(x)  # type: ignore[call-arg]

    def log_density(self, x: Vector, given: Given, rule: StudentT | None) -> Scalar:
        """Of the reading."""
        mean = self.method.sensor(given)(x)  # type: ignore[call-arg]
        surprise = _surprise(given.y, mean, given.R, given.observed, self.obs_angles)
        return surprise.log_likelihood if rule is None else rule._log_likelihood(surprise)

    def log_transition(self, following: Vector, x: Vector, given: Given) -> Scalar | None:
        """The log-density of a move, if it has a closed form."""
        motion: Any = self.method.motion(given, x, False)
        if given.dt is not None or isinstance(motion, Perturbed):
            return None
        every = jnp.ones(len(x), bool)
        return _surprise(following, motion(x), given.Q, every, self.state_angles).log_likelihood

    def has_density(self, given: Given) -> Flag | bool:
        """Whether a move has one, and can lead anywhere."""
        if given.dt is not None or (self.method.f and self.method.f.has_extra):
            return False
        return jnp.all(ldl(lax.stop_gradient(given.Q)).weights > 0)

    def _parts(self, given: Given) -> int:
        return 1 if given.dt is None else self.substeps


def _surprise(
    value: Vector, mean: Vector, cov: Matrix, observed: Mask, angles: tuple[int, ...]
) -> Surprise:
    """Infinite if `value` departs from `mean` along a direction without variance."""
    v = wrap(jnp.where(observed, value - mean, 0), angles)
    return Surprise.between(v, cov, observed, 64 * epsilon(v) * jnp.abs(mean))


@dataclasses.dataclass(frozen=True)
class SampledPlant:
    """The traced functions of a `NonGaussian` model."""

    programs: tuple[tuple[str, Program], ...]
    state_angles: tuple[int, ...] = ()
    obs_angles: tuple[int, ...] = ()

    def has(self, name: str) -> bool:
        return name in dict(self.programs)

    def pose(self, arrays: dict[str, Array]) -> Problem:
        # A gap is filled with a value that the density can take, and then left out of the sum.
        most = jnp.max(jnp.where(jnp.isnan(arrays["y"]), -jnp.inf, arrays["y"]), axis=0)
        filler = lax.stop_gradient(jnp.where(jnp.isinf(most), 1, most))
        return Problem.with_functions(arrays, dict(self.programs), filler=filler)

    def start(self, problem: Problem, chance: Chance) -> Vector:
        return self._call("initial", problem.m0, problem.first, chance.key_data(0))

    def read(self, x: Vector, given: Given, chance: Chance, step: Array) -> Vector:
        return self._call("observation", x, given, chance.key_data(2 * step + 1))

    def move(self, x: Vector, given: Given, chance: Chance, step: Array) -> Vector:
        return self._call("transition", x, given, chance.key_data(2 * step + 2))

    def reading(self, x: Vector, given: Given, chance: Chance, step: Array) -> Vector:
        if not self.has("observation"):
            return jnp.full_like(given.y, jnp.nan)
        return self.read(x, given, chance, step)

    def log_density(self, x: Vector, given: Given, rule: None) -> Scalar:
        observed = given.observed
        terms = self._call(
            "log_density", x, given, jnp.where(observed, given.y, given.parameters["filler"])
        )
        if len(terms) == len(observed):
            return jnp.sum(jnp.where(observed, terms, 0))
        return jnp.where(jnp.all(observed), terms[0], jnp.where(jnp.any(observed), jnp.nan, 0))

    def log_transition(self, following: Vector, x: Vector, given: Given) -> Scalar | None:
        if not self.has("transition_log_density"):
            return None
        return jnp.sum(self._call("transition_log_density", x, given, following))

    def has_density(self, given: Given) -> bool:
        return self.has("transition_log_density")

    def _call(self, name: str, x: Vector, given: Given, first: Array) -> Vector:
        return dict(self.programs)[name].given(given.u, given.parameters[name])(
            x, given.t[0], first
        )
