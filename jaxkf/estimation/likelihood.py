"""The log-likelihood, whose derivative is the hand-written score."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxkf.engine.transforms import is_perturbed
from jaxkf.estimation.runner import Answer, Arrays, Exact, Member, Options, Stacks, solve
from jaxkf.filters.forward import Pass
from jaxkf.filters.problem import Problem
from jaxkf.filters.score import score
from jaxkf.filters.univariate import Univariate
from jaxkf.models.fields import AXES
from jaxkf.support.tracing import is_concrete


@dataclasses.dataclass(frozen=True)
class Evaluate:
    """The task that keeps nothing but the likelihood, and the flags of a filter that has any."""

    def __call__(self, member: Member, problem: Problem, arrays: Arrays) -> tuple[Pass, Arrays]:
        run = member.method.filter(problem, member.plan)
        return run, run.flags


@dataclasses.dataclass(frozen=True)
class Score:
    """The task whose values are the derivatives with respect to the named fields or data."""

    names: frozenset[str]
    timed: frozenset[str]
    """Those of `names` that have a time axis. Their derivatives have `T` rows."""

    def __call__(self, member: Member, problem: Problem, arrays: Arrays) -> tuple[Pass, Arrays]:
        if isinstance(member.method, Univariate):
            return member.method.score(arrays, member.plan, sorted(self.names))
        return score(problem, member.plan, sorted(self.names), self.timed)


def evaluate(stacks: Stacks, options: Options) -> Answer:
    # The hand-written score is that of a linear model, step by step.
    if options.is_linear and options.method == Exact() and not is_concrete(stacks):
        return Answer(*_with_score(stacks, options), values={})
    return solve(Evaluate(), stacks, options)


def _plain(stacks: Stacks, options: Options) -> tuple[Array, Array]:
    return solve(Evaluate(), stacks, options)[:2]


_with_score = jax.custom_jvp(_plain, nondiff_argnums=(1,))


@functools.partial(_with_score.defjvp, symbolic_zeros=True)
def _derivative(options: Options, primals: tuple[Stacks], tangents: tuple[Stacks]) -> tuple:
    (stacks,), (changes,) = primals, tangents
    changes = {name: change for name, change in changes.items() if is_perturbed(change.value)}
    timed = {name for name in changes if stacks[name].core > len(AXES.get(name, "v"))}
    if "R" in changes:
        options = dataclasses.replace(options, known=options.known.moving())
    value, ok, scores = solve(Score(frozenset(changes), frozenset(timed)), stacks, options)
    unmoved = SymbolicZero(jax.typeof(ok).to_tangent_aval())
    return (value, ok), (_along(scores, changes, ok, value), unmoved)


@jax.jit
def _along(scores: dict[str, Array], changes: Stacks, ok: Array, value: Array) -> Array:
    """The directional derivative. A failed member adds nothing to the gradient of shared fields."""
    result = jnp.zeros_like(value)
    for name, change in changes.items():
        core = tuple(range(-change.core, 0))
        score = scores[name][(..., *(slice(size) for size in change.core_shape))]
        score = jnp.where(jnp.expand_dims(ok, core), score, 0)
        result += jnp.sum(score * jnp.broadcast_to(change.value, score.shape), axis=core)
    return result
