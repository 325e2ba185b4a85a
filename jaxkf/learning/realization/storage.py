"""Which state covariances make a covariance realization into a model.

A state covariance `P` fixes the noise, and is admissible if that noise is a covariance:

    [[Q, S], [S', R]] = [[P - A P A', G - A P C'], [(G - A P C')', variance - C P C']] >= 0

This is the dissipation inequality of the dual system, with the storage `x' P x / 2`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxkf.analysis.representations import InnovationForm
from jaxkf.analysis.system import as_covariance, identities, noise_parts, variances
from jaxkf.equations import dare
from jaxkf.learning.realization.covariances import CovarianceRealization
from jaxkf.linalg.matrices import epsilon
from jaxkf.models.fields import check_fields
from jaxkf.models.linear import LinearGaussian
from jaxkf.models.members import (
    Matrices,
    congruent,
    joined,
    nan_unless,
    solve_semidefinite,
)
from jaxkf.support.inputs import check_covariance
from jaxkf.support.reporting import Result, has_failed, warn_if_failed

_Terms = tuple[Matrices, Matrices, Matrices, Matrices]


class Dissipativity(Result):
    """The result of `dissipativity`.

    Every state covariance that gives a valid model lies between `least` and `greatest`. If there is
    none, `dissipative` is False and both are NaN.
    """

    dissipative: Bool[Array, "*batch"]
    least: Float[Array, "*batch n n"]
    """The available storage: the covariance of the Kalman prediction of the state."""
    greatest: Float[Array, "*batch n n"]
    """The required supply. Infinite where the realization is not observable."""


def dissipativity(covariance: CovarianceRealization) -> Dissipativity:
    """The positive-real test: whether `covariance` is the autocovariance of any stationary process.

        least = A least A' + (G - A least C') (variance - C least C')^-1 (G - A least C')'

    `least` is the stabilizing solution of this Riccati equation. `greatest` is the inverse of the
    solution with `(A', G', C')` in place of `(A, C, G)`. A spectrum that is zero at some frequency
    passes the test, but the results then have about half the usual number of correct digits.
    """
    return _dissipativity(_checked(covariance)[0])


def stochastic_realization(covariance: CovarianceRealization, P: Any) -> LinearGaussian:
    """The stationary model with this autocovariance whose state has the covariance `P`.

        Q = P - A P A'        S = G - A P C'        R = variance - C P C'

    `[[Q, S], [S', R]]` must be positive semidefinite, or the call raises `ValueError`. Any weighted
    mean of the `least` and `greatest` of `dissipativity` is a valid `P`.
    """
    model, ok = _stochastic_realization(*_checked(covariance, P))
    if has_failed(ok):
        raise ValueError(
            "P must make [[P - A P A', G - A P C'], [., variance - C P C']] positive semidefinite, "
            "but does not. Take a weighted mean of the least and greatest of dissipativity()."
        )
    return model


def kalman_realization(covariance: CovarianceRealization) -> InnovationForm:
    """The model in innovation form that has this autocovariance.

        innovation_cov = variance - C least C'
        predictor_gain = (G - A least C') innovation_cov^-1

    It is `stochastic_realization` with the smallest valid `P`, the `least` of `dissipativity`. `ok`
    is False where the autocovariance is not positive real.
    """
    result = silent_kalman_realization(_checked(covariance)[0])
    cause = "the covariance is not positive real: its spectrum is negative or A is not stable."
    warn_if_failed(result.ok, "kalman_realization", cause)
    return result


@jax.jit
def silent_kalman_realization(terms: _Terms) -> InnovationForm:
    """`kalman_realization` of `(A, C, G, variance)`, without checks or warnings."""
    terms = _broadcast(*terms)
    P, ok = _least(terms)
    model, _ = _stochastic_realization(terms, P)
    gain = solve_semidefinite(model.R, model.S.mT).mT
    return InnovationForm(model, nan_unless(ok, gain), model.R, ok)


def _checked(covariance: CovarianceRealization, P: Any = 0) -> tuple[_Terms, Array]:
    if not isinstance(covariance, CovarianceRealization):
        raise TypeError(
            f"covariance must be a CovarianceRealization, not {type(covariance).__name__}. Get "
            "one from realize_covariance."
        )
    # The four matrices have the shapes of a system with as many inputs as readings.
    given = {"A": covariance.A, "C": covariance.C, "B": covariance.G, "D": covariance.variance}
    try:
        fields: dict[str, Any] = check_fields(given | {"P0": P})
    except ValueError as error:
        message = str(error).replace("B ", "G ").replace("D ", "variance ").replace("P0", "P")
        raise ValueError(message.replace("inputs", "columns")) from None
    variance = fields["D"]
    if variance.shape[-1] != variance.shape[-2]:
        raise ValueError(f"variance must be square, but has shape {variance.shape}.")
    check_covariance("variance", variance)
    return (fields["A"], fields["C"], fields["B"], variance), fields["P0"]


def _broadcast(*matrices: Matrices) -> Any:
    batch = jnp.broadcast_shapes(*(a.shape[:-2] for a in matrices))
    return tuple(jnp.broadcast_to(jnp.asarray(a, a.dtype), batch + a.shape[-2:]) for a in matrices)


def _noise(terms: _Terms, P: Matrices) -> tuple[Matrices, Array]:
    """The joint noise covariance that `P` implies, and whether it is one."""
    A, C, G, variance = terms
    total = joined([[P, G], [G.mT, variance]])
    return as_covariance(total - congruent(joined([[A], [C]]), P), total)


def _least(terms: _Terms) -> tuple[Matrices, Array]:
    """The least storage, or that of a trace more variance if the spectrum touches zero."""
    A, C, G, variance = terms
    trace = (
        256 * epsilon(A) * identities(variance) * variances(lax.stop_gradient(variance))[..., None]
    )
    both = jnp.stack([variance, variance + trace])
    root = dare(A.mT, C.mT, jnp.zeros_like(A), both, G)
    P, semidefinite = as_covariance(-root.X)
    ok = root.ok & semidefinite & _noise(_broadcast(A, C, G, both), P)[1]
    found = ok[0] | ok[1]
    return nan_unless(found, jnp.where(ok[0][..., None, None], P[0], P[1])), found


@jax.jit
def _dissipativity(terms: _Terms) -> Dissipativity:
    A, C, G, variance = terms = _broadcast(*terms)
    (least, dual), (ok, _) = _least(jax.tree.map(_pair, terms, (A.mT, G.mT, C.mT, variance)))
    greatest = solve_semidefinite(dual, identities(dual))
    # The generalized inverse has zeros where the dual storage is singular.
    bounded = jnp.all(variances(greatest) > 0, axis=-1)[..., None, None]
    greatest = jnp.where(bounded, (greatest + greatest.mT) / 2, jnp.inf)
    return Dissipativity(ok, least, nan_unless(ok, greatest))


def _pair(a: Array, b: Array) -> Array:
    return jnp.stack([a, b])


@jax.jit
def _stochastic_realization(terms: _Terms, P: Matrices) -> tuple[Any, Array]:
    A, C, G, variance, P = _broadcast(*terms, P)
    noise, ok = _noise((A, C, G, variance), P)
    Q, R, S = noise_parts(nan_unless(ok, noise), A.shape[-1])
    fields: dict[str, Any] = {"A": A, "C": C, "Q": Q, "R": R, "S": S, "P0": P}
    return LinearGaussian(**fields), ok
