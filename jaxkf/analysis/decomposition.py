"""The same model in other coordinates: change of basis, Kalman decomposition, minimal order."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.analysis.modes import Subspace, default_rtol, echelon, reachable_subspace
from jaxkf.analysis.structure import on_host, report_doubt
from jaxkf.analysis.system import (
    mapped_covariance,
    precision,
)
from jaxkf.models.dense import check_constant
from jaxkf.models.fields import AXES, PerStep, broadcast_batches, values_of
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import product
from jaxkf.support.inputs import as_array, check_finite, on_device
from jaxkf.support.reporting import Result
from jaxkf.support.tracing import is_concrete

Model = TypeVar("Model", bound=StateSpace)
_DRIVERS = {"input": ("B", "state_offset"), "noise": ("Q",), "prior": ("m0", "P0")}


class KalmanDecomposition(Result):
    """The `model` in the coordinates `z = transform x`, which sort the states into four groups.

        1. controllable and unobservable        3. uncontrollable and unobservable
        2. controllable and observable          4. uncontrollable and observable

    With a block row and column for each group, the matrices are

        A = [[*, *, *, *],      B = [[*],      C = [0, *, 0, *]
             [0, *, 0, *],           [*],
             [0, 0, *, *],           [0],
             [0, 0, 0, *]]           [0]]

    `sizes` holds the number of states in each group, and `modes` the eigenvalues of each.
    """

    model: StateSpace
    transform: Float[Array, "n n"]
    sizes: tuple[int, ...] = eqx.field(static=True)
    modes: tuple[np.ndarray, ...] = eqx.field(repr=False)


def change_basis(model: Model, T: Any) -> Model:
    """The model of the state `z = T x`: `A -> T A T^-1`, `C -> C T^-1`, `Q -> T Q T'`, and so on.

    `T` is `(..., n, n)` and invertible. If only some states are diffuse, `T` must map them onto
    equally many new states, since `diffuse=` can mark single states but not combinations. With a
    diffuse prior, rescaling the states adds a constant to the log-likelihood, because the flat
    prior is defined in the model's own coordinates.
    """
    check_constant(model, "change_basis", ())
    matrix, size = as_array("T", T), model.state_size
    matrix = matrix.reshape(1, 1) if matrix.ndim == 0 else matrix
    if matrix.shape[-2:] != (size, size):
        raise ValueError(f"T must have shape (..., {size}, {size}), but has shape {matrix.shape}.")
    broadcast_batches({"the model": model.batch_shape, "T": matrix.shape[:-2]})
    check_finite("T", matrix)
    if is_concrete(matrix) and np.any(_rank(np.asarray(matrix, precision(model))) < size):
        raise ValueError("T must be invertible, but its rows are linearly dependent.")
    diffuse = _carried_diffuse(model, matrix)
    return _change_basis(model, on_device(matrix, precision(model)), diffuse)


def kalman_decomposition(
    model: StateSpace, *, source: str | Sequence[str] = "input", rtol: float | None = None
) -> KalmanDecomposition:
    """Sort the states by whether they are controllable from `source` and whether observable.

    `source` is `"input"`, `"noise"`, `"prior"` or a tuple of these. See `controllability` for
    `rtol`. It takes one model without batch axes, and does not run under `jit`, `vmap` or `grad`.
    """
    A, B, C, rtol = _triple(model, "kalman_decomposition", source, rtol)
    reached, seen = minimal_subspaces(A, B, C, rtol)
    hidden = reachable_subspace(A.T, C.T, rtol).annihilator.T
    loose = _after_reduction(rtol)

    # Seen from outside the controllable states, the unobservable ones span the third group.
    outside = _flushed(reached.annihilator, hidden, loose)
    count = max(hidden.shape[1] - len(seen.dropped), 0)
    third = _independent_columns(outside, count)
    fourth = reached.dropped[echelon(_equilibrated(outside[:, third]), loose).dropped]
    groups = [
        _flushed(reached.basis, seen.annihilator.T, loose),
        reached.basis[:, seen.kept],
        hidden[:, third],
        np.eye(len(A))[:, fourth],
    ]
    basis, sizes = np.hstack(groups), tuple(group.shape[1] for group in groups)
    transform = np.linalg.inv(basis)
    group = np.repeat(np.arange(4), sizes)
    controllable, observable = group < 2, group % 2 == 1
    fields = _projected_on_host(model, transform, basis)
    fields["A"][np.ix_(~controllable, controllable)] = 0
    fields["A"][np.ix_(observable, ~observable)] = 0
    fields["C"][:, ~observable] = 0
    for name in _driving_fields(source).intersection(fields):
        fields[name][~controllable] = 0
        if AXES[name] == "nn":
            fields[name][:, ~controllable] = 0
    modes = tuple(np.linalg.eigvals(fields["A"][np.ix_(group == k, group == k)]) for k in range(4))
    decomposed = _with_fields(model, fields, _carried_diffuse(model, transform), None)
    return KalmanDecomposition(decomposed, on_device(transform, precision(model)), sizes, modes)


def minimal_realization(
    model: Model, *, source: str | Sequence[str] = ("input", "noise"), rtol: float | None = None
) -> Model:
    """The model without the states that are unobservable, or uncontrollable from `source`.

    The responses to the chosen sources, by default inputs and noise, are unchanged. A mode that
    only the prior excites, such as a constant bias, is dropped unless `source` includes `"prior"`.
    `state_names` are kept if the remaining states are a subset of the old ones.

    See `controllability` for `rtol`. It takes one model without batch axes, and does not run under
    `jit`, `vmap` or `grad`.
    """
    A, B, C, rtol = _triple(model, "minimal_realization", source, rtol)
    reached, seen = minimal_subspaces(A, B, C, rtol)
    if len(seen.kept) == model.state_size:
        return model
    if len(seen.kept) == 0:
        raise ValueError(
            "No state is both driven and observed, so the minimal realization has none: the "
            "readings are D u + obs_offset + v."
        )
    left = seen.basis.T @ np.eye(len(A))[reached.kept]
    fields = _projected_on_host(model, left, reached.basis[:, seen.kept])
    names = model.state_names
    if names is not None:
        unmixed = np.count_nonzero(left) == len(left)
        names = tuple(names[k] for k in reached.kept[seen.kept]) if unmixed else None
    return _with_fields(model, fields, _carried_diffuse(model, left), names)


def minimal_subspaces(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, rtol: float
) -> tuple[Subspace, Subspace]:
    """The reachable subspace, and in its coordinates the span of the observable combinations."""
    reached = reachable_subspace(A, B, rtol)
    rtol = _after_reduction(rtol) if len(reached.dropped) else rtol
    inner = _flushed(A[reached.kept], reached.basis, rtol)
    return reached, reachable_subspace(inner.T, _flushed(C, reached.basis, rtol).T, rtol)


def _after_reduction(rtol: float) -> float:
    """A computed subspace is less accurate than the matrices that it comes from."""
    return rtol**0.8


def _flushed(a: np.ndarray, b: np.ndarray, rtol: float) -> np.ndarray:
    """`a b` with cancellations exact: what is left of one would pass for a link in small units."""
    result = a @ b
    return np.where(np.abs(result) > rtol * (np.abs(a) @ np.abs(b)), result, 0)


def _equilibrated(matrix: np.ndarray) -> np.ndarray:
    """Rows and columns rescaled to similar lengths."""
    for axis in (-1, -2) * 10:
        lengths = np.linalg.norm(matrix, axis=axis, keepdims=True)
        matrix = matrix / np.where(lengths > 0, lengths, 1)
    return matrix


def _rank(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.matrix_rank(_equilibrated(matrix))


def _independent_columns(matrix: np.ndarray, count: int) -> np.ndarray:
    from scipy.linalg import qr

    if count == 0:
        return np.zeros(0, int)
    return np.sort(qr(_equilibrated(matrix), mode="r", pivoting=True)[1][:count])


def _driving_fields(source: str | Sequence[str]) -> set[str]:
    sources = (source,) if isinstance(source, str) else tuple(source)
    if not sources or not set(sources) <= _DRIVERS.keys():
        raise ValueError(f"source must be 'input', 'noise', 'prior' or several, not {source!r}.")
    names = {name for source in sources for name in _DRIVERS[source]}
    return names | {"S"} if "Q" in names else names


def _triple(
    model: StateSpace, caller: str, source: str | Sequence[str], rtol: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    system, names = on_host(model, caller, rtol), _driving_fields(source)
    if model.batch_shape:
        raise ValueError(
            f"{caller} takes one model, since the sizes of its parts depend on the values, but "
            f"the batch shape is {model.batch_shape}. Call it for each member."
        )
    if source == "input" and model.input_size == 0:
        raise ValueError("The model has no inputs. Give it B, or pass source='noise'.")
    columns = [getattr(system, name) for name in sorted(names - {"S"})]
    columns += [np.diag(model.diffuse)] if "P0" in names else []
    A, B, C = system.A, np.hstack(columns).astype(system.A.dtype), system.C
    report_doubt(caller, "controllable", A, B, rtol)
    report_doubt(caller, "observable", A.T, C.T, rtol)
    A, B, C = (np.asarray(matrix, float) for matrix in (A, B, C))
    return A, B, C, rtol or default_rtol(system.A)


def _carried_diffuse(model: StateSpace, left: Any) -> tuple[bool, ...]:
    """Which entries of `left x` are diffuse."""
    if all(model.diffuse) or not any(model.diffuse):
        return model.diffuse[:1] * left.shape[-2]
    if is_concrete(left):
        loading = np.asarray(left, float)[..., np.array(model.diffuse)]
        touched = loading.reshape(-1, *loading.shape[-2:]).any(axis=(0, 2))
        if np.all(_rank(loading) == touched.sum()):
            return tuple(np.asarray(touched).tolist())
    raise ValueError(
        "The new states mix diffuse states with others, which diffuse= cannot describe. Make every "
        "state diffuse with model.replace(P0=None), or none with model.replace(diffuse=False)."
    )


def _with_fields(model: Model, fields: dict, diffuse: tuple, names: tuple | None) -> Model:
    return type(model)(**(model.arguments() | fields | {"diffuse": diffuse, "state_names": names}))


def _projected(model: StateSpace, left: Array, right: Array) -> dict[str, Any]:
    """The fields of the model of `z = left x`, where `x = right z`."""
    fields = {}
    for name, axes in AXES.items():
        if (field := getattr(model, name)) is None or "n" not in axes:
            continue
        timed = isinstance(field, PerStep)
        L, R = (a[..., None, :, :] if timed else a for a in (left, right))
        array = values_of(field)
        if axes == "n":
            array = product(L, array[..., None])[..., 0]
        elif name in ("Q", "P0"):
            array = mapped_covariance(L, array)
        else:
            array = product(L, array) if axes[0] == "n" else array
            array = product(array, R) if axes[1] == "n" else array
        fields[name] = PerStep(array) if timed else array
    return fields


def _projected_on_host(model: StateSpace, left: np.ndarray, right: np.ndarray) -> dict[str, Any]:
    fields = _project(model, *(on_device(matrix, precision(model)) for matrix in (left, right)))
    return {name: np.array(field) for name, field in fields.items()}


_project = jax.jit(_projected)


@jax.jit(static_argnums=2)
def _change_basis(model: Model, T: Array, diffuse: tuple[bool, ...]) -> Model:
    return _with_fields(model, _projected(model, T, jnp.linalg.inv(T)), diffuse, None)
