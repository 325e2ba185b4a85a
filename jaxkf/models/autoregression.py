"""Stationary vector autoregressions, by their partial autocorrelations.

    z[t] = ar[0] z[t-1] + ... + ar[p-1] z[t-p] + e[t]

Whittle's recursion adds one lag at a time, to the prediction forward and to that backward. Any
partial autocorrelations whose norms are below one give a stationary process, and every such
process has them (Ansley and Kohn, 1986).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.equations import dlyap
from jaxkf.equations.lyapunov import solve_lyapunov
from jaxkf.linalg.ldl import Root, cholesky
from jaxkf.linalg.matrices import Matrix, identity, outer
from jaxkf.linalg.products import matmul

Lags = Float[Array, "lags k k"]


class Prediction(NamedTuple):
    """A prediction from some lags, and the root of the covariance of its error."""

    coefficients: tuple[Matrix, ...]
    error: Root

    def longer(self, other: "Prediction", partial: Matrix) -> "Prediction":
        """With one more lag. `other` predicts in the opposite direction."""
        newest = matmul(self.error.factor, partial, other.error.inverse)
        pairs = zip(self.coefficients, other.coefficients[::-1], strict=True)
        left = unexplained(partial)
        error = Root(
            matmul(self.error.factor, left.factor), matmul(left.inverse, self.error.inverse)
        )
        return Prediction((*(own - matmul(newest, its) for own, its in pairs), newest), error)


def unexplained(partial: Matrix) -> Root:
    return cholesky(identity(len(partial), partial) - matmul(partial, partial.T))


def from_partials(partials: Lags) -> Lags:
    """The coefficients of the process whose innovations have the covariance `I`."""
    eye = identity(partials.shape[1], partials)
    ahead = behind = Prediction((), Root(eye, eye))
    for partial in partials:
        ahead, behind = ahead.longer(behind, partial), behind.longer(ahead, partial.T)
    return in_basis(jnp.stack(ahead.coefficients), ahead.error.inverse, ahead.error.factor)


def yule_walker(autocovariances: Lags) -> tuple[Prediction, Lags]:
    """The best prediction given `Cov(z[t], z[t-k])` from `k = 0`, and the partials."""
    ahead = behind = Prediction((), cholesky(autocovariances[0]))
    partials = []
    for lag in range(1, len(autocovariances)):
        terms = (matmul(a, autocovariances[lag - 1 - k]) for k, a in enumerate(ahead.coefficients))
        partial = matmul(
            ahead.error.inverse, autocovariances[lag] - sum(terms), behind.error.inverse.T
        )
        ahead, behind = ahead.longer(behind, partial), behind.longer(ahead, partial.T)
        partials.append(partial)
    return ahead, jnp.stack(partials)


def partials_of(ar: Lags) -> Lags:
    """The inverse of `from_partials`."""
    (lags, size, _), eye = ar.shape, identity(ar.shape[1], ar)
    longer = companion(jnp.concatenate([ar, jnp.zeros_like(ar[:1])]), eye)
    cov = solve_lyapunov(longer["A"].T, longer["Q"], continuous=False)
    return yule_walker(cov[:size].reshape(size, lags + 1, size).swapaxes(0, 1))[1]


def estimate(z: Float[Array, "series time k"], lags: int) -> Prediction:
    """Yule and Walker's, which is always stationary. `z` is centred, and gaps count as zero."""
    z, count = jnp.nan_to_num(z), jnp.maximum(jnp.sum(~jnp.isnan(z), axis=(0, 1), dtype=z.dtype), 1)
    z = z * count[None, None] ** -0.5
    earlier = [jnp.pad(z, [(0, 0), (k, 0), (0, 0)])[:, : z.shape[1]] for k in range(lags + 1)]
    now, *_ = rows = [each.reshape(-1, z.shape[2]) for each in earlier]
    return yule_walker(jnp.stack([jnp.sum(jax.vmap(outer)(now, then), axis=0) for then in rows]))[0]


def in_basis(ar: Lags, matrix: Matrix, inverse: Matrix) -> Lags:
    """The coefficients of `matrix z`."""
    return matmul(matrix[None], ar, inverse[None])


def companion(ar: Lags, cov: Matrix) -> dict[str, Any]:
    """`A` and `Q` of the state `z[t], z[t-1], ...`."""
    lags, size, _ = ar.shape
    A = jnp.vstack([jnp.hstack(list(ar)), np.eye((lags - 1) * size, lags * size, dtype=ar.dtype)])
    return {"A": A, "Q": jnp.pad(cov, (0, (lags - 1) * size))}


def stationary(ar: Lags, cov: Matrix) -> dict[str, Any]:
    """The same, with the `P0` that does not change."""
    fields = companion(ar, cov)
    return fields | {"P0": dlyap(**fields).X}


def layout(lags: int, size: int) -> np.ndarray:
    """The `A` of `companion`, with NaN for the coefficients."""
    return np.vstack([np.full((size, lags * size), np.nan), np.eye((lags - 1) * size, lags * size)])


def check_stationary(name: str, ar: Float[np.ndarray, "... lags k k"], remedy: str) -> None:
    if not ar.size:
        return
    lags, size = ar.shape[-3:-1]
    members = ar.reshape(-1, lags, size, size)
    A = np.repeat(layout(lags, size)[None], len(members), axis=0)
    A[:, :size] = members.swapaxes(1, 2).reshape(len(members), size, -1)
    radii = np.abs(np.linalg.eigvals(A)).max(axis=1)
    if (radii >= 1).any():
        worst = members[np.argmax(radii)]
        found = (
            f"is {worst.ravel().tolist()}" if size == 1 else f"has a root of size {radii.max():g}"
        )
        raise ValueError(f"{name} must be stationary, but {found}. {remedy}")
