"""Seeded models of the kinds that spoil a filter's digits, each with data drawn from it."""

import numpy as np

from tests.dense import Case


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def covariance(rng, size, spread=1.0):
    """With eigenvalues from one down to `10^-spread`."""
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return axes @ np.diag(np.logspace(0, -spread, size)) @ axes.T


def ordinary(rng, n, m):
    """A dense stable system, motion along several axes, or trends with a cycle."""
    A, C, Q = rng.normal(size=(n, n)), rng.normal(size=(m, n)), covariance(rng, n)
    A *= rng.uniform(0.5, 1) / np.abs(np.linalg.eigvals(A)).max()
    kind = rng.integers(3)
    if kind == 1 and n == 2 * m:
        dt = 10 ** rng.uniform(-2, 0)
        A, C = np.kron([[1, dt], [0, 1]], np.eye(m)), np.eye(m, n)
        Q = np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(m))
    elif kind == 2 and n == 2 * m:
        A, C = np.kron(np.eye(m), [[1.0, 1], [0, 1]]), np.kron(np.tri(m), [[1.0, 0]])
        C[:, -2] = 0.5 ** np.arange(m)
        A[-2:, -2:] = rotation(10 ** rng.uniform(-1.7, 0))
        Q = np.diag([1, 1e-3] * (m - 1) + [0.1, 0.1])
    Q = Q * 10 ** rng.uniform(-4, 1)
    return dict(A=A, C=C, Q=Q, R=covariance(rng, m), m0=np.zeros(n), P0=covariance(rng, n))


def badly_scaled(rng, f, digits):
    x, y = (10 ** rng.uniform(-0.6 * digits, 0.6 * digits, size) for size in f["C"].T.shape)
    f |= dict(A=f["A"] * x[:, None] / x[None], C=f["C"] * y[:, None] / x[None], m0=f["m0"] * x)
    return f | dict(
        Q=f["Q"] * np.outer(x, x), R=f["R"] * np.outer(y, y), P0=f["P0"] * np.outer(x, x)
    )


def nearly_unobservable(rng, f, digits):
    """Two modes are nearly alike, and are read nearly alike."""
    gap, mode = 10 ** -rng.uniform(0, 0.5 * digits), rng.uniform(0.9, 1)
    A, C = f["A"], f["C"]
    A[-2:], A[:, -2:] = 0, 0
    A /= max(1, np.abs(np.linalg.eigvals(A)).max())
    A[-2:, -2:] = np.diag([mode, mode - gap])
    C[:, -2:] = rng.normal(size=(len(C), 1)) + gap * rng.normal(size=(len(C), 2))
    return f


def nearly_singular(rng, f, digits):
    """Each covariance is still positive definite after it has been rounded."""
    for name in "QR":
        size = np.abs(f[name]).max() * 10 ** -rng.uniform(0, 0.3 * digits)
        f[name] = size * covariance(rng, len(f[name]), rng.uniform(0, digits - 1.5))
    return f


def vague(rng, f, digits):
    return f | dict(P0=np.eye(len(f["A"])) * 10 ** rng.uniform(2, 1.2 * digits))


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


def varying(rng, f, steps):
    """Each matrix is scaled anew at each step: `A` by a little, and the noises up to tenfold."""
    logs = dict(A=(-0.02, 0), C=(-0.2, 0.2), Q=(-1, 1), R=(-1, 1))
    return f | {k: f[k] * 10 ** rng.uniform(*span, (steps, 1, 1)) for k, span in logs.items()}


def correlated(rng, f):
    """The largest correlation between the two noises is from 0.3 to 0.99."""
    mixing = rng.normal(size=f["C"].shape[-2:]).T
    mixing *= rng.uniform(0.3, 0.99) / np.linalg.norm(mixing, 2)
    Q, R = (np.linalg.cholesky(np.float64(f[name])) for name in "QR")
    return (Q @ mixing @ R.mT).astype(f["Q"].dtype)


def hard_case(seed, dtype, steps, diffuse, sizes=(4, 2), timed=False, S=False):
    """One kind of trouble or two, and gaps in half the cases. Every number fits `dtype` exactly."""
    rng, digits = np.random.default_rng(seed), -np.log10(np.finfo(dtype).eps)
    fields, chosen = ordinary(rng, *sizes), rng.integers(len(KINDS), size=2)
    for kind in [KINDS[k] for k in np.unique(chosen[: 1 + seed % 2])]:
        fields = kind(rng, fields, digits)
    fields = varying(rng, fields, steps) if timed else fields
    fields = {name: array.astype(dtype) for name, array in fields.items()}
    fields |= {name: (fields[name] + fields[name].mT) / 2 for name in ("Q", "R", "P0")}
    fields |= {"S": correlated(rng, fields)} if S else {}
    A, C, Q, R, S = matrices(fields, steps)
    normals = np.hstack([rng.normal(size=(steps, size)) for size in sizes])
    noise = np.linalg.cholesky(np.block([[Q, S], [S.mT, R]])) @ normals[..., None]
    w, v = np.split(noise[..., 0], sizes[:1], axis=1)
    x, y = np.float64(fields["m0"]), np.empty_like(v)
    for t in range(steps):
        y[t], x = C[t] @ x + v[t], A[t] @ x + w[t]
    if diffuse:
        fields = {k: a for k, a in fields.items() if k != "P0"} | {"m0": np.zeros(len(x), dtype)}
    return Case(fields, (full_of_gaps(rng, y, diffuse) if rng.random() < 0.5 else y).astype(dtype))


def matrices(fields, steps):
    """`A`, `C`, `Q`, `R` and `S` at each step."""
    fields = {"S": np.zeros(fields["C"].shape[-2:]).T} | fields
    return [np.broadcast_to(np.float64(fields[k]), (steps, *fields[k].shape[-2:])) for k in "ACQRS"]
