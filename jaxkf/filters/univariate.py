"""Many readings with uncorrelated noise, taken one at a time (Durbin and Koopman, section 6.4).

Each reading becomes a step of its own, with one row of `C`. The state stands still between the
readings of one time, and moves by `A` and `Q` after the last. That is an ordinary problem of
`T m` steps, so the cost is linear in `m`, and no `m` by `m` matrix is inverted.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxkf.filters import smoother
from jaxkf.filters.estimates import Estimates, estimates
from jaxkf.filters.forward import Pass, Plan, forward
from jaxkf.filters.problem import Given, Problem
from jaxkf.filters.score import score
from jaxkf.filters.smoother import Smoothed
from jaxkf.linalg.matrices import Matrix, Vector, diagonal, identity, sandwich

Arrays = dict[str, Array]
_OFFSETS = {"obs_offset": ("obs_offset", "D", "u"), "state_offset": ("state_offset", "B", "u")}


@dataclasses.dataclass(frozen=True)
class Univariate:
    """The `Method` for a diagonal `R`, a proper prior, and matrices that do not change."""

    def pose(self, arrays: Arrays) -> Problem:
        problem = Problem.of(one_at_a_time(arrays))
        return problem._replace(fixed=problem.fixed | {"parameters": Problem.of(arrays)})

    def filter(self, problem: Problem, plan: Plan) -> Pass:
        if not plan.updates:
            return forward(problem, plan, lambda *_: None)
        run, whole = forward(problem, plan, estimates), problem.fixed["parameters"]
        start = whole.steps - (plan.last or whole.steps)
        first, last = (_rows(run.kept, whole, k, start) for k in (0, -1))

        def joined(given: Given, x: Vector, P: Matrix, mean: Vector, cov: Matrix) -> Estimates:
            expected, F = given.reading(x), sandwich(given.C, P) + given.R
            innovation = jnp.where(given.observed, given.y - expected, jnp.nan)
            return Estimates(x, P, expected, F, mean, cov, innovation)

        found = whole.between(start, None).map(joined, *first[:2], last.means, last.covs)
        return run._replace(kept=found)

    def smooth(self, problem: Problem, plan: Plan, lag: int | None) -> tuple[Pass, Smoothed]:
        whole = problem.fixed["parameters"]
        run, smoothed = smoother.smooth(problem, plan, lag and lag * len(whole.first.y))
        return run, _rows(smoothed, whole, -1, 0)

    def score(self, arrays: Arrays, plan: Plan, names: Sequence[str]) -> tuple[Pass, Arrays]:
        """The derivatives of the longer problem, carried back to the named arrays."""
        moving = {name: arrays[name] for name in names}
        longer, pull = jax.vjp(lambda moving: one_at_a_time(arrays | moving), moving)
        wanted = [k for k in longer if not moving.keys().isdisjoint(_OFFSETS.get(k, [k]))]
        problem = Problem.of(longer)
        run, found = score(problem, plan, wanted, problem.timed)
        return run, pull({k: found.get(k, jnp.zeros_like(a)) for k, a in longer.items()})[0]


def one_at_a_time(arrays: Arrays) -> Arrays:
    whole = Problem.of(arrays)
    (A, C, Q, R), steps = whole.first[:4], whole.steps
    m, n = C.shape
    is_last = lax.iota(jnp.int32, m) == m - 1

    def in_turn(rows: Array) -> Array:
        """From a row for each reading, or for each time and reading, to one for each step."""
        return jnp.broadcast_to(rows, (steps, m, *rows.shape[2:])).reshape(-1, *rows.shape[2:])

    def after_last(matrix: Matrix, otherwise: Matrix) -> Array:
        return jnp.where(is_last[:, None, None], matrix[None], otherwise[None])[None]

    rows: Arrays = {name: arrays[name][..., None] for name in ("y", "gaps") if name in arrays}
    rows |= {"A": after_last(A, identity(n, A)), "Q": after_last(Q, jnp.zeros_like(Q))}
    rows |= {"C": C[None, :, None], "R": diagonal(R)[None, :, None, None]}
    zero = jnp.zeros_like(whole.m0)
    if arrays.keys() & {"obs_offset", "D"}:
        rows["obs_offset"] = whole.map(lambda given: given.reading(zero))[..., None]
    if arrays.keys() & {"state_offset", "B"}:
        pushes = whole.map(lambda given: given.next_state(zero))
        rows["state_offset"] = jnp.where(is_last[None, :, None], pushes[:, None], 0)
    return jax.tree.map(in_turn, rows) | {"m0": whole.m0, "P0": whole.P0}


def is_diagonal(R: Float[Array, "*batch m m"]) -> Bool[Array, "*batch"]:
    return ~jnp.any(jnp.triu(R, 1) != 0, axis=(-2, -1))


def _rows(found: PyTree, whole: Problem, reading: int, start: int) -> PyTree:
    """Those of one of the readings, at each time from `start`."""
    return jax.tree.map(lambda a: a.reshape(whole.steps, -1, *a.shape[1:])[start:, reading], found)
