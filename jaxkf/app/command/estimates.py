"""The estimates of states and readings for each series of a job, and their table."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxkf.app import labels
from jaxkf.app.command.job import Job
from jaxkf.app.frames import Columns, with_deviations
from jaxkf.app.tables import zones
from jaxkf.app.tables.record import Record
from jaxkf.engine.stacks import Stack
from jaxkf.models.systems.linear import with_regressors
from jaxkf.models.systems.timed import Timed
from jaxkf.support.inputs import normal_reach

LEVEL = 0.95


class Estimates(NamedTuple):
    """Arrays with a leading axis of series, even if there is only one."""

    states: Float[np.ndarray, "series time n"]
    state_deviations: Float[np.ndarray, "series time n"]
    readings: Float[np.ndarray, "series time m"]
    reading_deviations: Float[np.ndarray, "series time m"]
    weights: Float[np.ndarray, "series time"] | None


def summarize(job: Job, result: Any, *, noisy: bool = False) -> Estimates:
    """`C x + D u + obs_offset` beside the states. `noisy` counts the noise of a new reading."""
    count, steps, _ = job.record.y.shape
    means = np.asarray(result.means).reshape(count, steps, -1)
    covs = np.asarray(result.covs).reshape(*means.shape, -1)
    stacks = job.model._stored()
    if job.model.drifting:
        u = Timed(Stack(jnp.asarray(job.record.u), 2))
        fixed = Timed(stacks["C"]) if stacks["C"].core == 3 else stacks["C"]
        stacks["C"] = with_regressors(fixed, u, job.model.drifting).rows

    def field(name: str, rank: int) -> np.ndarray:
        array = np.asarray(stacks[name].value)
        return array if stacks[name].core > rank else np.expand_dims(array, -rank - 1)

    C = field("C", 2)
    readings = (C @ means[..., None])[..., 0]
    if "D" in stacks:
        readings = readings + (field("D", 2) @ job.record.u[..., None])[..., 0]
    if "obs_offset" in stacks:
        readings = readings + field("obs_offset", 1)
    deviations = labels.deviations(covs)
    if noisy:
        spread = labels.deviations(result.innovation_covs).reshape(readings.shape)
    else:
        unknown = ((C != 0) & np.isinf(deviations)[..., None, :]).any(axis=-1)
        spread = labels.deviations(C @ np.where(np.isinf(covs), 0, covs) @ C.mT)
        spread = np.where(unknown, np.inf, spread)
        if hasattr(result, "innovation_covs"):
            fresh = np.isinf(labels.deviations(result.innovation_covs)).reshape(readings.shape)
            spread = np.where(fresh, _newly_read(job, C, field("R", 2)), spread)
    weights = None if result.weights is None else np.reshape(result.weights, (count, steps))
    return Estimates(means, deviations, readings, spread, weights)


def _newly_read(job: Job, C: np.ndarray, R: np.ndarray) -> np.ndarray:
    """A reading of what was wholly unknown is its own estimate, with the error of the sensor."""
    single = C.shape[-2] == 1 and getattr(job.model, "obs_noise", None) != "intensity"
    return np.where(single & ~np.isnan(job.record.y), labels.deviations(R), np.inf)


def as_table(
    job: Job, found: Estimates, rows: Bool[np.ndarray, "series time"], suffix: str, typed: bool
) -> pd.DataFrame:
    """Dates are text, unless the table is for a format that is `typed`."""
    record, layout, members = job.record, job.record.layout, np.nonzero(rows)[0]
    columns: list[tuple[str, Any]] = [(record.time_name, written_times(record, rows, typed))]
    if layout.by is not None:
        columns.insert(0, (layout.by, np.array(layout.series, object)[members]))
    names = [f"{name}_{suffix}" for name in layout.columns or ()]
    estimate = found.readings[rows], found.reading_deviations[rows]
    if record.plane is not None:
        estimate = record.plane.in_degrees(members, *estimate)
    readings = (_from_logarithms if layout.log else with_deviations)(names, *estimate)
    names = [f"log_{name}" if layout.log else name for name in job.state_names]
    states = with_deviations(names, found.states[rows], found.state_deviations[rows])
    columns += readings + states if suffix == "forecast" else states + readings
    if found.weights is not None and suffix != "forecast":
        columns.append(("outlier_weight", found.weights[rows]))
    frame = pd.DataFrame({k: values for k, (_, values) in enumerate(columns)}, copy=False)
    frame.columns = pd.Index([name for name, _ in columns])
    return frame


def _from_logarithms(names: list[str], means: np.ndarray, deviations: np.ndarray) -> Columns:
    """The median of the log-normal distribution, its standard deviation and its 95% interval."""
    half = normal_reach(LEVEL) * deviations
    with np.errstate(over="ignore"):
        parts = {
            "": np.exp(means),
            "_sd": np.exp(means + deviations**2 / 2) * np.sqrt(np.expm1(deviations**2)),
            "_low": np.exp(means - half),
            "_high": np.exp(means + half),
        }
    return [(name + end, part[:, k]) for k, name in enumerate(names) for end, part in parts.items()]


def written_times(record: Record, rows: np.ndarray, typed: bool) -> Any:
    stamps, offsets = record.stamps[rows], None if record.offsets is None else record.offsets[rows]
    if record.utc:
        stamps = stamps if offsets is None else stamps - offsets
        offsets = np.zeros(len(stamps), "m8[s]")
        if record.zone is not None:
            offsets = zones.offsets_at(stamps, record.zone)
            stamps = stamps + offsets
    if stamps.dtype.kind not in "Mm" or (typed and offsets is None):
        return stamps
    if typed:
        return pd.DatetimeIndex(stamps - offsets, tz="UTC").tz_convert(record.zone or "UTC")
    return _as_text(stamps, offsets)


def _as_text(stamps: np.ndarray, offsets: np.ndarray | None) -> np.ndarray:
    """ISO 8601, with no needless digits."""
    dates = stamps if stamps.dtype.kind == "M" else np.datetime64(0, "s") + np.abs(stamps)
    units = ["D"] * (stamps.dtype.kind == "M" and offsets is None) + ["s", "ms", "us", "ns"]
    unit = next(unit for unit in units if (dates.astype(f"M8[{unit}]") == dates).all())
    texts = map(str, dates.astype(f"M8[{unit}]"))
    if stamps.dtype.kind == "m":
        parts = zip(
            stamps.astype(int) < 0, np.abs(stamps) // np.timedelta64(1, "h"), texts, strict=True
        )
        return np.array([f"{'-' if minus else ''}{h:02}{t[13:]}" for minus, h, t in parts], object)
    if offsets is None:
        return np.array([text.replace("T", " ") for text in texts], object)
    minutes = (offsets // np.timedelta64(1, "m")).tolist()
    ends = {m: f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in set(minutes)}
    ends = {0: "Z"} if ends.keys() == {0} else ends
    return np.array([text + ends[m] for text, m in zip(texts, minutes, strict=True)], object)
