"""The factored covariances of a tile of models, for Monte Carlo studies."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkf.estimation import factored
from jaxkf.estimation.step import Mask, System, Wants, joint_noise
from jaxkf.estimation.tile import Models, Plan
from jaxkf.kernels.algebra import everywhere
from jaxkf.kernels.recursion import Held, Outcome, each_step, is_timed
from jaxkf.kernels.settling import Settling, recur
from jaxkf.kernels.whitening import are_semidefinite, is_semidefinite


class Track(NamedTuple):
    """The covariance pass of a tile of models."""

    steps: Held
    """A `Step` for each time."""
    valid: Bool[Array, "*lanes"]
    """Whether the model's covariances are semidefinite, and nothing overflowed."""


def covariance_pass(models: Models, wants: Wants, plan: Plan) -> Track:
    system = models.system
    noise = each_step(lambda now: factored.factor_noise(now, plan.differentiable), system.noise)

    def step(state: factored.State, inputs: tuple[System, Any, Mask]) -> Outcome:
        return factored.step(state, *inputs, wants)

    start = factored.start(models.P0, plan.diffuse, plan.differentiable)
    settling = Settling(_repeats(models, plan), factored.is_same)
    end, steps, _ = recur(step, start, (system, noise, models.observed), settling, style=plan.style)
    return Track(steps, everywhere(jnp.isfinite(end.sources.weights)) & is_valid(models))


def _repeats(models: Models, plan: Plan) -> Bool[Array, " time"] | None:
    """Whether each step has the matrices and the gaps of the one before."""
    if not plan.skips:
        return None
    if any(map(is_timed, models.system)):
        return jnp.zeros(models.steps, bool)
    observed = models.observed.reshape(models.steps, -1)
    return jnp.append(False, jnp.all(observed[1:] == observed[:-1], axis=1))


def is_valid(models: Models) -> Bool[Array, "*lanes"]:
    """The check that a model built inside a trace could not be given."""
    system = models.system
    noise = [system.Q, system.R] if system.S is None else [each_step(joint_noise, system.noise)]
    valid = are_semidefinite([part for part in (models.P0, *noise) if not is_timed(part)])
    for part in filter(is_timed, noise):
        valid &= jnp.all(each_step(is_semidefinite, part), axis=0)
    return valid
