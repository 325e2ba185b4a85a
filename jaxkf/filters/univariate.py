"""Many readings with uncorrelated noise, taken one at a time (Durbin and Koopman, section 6.4).

Each reading becomes a step of its own, with one row of `C`. The state stands still between the
readings of one time, and moves by `A` and `Q` after the last. That is an ordinary problem of
`T m` steps, so the cost is linear in `m`, and no `m` by `m` matrix is inverted.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxkf.filters import passes, smoother
from jaxkf.filters.base import Pass, Smoothed
from jaxkf.filters.kalman import KALMAN
from jaxkf.filters.passes import Estimates
from jaxkf.filters.saved import Saved
from jaxkf.filters.score import score as score_by_steps
from jaxkf.linalg.matrices import Flag, Matrix, Vector, diagonal, epsilon, identity, sandwich
from jaxkf.linalg.products import matmul
from jaxkf.models.systems import timed
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.timed import Timed, unmarked

# The fields of the longer system that depend on more than the field of the same name.
_OFFSETS = {"obs_offset": ("obs_offset", "D", "u"), "state_offset": ("state_offset", "B", "u")}


def filter(system: LinearSystem, prior: Saved | None, first: int) -> Pass:
    """For a diagonal `R`, a proper prior, and matrices that do not change."""
    longer = one_at_a_time(system)
    if not system.plan.estimates:
        return passes.forward(KALMAN, longer, passes.nothing, prior)
    run = passes.forward(KALMAN, longer, passes.estimates, prior)
    before = _rows(run.kept, system, 0, first)
    after = _rows(run.kept, system, -1, first)

    def joined(now: LinearSystem, before: Estimates, after: Estimates) -> Estimates:
        expected = now.reading(before.predicted_means)
        return before._replace(
            obs_means=expected,
            innovation_covs=sandwich(now.C, before.predicted_covs) + now.R,
            means=after.means,
            covs=after.covs,
            innovations=jnp.where(now.observed, now.y - expected, jnp.nan),
        )

    return run._replace(
        kept=timed.at_once(joined, timed.between(system, first, None), before, after)
    )


def smooth(system: LinearSystem, lag: int | None) -> tuple[Pass, Smoothed]:
    run, smoothed = smoother.smooth(KALMAN, one_at_a_time(system), lag and lag * system.obs_size)
    return run, _rows(smoothed, system, -1, 0)


def score(
    system: LinearSystem, names: Sequence[str], stays_diagonal: bool
) -> tuple[Pass, dict[str, Array]]:
    """The derivatives of the longer system, carried back to the named fields."""
    longer = one_at_a_time(system)
    candidates = (k for k in (*"ACQRy", "m0", "P0", *_OFFSETS) if getattr(longer, k) is not None)
    is_dense = "R" in names and not stays_diagonal
    asked = {*names, *"y" * is_dense}
    wanted = [name for name in candidates if asked & set(_OFFSETS.get(name, [name]))]

    def lengthened(moving: dict[str, PyTree]) -> dict[str, Array]:
        found = one_at_a_time(system.replace(**moving))
        return {name: unmarked(getattr(found, name)) for name in wanted}

    pull = jax.vjp(lengthened, {name: getattr(system, name) for name in names})[1]
    run, found = score_by_steps(KALMAN, longer, wanted, set(wanted) - {"m0", "P0"})
    slopes = {name: unmarked(change) for name, change in pull(found)[0].items()}
    if not is_dense:
        return run, slopes
    slopes["R"], accurate = _with_correlations(
        system, -found["y"].reshape(-1, system.obs_size), slopes["R"]
    )
    return run._replace(accurate=run.accurate & accurate), slopes


def _with_correlations(system: LinearSystem, q: Matrix, known: Matrix) -> tuple[Matrix, Flag]:
    """The derivative in every entry of `R`, from that in its diagonal and the `q` of each step.

    With `G = R^-1 C` and the smoothed `P`, it is the sum of `(q q' + G P G' - R^-1) / 2`. That can
    cancel, which shows in how well it gives the `known` diagonal.
    """
    run, smoothed = smooth(system, None)
    precisions = jnp.where(unmarked(system.observed), 1 / diagonal(system.R)[None], 0)
    G = precisions[:, None] * system.C.T[None]
    left = jnp.concatenate([q[:, None], G], axis=1).reshape(-1, system.obs_size)
    right = jnp.concatenate([q[:, None], matmul(smoothed.covs, G)], axis=1).reshape(left.shape)
    found = matmul(left.T, right) / 2
    error = diagonal(found) - jnp.sum(precisions, axis=0) / 2 - diagonal(known)
    size = jnp.sum(q * q, axis=0) + lax.abs(diagonal(known))
    accurate = run.accurate & jnp.all(lax.abs(error) <= epsilon(q) ** 0.5 * size)
    return jnp.where(identity(len(found), found) > 0, known, found), accurate


def one_at_a_time(system: LinearSystem) -> LinearSystem:
    steps = timed.count_steps(system)
    m, n = system.C.shape
    is_last = lax.iota(jnp.int32, m) == m - 1

    def in_turn(rows: Array) -> Timed:
        """From a row for each reading, or for each time and reading, to one for each step."""
        return Timed(
            jnp.broadcast_to(rows, (steps, m, *rows.shape[2:])).reshape(-1, *rows.shape[2:])
        )

    def after_last(matrix: Matrix, otherwise: Matrix) -> Array:
        return jnp.where(is_last[:, None, None], matrix[None], otherwise[None])[None]

    rows = {
        "y": unmarked(system.y)[..., None],
        "observed": unmarked(system.observed)[..., None],
        "A": after_last(system.A, identity(n, system.A)),
        "Q": after_last(system.Q, jnp.zeros_like(system.Q)),
        "C": system.C[None, :, None],
        "R": diagonal(system.R)[None, :, None, None],
    }
    zero: Vector = jnp.zeros_like(system.m0)
    if system.obs_offset is not None or system.D is not None:
        rows["obs_offset"] = timed.at_once(lambda now: now.reading(zero), system)[..., None]
    if system.state_offset is not None or system.B is not None:
        pushes = timed.at_once(lambda now: now.next_state(zero), system)
        rows["state_offset"] = jnp.where(is_last[None, :, None], pushes[:, None], 0)
    fields: dict[str, PyTree] = {name: in_turn(each) for name, each in rows.items()}
    return LinearSystem(m0=system.m0, P0=system.P0, obs_size=1, plan=system.plan, **fields)


def is_diagonal(R: Float[Array, "*batch m m"]) -> Bool[Array, "*batch"]:
    return ~jnp.any(jnp.triu(R, 1) != 0, axis=(-2, -1))


def _rows(found: PyTree, system: LinearSystem, reading: int, start: int) -> PyTree:
    """Those of one of the readings, at each time from `start`."""
    steps = timed.count_steps(system)
    return jax.tree.map(lambda a: a.reshape(steps, -1, *a.shape[1:])[start:, reading], found)
