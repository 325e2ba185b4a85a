"""Many small discrete algebraic Riccati equations."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from benchmarks.harness import Entry, Workload

EQUATIONS, STATES, INPUTS = 4096, 4, 2


@functools.cache
def problems():
    """Dense, stable dynamics with positive definite weights."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(EQUATIONS, STATES, STATES))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max(axis=-1)[:, None, None]
    B = rng.normal(size=(EQUATIONS, STATES, INPUTS))
    roots = (rng.normal(size=(EQUATIONS, size, size)) for size in (STATES, INPUTS))
    Q, R = (root @ root.mT / root.shape[-1] + 0.1 * np.eye(root.shape[-1]) for root in roots)
    return A, B, Q, R


def ours():
    matrices = [jnp.asarray(matrix) for matrix in problems()]
    return Entry(lambda: kf.dare(*matrices).X, EQUATIONS)


def one_by_one(solve, count):
    cases = list(zip(*(matrix[:count] for matrix in problems()), strict=True))
    return Entry(lambda: np.stack([solve(*case) for case in cases]), count)


def slicot():
    """SB02MT and SB02MD, the quickest route through SLICOT when R is invertible."""
    from slycot import sb02md, sb02mt

    def solve(A, B, Q, R):
        return sb02md(STATES, A, sb02mt(STATES, INPUTS, B, R)[-1], Q, "D", sort="U")[0]

    return one_by_one(solve, EQUATIONS)


def scipy():
    from scipy.linalg import solve_discrete_are

    return one_by_one(solve_discrete_are, 256)


WORKLOADS = [
    Workload(
        name="dare",
        summary="4,096 discrete Riccati equations with 4 states and 2 inputs",
        unit="equation",
        ours=ours,
        peers={"slycot": slicot, "scipy": scipy},
        must=25,
        aim=80,
    )
]
