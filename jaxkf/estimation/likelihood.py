"""The log-likelihood, whose derivative is the hand-written score."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxkf.engine.stacks import Stack
from jaxkf.engine.transforms import is_perturbed
from jaxkf.estimation.job import Answer, Job
from jaxkf.estimation.problem import Problem
from jaxkf.estimation.runner import Options, is_linear, solve
from jaxkf.filters.base import Pass
from jaxkf.models.systems.timed import is_timed
from jaxkf.support.tracing import is_concrete


@dataclasses.dataclass(frozen=True)
class Evaluate:
    """The task that keeps nothing but the likelihood, and the flags of a filter that has any."""

    def __call__(self, job: Job) -> tuple[Pass, dict[str, Array]]:
        run = job.forward(estimates=False)
        return run, run.flags


@dataclasses.dataclass(frozen=True)
class Score:
    """The task whose values are the derivatives with respect to the named fields or data."""

    names: frozenset[str]
    by_step: frozenset[str]
    """Those of `names` that have a time axis. Their derivatives have `T` rows."""
    stays_diagonal: bool = False
    """Whether only the diagonal of the derivative in `R` will be read."""

    def __call__(self, job: Job) -> tuple[Pass, dict[str, Array]]:
        return job.score(sorted(self.names), self.by_step, self.stays_diagonal)


def evaluate(problem: Problem, options: Options) -> Answer:
    # The hand-written score is that of a linear model, step by step.
    if is_linear(problem, options.outliers) and not options.parallel and not is_concrete(problem):
        return Answer(*_with_score(problem, options), values={})
    return solve(Evaluate(), problem, options)


def _plain(problem: Problem, options: Options) -> tuple[Array, Array]:
    return solve(Evaluate(), problem, options)[:2]


_with_score = jax.custom_jvp(_plain, nondiff_argnums=(1,))


@functools.partial(_with_score.defjvp, symbolic_zeros=True)
def _derivative(options: Options, primals: tuple[Problem], tangents: tuple[Problem]) -> tuple:
    problem = primals[0]
    changes = {k: each for k, each in tangents[0].system.stacks.items() if is_perturbed(each.value)}
    by_step = frozenset(name for name in changes if is_timed(getattr(problem.system, name)))
    task = Score(frozenset(changes), by_step, options.known.stays_diagonal)
    value, ok, scores = solve(task, problem, options)
    unmoved = SymbolicZero(jax.typeof(ok).to_tangent_aval())
    return (value, ok), (_along(scores, changes, ok, value), unmoved)


@jax.jit
def _along(scores: dict[str, Array], changes: dict[str, Stack], ok: Array, value: Array) -> Array:
    """The directional derivative. A failed member adds nothing to the gradient of shared fields."""
    result = jnp.zeros_like(value)
    for name, change in changes.items():
        core = tuple(range(-change.core, 0))
        score = scores[name][(..., *(slice(size) for size in change.core_shape))]
        score = jnp.where(jnp.expand_dims(ok, core), score, 0)
        result += jnp.sum(score * jnp.broadcast_to(change.value, score.shape), axis=core)
    return result
