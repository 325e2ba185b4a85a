"""Structure that is known when compiling, so that a kernel can skip work: zeros, ones, symmetry."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, mlir
from jaxtyping import Array, Bool, Float

from jaxkf.linalg.matrices import Matrix, Vector, grid, identity
from jaxkf.support.tracing import define_vmap

# The code of an entry that is not known. Any other code is the entry.
FREE = 2
TANGENTS = "sparse_tangents"


@dataclasses.dataclass(frozen=True, repr=False)
class Pattern:
    """Which entries of a matrix are 0, 1 or -1."""

    shape: tuple[int, ...]
    content: bytes

    @classmethod
    def of(cls, matrix: Float[np.ndarray, "rows cols"]) -> "Pattern":
        """NaN, like any other number, marks an entry that may vary."""
        codes = np.where(np.isin(matrix, (-1, 0, 1)), matrix, FREE)
        return cls(matrix.shape, codes.astype(np.int8).tobytes())

    @property
    def codes(self) -> np.ndarray:
        return np.frombuffer(self.content, np.int8).reshape(self.shape)

    def assume(self, matrix: Matrix) -> Matrix:
        """The matrix, or one for each step, marked with this pattern. All derivatives are kept."""
        return _assume_p.bind(matrix, pattern=self)

    def matches(self, matrices: Float[Array, "... rows cols"], core: int = 2) -> Bool[Array, "..."]:
        """For each member, which has `core` axes."""
        codes = jnp.expand_dims(self.codes.astype(matrices.dtype), range(matrices.ndim - 2))
        return jnp.all((codes == FREE) | (matrices == codes), axis=tuple(range(-core, 0)))


def matrix_of(linear: Callable[[Vector], Vector], like: Vector) -> Matrix:
    """A Jacobian, from `jax.linearize`. In a kernel it has the zeros and ones of the code.

    Its columns start from unit vectors, and within a call named `TANGENTS` a product with zero is
    zero. That hides no NaN of the function itself, which is computed outside.
    """

    def sparse_tangents() -> Matrix:
        return jax.vmap(linear, out_axes=1)(identity(len(like), like))

    return jax.jit(sparse_tangents)()


def symmetric(matrix: Matrix) -> Matrix:
    """The matrix, marked as symmetric, so that only its lower triangle need be kept."""
    return _symmetric_p.bind(matrix)


def _folded(change: Matrix, _: Matrix) -> list[Matrix]:
    """Only the lower triangle was read."""
    rows, cols = (jnp.broadcast_to(index, change.shape) for index in grid(change.shape[-1]))
    return [jnp.where(rows > cols, change + change.mT, jnp.where(rows == cols, change, 0))]


# XLA has no use for the marks. The fused back end has rules for them.
_assume_p = core.Primitive("assume_pattern")
_assume_p.def_impl(lambda matrix, pattern: matrix)
_assume_p.def_abstract_eval(lambda matrix, pattern: matrix)
ad.defjvp(_assume_p, lambda change, matrix, pattern: change)
define_vmap(
    _assume_p,
    lambda operands, axes, pattern: (pattern.assume(jnp.moveaxis(operands[0], axes[0], 0)), 0),
)
mlir.register_lowering(_assume_p, lambda context, matrix, pattern: [matrix])
_symmetric_p = core.Primitive("assume_symmetric")
_symmetric_p.def_impl(lambda matrix: matrix)
_symmetric_p.def_abstract_eval(lambda matrix: matrix)
ad.deflinear2(_symmetric_p, _folded)
define_vmap(
    _symmetric_p, lambda operands, axes: (symmetric(jnp.moveaxis(operands[0], axes[0], 0)), 0)
)
mlir.register_lowering(_symmetric_p, lambda context, matrix: [matrix])
