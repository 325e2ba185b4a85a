"""Seeded models of the kinds that spoil a filter's digits, each with data drawn from it."""

import numpy as np

from tests.dense import Case

N, M = 4, 2


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def covariance(rng, size, spread=1.0):
    """With eigenvalues from one down to `10^-spread`."""
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return axes @ np.diag(np.logspace(0, -spread, size)) @ axes.T


def ordinary(rng):
    """A dense stable system, motion in a plane, or a trend with a cycle."""
    A, C, Q = rng.normal(size=(N, N)), rng.normal(size=(M, N)), covariance(rng, N)
    A *= rng.uniform(0.5, 1) / np.abs(np.linalg.eigvals(A)).max()
    if (kind := rng.integers(3)) == 1:
        dt = 10 ** rng.uniform(-2, 0)
        A, C = np.kron([[1, dt], [0, 1]], np.eye(2)), np.eye(M, N)
        Q = np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(2))
    elif kind == 2:
        A, C = np.kron(np.eye(2), [[1.0, 1], [0, 1]]), np.array([[1.0, 0, 1, 0], [1, 0, 0.5, 0]])
        A[2:, 2:], Q = rotation(10 ** rng.uniform(-1.7, 0)), np.diag([1, 1e-3, 0.1, 0.1])
    Q = Q * 10 ** rng.uniform(-4, 1)
    return dict(A=A, C=C, Q=Q, R=covariance(rng, M), m0=np.zeros(N), P0=covariance(rng, N))


def badly_scaled(rng, f, digits):
    x, y = (10 ** rng.uniform(-0.6 * digits, 0.6 * digits, size) for size in (N, M))
    f |= dict(A=f["A"] * x[:, None] / x[None], C=f["C"] * y[:, None] / x[None], m0=f["m0"] * x)
    return f | dict(
        Q=f["Q"] * np.outer(x, x), R=f["R"] * np.outer(y, y), P0=f["P0"] * np.outer(x, x)
    )


def nearly_unobservable(rng, f, digits):
    """Two modes are nearly alike, and are read nearly alike."""
    gap, mode = 10 ** -rng.uniform(0, 0.5 * digits), rng.uniform(0.9, 1)
    f["A"][2:], f["A"][:2, 2:] = np.diag([0, 0, mode, mode - gap])[2:], 0
    f["A"][:2, :2] /= max(1, np.abs(np.linalg.eigvals(f["A"][:2, :2])).max())
    f["C"][:, 2:] = rng.normal(size=(M, 1)) + gap * rng.normal(size=(M, 2))
    return f


def nearly_singular(rng, f, digits):
    """Each covariance is still positive definite after it has been rounded."""
    for name in "QR":
        size = np.abs(f[name]).max() * 10 ** -rng.uniform(0, 0.3 * digits)
        f[name] = size * covariance(rng, len(f[name]), rng.uniform(0, digits - 1.5))
    return f


def vague(rng, f, digits):
    return f | dict(P0=np.eye(N) * 10 ** rng.uniform(2, 1.2 * digits))


def far_from_the_origin(rng, f, digits):
    f["m0"][:2] = rng.normal(size=2) * 10 ** rng.uniform(2, digits - 1)
    return f


def full_of_gaps(rng, y, diffuse):
    """Over a longer gap, a state could decay by more than `precise.VAGUE` makes up for."""
    y[rng.random(y.shape) < rng.uniform(0.3, 0.9)] = np.nan
    start = rng.choice([0, rng.integers(len(y) // 2)])
    y[start : start + rng.integers(20 if diffuse else len(y) // 4)] = np.nan
    return y


KINDS = [nearly_unobservable, nearly_singular, vague, far_from_the_origin, badly_scaled]


def hard_case(seed, dtype, steps, diffuse):
    """One kind of trouble or two, and gaps in half the cases. Every number fits `dtype` exactly."""
    rng, digits = np.random.default_rng(seed), -np.log10(np.finfo(dtype).eps)
    fields, chosen = ordinary(rng), rng.integers(len(KINDS), size=2)
    for kind in [KINDS[k] for k in np.unique(chosen[: 1 + seed % 2])]:
        fields = kind(rng, fields, digits)
    fields = {name: array.astype(dtype) for name, array in fields.items()}
    fields |= {name: (fields[name] + fields[name].T) / 2 for name in ("Q", "R", "P0")}
    A, C, Q, R, x = (np.float64(fields[name]) for name in ("A", "C", "Q", "R", "m0"))
    w, v = (rng.normal(size=(steps, len(cov))) @ np.linalg.cholesky(cov).T for cov in (Q, R))
    y = np.empty((steps, M))
    for t in range(steps):
        y[t], x = C @ x + v[t], A @ x + w[t]
    if diffuse:
        fields = {k: a for k, a in fields.items() if k != "P0"} | {"m0": np.zeros(N, dtype)}
    case = Case(fields, (full_of_gaps(rng, y, diffuse) if rng.random() < 0.5 else y).astype(dtype))
    return case
