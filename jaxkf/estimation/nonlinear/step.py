"""One update and one prediction of a nonlinear filter, on a tile."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.estimation.means import contradicts, reading_size
from jaxkf.estimation.nonlinear.approximations import Approximation, Extended, regress
from jaxkf.estimation.nonlinear.flow import Flow
from jaxkf.estimation.nonlinear.forms import Conditioned, Form
from jaxkf.estimation.nonlinear.maps import Direct, Linearization, NoisyMap, wrap
from jaxkf.estimation.nonlinear.programs import Bound, Parameters, Program
from jaxkf.kernels.algebra import Lanes, Matrix, diagonal, matmul, total


@dataclasses.dataclass(frozen=True)
class Scheme:
    """The part of a model and its filter that decides what is compiled."""

    f: Program | None
    h: Program | None
    state_angles: tuple[int, ...]
    obs_angles: tuple[int, ...]
    approximation: Approximation


class Setting(NamedTuple):
    """What the model is given at one step. In continuous time there is a `dt` to the next."""

    Q: Matrix
    R: Matrix
    u: Matrix | None
    t: Array
    dt: Matrix | None

    def bind(self, program: Program | None, parameters: list[Array]) -> Bound:
        assert program is not None
        inputs = [] if self.u is None else [self.u[:, 0]]
        return Bound(program, [self.t[0, 0] if self.t.ndim else self.t, *inputs, *parameters])


class Belief(NamedTuple):
    mean: Matrix
    state: Any
    """The covariance, as the form holds it."""


class Update(NamedTuple):
    belief: Belief
    reading: Linearization
    conditioned: Conditioned
    innovation: Matrix
    """Zero where the reading is missing."""
    whitened: Matrix
    shift: Matrix
    """From the predicted mean to the updated one, before any wrapping."""
    log_likelihood: Lanes


class Stepper(NamedTuple):
    scheme: Scheme
    parameters: Parameters
    form: Form
    differentiable: bool

    def update(self, belief: Belief, y: Matrix, now: Setting) -> Update:
        """From the belief about `x[t]` before the reading `y` to the one after it."""
        scheme = self.scheme
        sensor = Direct(now.bind(scheme.h, self.parameters["h"]), now.R, scheme.obs_angles)
        rule, shift = scheme.approximation, None
        if isinstance(rule, Extended) and rule.iterations > 1:
            shift = lax.fori_loop(
                1,
                rule.iterations,
                lambda _, shift: self._update_at(shift, belief, y, sensor).shift,
                jnp.zeros_like(belief.mean),
            )
        return self._update_at(shift, belief, y, sensor)

    def predict(self, belief: Belief, now: Setting) -> tuple[Belief, Linearization]:
        """From the belief about `x[t]` to that about `x[t+1]`."""
        function, angles = now.bind(self.scheme.f, self.parameters["f"]), self.scheme.state_angles
        motion: NoisyMap = Direct(function, now.Q, angles)
        if now.dt is not None:
            variances = diagonal(self.form.cov(belief.state))
            motion = Flow(function, now.Q, now.dt, variances, self.differentiable)
        line = self._linearize(motion, belief)
        state = self.form.predict(belief.state, line.slope, line.noise)
        return Belief(wrap(line.value, angles), state), line

    def _linearize(self, function: NoisyMap, belief: Belief) -> Linearization:
        rule = self.scheme.approximation
        # Sigma points through an affine function find its tangent, at several times the cost.
        is_affine = isinstance(function, Direct) and function.function.program.is_affine
        if isinstance(rule, Extended) or is_affine:
            return function.tangent(belief.mean)
        return regress(rule, function, belief.mean, self.form.root(belief.state))

    def _update_at(self, shift: Matrix | None, belief: Belief, y: Matrix, sensor: Direct) -> Update:
        """The update with the sensor linearized `shift` away from the predicted mean."""
        x, observed = belief.mean, ~jnp.isnan(y)
        line = self._linearize(sensor, belief if shift is None else belief._replace(mean=x + shift))
        innovation = wrap(jnp.where(observed, y - line.value, 0), sensor.angles)
        if shift is not None:
            innovation += jnp.where(observed, matmul(line.slope, shift), 0)
        after = self.form.update(belief.state, line.slope, line.noise, observed)
        e = matmul(after.gains.whitener, innovation)
        squares = e * after.gains.precisions * e
        if after.gains.exact is not None:
            scale = reading_size(line.slope, x, y, observed)
            squares = jnp.where(contradicts(after.gains, e, scale), jnp.nan, squares)
        shift = matmul(after.gains.predictor, e)
        belief = Belief(wrap(x + shift, self.scheme.state_angles), after.state)
        value = after.log_normalizer - total(squares)[0] / 2
        return Update(belief, line, after, innovation, e, shift, value)
