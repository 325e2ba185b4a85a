"""The ensemble square-root Kalman filter, one reading at a time (Whitaker and Hamill, 2002).

The members' deviations from their mean are the columns of `Z`, with a row for each state and for
each predicted reading. For the reading whose row is `z`, with the noise variance `r`:

    F = z z' / (count - 1) + r          K = taper * Z z' / ((count - 1) F)
    mean += K (y - its prediction)      Z -= K z / (1 + sqrt(r / F))

So a step costs `m (n + m) count` operations, and no matrix has a row and a column for each state.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxkf.filters import mixtures, stepwise
from jaxkf.filters.estimates import Estimates
from jaxkf.filters.form import log_normalizer
from jaxkf.filters.forward import Pass, Plan
from jaxkf.filters.maps import wrap
from jaxkf.filters.noise import Chance, Seeds, seeds_in_run
from jaxkf.filters.outliers import Surprise
from jaxkf.filters.plant import GaussianPlant
from jaxkf.filters.problem import Given, Problem
from jaxkf.filters.smoother import Smoothed
from jaxkf.filters.stepwise import Update
from jaxkf.filters.univariate import is_diagonal
from jaxkf.linalg.ldl import whiten
from jaxkf.linalg.matrices import (
    Matrix,
    Scalar,
    Vector,
    diagonal_matrix,
    divide,
    mirror,
    outer,
    row,
    safe_sqrt,
)
from jaxkf.linalg.products import matmul
from jaxkf.support.inputs import as_array, check_count, check_finite, check_key
from jaxkf.support.random import Word
from jaxkf.support.tracing import is_concrete


class Ensemble(eqx.Module):
    """The ensemble square-root Kalman filter with `count` samples, for thousands of states.

    Two options compensate for the sampling error of a small ensemble:

    - `inflation`, typically 1.01 to 1.1, multiplies the deviations from the ensemble mean before
      each update.
    - `localization` tapers the effect of a measurement on distant states by the Gaspari-Cohn
      function: to about a fifth at that distance, and to zero at twice that distance. It needs a
      diagonal `R`.

    Distances are measured between `state_positions` and `obs_positions`. The first has shape `(n,)`
    or `(n, dims)` and defaults to `0, 1, 2, ...`. The second defaults to the first, if `m = n`. For
    a periodic domain, `period` is its length, or one length for each axis, with `inf` for an axis
    that does not wrap.

    Results have the `variances` of the states. Pass `covariances=False` to keep only those.
    """

    key: PRNGKeyArray
    count: int = eqx.field(static=True)
    inflation: Any
    localization: Any
    state_positions: Any
    obs_positions: Any
    period: Any

    def __init__(
        self,
        key: PRNGKeyArray,
        count: int,
        *,
        inflation: Any = 1.0,
        localization: Any = None,
        state_positions: Any = None,
        obs_positions: Any = None,
        period: Any = None,
    ) -> None:
        check_key(key)
        self.key, self.count = key, check_count("count", count, least=2)
        self.inflation = _positive("inflation", inflation)
        self.localization, self.period = (
            None if value is None else _positive(name, value)
            for name, value in (("localization", localization), ("period", period))
        )
        for name, value in dict(
            state_positions=state_positions, obs_positions=obs_positions
        ).items():
            setattr(self, name, None if value is None else as_array(name, value))
            check_finite(name, np.zeros(()) if value is None else getattr(self, name))
        if localization is None and any(
            a is not None for a in (state_positions, obs_positions, period)
        ):
            raise ValueError("Positions and a period serve localization. Give localization= too.")
        if is_concrete(inflation) and np.any(self.inflation < 1):
            raise ValueError(
                f"inflation is a factor of 1 or more, such as 1.02, but is {inflation}."
            )


def _positive(name: str, value: Any) -> Any:
    array = as_array(name, value)
    if is_concrete(array) and not np.all(np.asarray(array) > 0):
        raise ValueError(f"{name} must be positive, but is {value}.")
    return array


class Members(NamedTuple):
    points: Float[Array, "count n"]
    seeds: Seeds
    step: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class SquareRoot:
    """The `Method`, and `Stepwise`. `Q`, `R` and `P0` may be vectors, which are their diagonals."""

    plant: GaussianPlant
    count: int

    @property
    def state_angles(self) -> tuple[int, ...]:
        return self.plant.state_angles

    def pose(self, arrays: dict[str, Array]) -> Problem:
        names = ("seeds", "inflation", "localization", "positions", "period")
        return self.plant.pose(arrays).with_parameters(**{name: arrays.get(name) for name in names})

    def filter(self, problem: Problem, plan: Plan) -> Pass:
        return stepwise.forward(self, problem, plan, problem.steps - (plan.last or problem.steps))[
            0
        ]

    def smooth(self, problem: Problem, plan: Plan, lag: int | None) -> tuple[Pass, Smoothed]:
        raise ValueError("Ensemble has no smoother. Use filter, or another approximation.")

    def start(self, problem: Problem, plan: Plan, run: Word | None = None) -> Members:
        seeds = seeds_in_run(problem.fixed["parameters"]["seeds"], run)
        points = jax.vmap(lambda k: self.plant.start(problem, _chance(seeds, problem.m0, k)))(
            self._numbers
        )
        return Members(points, seeds, jnp.int32(0))

    def update(self, belief: Members, given: Given, plan: Plan) -> Update:
        x, X = self._centred(belief.points, self.state_angles)
        X *= jnp.where(jnp.any(given.observed), given.parameters["inflation"], 1)
        sensor: Any = self.plant.method.sensor(given)
        expected, Y = self._centred(jax.vmap(sensor)(x[None] + X.T), self.plant.obs_angles)
        v = wrap(jnp.where(given.observed, given.y - expected, 0), self.plant.obs_angles)
        # A gradient makes the updates of a step again, instead of holding the members after each.
        shift, after, surprise = jax.checkpoint(self._assimilate)(X, Y, v, given)
        mean, variances = wrap(x + shift, self.state_angles), jnp.sum(after**2, axis=1)
        R = given.R if given.R.ndim == 2 else diagonal_matrix(given.R)
        predictions = x, self._cov(X), expected, self._cov(Y) + R
        is_finite = jnp.isfinite(jnp.sum(mean + variances))
        if given.R.ndim == 2 and given.parameters["localization"] is not None:
            is_finite &= is_diagonal(given.R)
        return Update(
            belief._replace(points=mean[None] + after.T),
            Estimates(*predictions, mean, self._cov(after), jnp.where(given.observed, v, jnp.nan)),
            surprise,
            surprise.log_likelihood,
            is_finite,
            jnp.ones((), bool),
            {"variances": variances / (self.count - 1)},
        )

    def predict(self, belief: Members, given: Given, plan: Plan) -> tuple[Members, None]:
        plant = dataclasses.replace(self.plant, differentiable=plan.differentiable)

        def move(x: Vector, k: Array) -> Vector:
            return plant.move(x, given, _chance(belief.seeds, x, k), belief.step)

        return Members(
            jax.vmap(move)(belief.points, self._numbers), belief.seeds, belief.step + 1
        ), None

    def moments(self, belief: Members, plan: Plan) -> tuple[Vector, Matrix]:
        mean, X = self._centred(belief.points, self.state_angles)
        return mean, self._cov(X)

    @property
    def _numbers(self) -> Array:
        return lax.iota(jnp.uint32, self.count)

    def _centred(self, points: Matrix, angles: tuple[int, ...]) -> tuple[Vector, Matrix]:
        equal = jnp.full(self.count, 1 / self.count, points.dtype)
        mean, deviations = mixtures.centred(equal, points, angles)
        return mean, deviations.T

    def _cov(self, deviations: Matrix) -> Matrix:
        return mirror(matmul(deviations, deviations.T)) / (self.count - 1)

    def _assimilate(self, X: Matrix, Y: Matrix, v: Vector, given: Given) -> tuple:
        """The shift of the mean, the new deviations and the surprise."""
        n, noise = len(X), given.R
        if noise.ndim == 2:
            W, noise, _ = whiten(noise, jnp.where(given.observed, jnp.zeros_like(v), jnp.inf))
            Y, v = matmul(W, Y), matmul(W, v)

        def take(carry: tuple[Vector, Matrix], reading: tuple) -> tuple[tuple, tuple]:
            (shift, Z), (k, v, r, observed) = carry, reading
            z, e = row(Z, n + k), v - row(shift, n + k)
            F = jnp.where(observed, jnp.sum(z * z) / (self.count - 1) + r, 0)
            gain = matmul(Z, z) * divide(1 / (self.count - 1), F) * _taper(n + k, given.parameters)
            Z -= outer(gain, z / (1 + safe_sqrt(divide(r, F))))
            return (shift + gain * e, Z), (divide(e * e, F), F)

        Z, readings = jnp.vstack([X, Y]), (lax.iota(jnp.int32, len(v)), v, noise, given.observed)
        (shift, Z), (squares, F) = lax.scan(take, (jnp.zeros_like(Z[:, 0]), Z), readings)
        return shift[:n], Z[:n], Surprise(jnp.sum(squares), log_normalizer(F, F != 0), F != 0)


def _chance(seeds: Seeds, like: Array, number: Word) -> Chance:
    return Chance(seeds, None, None, like.dtype, number)


def _taper(own: Array, parameters: dict[str, Any]) -> Vector | float:
    """How much the reading at row `own` of the positions counts for each row."""
    if parameters["localization"] is None:
        return 1.0
    gaps = jnp.abs(parameters["positions"] - row(parameters["positions"], own)[None])
    if (period := parameters["period"]) is not None:
        gaps = lax.rem(gaps, jnp.broadcast_to(period, gaps.shape))
        gaps = jnp.minimum(gaps, period[None] - gaps)
    return gaspari_cohn(safe_sqrt(jnp.sum(gaps**2, axis=1)) / parameters["localization"])


def gaspari_cohn(r: Vector | Scalar) -> Vector:
    """A correlation that looks like a Gaussian, but is zero from `r = 2` on (1999, eq. 4.10)."""
    near, far = jnp.minimum(r, 1), jnp.clip(r, 1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    return jnp.where(r <= 1, inner, (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far))
