"""Turn what users pass into arrays, and check the values that can be seen."""

import datetime
import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.support.reporting import warn
from jaxkf.support.tracing import is_concrete

AnyArray = Array | np.ndarray
_TIMES = (np.datetime64, np.timedelta64, datetime.date, datetime.time, datetime.timedelta)


def as_array(name: str, value: Any) -> AnyArray:
    """A real array from an array, a scalar, nested lists or a pandas object.

    Concrete values stay on the host, so that checking them compiles nothing.
    """
    if not isinstance(value, jax.Array):
        try:
            value = _from_host(value) if is_concrete(value) else jnp.asarray(value)
        except _HoldsTimes:
            raise ValueError(
                f"{name} holds dates or durations, which have no meaning as numbers. Divide a "
                "duration by the model's unit of time, as in dt / np.timedelta64(1, 's'), and move "
                "a column of dates to the index."
            ) from None
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be a rectangular array of numbers ({error}). Drop columns of text "
                "or dates, and pad ragged data with NaN."
            ) from None
    if not _is_real(value.dtype):
        raise ValueError(f"{name} must hold real numbers, but its type is {value.dtype}.")
    return value


@functools.cache
def _is_real(dtype: np.dtype) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, bool))


def _from_host(value: Any) -> np.ndarray:
    if value is None:
        raise TypeError("it is None")
    if isinstance(value, list | tuple) and _holds_containers(value):
        return np.array([np.nan if item is None else _from_host(item) for item in value])
    array = np.asarray(value)
    kinds = [array.dtype, *getattr(value, "dtypes", ())] if array.ndim > 1 else [array.dtype]
    has_times = any(getattr(kind, "kind", "") in ("m", "M") for kind in kinds)
    if has_times or (array.dtype == object and any(isinstance(a, _TIMES) for a in array.flat)):
        raise _HoldsTimes
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.result_type(value.dtype, 1.0)), np.nan)
    if array.dtype != object:
        return array
    if hasattr(value, "to_numpy"):  # pandas marks gaps in its nullable columns with NA
        return value.to_numpy(dtype=float, na_value=np.nan)
    return array.astype(float)


def _holds_containers(items: list | tuple) -> bool:
    """Whether some item marks its gaps in a way that `np.asarray` of the whole would lose."""
    return any(
        issubclass(kind, np.ma.MaskedArray) or hasattr(kind, "to_numpy")
        for kind in set(map(type, jax.tree.leaves(items)))
    )


class _HoldsTimes(Exception):
    """Dates and durations would turn into counts of whatever unit they are stored in."""


def stated_precision(value: Any) -> np.dtype | None:
    """The floating type that `value` asks for. Python numbers and integers ask for none."""
    if value is None or isinstance(value, (int, float)) or getattr(value, "weak_type", False):
        return None
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, np.dtype):
        return _precision(dtype)
    if isinstance(value, list | tuple):
        return _widest(item for item in jax.tree.leaves(value) if hasattr(item, "dtype"))
    return _precision((value if isinstance(value, jax.Array) else np.asarray(value)).dtype)


def common_precision(*values: Any) -> np.dtype:
    """The widest floating type asked for, or else JAX's default, as far as JAX allows it."""
    widest = _widest(values)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if widest is None else widest))


def _widest(values: Iterable[Any]) -> np.dtype | None:
    return max(
        (dtype for dtype in set(map(stated_precision, values)) if dtype is not None), default=None
    )


@functools.cache
def _precision(dtype: np.dtype) -> np.dtype | None:
    if not jnp.issubdtype(dtype, jnp.floating):
        return None
    return np.dtype(np.float64 if dtype.itemsize > 4 else np.float32)


def on_device(array: AnyArray, dtype: np.dtype) -> Array:
    if isinstance(array, np.ndarray):
        return jax.device_put(np.asarray(array, dtype))
    return array if array.dtype == dtype and not array.weak_type else jnp.asarray(array, dtype)


def warn_if_cut(name: str, value: Any) -> None:
    """Warn if `value` is float64 while JAX is limited to float32."""
    if not jax.enable_x64.value and stated_precision(value) == np.float64:
        warn(
            f"{name} is float64, but JAX will cut it to float32. Call "
            "jax.config.update('jax_enable_x64', True) at start-up to keep its precision, or "
            "convert it to float32 yourself."
        )


