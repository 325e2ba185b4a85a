"""The terms of the Riccati and Lyapunov equations."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxkf.linalg.compensated import Split, compensated_product, split
from jaxkf.linalg.matrices import (
    Matrix,
    Scalar,
    diagonal_matrix,
    divide,
    identity,
    mirror,
    sandwich,
    symmetrize,
)
from jaxkf.linalg.products import matmul
from jaxkf.linalg.solve import solve_symmetric


class Coefficients(NamedTuple):
    """The dynamics `A x + B u` and the cost `x'Q x + 2 x'S u + u'R u`."""

    A: Matrix
    B: Matrix
    Q: Matrix
    R: Matrix
    S: Matrix | None = None

    @classmethod
    def of(cls, matrices: Mapping[str, Matrix]) -> "Coefficients":
        A, B, Q, R = (matrices[name] for name in "ABQR")
        return cls(A, B, symmetrize(Q), symmetrize(R), matrices.get("S"))


class Policy(NamedTuple):
    """The feedback `u = -gain x`."""

    gain: Matrix
    feedback: Matrix
    """`B gain`, so that the closed loop is `A - feedback`."""
    cost: Matrix
    """The running cost under this feedback, as a quadratic form in `x`."""


def follow(problem: Coefficients, gain: Matrix) -> Policy:
    _, B, Q, R, S = problem
    priced = matmul(R, gain) if S is None else matmul(R, gain) - 2 * S.T
    return Policy(gain, matmul(B, gain), Q + symmetrize(matmul(gain.T, priced)))


def input_terms(problem: Coefficients, X: Matrix, *, continuous: bool) -> tuple[Matrix, Matrix]:
    """`R + B'XB` and `B'XA + S'`, or `R` and `B'X + S'`: the sides of the equation for the gain."""
    A, B, _, weight, S = problem
    coupling = matmul(B.T, X)
    if not continuous:
        weight, coupling = weight + mirror(matmul(coupling, B)), matmul(coupling, A)
    return weight, coupling if S is None else coupling + S.T


def best_policy(problem: Coefficients, X: Matrix, *, continuous: bool) -> Policy:
    """The feedback that is best against the cost-to-go `x'X x`."""
    weight, coupling = input_terms(problem, X, continuous=continuous)
    if not continuous:
        # An input that neither costs nor changes anything is left at zero.
        idle = jnp.all(weight == 0, axis=1) & jnp.all(coupling == 0, axis=1)
        weight = weight + diagonal_matrix(idle.astype(weight.dtype))
    return follow(problem, solve_symmetric(weight, coupling))


def riccati_step(problem: Coefficients, X: Matrix) -> tuple[Matrix, Policy]:
    """`Q + A'XA - (A'XB + S)(R + B'XB)^-1 (A'XB + S)'`, and the policy that attains it.

    It is computed as the cost of that policy, a sum of semidefinite terms, so that an error in the
    gain enters only to second order. With `A'` and `C'` for `A` and `B` it is a filter's step.
    """
    policy = best_policy(problem, X, continuous=False)
    return policy.cost + sandwich((problem.A - policy.feedback).T, X), policy


def drift(A: Matrix, *, continuous: bool) -> Matrix:
    """The change of the state in one step, or its rate of change."""
    return A if continuous else A - identity(len(A), A)


def growth(F: Matrix, X: Matrix, *, continuous: bool) -> Matrix:
    """`A'X + XA` or `A'XA - X`, from the `drift` F of A, which keeps slow modes accurate."""
    XF = matmul(X, F)
    return XF + XF.T if continuous else XF + XF.T + mirror(matmul(F.T, XF))


def riccati_residual(
    problem: Coefficients, X: Matrix, policy: Policy, *, continuous: bool
) -> Matrix:
    F = drift(problem.A, continuous=continuous) - policy.feedback
    return growth(F, X, continuous=continuous) + policy.cost


def precise_residual(problem: Coefficients, X: Matrix, gain: Matrix, *, continuous: bool) -> Matrix:
    """`riccati_residual` in compensated arithmetic, for equations that magnify its round-off."""
    A, B, Q, R, S = problem
    size, eye = len(A), identity(len(A), A)
    S = jnp.zeros_like(B) if S is None else S
    loop, value = split(jnp.concatenate([eye, -gain])), split(X)
    both = compensated_product(split(jnp.block([[A, B], [Q, S], [S.T, R]])), loop)
    closed, priced = Split(*(part[:size] for part in both)), Split(*(part[size:] for part in both))
    if continuous:
        pairs = [(loop, priced), (value, closed), (closed, value)]
    else:
        pairs = [(loop, priced), (closed, compensated_product(value, closed)), (split(-eye), value)]
    left, right = jax.tree.map(lambda *parts: jnp.concatenate(parts), *pairs)
    head, tail = compensated_product(left.T, right)
    return symmetrize(head + tail)


def relative_residual(
    residual: Matrix, A: Matrix, X: Matrix, Q: Matrix, continuous: bool
) -> Scalar:
    """The largest entry of a residual, over the sum of those of the equation's linear terms."""
    A, X = jnp.abs(A), jnp.abs(X)
    XA = matmul(X, A)
    terms = (XA, XA, Q) if continuous else (matmul(A.T, XA), X, Q)
    return divide(largest(residual), sum(map(largest, terms[1:]), largest(terms[0])))


def largest(a: jax.Array) -> Scalar:
    """The largest magnitude, or infinity if there is a NaN."""
    most = jnp.max(jnp.abs(a))
    return jnp.where(jnp.isnan(most), jnp.inf, most)


def row_norm(a: Matrix) -> Scalar:
    """The largest sum of the magnitudes in a row."""
    return largest(jnp.sum(jnp.abs(a), axis=1))
