"""The Riccati recursion over a finite horizon."""

import operator
from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.equations.arguments import check_matrices
from jaxkf.equations.terms import Coefficients, riccati_step
from jaxkf.linalg.matrices import Matrix, symmetrize
from jaxkf.support.reporting import Result, warn_if_failed


class RiccatiHistory(Result):
    """The solution of a Riccati equation over a finite horizon, in forward time order."""

    X: Float[Array, "*batch times n n"]
    """The solution at each time. The last entry is the terminal value."""
    gain: Float[Array, "*batch steps m n"]
    """`K` of the feedback `u = -K x`: for each step of a recursion, or each time of an ODE."""
    ok: Bool[Array, "*batch"]
    """False if the solution failed at any time. All of `X` and `gain` is then NaN."""


def riccati_recursion(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    S: ArrayLike | None = None,
    *,
    steps: int | None = None,
    terminal: ArrayLike | None = None,
    per_step: Collection[str] = (),
) -> RiccatiHistory:
    """Solve the Riccati difference equation backward from `X[steps] = terminal`, by default zero.

        gain[t] = (R + B'X[t+1]B)^-1 (A'X[t+1]B + S)'
        X[t]    = Q + A'X[t+1]A - (A'X[t+1]B + S) gain[t]

    The matrices named in `per_step`, such as `("A", "Q")`, have shape
    `(..., steps, rows, columns)`, and then `steps` may be left out. All other leading axes are
    batch axes.
    """
    stacks = check_matrices(
        {"A": A, "B": B, "Q": Q, "R": R, "S": S, "terminal": terminal}, per_step
    )
    result = _solve(stacks, count_steps(stacks, steps, "steps"))
    cause = "R + B'XB became singular, or X overflowed. Give every input a positive weight in R."
    warn_if_failed(result.ok, "riccati_recursion", cause)
    return result


def count_steps(stacks: dict[str, Stack], steps: int | None, source: str) -> int:
    """The length of the horizon, on which `source` and all per-step matrices must agree."""
    lengths = {name: stack.core_shape[0] for name, stack in stacks.items() if stack.core == 3}
    if steps is not None:
        if not hasattr(steps, "__index__") or operator.index(steps) < 0:
            raise ValueError(f"steps must be a whole number, zero or more, but is {steps!r}.")
        lengths[source] = operator.index(steps)
    if not lengths:
        raise ValueError("The horizon is not given. Pass steps=, or name matrices in per_step=.")
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{length} from {name}" for name, length in lengths.items())
        raise ValueError(
            f"The numbers of steps differ: {found}. Give per-step matrices one entry a step."
        )
    return next(iter(lengths.values()))


def split_horizon(arrays: dict[str, Array]) -> tuple[dict[str, Matrix], dict[str, Array], Matrix]:
    """The constant matrices of one equation, its per-step ones, and its terminal value."""
    fixed = {name: array for name, array in arrays.items() if array.ndim == 2}
    timed = {name: array for name, array in arrays.items() if array.ndim == 3}
    zero = jnp.zeros(arrays["A"].shape[-2:], arrays["A"].dtype)
    return fixed, timed, symmetrize(fixed.pop("terminal", zero))


def as_history(X: Float[Array, "times n n"], gain: Float[Array, "steps m n"]) -> RiccatiHistory:
    """Judge a whole history, and blank it if it failed."""
    ok = jnp.all(jnp.isfinite(X)) & jnp.all(jnp.isfinite(gain))
    return RiccatiHistory(jnp.where(ok, X, jnp.nan), jnp.where(ok, gain, jnp.nan), ok)


@jax.jit(static_argnums=1)
def _solve(stacks: dict[str, Stack], steps: int) -> RiccatiHistory:
    def member(arrays: dict[str, Array]) -> RiccatiHistory:
        fixed, timed, terminal = split_horizon(arrays)

        def step(X: Matrix, now: dict[str, Matrix]) -> tuple[Matrix, tuple]:
            X, policy = riccati_step(Coefficients.of(fixed | now), X)
            return X, (X, policy.gain)

        _, (X, gain) = lax.scan(step, terminal, timed, length=steps, reverse=True)
        return as_history(jnp.concatenate([X, terminal[None]]), gain)

    return over_each(member, stacks)
