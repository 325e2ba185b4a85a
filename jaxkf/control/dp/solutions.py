"""What the solvers of finite problems return."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkf.support.reporting import Result


class TablePolicy(Result):
    """The action for each state, from the call `policy(state, t)` or the array `actions`.

    `actions` is `(..., S)`, or `(..., T, S)` over a finite horizon, where `per_step` is True.
    Indexing the policy or passing it to `np.asarray` uses that array. The action is -1 for a failed
    problem, a state of infinite value, or a state or time outside the table.
    """

    actions: Int[Array, "*batch S"]
    per_step: bool = eqx.field(static=True, default=False)

    def __call__(self, state: Any, t: Any = None) -> Int[Array, "..."]:
        if self.per_step and t is None:
            raise ValueError("This policy changes with time. Call it as policy(state, t).")
        given = (t, state) if self.per_step else (state,)
        index = jnp.broadcast_arrays(*(jnp.asarray(part).astype(int) for part in given))
        entries = self.actions.at[(..., *index)]
        return entries.get(mode="fill", fill_value=-1, wrap_negative_indices=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.actions.shape

    def __len__(self) -> int:
        return len(self.actions)

    def __iter__(self) -> Any:
        return iter(self.actions)

    def __getitem__(self, index: Any) -> Array:
        return self.actions[index]

    def __eq__(self, other: Any) -> Any:
        return self.actions == jnp.asarray(getattr(other, "actions", other))

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.actions, dtype, copy=copy)

    def __jax_array__(self) -> Array:
        return self.actions


class Solution(Result):
    """The solution of a Markov decision problem with finitely many states and actions.

    `value` is the expected cost from each state: `(..., S)`, or `(..., T + 1, S)` over a finite
    horizon. No entry is further than `error_bound` from the true one. Backward induction is exact,
    so its `error_bound` and `iterations` are None. `policy_evaluation` has no `iterations` either.
    """

    value: Float[Array, "*batch S"]
    policy: TablePolicy
    error_bound: Float[Array, "*batch"] | None
    iterations: Int[Array, "*batch"] | None
    ok: Bool[Array, "*batch"]


class AverageSolution(Result):
    """The least long-run average `cost` per step, known to within `error_bound`.

    `value` is the relative value (bias): the extra total cost of starting in each state rather than
    in state 0.
    """

    cost: Float[Array, "*batch"]
    value: Float[Array, "*batch S"]
    policy: TablePolicy
    error_bound: Float[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    ok: Bool[Array, "*batch"]
