"""The reachable subspace of one pair (A, B), and the modes outside it. NumPy, on the host.

The states are first put in units in which every one is reached equally strongly, so that no rank
decision depends on the caller's units. Orthogonal steps then split off what is unreachable: the
staircase algorithm, which copes with repeated modes, and the Hautus test, which finds the modes
that the staircase loses to round-off. Each splits only where a relative change of `rtol` to the
rescaled pair would make the split exact.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxkf.support.inputs import stated_precision

_NEWTON_STEPS = 4


class Subspace(NamedTuple):
    """A subspace on which the states `kept` are coordinates: `basis[kept]` is the identity."""

    basis: np.ndarray
    kept: np.ndarray

    @property
    def dropped(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.basis)), self.kept)

    @property
    def annihilator(self) -> np.ndarray:
        """Rows that vanish on the subspace. Their columns `dropped` are the identity."""
        rows = np.eye(len(self.basis))[self.dropped]
        rows[:, self.kept] = -self.basis[self.dropped]
        return rows

    def modes_outside(self, A: np.ndarray) -> np.ndarray:
        """The eigenvalues of `A` that do not belong to this invariant subspace, largest first."""
        modes = np.linalg.eigvals(self.annihilator @ A[:, self.dropped]).astype(complex)
        return modes[np.lexsort((-modes.imag, -np.abs(modes)))]


def unreachable_modes(A: Any, B: Any, rtol: float | None = None) -> np.ndarray:
    """The eigenvalues `z` at which `[A - z I, B]` loses rank, with multiplicity, largest first.

    Pass `(A', C')` for the unobservable modes. A noise covariance may stand for `B`.
    """
    return reachable_subspace(A, B, rtol).modes_outside(np.asarray(A, float))


def describe_modes(modes: np.ndarray, most: int = 6) -> str:
    """Eigenvalues as words for a message: `1.2, 0.6 +/- 0.8i`."""
    words = [
        f"{z.real:.6g}" + (f" +/- {z.imag:.6g}i" if z.imag else "") for z in modes if z.imag >= 0
    ]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if words[most:] else "")


def default_rtol(*matrices: Any) -> float:
    """Room for the round-off that building a system of this size and precision leaves in it."""
    eps = max(np.finfo(stated_precision(matrix) or np.dtype(float)).eps for matrix in matrices)
    return len(matrices[0]) * float(eps) ** 0.8


def reachable_subspace(A: Any, B: Any, rtol: float | None = None) -> Subspace:
    """The span of `B, A B, A^2 B, ...`."""
    rtol = default_rtol(A, B) if rtol is None else rtol
    A, B = np.asarray(A, float), np.asarray(B, float)
    B = B[:, B.any(axis=0)]
    if B.size == 0:
        return Subspace(np.zeros((len(A), 0)), np.zeros(0, int))
    linked, units, input_units = _natural_units(A, B)
    A = np.ldexp(A[np.ix_(linked, linked)], units[None, :] - units[:, None])
    B = np.ldexp(B[linked], input_units[None, :] - units[:, None])
    A, B = A / (np.linalg.norm(A, 2) or 1), B / np.linalg.norm(B, axis=0)

    span = _staircase(A, B, rtol)
    while (smaller := _without_hidden_mode(span.T @ A @ span, span.T @ B, rtol)) is not None:
        span = span @ smaller
    scaled = echelon(span, rtol)
    basis = np.zeros((len(linked), len(scaled.kept)))
    basis[linked] = np.ldexp(scaled.basis, units[:, None] - units[None, scaled.kept])
    return Subspace(basis, np.flatnonzero(linked)[scaled.kept])


def rank_doubt(A: np.ndarray, B: np.ndarray, what: str) -> str | None:
    """Words for how the rank changes with the tolerance near its default, if it does."""
    rtol = default_rtol(A, B)
    tolerances = max(rtol / 100, len(A) * float(np.finfo(A.dtype).eps)), rtol, 10 * rtol
    ranks = [len(reachable_subspace(A, B, each).kept) for each in tolerances]
    if len(set(ranks)) == 1:
        return None
    return (
        f"between {min(ranks)} and {max(ranks)} states are {what} as rtol goes from "
        f"{tolerances[0]:.0e} to {tolerances[-1]:.0e}"
    )


def echelon(span: np.ndarray, rtol: float) -> Subspace:
    """The span of independent columns, with the best-conditioned choice of states to keep."""
    from scipy.linalg import qr

    if span.size == 0:
        return Subspace(span, np.zeros(0, int))
    kept = np.sort(qr(span.T, mode="r", pivoting=True)[1][: span.shape[1]])
    basis = np.linalg.solve(span[kept].T, span.T).T
    basis[np.abs(basis) < rtol] = 0
    basis[kept] = np.eye(len(kept))
    return Subspace(basis, kept)


def _natural_units(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which states some path links to an input, and binary exponents for them and the inputs.

    A state's unit is the strength of the strongest path to it. Unlike balancing of norms, this is
    defined for triangular systems too, and stray round-off in an entry does not move it.
    """
    rate = np.abs(np.linalg.eigvals(np.abs(A))).max() or 1
    with np.errstate(divide="ignore"):
        links, strength = np.log2(np.abs(A)) - np.log2(rate), np.log2(np.abs(B))
    for _ in range(len(A) - 1):
        stronger = np.maximum(strength, (links[:, :, None] + strength[None]).max(axis=1))
        if np.array_equal(stronger, strength):
            break
        strength = stronger
    linked = np.isfinite(strength).any(axis=1)
    strength = strength[linked]

    # The inputs' units make their strengths agree, state by state, in the least-squares sense.
    reaches = np.isfinite(strength)
    share = reaches / reaches.sum(axis=1, keepdims=True)
    logs = np.where(reaches, strength, 0)
    excess = logs - reaches * (share * logs).sum(axis=1, keepdims=True)
    laplacian = np.diag(reaches.sum(axis=0)) - share.T @ reaches
    inputs = -np.linalg.pinv(laplacian, rtol=np.finfo(float).eps ** 0.5) @ excess.sum(axis=0)
    units = (strength + inputs[None, :]).max(axis=1)
    return linked, np.rint(units).astype(int), np.rint(inputs).astype(int)


