"""The estimates of states and readings for each series of a job, and their table."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxkf.app import labels
from jaxkf.app.command.job import Job
from jaxkf.app.frames import with_deviations
from jaxkf.app.tables.record import Record
from jaxkf.models.linear import loaded


class Estimates(NamedTuple):
    """Arrays with a leading axis of series, even if there is only one."""

    states: Float[np.ndarray, "series time n"]
    state_deviations: Float[np.ndarray, "series time n"]
    readings: Float[np.ndarray, "series time m"]
    reading_deviations: Float[np.ndarray, "series time m"]


def summarize(job: Job, result: Any, *, noisy: bool = False) -> Estimates:
    """`C x + D u + obs_offset` beside the states. `noisy` counts the noise of a new reading."""
    count, steps, _ = job.record.y.shape
    means = np.asarray(result.means).reshape(count, steps, -1)
    covs = np.asarray(result.covs).reshape(*means.shape, -1)
    stacks = job.model._stored()
    if job.model.drifting:
        stacks["C"] = loaded(job.model, stacks["C"], jnp.asarray(job.record.u))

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
    return Estimates(means, deviations, readings, spread)


def _newly_read(job: Job, C: np.ndarray, R: np.ndarray) -> np.ndarray:
    """A reading of what was wholly unknown is its own estimate, with the error of the sensor."""
    single = C.shape[-2] == 1 and getattr(job.model, "obs_noise", None) != "intensity"
    return np.where(single & ~np.isnan(job.record.y), labels.deviations(R), np.inf)


def as_table(
    job: Job, found: Estimates, rows: Bool[np.ndarray, "series time"], suffix: str
) -> pd.DataFrame:
    record, layout = job.record, job.record.layout
    columns = [(layout.time or "time", _written_times(record, record.stamps[rows]))]
    if layout.by is not None:
        columns.insert(0, (layout.by, np.array(layout.series, object)[np.nonzero(rows)[0]]))
    names = [f"{name}_{suffix}" for name in layout.columns or ()]
    readings = with_deviations(names, found.readings[rows], found.reading_deviations[rows])
    states = with_deviations(job.state_names, found.states[rows], found.state_deviations[rows])
    columns += readings + states if suffix == "forecast" else states + readings
    frame = pd.DataFrame({k: values for k, (_, values) in enumerate(columns)})
    return frame.set_axis([name for name, _ in columns], axis=1)


def _written_times(record: Record, stamps: np.ndarray) -> np.ndarray:
    """Numbers stay numbers. Dates and clock times become ISO 8601, with no needless digits."""
    if stamps.dtype.kind not in "Mm":
        return stamps
    dates = stamps if stamps.dtype.kind == "M" else np.datetime64(0, "s") + stamps
    units = ["D"] * (stamps.dtype.kind == "M" and not record.utc) + ["s", "ms", "us", "ns"]
    unit: Any = next(unit for unit in units if (dates.astype(f"M8[{unit}]") == dates).all())
    text = np.datetime_as_string(dates, unit, "UTC" if record.utc else "naive")
    if stamps.dtype.kind == "m":
        hours = stamps // np.timedelta64(1, "h")
        return np.array([f"{h:02}{t[13:]}" for h, t in zip(hours, text, strict=True)], object)
    return (text if record.utc else np.strings.replace(text, "T", " ")).astype(object)
