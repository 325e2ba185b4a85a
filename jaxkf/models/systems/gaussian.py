"""What systems with Gaussian noise share, linear or not.

x[t+1] = f(x[t]) + w[t]        y[t] = h(x[t]) + v[t]        Cov(w, v) = [[Q, S], [S', R]]
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkf.linalg.ldl import is_semidefinite, ldl
from jaxkf.linalg.matrices import (
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    diagonal,
    epsilon,
    identity,
    symmetrize,
)
from jaxkf.linalg.sums import Sum
from jaxkf.manifolds import Manifold
from jaxkf.models.fields import AXES
from jaxkf.models.systems import timed
from jaxkf.models.systems.base import System
from jaxkf.models.systems.draws import Draws, loaded, noise_root
from jaxkf.models.systems.innovation import ChiSquare
from jaxkf.models.systems.maps import Affine, Direct, Linearization, Map, Perturbed, deviation
from jaxkf.models.systems.timed import static
from jaxkf.support.reporting import warn
from jaxkf.support.tracing import is_concrete


class GaussianSystem(System):
    """For samplers alone, `Q`, `R` and `P0` may be vectors, which are their diagonals."""

    Q: Matrix = None  # type: ignore[assignment]
    R: Matrix = None  # type: ignore[assignment]
    S: Matrix | None = None
    unknown_noise: Mask | None = None
    """Which readings are missing and had a variance of NaN, in whose place `R` has a one."""
    loadings: tuple[Matrix, Matrix] = None  # type: ignore[assignment]
    """Those of `w` on the first of a step's standard normals, and of `v` on the last."""
    sources: int = static(0)
    """How many of those normals are used."""

    def f(self, x: Vector) -> Vector:
        """The next state, without noise."""
        return self.linearize_f(x).value

    def h(self, x: Vector) -> Vector:
        """The reading, without noise."""
        sensor = self.sensor()
        return sensor(x, jnp.zeros_like(self.R[0])) if isinstance(sensor, Perturbed) else sensor(x)

    def linearize_f(self, x: Vector) -> Linearization:
        """`f(x)`, its Jacobian, and the covariance of the noise that the step adds."""
        line = self.motion(jnp.zeros_like(self.manifold._sizes(x))).tangent(x)
        return line._replace(value=self.manifold.project(line.value))

    def linearize_h(self, x: Vector) -> Linearization:
        """`h(x)`, its Jacobian, and the covariance of the reading's noise."""
        return self.sensor().tangent(x)

    def motion(self, variances: Vector) -> Map:
        """The `variances` of the states say how much error an integration may make."""
        raise NotImplementedError

    def sensor(self) -> Affine | Direct | Perturbed:
        raise NotImplementedError

    def prepared(self, steps: int | None, gaps: Matrix | None = None) -> Self:
        system = super().prepared(steps, gaps)
        if self.y is not None and (timed.is_timed(self.R) or (steps is None and self.R.ndim == 2)):
            R, S, unknown = _unknown_noise(system)
            system = system.replace(R=R, S=S, unknown_noise=unknown)
        P0 = jnp.zeros(self.m0.shape * 2, self.m0.dtype) if self.P0 is None else self.P0
        covs = {"P0": P0, "Q": system.Q, "R": system.R}
        return system.replace(**{k: timed.derived(_symmetric, cov) for k, cov in covs.items()})

    def is_valid(self) -> Flag:
        def holds(covs: tuple[Matrix, ...]) -> Flag:
            def check(_: None, own: tuple[Matrix, ...]) -> tuple[None, Flag]:
                return None, is_semidefinite(joint_noise(*own) if own[1:] else own[0])

            if not timed.rows_of(covs):
                return check(None, covs)[1]
            return jnp.all(timed.scan(check, None, covs)[1])

        if self.S is not None:
            return super().is_valid() & holds((self.Q, self.R, self.S))
        return super().is_valid() & holds((self.Q,)) & holds((self.R,))

    def widened(self, m0: Vector, P0: Matrix) -> Self:
        """With as many states as this prior has, from which the new ones are drawn at each step."""
        own = len(self.m0)
        mean = jnp.pad(m0[own:], (own, 0))
        cov = jnp.pad(P0[own:, own:], (own, 0))

        def wider(name: str) -> Matrix:
            widths = [(0, (len(m0) - own) * (axis == "n")) for axis in AXES[name]]
            added = {"m0": mean, "state_offset": mean, "P0": cov, "Q": cov}.get(name, 0)
            return timed.derived(lambda array: jnp.pad(array, widths) + added, getattr(self, name))

        return self.replace(**{k: wider(k) for k in AXES if getattr(self, k, None) is not None})

    def warn_if_rounded_away(self) -> None:
        """Only the exact filter compensates round-off. Any other moves whole states."""
        stacks = self.stacks
        if self.dtype != np.float32 or not is_concrete([self.m0, self.Q, self.P0]):
            return

        def largest(name: str) -> np.ndarray:
            rows = np.asarray(stacks[name].value)
            rows = np.diagonal(rows, 0, -2, -1) if stacks[name].core > 1 else rows
            return np.abs(rows).reshape(-1, rows.shape[-1]).max(axis=0, initial=0).astype(float)

        sizes, noise, prior = map(largest, ("m0", "Q", "P0"))
        sizes = self.manifold._observed(sizes)
        # A state without noise of its own is moved by others, and judged by its prior.
        spread = np.where(noise > 0, noise, 1e-4 * prior)
        lost = np.flatnonzero(((np.finfo(np.float32).eps * sizes) ** 2 > spread) & (spread > 0))
        if lost.size:
            warn(
                f"State {lost[0]} starts at {sizes[lost[0]]:.3g}, where float32 rounds away more "
                "than its noise adds in a step, so the results may be wrong. Measure the states "
                "from a nearby origin, or use float64."
            )

    # Draws and densities.

    def with_loadings(self, in_order: bool = False, rank: int | None = None) -> Self:
        """With a `rank`, `w` and `v` are both made from that many normals, even without `S`."""

        def roots(Q: Matrix, R: Matrix, S: Matrix | None) -> tuple[Matrix, ...]:
            if S is None and rank is None:
                return noise_root(Q, in_order), noise_root(R, in_order)
            return tuple(jnp.split(noise_root(joint_noise(Q, R, S), in_order)[:, :rank], [len(Q)]))

        loadings = timed.derived(roots, self.Q, self.R, self.S)
        return self.replace(loadings=loadings, sources=rank or self._noises)

    def with_sources(self, draws: Draws) -> Draws:
        return draws.replace(sources=draws.disturbances(self.sources, self._noises))

    def draw_first(self, draws: Draws) -> Sum:
        return Sum.of(self.m0).add(self._draw_error(draws))

    def reading_moments(self, x: Vector, draws: Draws) -> tuple[Vector, Matrix | None]:
        """A reading given `x`, and the covariance of any noise that comes on top of it."""
        return self.h(x), self.R

    def reading_chi_square(self, x: Vector) -> ChiSquare:
        return _chi_square(self.y, self.h(x), self.R, self.observed, self.obs_manifold)

    def log_density(self, x: Vector) -> Scalar:
        """Of the reading."""
        return self.reading_chi_square(x).log_likelihood

    def log_transition(self, following: Vector, x: Vector) -> Scalar | None:
        """The log-density of a move, if it has a closed form."""
        motion = self.motion(x)
        if not isinstance(motion, Affine | Direct):
            return None
        every = jnp.ones(len(self.Q), bool)
        return _chi_square(following, motion(x), self.Q, every, self.manifold).log_likelihood

    def has_smooth_density(self, points: Matrix) -> Flag | bool:
        """Whether a move has a density that reaches everywhere, and is not steep among `points`."""
        if not isinstance(self.motion(points[0]), Affine | Direct):
            return False
        is_regular = jnp.all(ldl(lax.stop_gradient(self.Q)).weights > 0)
        if not self.manifold._is_flat:
            points = jax.vmap(self.manifold.local, (None, 0))(points[0], points)
        return is_regular & jnp.all(jnp.diagonal(self.Q) > 1e-3 * jnp.var(points, axis=0))

    def _draw_error(self, draws: Draws) -> Vector:
        return loaded(noise_root(self.P0), draws.first_state(len(self.P0)))

    def _draw_w(self, draws: Draws) -> Vector:
        root = self.loadings[0]
        return loaded(root, draws.disturbances(root.shape[-1], self._noises))

    def _draw_v(self, draws: Draws) -> Vector:
        root = self.loadings[1]
        return loaded(root, draws.disturbances(self.sources, self._noises)[-root.shape[-1] :])

    @property
    def _noises(self) -> int:
        return sum(cov.shape[-1] for cov in jax.tree.leaves((self.Q, self.R)))


