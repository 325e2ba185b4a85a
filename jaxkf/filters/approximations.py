"""The extended and the unscented filter, as two ways to linearize a noisy map."""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxkf.filters.linearized import Linearized, Normal, Reading, iterated
from jaxkf.linalg.ldl import Root, cholesky
from jaxkf.linalg.matrices import Vector, block_diagonal, epsilon, flush, mirror
from jaxkf.linalg.products import matmul
from jaxkf.models.systems.gaussian import GaussianSystem
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.maps import Direct, Linearization, Map, NoisyMap, Perturbed
from jaxkf.support.inputs import check_count, check_number


class Extended(Linearized):
    """The extended Kalman filter, which linearizes `f` and `h` by automatic differentiation.

    With `iterations` above one it is the iterated filter: `h` is linearized that many times, each
    time at the latest updated mean. These are Gauss-Newton steps toward the mode of the posterior.
    The innovations and the likelihood come from the last linearization.

    On a manifold, an update moves the covariance to the tangent space at the new mean.
    `reset=False` leaves that out, as many published filters do.
    """

    iterations: int = eqx.field(static=True)
    reset: bool = eqx.field(static=True, default=True)

    def __init__(self, iterations: int = 1, *, reset: bool = True) -> None:
        self.reset = bool(reset)
        self.iterations = check_count("iterations", iterations)

    def _line(self, function: Map, x: Vector, root: Callable[[], Root]) -> Linearization:
        return function.tangent(x)

    def _reading(
        self, belief: Normal, system: GaussianSystem, shift: Vector | None = None
    ) -> Reading:
        if self.iterations == 1 or isinstance(system, LinearSystem):
            return super()._reading(belief, system, shift)
        return iterated(self, belief, system, self.iterations)


class Unscented(Linearized):
    """The unscented Kalman filter, which passes `2 n + 1` sigma points through `f` and `h`.

        x,  x +- alpha sqrt(n + kappa) L[:, j]        L L' = P, lower triangular

    The weights are van der Merwe's: `beta` is added to the central point's weight in covariances.
    The points are recomputed before each update. `beta + alpha^2 kappa / n` must not be negative,
    which keeps every covariance positive semidefinite. `reset` is as in `Extended`.
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)
    reset: bool = eqx.field(static=True, default=True)

    def __init__(
        self, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0, *, reset: bool = True
    ) -> None:
        self.reset = bool(reset)
        for name, value in dict(alpha=alpha, beta=beta, kappa=kappa).items():
            setattr(self, name, check_number(name, value))
        if alpha <= 0:
            raise ValueError(f"alpha must be positive, but is {alpha}.")

    def _line(self, function: Map, x: Vector, root: Callable[[], Root]) -> Linearization:
        if isinstance(function, Perturbed):
            noise = function.noise

            def with_noise(joint: Direct, z: Vector) -> Linearization:
                return regress(
                    self, joint, z, jax.tree.map(block_diagonal, root(), cholesky(noise))
                )

            return function.linearized(x, with_noise)
        # Sigma points through an affine function find its tangent, at several times the cost.
        if getattr(function, "is_affine", False):
            return function.tangent(x)
        return regress(self, function, x, root())  # type: ignore[arg-type]

    def _posed(self, system: GaussianSystem) -> tuple[Self, GaussianSystem]:
        states = system.stacks["m0"].core_shape[0]
        states = states if system.manifold._is_flat else system.manifold.dim
        if states + self.kappa <= 0:
            raise ValueError(f"kappa must exceed -n, which is {-states}, but is {self.kappa}.")
        least = -(self.alpha**2) * self.kappa / states
        if self.beta < least:
            raise ValueError(
                f"beta must be at least -alpha^2 kappa / n = {least:g}, but is {self.beta}: "
                "covariances could come out indefinite. Raise beta or kappa."
            )
        return Linearized._posed(self, system)


EXTENDED = Extended()


def regress(rule: Unscented, function: NoisyMap, x: Vector, root: Root) -> Linearization:
    """The line that fits the sigma points best, with what it misses added to the noise.

    A linear filter on this line has exactly the moments of the unscented transform.
    """
    n = len(root.factor)
    radius = rule.alpha * math.sqrt(n + rule.kappa)
    centre, changes, noise = function.around(
        x, radius * jnp.vstack([root.factor.T, -root.factor.T])
    )
    ahead = changes[:n]
    behind = changes[n:]
    bend = (ahead + behind) / 2
    # Round-off must not pass for curvature, or an exact linear reading would gain noise.
    bend = flush(bend, 4 * epsilon(x) * (function.image._sizes(centre)[None] + jnp.abs(ahead)))
    shift = jnp.sum(bend, axis=0) * radius**-2
    # This completes the square in sum(bend bend') / radius^2 + (beta - alpha^2) shift shift'.
    share = 1 - math.sqrt(max(0, 1 + n * (rule.beta - rule.alpha**2) / radius**2))
    missed = bend * radius**-1 - (share * radius / n) * shift[None]
    slope = matmul((ahead - behind).T * (0.5 / radius), root.inverse)
    value = function.image._plus(centre, shift)
    return Linearization(value, slope, noise + mirror(matmul(missed.T, missed)))
