"""The Riccati recursion over a finite horizon."""

import functools
import operator
from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxkf.engine.stacks import Stack
from jaxkf.equations.arguments import check_matrices
from jaxkf.equations.batching import in_tiles
from jaxkf.equations.terms import Problem, riccati_step
from jaxkf.kernels import platform as platforms
from jaxkf.kernels.algebra import Matrix, symmetrize
from jaxkf.kernels.platform import Platform
from jaxkf.support.reporting import Result, warn_if_failed


class RiccatiHistory(Result):
    """A Riccati equation followed back from its terminal value, in the order of time."""

    X: Float[Array, "*batch times n n"]
    """The last entry is the terminal value."""
    gain: Float[Array, "*batch steps m n"]
    """`K` of the feedback `u = -K x`: for each step of a recursion, or each time of an ODE."""
    ok: Bool[Array, "*batch"]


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
    """Run `X[t] = Q + A'X[t+1]A - (A'X[t+1]B + S) gain[t]` back from `X[steps] = terminal`.

    Here `gain[t] = (R + B'X[t+1]B)^-1 (A'X[t+1]B + S)'`, and `terminal` defaults to zero. The
    matrices named in `per_step`, such as `("A", "Q")`, have shape `(..., steps, rows, columns)`,
    and then `steps` may be left out. All other leading axes are batch axes.
    """
    stacks = check_matrices(
        {"A": A, "B": B, "Q": Q, "R": R, "S": S, "terminal": terminal}, per_step
    )
    result = _solve(stacks, count_steps(stacks, steps, "steps"), platforms.current())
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


def split_horizon(lanes: dict[str, Array]) -> tuple[dict[str, Matrix], dict[str, Array], Matrix]:
    """The constant matrices of a tile, its per-step ones, and its terminal value."""
    fixed = {name: array for name, array in lanes.items() if array.ndim == 4}
    timed = {name: array for name, array in lanes.items() if array.ndim == 5}
    zero = jnp.zeros(lanes["A"].shape[-4:], lanes["A"].dtype)
    return fixed, timed, symmetrize(fixed.pop("terminal", zero))


def as_history(X: Array, gain: Array) -> RiccatiHistory:
    """Judge whole histories, `(*batch, time, rows, columns)`, and blank those that failed."""
    ok = jnp.all(jnp.isfinite(X), axis=(-3, -2, -1)) & jnp.all(
        jnp.isfinite(gain), axis=(-3, -2, -1)
    )
    keep = ok[..., None, None, None]
    return RiccatiHistory(jnp.where(keep, X, jnp.nan), jnp.where(keep, gain, jnp.nan), ok)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _solve(stacks: dict[str, Stack], steps: int, platform: Platform) -> RiccatiHistory:
    def solve_tile(lanes: dict[str, Array]) -> tuple[Array, Array]:
        fixed, timed, terminal = split_horizon(lanes)

        def step(X: Matrix, now: dict[str, Matrix]) -> tuple[Matrix, tuple]:
            X, policy = riccati_step(Problem.of(fixed | now), X)
            return X, (X, policy.gain)

        _, (X, gain) = lax.scan(step, terminal, timed, length=steps, reverse=True)
        return jnp.concatenate([X, terminal[None]]), gain

    return as_history(*in_tiles(solve_tile, stacks, platform))
