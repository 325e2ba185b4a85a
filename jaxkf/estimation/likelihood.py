"""The log-likelihood, whose derivative is the hand-written score."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.engine.transforms import is_perturbed
from jaxkf.estimation.covariances import Track
from jaxkf.estimation.joint import Joint, Run
from jaxkf.estimation.means import Likelihood, mean_pass
from jaxkf.estimation.runner import Options, Stacks, solve
from jaxkf.estimation.score import Score
from jaxkf.estimation.step import Wants
from jaxkf.estimation.tile import Plan, Series
from jaxkf.models.fields import AXES
from jaxkf.support.tracing import is_concrete


@dataclasses.dataclass(frozen=True)
class Evaluate:
    """The task that keeps nothing but the likelihood."""

    wants = Wants()
    can_join = is_one_way = True

    def prepare(self, track: Track, plan: Plan) -> tuple[Track, None]:
        return track, None

    def finish(self, track: Track, _: None, series: Series, plan: Plan) -> tuple[Likelihood, None]:
        return mean_pass(track, series, lambda now: None, plan)

    def jointly(self, joint: Joint) -> Run:
        return joint.forward(self.wants, lambda now: None)


def evaluate(
    stacks: Stacks, options: Options
) -> tuple[Float[Array, "*batch"], Bool[Array, "*batch"]]:
    """The log-likelihood of each member, and whether it is `ok`."""
    return _plain(stacks, options) if is_concrete(stacks) else _with_score(stacks, options)


def _plain(stacks: Stacks, options: Options) -> tuple[Array, Array]:
    return solve(Evaluate(), stacks, options)[:2]


_with_score = jax.custom_jvp(_plain, nondiff_argnums=(1,))


@functools.partial(_with_score.defjvp, symbolic_zeros=True)
def _derivative(options: Options, primals: tuple[Stacks], tangents: tuple[Stacks]) -> tuple:
    (stacks,), (changes,) = primals, tangents
    changes = {name: change for name, change in changes.items() if is_perturbed(change.value)}
    timed = {name for name in changes if stacks[name].core > len(AXES.get(name, "v"))}
    value, ok, scores = solve(Score(frozenset(changes), frozenset(timed)), stacks, options)
    return (value, ok), (_along(scores, changes, ok, value), np.zeros(ok.shape, jax.dtypes.float0))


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
