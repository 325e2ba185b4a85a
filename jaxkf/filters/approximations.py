"""The extended and the unscented filter, as two ways to linearize a noisy map."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxkf.filters.maps import Linearization, Map, NoisyMap, Perturbed
from jaxkf.linalg.ldl import Root, cholesky
from jaxkf.linalg.matrices import Vector, block_diagonal, epsilon, flush, mirror, sandwich
from jaxkf.linalg.products import matmul
from jaxkf.support.inputs import check_count, check_number


class Extended(eqx.Module):
    """The extended Kalman filter, which linearizes `f` and `h` by automatic differentiation.

    With `iterations` above one it is the iterated filter: `h` is linearized that many times, each
    time at the latest updated mean. These are Gauss-Newton steps toward the mode of the posterior.
    The innovations and the likelihood come from the last linearization.
    """

    iterations: int = eqx.field(static=True)

    def __init__(self, iterations: int = 1) -> None:
        self.iterations = check_count("iterations", iterations)


class Unscented(eqx.Module):
    """The unscented Kalman filter, which passes `2 n + 1` sigma points through `f` and `h`.

        x,  x +- alpha sqrt(n + kappa) L[:, j]        L L' = P, lower triangular

    The weights are van der Merwe's: `beta` is added to the central point's weight in covariances.
    The points are recomputed before each update. `beta + alpha^2 kappa / n` must not be negative,
    which keeps every covariance positive semidefinite.
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)

    def __init__(self, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0) -> None:
        for name, value in dict(alpha=alpha, beta=beta, kappa=kappa).items():
            setattr(self, name, check_number(name, value))
        if alpha <= 0:
            raise ValueError(f"alpha must be positive, but is {alpha}.")


def check_approximation(approximation: Any, states: int) -> Extended | Unscented:
    """The approximation to use, which is `Extended()` by default."""
    if approximation is None:
        return Extended()
    if not isinstance(approximation, Extended | Unscented):
        raise TypeError(
            "approximation must be Extended() or Unscented(), with the parentheses, or else "
            f"Particles(key, count) or Ensemble(key, count), but is {approximation!r}."
        )
    if isinstance(approximation, Unscented):
        alpha, beta, kappa = approximation.alpha, approximation.beta, approximation.kappa
        if states + kappa <= 0:
            raise ValueError(f"kappa must exceed -n, which is {-states}, but is {kappa}.")
        if beta < (least := -(alpha**2) * kappa / states):
            raise ValueError(
                f"beta must be at least -alpha^2 kappa / n = {least:g}, but is {beta}: covariances "
                "could come out indefinite. Raise beta or kappa."
            )
    return approximation


def linearized(
    rule: Extended | Unscented, function: Map, x: Vector, root: Callable[[], Root]
) -> Linearization:
    """The line that stands in for a map, for a state with the mean `x` and this root."""
    if isinstance(function, Perturbed):
        # The noise joins the state. Its slope G then makes it additive, with the covariance G Q G'.
        n, cov = len(x), function.noise
        value, slope, noise = linearized(
            rule,
            function.of_state_and_noise(x),
            jnp.pad(x, (0, len(cov))),
            lambda: jax.tree.map(block_diagonal, root(), cholesky(cov)),
        )
        return Linearization(value, slope[:, :n], noise + sandwich(slope[:, n:], cov))
    # Sigma points through an affine function find its tangent, at several times the cost.
    if isinstance(rule, Extended) or getattr(function, "is_affine", False):
        return function.tangent(x)
    return regress(rule, function, x, root())  # type: ignore[arg-type]


def regress(rule: Unscented, function: NoisyMap, x: Vector, root: Root) -> Linearization:
    """The line that fits the sigma points best, with what it misses added to the noise.

    A linear filter on this line has exactly the moments of the unscented transform.
    """
    n = len(x)
    radius = rule.alpha * math.sqrt(n + rule.kappa)
    centre, changes, noise = function.around(
        x, radius * jnp.vstack([root.factor.T, -root.factor.T])
    )
    ahead, behind = changes[:n], changes[n:]
    bend = (ahead + behind) / 2
    # Round-off must not pass for curvature, or an exact linear reading would gain noise.
    bend = flush(bend, 4 * epsilon(x) * (jnp.abs(centre)[None] + jnp.abs(ahead)))
    shift = jnp.sum(bend, axis=0) * radius**-2
    # This completes the square in sum(bend bend') / radius^2 + (beta - alpha^2) shift shift'.
    share = 1 - math.sqrt(max(0, 1 + n * (rule.beta - rule.alpha**2) / radius**2))
    missed = bend * radius**-1 - (share * radius / n) * shift[None]
    slope = matmul((ahead - behind).T * (0.5 / radius), root.inverse)
    return Linearization(centre + shift, slope, noise + mirror(matmul(missed.T, missed)))
