"""Data and references that the tests of fitting share. Shared shapes compile once."""

from pathlib import Path

import numpy as np

import jaxkf as kf

DATA = Path(__file__).parents[2] / "examples" / "data"
NILE = np.loadtxt(DATA / "nile.csv", delimiter=",", skiprows=1)[:, 1]
# Confirmed by Newton steps in 40 digits.
NILE_Q, NILE_R, NILE_LOG_LIKELIHOOD = 1469.176, 15098.518, -633.4645636


def level(Q=1.0, R=1.0):
    return kf.LinearGaussian(A=1, C=1, Q=Q, R=R)


def padded(values):
    return np.concatenate([values, np.full(100 - len(values), np.nan)])


def walks(seed, count=6, steps=100):
    rng = np.random.default_rng(seed)
    return 0.5 * rng.normal(size=(count, steps, 1)).cumsum(1) + rng.normal(size=(count, steps, 1))


def level_log_likelihood(Q, R, y):
    """The local level's differences are jointly Gaussian, and free of the diffuse start."""
    d = np.diff(np.ravel(y))
    cov = (Q + 2 * R) * np.eye(len(d)) - R * (np.eye(len(d), k=1) + np.eye(len(d), k=-1))
    squares = d @ np.linalg.solve(cov, d)
    return -(np.linalg.slogdet(cov)[1] + squares + (len(d) + 1) * np.log(2 * np.pi)) / 2


def maximum(function, start):
    """The arguments and the value at the maximum over positive numbers, without gradients."""
    from scipy.optimize import minimize

    options = {"xatol": 1e-7, "fatol": 1e-11}
    found = minimize(
        lambda x: -function(*np.exp(x)), np.log(start), method="Nelder-Mead", options=options
    )
    return np.exp(found.x), -found.fun


def pair(tree):
    return np.stack([np.squeeze(tree["Q"]), np.squeeze(tree["R"])], axis=-1)


AIRLINE = np.loadtxt(DATA / "airline.csv", delimiter=",", skiprows=1, usecols=1)
