"""The terms of the Riccati and Lyapunov equations, for matrices with their lanes last."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxkf.kernels.algebra import (
    UNROLL_LIMIT,
    Lanes,
    Matrix,
    block,
    diagonal_matrix,
    divide,
    identity,
    matmul,
    symmetrize,
    total,
    transpose,
)
from jaxkf.kernels.solve import solve_symmetric
from jaxkf.kernels.wide import Wide, wide_matmul, widen


class Problem(NamedTuple):
    """The dynamics `A x + B u` and the cost `x'Q x + 2 x'S u + u'R u`."""

    A: Matrix
    B: Matrix
    Q: Matrix
    R: Matrix
    S: Matrix | None = None

    @classmethod
    def of(cls, matrices: Mapping[str, Matrix]) -> "Problem":
        A, B, Q, R = (matrices[name] for name in "ABQR")
        return cls(A, B, symmetrize(Q), symmetrize(R), matrices.get("S"))


class Policy(NamedTuple):
    """The feedback `u = -gain x`."""

    gain: Matrix
    feedback: Matrix
    """`B gain`, so that the closed loop is `A - feedback`."""
    cost: Matrix
    """The running cost under this feedback, as a quadratic form in `x`."""


def follow(problem: Problem, gain: Matrix) -> Policy:
    _, B, Q, R, S = problem
    priced = product(R, gain) if S is None else product(R, gain) - 2 * transpose(S)
    return Policy(gain, product(B, gain), Q + symmetrize(product(transpose(gain), priced)))


def input_terms(problem: Problem, X: Matrix, *, continuous: bool) -> tuple[Matrix, Matrix]:
    """`R + B'XB` and `B'XA + S'`, or `R` and `B'X + S'`: the sides of the equation for the gain."""
    A, B, _, weight, S = problem
    coupling = product(transpose(B), X)
    if not continuous:
        weight, coupling = weight + symmetrize(product(coupling, B)), product(coupling, A)
    return weight, coupling if S is None else coupling + transpose(S)


def best_policy(problem: Problem, X: Matrix, *, continuous: bool) -> Policy:
    """The feedback that is best against the cost-to-go `x'X x`."""
    weight, coupling = input_terms(problem, X, continuous=continuous)
    if len(weight) and not continuous:
        # An input that neither costs nor changes anything is left at zero.
        idle = row_sums(jnp.abs(weight)) + row_sums(jnp.abs(coupling)) == 0
        weight = weight + diagonal_matrix(idle.astype(weight.dtype))
    return follow(problem, solve_symmetric(weight, coupling))


def riccati_step(problem: Problem, X: Matrix) -> tuple[Matrix, Policy]:
    """`Q + A'XA - (A'XB + S)(R + B'XB)^-1 (A'XB + S)'`, and the policy that attains it.

    It is computed as the cost of that policy, a sum of semidefinite terms, so that an error in the
    gain enters only to second order. With `A'` and `C'` for `A` and `B` it is a filter's step.
    """
    policy = best_policy(problem, X, continuous=False)
    closed = problem.A - policy.feedback
    return policy.cost + symmetrize(matmul(transpose(closed), matmul(X, closed))), policy


def drift(A: Matrix, *, continuous: bool) -> Matrix:
    """The change of the state in one step, or its rate of change."""
    return A if continuous else A - identity(len(A), A)


def growth(F: Matrix, X: Matrix, *, continuous: bool) -> Matrix:
    """`A'X + XA` or `A'XA - X`, from the `drift` F of A, which keeps slow modes accurate."""
    XF = matmul(X, F)
    first_order = XF + transpose(XF)
    return first_order if continuous else first_order + symmetrize(matmul(transpose(F), XF))


def riccati_residual(problem: Problem, X: Matrix, policy: Policy, *, continuous: bool) -> Matrix:
    F = drift(problem.A, continuous=continuous) - policy.feedback
    return growth(F, X, continuous=continuous) + policy.cost


def precise_residual(problem: Problem, X: Matrix, gain: Matrix, *, continuous: bool) -> Matrix:
    """`riccati_residual` in wide arithmetic, for equations that magnify its round-off."""
    A, B, Q, R, S = problem
    size, eye = len(A), identity(len(A), A)
    S = jnp.zeros_like(B) if S is None else S
    loop, value = widen(jnp.concatenate([eye, -gain])), widen(X)
    both = wide_matmul(widen(block([[A, B], [Q, S], [transpose(S), R]])), loop)
    closed, priced = Wide(*(part[:size] for part in both)), Wide(*(part[size:] for part in both))
    if continuous:
        pairs = [(loop, priced), (value, closed), (closed, value)]
    else:
        pairs = [(loop, priced), (closed, wide_matmul(value, closed)), (widen(-eye), value)]
    left, right = jax.tree.map(lambda *parts: jnp.concatenate(parts), *pairs)
    head, tail = wide_matmul(Wide(*map(transpose, left)), right)
    return symmetrize(head + tail)


def relative_residual(residual: Matrix, A: Matrix, X: Matrix, Q: Matrix, continuous: bool) -> Lanes:
    """The largest entry of a residual, over the sum of those of the equation's linear terms."""
    A, X = jnp.abs(A), jnp.abs(X)
    XA = matmul(X, A)
    terms = (XA, XA, Q) if continuous else (matmul(transpose(A), XA), X, Q)
    return divide(largest(residual), sum(map(largest, terms[1:]), largest(terms[0])))


def product(a: Matrix, b: Matrix) -> Matrix:
    """`matmul`, also for a system without inputs."""
    if 0 in (len(a), *b.shape[:2]):
        return jnp.zeros((len(a), *b.shape[1:]), b.dtype)
    return matmul(a, b)


def largest(a: Matrix) -> Lanes:
    """The largest magnitude in each matrix, or infinity if it holds a NaN."""
    a = jnp.where(jnp.isnan(a), jnp.inf, jnp.abs(a))
    if max(a.shape[:2]) > UNROLL_LIMIT or a[0, 0].size == 1:
        return jnp.max(a, axis=(0, 1))
    return functools.reduce(jnp.maximum, functools.reduce(jnp.maximum, a))


def row_sums(a: Matrix) -> Matrix:
    return total(transpose(a))[:, None] if a.shape[1] else jnp.sum(a, axis=1, keepdims=True)
