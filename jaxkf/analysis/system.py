"""What the analyses share: a model as plain matrices, checks, and clean covariances."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.linalg.ldl import cleaned
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.dense import Dense, dense
from jaxkf.models.fields import values_of
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import Matrices, joined, product

Source = Literal["input", "noise"]


def full(model: StateSpace, batch: tuple[int, ...] = ()) -> Dense:
    """`dense(model)`, with every field broadcast to the model's batch shape and to `batch`."""
    batch = np.broadcast_shapes(model.batch_shape, batch)
    return Dense._make(jnp.broadcast_to(a, batch + a.shape[-2:]) for a in dense(model))


def noise_cov(system: Dense) -> Matrices:
    """The covariance of `w` and `v` together."""
    return joined([[system.Q, system.S], [system.S.mT, system.R]])


def noise_parts(joint: Matrices, size: int) -> tuple[Matrices, Matrices, Matrices]:
    """`Q`, `R` and `S` out of their joint covariance, for `size` states."""
    return joint[..., :size, :size], joint[..., size:, size:], joint[..., :size, size:]


def loadings(system: Dense, source: Source) -> tuple[Matrices, Matrices]:
    """`B` and `D`, or what takes their place when `(w, v)` is regarded as the input."""
    if source == "input":
        return system.B, system.D
    B, D = jnp.split(identities(noise_cov(system)), [system.A.shape[-1]], axis=-2)
    return B, D


def precision(model: StateSpace) -> np.dtype:
    return values_of(model.A).dtype


def is_continuous(model: StateSpace) -> bool:
    return isinstance(model, ContinuousLinearGaussian)


def has_sampled_noise(model: StateSpace) -> bool:
    """Whether time is continuous while `R` is the variance of single readings."""
    return getattr(model, "obs_noise", None) == "variance"


def check_source(model: StateSpace, source: str) -> None:
    if source not in ("input", "noise"):
        raise ValueError(f"source must be 'input' or 'noise', not {source!r}.")
    if source == "input" and model.input_size == 0:
        raise ValueError("The model has no inputs. Give it B, or pass source='noise'.")


def identities(matrix: Matrices) -> Matrices:
    """An identity matrix for each member."""
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


def variances(cov: Matrices) -> Float[Array, "*batch n"]:
    return jnp.diagonal(cov, axis1=-2, axis2=-1)


def as_covariance(matrix: Matrices, like: Matrices | None = None) -> tuple[Matrices, Array]:
    """`matrix` without the round-off that makes it indefinite, and whether that was all.

    Round-off is judged against the variances of `like`: the terms that were subtracted.
    """
    scale = jnp.abs(variances(matrix if like is None else like))
    return over_each(cleaned, Stack((matrix + matrix.mT) / 2, 2), Stack(scale, 1))


def mapped_covariance(matrix: Matrices, cov: Matrices) -> Matrices:
    """`matrix cov matrix'`, semidefinite even where it cancels to round-off."""
    size = product(jnp.abs(matrix), jnp.abs(cov), jnp.abs(matrix.mT))
    return as_covariance(product(matrix, cov, matrix.mT), size)[0]
