"""Equations for the tests. Most have one shape, so that one compilation serves them all."""

import warnings

import numpy as np
import scipy.linalg

import jaxkf as kf

BATCH, STATES, INPUTS = 72, 4, 2
SCIPY = {kf.dare: scipy.linalg.solve_discrete_are, kf.care: scipy.linalg.solve_continuous_are}


def random_problems(seed, batch=BATCH, n=STATES, m=INPUTS):
    """A, B, Q, R and S, mostly unstable, with a positive definite cost."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(batch, n + m, 2 * (n + m)))
    cost = root @ root.mT / (n + m)
    A, B = 1.2 * rng.normal(size=(batch, n, n)) / n**0.5, rng.normal(size=(batch, n, m))
    return A, B, cost[:, :n, :n], cost[:, n:, n:], cost[:, :n, n:]


def rotations(seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(BATCH, STATES, STATES)))[0]


def by_scipy(solver, *problems):
    return np.stack([SCIPY[solver](*p[:4], s=p[4]) for p in zip(*problems, strict=True)])


def errors(actual, expected):
    """The relative error of each matrix."""
    size = np.linalg.norm(expected, axis=(-2, -1))
    return np.linalg.norm(np.asarray(actual) - expected, axis=(-2, -1)) / size


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kf.JaxkfWarning)
        return function(*args, **options)
