"""Random systems, and what they imply by plain NumPy."""

import numpy as np
from scipy import linalg


def covariance(rng, size):
    root = rng.normal(size=(size, size + 1))
    return root @ root.T


def random_fields(seed, n=3, m=2, k=2, continuous=False):
    """Every field of a stable model."""
    rng = np.random.default_rng(seed)
    A, noise = rng.normal(size=(n, n)), covariance(rng, n + m)
    A = 0.8 * A / np.abs(np.linalg.eigvals(A)).max() - continuous * np.eye(n)
    shapes = {"C": (m, n), "B": (n, k), "D": (m, k), "m0": n, "state_offset": n, "obs_offset": m}
    fields = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    fields |= {"Q": noise[:n, :n], "S": noise[:n, n:], "R": noise[n:, n:]}
    return fields | {"A": A, "P0": covariance(rng, n)}


def stacked(*members):
    return {name: np.stack([member[name] for member in members]) for name in members[0]}


def fields_of(model):
    n, m, k = model.state_size, model.obs_size, model.input_size
    zeros = {"B": (n, k), "D": (m, k), "S": (n, m), "state_offset": n, "obs_offset": m}
    present = {name: np.asarray(stack.value) for name, stack in model._stacks().items()}
    return {name: np.zeros(shape) for name, shape in zeros.items()} | present


def joint_readings(f, u):
    """The mean and covariance of all readings, as a linear map of the prior and every noise."""
    (m, n), steps = f["C"].shape, len(u)
    noise = np.block([[f["Q"], f["S"]], [f["S"].T, f["R"]]])
    sources = linalg.block_diag(f["P0"], *[noise] * steps)
    eye = np.eye(len(sources))
    mean, state, means, rows = f["m0"], eye[:n], [], []
    for t in range(steps):
        w, v = np.split(eye[n + t * (n + m) :][: n + m], [n])
        means.append(f["C"] @ mean + f["D"] @ u[t] + f["obs_offset"])
        rows.append(f["C"] @ state + v)
        mean, state = f["A"] @ mean + f["B"] @ u[t] + f["state_offset"], f["A"] @ state + w
    return np.concatenate(means), np.vstack(rows) @ sources @ np.vstack(rows).T


def stationary(f):
    P = linalg.solve_discrete_lyapunov(f["A"], f["Q"])
    return f | {"P0": P, "m0": np.linalg.solve(np.eye(len(P)) - f["A"], f["state_offset"])}


def transfer(A, B, C, D, z):
    return np.array([C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D for point in z])


def spectrum(f, z):
    m, n = f["C"].shape
    H = transfer(f["A"], np.eye(n, n + m), f["C"], np.eye(m, n + m, n), z)
    return H @ np.block([[f["Q"], f["S"]], [f["S"].T, f["R"]]]) @ H.conj().mT


def assert_same_readings(first, second, steps=5):
    u = np.random.default_rng(0).normal(size=(steps, first["B"].shape[1]))
    for a, b in zip(joint_readings(first, u), joint_readings(second, u), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-9)
