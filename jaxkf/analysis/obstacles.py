"""Why an optimal filter or regulator does not exist, in words. NumPy, on the host."""

from typing import Any, NamedTuple

import numpy as np

from jaxkf.analysis.modes import describe_modes, unreachable_modes


class Wording(NamedTuple):
    """The same obstacles, told for a filter or for a regulator."""

    unreachable: str
    unweighted: str
    singular: str


FILTER = Wording(
    "the model is not detectable: C does not see the modes {}, which are not stable. Add a sensor "
    "for them, or remove those states.",
    "no noise drives the modes {}, which are on the edge of stability, so the gain falls to zero "
    "and never settles. Give them some Q, or use filter.",
    "R is singular, and continuous readings need noise. Make R positive definite.",
)
REGULATOR = Wording(
    "the model is not stabilizable: B does not reach the modes {}, which are not stable. Add an "
    "input that does, or use a finite horizon.",
    "the cost does not see the modes {}, which are on the edge of stability, so no stabilizing "
    "gain is the best. Give them some weight in state.",
    "the cost's input weight is singular, which in continuous time asks for an infinite gain. "
    "Make it positive definite.",
)


def first_failure(ok: Any, *matrices: Any) -> list[np.ndarray]:
    """The matrices of the first batch member that is not `ok`."""
    ok = np.asarray(ok)
    index = tuple(np.argwhere(~ok)[0])
    return [np.broadcast_to(a, ok.shape + a.shape[-2:])[index] for a in matrices]


def riccati_obstacle(
    matrices: list[np.ndarray], wording: Wording, continuous: bool, discount: float = 1.0
) -> str:
    """Why the Riccati equation of `A, B, Q, R, S`, in control form, has no stabilizing root."""
    A, B, Q, R, S = matrices
    if not all(np.isfinite(a).all() for a in matrices):
        return "its matrices are not finite."
    margin = float(np.finfo(A.dtype).eps) ** 0.4

    def growth(modes: np.ndarray) -> np.ndarray:
        if not continuous:
            return np.abs(modes) * discount**0.5 - 1
        return (modes.real + np.log(discount) / 2) / (np.abs(np.linalg.eigvals(A)).max() or 1)

    modes = unreachable_modes(A, B)
    if (bad := growth(modes) > -margin).any():
        return wording.unreachable.format(describe_modes(modes[bad]))
    if continuous and is_singular(R):
        return wording.singular
    shift = np.linalg.pinv(R) @ S.T
    modes = unreachable_modes((A - B @ shift).T, Q - S @ shift)
    if (bad := np.abs(growth(modes)) < margin).any():
        return wording.unweighted.format(describe_modes(modes[bad]))
    return (
        "its Riccati equation has no stabilizing solution in this precision. Look for a zero on "
        "the edge of stability, or for a mode that is only just reached or seen."
    )


def is_singular(matrix: np.ndarray) -> bool:
    """Whether a semidefinite matrix is singular, whatever its units."""
    scale = np.sqrt(np.diag(matrix))
    return not scale.all() or np.linalg.matrix_rank(matrix / np.outer(scale, scale)) < len(matrix)


def unstable_modes(A: np.ndarray, continuous: bool) -> str:
    """Words for the eigenvalues of `A` that are not stable, or else for the least stable."""
    if not np.isfinite(A).all():
        return "NaN"
    modes = np.linalg.eigvals(A).astype(complex)
    growth = modes.real if continuous else np.abs(modes) - 1
    return describe_modes(modes[growth >= min(0, growth.max())])
