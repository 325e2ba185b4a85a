"""What one live step hands to the next, for filters that carry more than a Gaussian."""

import functools
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxkf.engine.stacks import Stack
from jaxkf.linalg.matrices import Matrix, Scalar, Vector, identity, sandwich
from jaxkf.manifolds import Manifold
from jaxkf.models.systems import mixtures
from jaxkf.models.systems.switching import SwitchingSystem
from jaxkf.models.systems.timed import Node, static
from jaxkf.support.reporting import Result
from jaxkf.support.tracing import is_concrete

# The slots of a reading: the NIS, the log-likelihood, the number of entries, the weight and the
# number of rejections in a row. The innovation follows.
_FIGURES = 5
REJECTIONS = 4


class Distribution(Result):
    """Of the state, with the figures of the reading that it was last updated with.

    The size of their row depends on `n` alone, so that every belief can take another's place in a
    `lax.scan`.
    """

    if TYPE_CHECKING:

        @property
        def mean(self) -> Float[Array, "*batch n"]: ...
        @property
        def cov(self) -> Float[Array, "*batch n n"]: ...
        @property
        def _reading(self) -> Float[Array, "*batch slots"]: ...

    @property
    def innovation(self) -> Float[Array, "*batch m"]:
        """The measurement minus its prediction, and NaN where it was missing.

        Under `jit`, `vmap` or `scan`, read it inside the function that calls `update`.
        """
        if "_innovation" in vars(self):
            return vars(self)["_innovation"]
        row = self._reading
        if is_concrete(row) and (end := _FIGURES + int(row[..., 2].max())) <= row.shape[-1]:
            return row[..., _FIGURES:end]
        raise ValueError(
            "This belief has left the jit, vmap or scan that made it, and its innovation has not "
            "come along. Read it there, from the result of update, and return it too."
        )

    @property
    def nis(self) -> Float[Array, "*batch"]:
        """The normalized innovation squared, `v' F^-1 v`.

        It leaves out entries that are missing, or whose prediction has infinite or zero variance.
        """
        return self._reading[..., 0]

    @property
    def log_likelihood(self) -> Float[Array, "*batch"]:
        """`log p(y[t] | y[0..t-1])`. These terms add up to the log-likelihood of `filter`."""
        return self._reading[..., 1]

    @property
    def weight(self) -> Float[Array, "*batch"]:
        """The weight that `outliers=` gave the measurement. It is 1 without that option."""
        return self._reading[..., 3]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self.mean}, cov={self.cov})"


class Belief(Distribution):
    """What a filter with modes, particles or an ensemble, or a `Filter` of your own, knows.

    It comes from `update`, `predict`, `next_prior` and the `prior` of a model, and can be passed
    wherever those take a `Gaussian`, with the same kind of filter. Like a `Gaussian`, it has a
    `mean` and a `cov`, and after an update the `innovation`, `nis`, `log_likelihood` and `weight`.
    """

    mean: Float[Array, "*batch n"]
    _state: PyTree
    """The filter's own belief, which has `moments()`. None stands for the model's prior."""
    _reading: Float[Array, "*batch slots"]

    @classmethod
    def _of(cls, mean: Array, state: PyTree, reading: Array | None = None) -> Self:
        return cls(mean, state, no_reading(mean) if reading is None else reading)

    def _stacks(self) -> "Belief":
        rank = self.mean.ndim - 1
        return jax.tree.map(lambda array: Stack(array, array.ndim - rank), self)

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        """The covariance. It is found on demand, since that of an ensemble may be huge."""
        if self._state is None:
            return self.mean[..., None] * self.mean[..., None, :]
        return _covariance(self._state, self.mean.ndim - 1)

    @property
    def probabilities(self) -> Float[Array, "*batch modes"] | None:
        """The mode probabilities of a `Switching` model, and None for any other."""
        return jnp.exp(self._state.log_probabilities) if isinstance(self._state, Mixture) else None


class Mixture(Node):
    """A Gaussian for each mode, with the covariance `basis weights basis'`."""

    log_probabilities: Vector
    means: Matrix
    bases: Float[Array, "modes n n"]
    weights: Float[Array, "modes n n"]
    manifold: Manifold = static()

    @classmethod
    def first(cls, system: SwitchingSystem) -> "Mixture":
        covs = jnp.stack([mode.P0 for mode in system.modes])
        return cls(
            log_probabilities=mixtures.log(system.initial),
            means=jnp.stack([mode.m0 for mode in system.modes]),
            bases=jnp.broadcast_to(identity(covs.shape[-1], covs), covs.shape),
            weights=covs,
            manifold=system.manifold,
        )

    def moments(self) -> tuple[Vector, Matrix]:
        covs = jax.vmap(sandwich)(self.bases, self.weights)
        return mixtures.moments(jnp.exp(self.log_probabilities), self.means, self.manifold, covs)


def no_reading(mean: Float[Array, "*batch n"]) -> Float[Array, "*batch slots"]:
    *batch, size = mean.shape
    return jnp.zeros((*batch, _FIGURES + max(2 * size, 16)), mean.dtype)


def reading_row(
    mean: Vector, innovation: Vector, nis: Scalar, log_likelihood: Scalar, weight: Scalar
) -> Vector:
    figures = jnp.stack([nis, log_likelihood, jnp.full_like(nis, len(innovation)), weight])
    blank = no_reading(mean)
    return jnp.concatenate([figures, blank[:1], innovation, blank])[: len(blank)]


@eqx.filter_jit
def _covariance(state: PyTree, rank: int) -> Array:
    mapped = functools.reduce(lambda f, _: jax.vmap(f), range(rank), lambda s: s.moments()[1])
    return mapped(state)
