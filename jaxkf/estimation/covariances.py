"""The forward pass on covariances. It never sees the readings, only where they are missing."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkf.estimation import factored, standard
from jaxkf.estimation.step import Mask, System, Wants, joint_noise
from jaxkf.estimation.tile import Models, Plan
from jaxkf.kernels.algebra import Lanes, Matrix, everywhere
from jaxkf.kernels.recursion import Held, Outcome, each_step, is_timed
from jaxkf.kernels.settling import Follower, Head, Settling, recur
from jaxkf.kernels.whitening import are_semidefinite, is_semidefinite


class Track(NamedTuple):
    """The covariance pass of a tile of models."""

    models: Models
    steps: Held
    """A `Step` for each time."""
    log_normalizer: Lanes
    valid: Bool[Array, "*lanes"]
    """Whether the model's covariances are semidefinite, and nothing overflowed."""
    accurate: Bool[Array, "*lanes"]
    """Whether the form kept enough digits."""


class Diffuse(NamedTuple):
    """The state of the standard and the Joseph form, until no direction is diffuse."""

    factors: factored.State
    accurate: Bool[Array, "*lanes"]

    @classmethod
    def start(cls, P0: Matrix, plan: Plan) -> "Diffuse":
        factors = factored.start(P0, plan.diffuse, plan.differentiable)
        return cls(factors, jnp.ones(P0.shape[2:], bool))

    def is_resolved(self) -> Bool[Array, ""]:
        return jnp.all(everywhere(self.factors.diffuse == 0))  # type: ignore[arg-type]

    def hand_over(self) -> standard.State:
        return standard.start(self.factors.finite_cov)._replace(accurate=self.accurate)


def covariance_pass(models: Models, wants: Wants, plan: Plan) -> Track:
    return Track(models, *followed_pass(models, wants, plan, None))


def followed_pass(
    models: Models, wants: Wants, plan: Plan, follower: Follower | None
) -> tuple[Any, Lanes, Bool[Array, "*lanes"], Bool[Array, "*lanes"]]:
    """The fields of a `Track` after its models. A follower's results take the place of `steps`."""
    system = models.system
    uses_factors = plan.form == "factored" or any(plan.diffuse)
    noise = None
    if uses_factors:
        noise = each_step(lambda now: factored.factor_noise(now, plan.differentiable), system.noise)

    def on_factors(state: factored.State, inputs: tuple[System, Any, Mask]) -> Outcome:
        return factored.step(state, *inputs, wants)

    def on_covariance(state: standard.State, inputs: tuple[System, Any, Mask]) -> Outcome:
        return standard_step(state, inputs[0], inputs[2], wants, plan)

    def while_diffuse(state: Diffuse, inputs: tuple[System, Any, Mask]) -> Outcome:
        return diffuse_step(state, *inputs, wants, plan)

    inputs, repeats = (system, noise, models.observed), _repeats(models, plan)
    run = functools.partial(recur, inputs=inputs, follower=follower, style=plan.style)
    accurate = jnp.ones(models.P0.shape[2:], bool)
    if plan.form == "factored":
        factors = factored.start(models.P0, plan.diffuse, plan.differentiable)
        end, steps, constant = run(
            on_factors, factors, settling=Settling(repeats, factored.is_same)
        )
        variances = end.sources.weights
    else:
        first = Diffuse.start(models.P0, plan) if uses_factors else standard.start(models.P0)
        head = Head(while_diffuse, Diffuse.is_resolved, Diffuse.hand_over) if uses_factors else None
        settling = Settling(repeats, standard.is_same)
        end, steps, constant = run(on_covariance, first, settling=settling, head=head)
        variances, accurate = end.cov, end.accurate
    return steps, constant, is_sound(models, variances), accurate


def standard_step(
    state: standard.State, system: System, observed: Mask, wants: Wants, plan: Plan
) -> Outcome:
    """A step in the standard or the Joseph form, as the plan says."""
    outcome = standard.step(state, system, observed, wants, plan.form == "joseph")
    accurate, outcome = _screen_exact(outcome.carry.accurate, outcome, plan)
    return outcome._replace(carry=outcome.carry._replace(accurate=accurate))


def diffuse_step(
    state: Diffuse, system: System, noise: factored.State, observed: Mask, wants: Wants, plan: Plan
) -> Outcome:
    outcome = factored.step(state.factors, system, noise, observed, wants)
    accurate, outcome = _screen_exact(state.accurate, outcome, plan)
    return outcome._replace(carry=Diffuse(outcome.carry, accurate))


def is_sound(models: Models, last: Matrix) -> Bool[Array, "*lanes"]:
    """Whether the models are valid, and their `last` variances have not overflowed."""
    return everywhere(jnp.isfinite(last)) & is_valid(models)


def _screen_exact(accurate: Array, outcome: Outcome, plan: Plan) -> tuple[Array, Outcome]:
    """A trial leaves exact readings to the factored form, and saves the means their check."""
    if not plan.trial:
        return accurate, outcome
    gains = outcome.record.gains
    record = outcome.record._replace(gains=gains._replace(exact=None))
    return accurate & everywhere(~gains.exact), outcome._replace(record=record)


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
