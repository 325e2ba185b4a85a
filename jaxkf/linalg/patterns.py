"""The zeros and ones of a matrix that are known when compiling, so that a kernel can skip them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, mlir
from jaxtyping import Array, Bool, Float

from jaxkf.linalg.matrices import Matrix
from jaxkf.support.tracing import define_vmap

# The code of an entry that is not known. Any other code is the entry.
FREE = 2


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
        """The matrix, marked as having this pattern. It keeps the derivatives of every entry."""
        return _assume_p.bind(matrix, pattern=self)

    def matches(self, matrices: Float[Array, "*batch rows cols"]) -> Bool[Array, "*batch"]:
        codes = jnp.expand_dims(self.codes.astype(matrices.dtype), range(matrices.ndim - 2))
        return jnp.all((codes == FREE) | (matrices == codes), axis=(-2, -1))


# XLA has no use for the mark. The fused back end has a rule for it.
_assume_p = core.Primitive("assume_pattern")
_assume_p.def_impl(lambda matrix, pattern: matrix)
_assume_p.def_abstract_eval(lambda matrix, pattern: matrix)
ad.defjvp(_assume_p, lambda change, matrix, pattern: change)
define_vmap(_assume_p, lambda operands, axes, pattern: (*operands, *axes))
mlir.register_lowering(_assume_p, lambda context, matrix, pattern: [matrix])