def _staircase(A: np.ndarray, B: np.ndarray, rtol: float) -> np.ndarray:
    """An orthonormal basis of what is reached in one step, in two, and so on."""
    basis, found, newest = np.eye(len(A)), 0, B
    while found < len(A):
        rotation, values, _ = np.linalg.svd(basis[:, found:].T @ newest)
        rank = int(np.sum(values > rtol))
        if rank == 0:
            break
        basis[:, found:] = basis[:, found:] @ rotation
        newest = A @ basis[:, found : found + rank]
        found += rank
    return basis[:, :found]


def _without_hidden_mode(A: np.ndarray, B: np.ndarray, rtol: float) -> np.ndarray | None:
    """An orthonormal basis that leaves out one mode or pair failing the Hautus test, if any."""
    modes, left = np.linalg.eig(A.T)
    gaps = np.abs(modes[:, None] - modes[None, :]) + np.eye(len(A))
    # A well separated mode whose eigenvector is clearly driven needs no decomposition.
    doubt = np.minimum(np.linalg.norm(left.T @ B, axis=1), gaps.min(axis=1, initial=1))
    for mode in modes[(doubt < rtol**0.25) & (modes.imag >= 0)]:
        for start in (mode.real, mode) if mode.imag else (mode.real,):
            row = _hautus_row(A, B, start, rtol)
            if row is None:
                continue
            parts = np.stack([row.real, row.imag], axis=1)[:, : 1 + np.iscomplexobj(row)]
            out, rest = np.split(np.linalg.svd(parts)[0], [parts.shape[1]], axis=1)
            if np.linalg.norm(out.T @ np.hstack([A @ rest, B]), 2) <= rtol:
                return rest
    return None


def _hautus_row(A: np.ndarray, B: np.ndarray, mode: complex, rtol: float) -> np.ndarray | None:
    """A left null vector of `[A - z I, B]` for some `z` near `mode`, by Newton's method on `z`."""
    best, row = np.inf, None
    for _ in range(_NEWTON_STEPS):
        pencil = np.hstack([A - mode * np.eye(len(A)), B])
        left, values, right = np.linalg.svd(pencil, full_matrices=False)
        if values[-1] > best / 2:
            break
        best, row = values[-1], left[:, -1]
        slope = np.conj(row @ right[-1, : len(A)])
        if abs(slope) <= best:
            break
        mode = mode + best / slope
    return row if best <= rtol else None
