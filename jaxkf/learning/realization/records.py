"""From a bare record to a model in innovation form."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxkf.learning.realization.covariances import as_record
from jaxkf.learning.realization.innovations import Innovations, from_variates
from jaxkf.learning.realization.subspace import Variates, memory
from jaxkf.learning.realization.windows import complete_runs, window_moments
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.linear import LinearGaussian
from jaxkf.support.inputs import check_count, common_precision, on_device
from jaxkf.support.reporting import Result
from jaxkf.support.tracing import is_eager

# Limits on a horizon that is chosen from the data: steps, and numbers in a window.
_LONGEST_HORIZON = 40
_WIDEST_WINDOW = 320
# Windows for each number in one: the fewest accepted, and the fewest that a chosen horizon leaves.
_FEWEST_WINDOWS = 2
_AMPLE_WINDOWS = 8


class Realization(Result):
    """A `model` identified from data by `realize`, in innovation form.

        x[t+1] = A x[t] + B u[t] + state_offset + predictor_gain e[t]
        y[t]   = C x[t] + D u[t] + obs_offset   + e[t]

    `innovation_cov` is the covariance of the white noise `e`.
    """

    model: LinearGaussian
    predictor_gain: Float[Array, "*batch n m"]
    innovation_cov: Float[Array, "*batch m m"]
    singular_values: Float[Array, "*batch values"]
    """The canonical correlations of past and future, largest first."""
    noise_floor: Float[Array, "*batch"]
    """The level that a singular value rarely exceeds by chance alone."""
    order: int = eqx.field(static=True)
    """The number of states."""
    horizon: int = eqx.field(static=True)
    """The number of past steps, and of future steps, that were correlated."""
    notes: tuple[str, ...] = eqx.field(static=True)
    """Remarks on special cases, such as an unstable mode or a noise-free reading. Usually empty."""


class _Record(NamedTuple):
    """Readings and inputs side by side, `(records, T, size)`, with mean zero and variance one."""

    values: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    runs: np.ndarray

    def windows(self, horizon: int) -> int:
        return int(np.count_nonzero(self.runs >= 2 * horizon))


def realize(
    y: Any,
    u: Any = None,
    *,
    order: int | None = None,
    horizon: int | None = None,
    pool: bool = False,
) -> Realization:
    """Identify a model in innovation form from readings `y` and inputs `u`, by a subspace method.

    The method is canonical variate analysis: the state consists of the combinations of the last
    `horizon` steps that best predict the next `horizon` readings. `order` defaults to the number of
    canonical correlations above `noise_floor`. `horizon` defaults to twice the order of the ARX
    model that AIC selects, within limits set by `order` and by the length of the data.

    A window of `2 * horizon` steps is left out if it has a missing entry. Leading axes give one
    model for each series, all of the same order, or with `pool=True` one model for all of them. The
    inputs must not be fed back from the readings. It runs in NumPy, so not under `jit`, `vmap` or
    `grad`.
    """
    data, readings = _joined_record(y, u)
    batch, inputs = () if pool else data.shape[:-2], data.shape[-1] - readings
    order = None if order is None else check_count("order", order, 1)
    groups = data.reshape(int(np.prod(batch)), -1, *data.shape[-2:])
    records = [_standardized(group, readings) for group in groups]
    horizon = _horizon(records, readings, order, horizon)
    variates = [
        Variates(window_moments(record.values, record.runs, 2 * horizon), readings, inputs)
        for record in records
    ]
    notes = []
    if order is None:
        evident = max(int(np.sum(v.correlations > v.noise_floor)) for v in variates)
        order = min(max(evident, 1), (horizon - 1) * readings)
        if evident == 0:
            notes.append("The past predicts no more than chance would: the one state is spurious.")
        if evident > order:
            notes.append(f"The order was cut to {order}, the most that horizon={horizon} allows.")
    members = []
    for index, record, member in zip(np.ndindex(batch), records, variates, strict=True):
        _check_ranks(member, order)
        found = from_variates(member, order)
        notes += [f"Member {list(index)}: {note}" if batch else note for note in found.notes]
        values = np.pad(member.correlations, (0, horizon * readings - len(member.correlations)))
        extras = {"singular_values": values, "noise_floor": np.asarray(member.noise_floor)}
        members.append(_in_units(found, record) | extras)
    return _assemble(members, batch, common_precision(y, u), horizon, tuple(notes))


def _joined_record(y: Any, u: Any) -> tuple[np.ndarray, int]:
    if not is_eager((y, u)):
        raise TypeError(
            "realize chooses shapes from the data, so it cannot run under jit, vmap or grad. Call "
            "it outside, where y may have batch axes."
        )
    parts = {name: as_record(name, part) for name, part in (("y", y), ("u", u)) if part is not None}
    if "y" not in parts:
        raise ValueError("y must be a record of readings, but is None.")
    if len({part.shape[-2] for part in parts.values()}) > 1:
        raise ValueError(
            f"y has {parts['y'].shape[-2]} steps, but u has {parts['u'].shape[-2]}. Give one input "
            "for each reading."
        )
    batch = broadcast_batches({name: part.shape[:-2] for name, part in parts.items()})
    columns = [np.broadcast_to(part, batch + part.shape[-2:]) for part in parts.values()]
    return np.concatenate(columns, axis=-1, dtype=np.float64), parts["y"].shape[-1]


def _standardized(values: np.ndarray, readings: int) -> _Record:
    """Standardize `values` in place."""
    flat = values.reshape(-1, values.shape[-1])
    low, high = np.fmin.reduce(flat, axis=0), np.fmax.reduce(flat, axis=0)
    for column in np.flatnonzero(~(high > low)):
        name, index = ("y", column) if column < readings else ("u", column - readings)
        fault = "missing throughout" if np.isnan(low[column]) else "constant"
        raise ValueError(f"Column {index} of {name} is {fault}, so it shows no dynamics. Drop it.")
    mean, scale = np.nanmean(flat, axis=0), np.nanstd(flat, axis=0)
    values -= mean
    values /= scale
    return _Record(values, mean, scale, complete_runs(values))


def _horizon(records: list[_Record], readings: int, order: int | None, given: int | None) -> int:
    size = records[0].values.shape[-1]

    def affords(horizon: int, windows: int) -> bool:
        return all(record.windows(horizon) >= windows * 2 * horizon * size for record in records)

    least = 1 + -(-(order or 1) // readings)
    if given is not None and check_count("horizon", given, 2) < least:
        raise ValueError(
            f"order={order} is too high for horizon={given}: it needs a horizon of {least} or more."
        )
    if not affords(needed := given or least, _FEWEST_WINDOWS):
        asked = f"horizon={given}" if given else f"order={order}" if order else "any model"
        wanted = _FEWEST_WINDOWS * 2 * needed * size
        raise ValueError(
            f"The record is too short for {asked}: that needs {wanted} "
            f"windows of {2 * needed} steps without a missing entry, and there are "
            f"{min(record.windows(needed) for record in records)}. Give a longer record, of shape "
            "(T, readings)" + (", or ask for less." if given or order else ".")
        )
    if given is not None:
        return int(given)
    longest = least
    while longest < min(_LONGEST_HORIZON, _WIDEST_WINDOW // (2 * size)):
        if not affords(longest + 1, _AMPLE_WINDOWS):
            break
        longest += 1
    lags = max(
        memory(window_moments(r.values, r.runs, longest + 1), readings, size - readings)
        for r in records
    )
    return min(longest, max(2 * lags, 2 * least))


def _check_ranks(variates: Variates, order: int) -> None:
    if variates.excitation < variates.inputs * min(variates.horizon, order + 1):
        raise ValueError(
            f"u varies too little to identify {order} states: its columns depend on each other, or "
            "it holds too few frequencies. Drop the dependent columns, or use a richer input."
        )
    if order > len(variates.correlations):
        raise ValueError(
            f"order={order} is too high: {len(variates.correlations)} states reproduce the record "
            "exactly. Lower it."
        )


def _in_units(found: Innovations, record: _Record) -> dict[str, np.ndarray]:
    """The fields of the model, for readings and inputs as they were given."""
    readings = len(found.C)
    (y_mean, u_mean), (y_scale, u_scale) = (
        np.split(part, [readings]) for part in (record.mean, record.scale)
    )
    gain = found.gain / y_scale
    B, D = found.B / u_scale, y_scale[:, None] * found.D / u_scale
    values, vectors = np.linalg.eigh(found.innovation_cov)
    root = vectors * np.sqrt(np.maximum(values, 0))
    state_root, obs_root = found.gain @ root, y_scale[:, None] * root
    F = obs_root @ obs_root.T
    fields = {
        "A": found.A,
        "C": y_scale[:, None] * found.C,
        "Q": state_root @ state_root.T,
        "S": state_root @ obs_root.T,
        "R": F,
        "P0": found.state_cov,
        "obs_offset": y_mean + y_scale * found.obs_offset - D @ u_mean,
        "gain": gain,
    }
    if len(u_mean):
        fields |= {"B": B, "D": D, "state_offset": found.state_offset - B @ u_mean}
    return fields


def _assemble(
    members: list[dict[str, np.ndarray]],
    batch: tuple[int, ...],
    dtype: np.dtype,
    horizon: int,
    notes: tuple[str, ...],
) -> Realization:
    fields = {
        name: np.stack([member[name] for member in members]).reshape(batch + value.shape)
        for name, value in members[0].items()
    }
    arrays: dict[str, Any] = {name: on_device(value, dtype) for name, value in fields.items()}
    gain, values, floor = (arrays.pop(name) for name in ("gain", "singular_values", "noise_floor"))
    model = LinearGaussian(**arrays)
    return Realization(model, gain, arrays["R"], values, floor, model.state_size, horizon, notes)
