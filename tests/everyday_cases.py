"""Seeded models of the kinds that people fit, each with data drawn from it."""

import numpy as np

from tests.dense import Case
from tests.hard_cases import matrices, rotation


def power(rng, low, high):
    return 10 ** rng.uniform(low, high)


def tracking(rng, steps):
    """Constant acceleration, read by a coarse or a precise sensor. Some have no process noise."""
    dt = power(rng, -2, 0)
    A = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]])
    jerk = np.array([dt**3 / 6, dt**2 / 2, dt])
    Q = power(rng, -6, 1) * (np.outer(jerk, jerk) + np.diag(power(rng, -6, 0) * jerk**2))
    Q *= rng.random() < 0.7
    return dict(A=A, C=np.eye(1, 3), Q=Q, R=np.eye(1) * power(rng, -7, 2)), [100, 10, 1]


def inertial(rng, steps):
    """One axis: errors of position, speed and tilt, and the biases of two sensors."""
    dt = power(rng, -2, 0)
    rates = np.zeros((5, 5))
    rates[[0, 1, 1, 2, 2], [1, 2, 3, 1, 4]] = 1, -9.81, 1, 1 / 6.37e6, 1
    A = np.eye(5) + rates * dt + rates @ rates * dt**2 / 2
    noise = power(rng, -2, 2) * dt * np.array([0, 1e-4, 1e-8, 1e-9, 1e-13])
    R = np.eye(1) * power(rng, -4, 1)
    return dict(A=A, C=np.eye(1, 5), Q=np.diag(noise), R=R), [10, 1, 1e-2, 1e-2, 1e-4]


def regression(rng, steps):
    """A constant, a trend in calendar years, day numbers or Unix seconds, and one more input."""
    clocks = [(2000, 1), (2000, 1 / 12), (2000, 1 / 365), (45000, 1), (1.7e9, 86400), (1.7e9, 600)]
    first, step = clocks[rng.integers(len(clocks))]
    t = first + step * np.arange(steps)
    C = np.stack([np.ones(steps), t, power(rng, 0, 3) + rng.normal(size=steps)], axis=1)
    Q = np.diag([power(rng, -4, 0) * rng.integers(2), 0, 0])
    fields = dict(A=np.eye(3), C=C[:, None], Q=Q, R=np.eye(1) * power(rng, -2, 1))
    return fields, [10, 10 / first, 0.1]


def arma(rng, steps):
    """An ARMA(3, 2) with one noise and a little more on each state, read precisely."""
    roots = rng.uniform(0.3, 0.99, 3) * rng.choice([-1, 1], 3)
    A = np.eye(3, k=1)
    A[:, 0] = -np.poly(roots)[1:]
    G = np.poly(rng.uniform(-1.2, 1.2, 2))
    Q = np.outer(G, G) + power(rng, -5.5, -2) * np.eye(3)
    return dict(A=A, C=np.eye(1, 3), Q=Q, R=np.eye(1) * power(rng, -8, -1)), [1, 1, 1]


def tide(rng, steps):
    """A level and two constituents of nearly the same period, in hours."""
    dt = rng.choice([0.1, 0.5, 1])
    A = np.eye(5)
    for k, period in ((1, 12.4206), (3, rng.choice([12.0, 12.6583]))):
        A[k : k + 2, k : k + 2] = rotation(2 * np.pi * dt / period)
    Q = np.diag([power(rng, -6, -2), *[power(rng, -10, -6) * rng.integers(2)] * 4])
    R = np.eye(1) * power(rng, -4, -2)
    return dict(A=A, C=np.array([[1.0, 1, 0, 1, 0]]), Q=Q, R=R), np.ones(5)


FAMILIES = {family.__name__: family for family in (tracking, inertial, regression, arma, tide)}


def everyday_case(family, seed, dtype, steps, priors):
    """`priors` bounds the exponent of the prior variance. None makes it diffuse."""
    rng = np.random.default_rng(seed)
    fields, sizes = FAMILIES[family](rng, steps)
    n = len(sizes)
    fields |= {"m0": np.zeros(n)} | ({"P0": power(rng, *priors) * np.eye(n)} if priors else {})
    fields = {name: array.astype(dtype) for name, array in fields.items()}
    A, C, Q, R, _ = matrices(fields, steps)
    variances, axes = np.linalg.eigh(Q[0])
    x = rng.normal(size=n) * sizes
    y = np.empty((steps, 1))
    for t in range(steps):
        y[t] = C[t] @ x + np.sqrt(R[t, 0]) * rng.normal()
        x = A[t] @ x + axes @ (np.sqrt(np.abs(variances)) * rng.normal(size=n))
    y[rng.random(steps) < rng.choice([0, 0.2])] = np.nan
    return Case(fields, y.astype(dtype))