def joint_noise(Q: Matrix, R: Matrix, S: Matrix | None = None) -> Matrix:
    """The covariance of the state noise stacked on the reading noise."""
    S = jnp.zeros((len(Q), len(R)), Q.dtype) if S is None else S
    return lax.concatenate([lax.concatenate([Q, S], 1), lax.concatenate([S.T, R], 1)], 0)


def _unknown_noise(system: GaussianSystem) -> tuple[Matrix, Matrix | None, Mask | None]:
    """`R`, `S` and `unknown_noise`. A receiver that has no fix gives no accuracy either."""
    noises, entries = (timed.unmarked(a).shape[-1] for a in (system.R, system.observed))
    if noises != entries:  # the noise is not additive
        return system.R, system.S, None

    def filled(R: Matrix, unknown: Mask) -> Matrix:
        return jnp.where(unknown[:, None] | unknown[None], identity(len(R), R), R)

    unknown = timed.derived(
        lambda R, seen: jnp.isnan(diagonal(R)) & ~seen, system.R, system.observed
    )
    S = system.S
    if S is not None:
        S = timed.derived(lambda S, unknown: jnp.where(unknown[None], 0, S), S, unknown)
    return timed.derived(filled, system.R, unknown), S, unknown


def _symmetric(cov: Matrix) -> Matrix:
    return cov if cov.ndim == 1 else symmetrize(cov)


def _chi_square(
    value: Vector, mean: Vector, cov: Matrix, observed: Mask, manifold: Manifold
) -> ChiSquare:
    """Infinite if `value` departs from `mean` along a direction without variance."""
    v = deviation(manifold, mean, value, observed)
    return ChiSquare.of(v, cov, observed, 64 * epsilon(v) * manifold._sizes(mean))
