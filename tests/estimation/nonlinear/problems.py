"""Models that several test files share, so that they share compiled code too."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf

STEPS = 12
RULES = [kf.Extended(), kf.Unscented(alpha=0.7, kappa=1)]


class Affine(eqx.Module):
    state: jax.Array
    input: jax.Array

    def __call__(self, x, u, t):
        # The maximum hides that this is affine, which would spare the UKF its sigma points.
        return jnp.maximum(self.state @ x + self.input @ u, -jnp.inf)


def twins(seed=0, **changes):
    """A linear model with inputs and changing noise, the same as a nonlinear one, and data."""
    rng = np.random.default_rng(seed)

    def covariance(size, *lead):
        root = rng.normal(size=(*lead, size, size))
        return root @ root.mT / size + 0.1 * np.eye(size)

    A, B, C, D = (0.5 * rng.normal(size=shape) for shape in [(3, 3), (3, 1), (2, 3), (2, 1)])
    Q, R = kf.PerStep(covariance(3, STEPS - 1)), kf.PerStep(covariance(2, STEPS))
    shared = dict(Q=Q, R=R, m0=rng.normal(size=3), P0=covariance(3)) | changes
    y, u = rng.normal(size=(2, STEPS, 2)), rng.normal(size=(STEPS, 1))
    y[0, 3], y[0, 5, 0], y[1, 0, 1] = np.nan, np.nan, np.nan
    linear = kf.LinearGaussian(A=A, B=B, C=C, D=D, **shared)
    return linear, kf.NonlinearGaussian(f=Affine(A, B), h=Affine(C, D), **shared), y, u


def swing(x, u, t):
    return jnp.array([x[0] + 0.2 * x[1], 0.95 * x[1] - 0.6 * jnp.sin(x[0]) + 0.1 * jnp.cos(t)])


def sense(x, u, t):
    return jnp.array([jnp.sin(x[0]), x[1] + 0.3 * x[0] ** 2])


def pendulum():
    Q, R, P0 = (
        [[0.01, 0.004], [0.004, 0.02]],
        [[0.05, 0.01], [0.01, 0.1]],
        [[0.1, 0.05], [0.05, 0.4]],
    )
    model = kf.NonlinearGaussian(f=swing, h=sense, Q=Q, R=R, m0=[0.8, -0.2], P0=P0)
    return model, np.random.default_rng(1).normal(scale=0.5, size=(STEPS, 2))


def assert_same(found, expected, tolerance=1e-9):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert a.shape == b.shape
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)