def check_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number that decides a shape."""
    if not is_concrete(value):
        raise ValueError(f"{name} decides what is compiled: make it a static argument of jit.")
    try:
        count = operator.index(value)
    except TypeError:
        count = least - 1
    if count < least or isinstance(value, bool):
        raise ValueError(f"{name} must be a whole number, {least} or more, but is {value!r}.")
    return count


def check_number(name: str, value: Any) -> float:
    """A real number that decides what is compiled."""
    if not is_concrete(value):
        raise ValueError(f"{name} decides what is compiled: pass a Python number.")
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not np.isfinite(value):
        raise ValueError(f"{name} must be one finite number, but is {value!r}.")
    return float(value)


def check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", int), getattr(key, "shape", None)
    typed = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and np.ndim(key) == 1):
        raise ValueError(
            "key must be one JAX random key, such as jax.random.key(0), and comes first; but got "
            f"{type(key).__name__}" + (f" of shape {shape}." if shape else ".")
        )


def check_finite(name: str, array: AnyArray) -> None:
    if is_concrete(array) and not (finite := np.isfinite(np.asarray(array))).all():
        remedy = "To leave a state's prior open, mark it with diffuse=." if name == "P0" else ""
        raise ValueError(
            f"{name} must be finite, but is {np.asarray(array)[~finite][0]}{locate(~finite)}. "
            + (remedy or "Replace it by a number; only readings may be missing, as NaN.")
        )


def check_symmetric(name: str, array: AnyArray) -> None:
    """Refuse asymmetry beyond round-off, judged in the units of each entry."""
    if not is_concrete(array) or np.array_equal(given := np.asarray(array), given.mT):
        return
    matrix, scale = _with_scale(array)
    bound = _tolerance(array) * np.maximum(scale, np.abs(matrix))
    if (bad := np.abs(matrix - matrix.mT) > bound).any():
        raise ValueError(
            f"{name} must be symmetric, but differs from its transpose{locate(bad)}. Check its "
            f"entries, or pass ({name} + {name}.T) / 2."
        )


def check_covariance(name: str, array: AnyArray, remedy: str | None = None) -> None:
    """Refuse a matrix that is not symmetric positive semidefinite, whatever its units."""
    if not is_concrete(array):
        return
    check_symmetric(name, array)
    matrix, scale = _with_scale(array)
    variances = np.diagonal(matrix, axis1=-2, axis2=-1)
    if (variances < 0).any():
        raise ValueError(
            f"{name} must be positive semidefinite, but has the negative variance "
            f"{variances[variances < 0][0]:g}{locate(variances < 0)}. Use zero or more."
        )
    bad = ((scale == 0) & (matrix != 0)).any(axis=(-2, -1))
    if np.count_nonzero(matrix) > np.count_nonzero(variances):
        correlations = matrix / np.where(scale > 0, scale, 1)
        bad |= _is_indefinite(correlations, _tolerance(array))
    if bad.any():
        remedy = remedy or "Reduce its off-diagonal entries, or build it as G @ G.T."
        raise ValueError(
            f"{name} must be positive semidefinite, but is indefinite{locate(bad)}. {remedy}"
        )


def _is_indefinite(matrices: np.ndarray, margin: float) -> np.ndarray:
    """Eigenvalues tell which are. That none is shows several times sooner in Cholesky factors."""
    try:
        np.linalg.cholesky(matrices + margin * np.eye(matrices.shape[-1]))
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(matrices)[..., 0] < -margin
    return np.zeros(matrices.shape[:-2], bool)


def locate(bad: np.ndarray) -> str:
    """Words for the first True entry."""
    return f" at index {np.argwhere(bad)[0].tolist()}" if bad.ndim else ""


def _with_scale(array: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    matrix = np.asarray(array, np.float64)
    deviations = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    return matrix, deviations[..., :, None] * deviations[..., None, :]


def _tolerance(array: AnyArray) -> float:
    return float(np.finfo(common_precision(array)).eps) ** 0.5


def normal_reach(level: float) -> float:
    """How many standard deviations to either side of the mean hold the probability `level`."""
    from scipy.special import ndtri

    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
    return float(ndtri((1 + level) / 2))
