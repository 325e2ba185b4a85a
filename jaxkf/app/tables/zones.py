"""Time zones, and the changes of clocks within them."""

import zoneinfo

import numpy as np
import pandas as pd

from jaxkf.app.tables.dates import Times
from jaxkf.app.tables.numbers import place


def zone_of(values: pd.Series) -> str | None:
    """The named zone of typed dates."""
    zone = getattr(values.dtype, "tz", None)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # of zoneinfo, or of pytz
    return None if name == "UTC" else name


def check_zone(zone: str) -> None:
    try:
        zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        remedy = "Give a name such as Europe/Berlin or UTC."
        raise ValueError(f"--timezone {zone} is unknown. {remedy}") from None


def in_zone(times: Times, zone: str, members: np.ndarray, cells: pd.Series) -> Times:
    """Times with the offsets of `zone`. Those that had none are read as its clocks show them."""
    if times.stamps.dtype.kind != "M":
        raise ValueError(f"--timezone is for dates, but {cells.name!r} holds {times.meaning}.")
    stamps = times.stamps
    if times.offsets is None:
        stamps = _to_utc(times.stamps, zone, "NaT")
        # An hour that comes twice is told apart by the order of the rows.
        for member in np.unique(members[np.isnat(stamps)]):
            own = np.flatnonzero(members == member)
            own = own if times.stamps[own[0]] <= times.stamps[own[-1]] else own[::-1]
            try:
                stamps[own] = _to_utc(times.stamps[own], zone, "infer")
            except Exception:  # which type it is depends on the version of pandas
                break
        if np.isnat(stamps).any():
            raise ValueError(
                f"{place(cells, np.isnat(stamps))}, which the clocks of {zone} skip or show twice. "
                "Check --timezone, or add the offset from UTC to the times."
            )
    return times._replace(stamps=stamps, offsets=offsets_at(stamps, zone))


def offsets_at(utc: np.ndarray, zone: str) -> np.ndarray:
    local = pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).tz_localize(None)
    return (local.to_numpy() - utc).astype("m8[s]")


def offsets_of_clocks(local: np.ndarray, zone: str) -> np.ndarray:
    """The offsets when the clocks of `zone` show these times, or first show a later one."""
    dates = pd.DatetimeIndex(local.ravel())
    dates = dates.tz_localize(zone, np.ones(len(dates), bool), "shift_forward").tz_convert(None)
    return (local - dates.to_numpy().reshape(local.shape)).astype("m8[s]")


def summer_time(utc: np.ndarray) -> np.ndarray:
    """An hour for the stamps that are an hour earlier in the day than all others, else zero."""
    hour, day = np.timedelta64(3600, "s"), np.timedelta64(1, "D")
    clock = utc - utc.astype("M8[D]")
    is_early = np.isin((clock + hour) % day, distinct := np.unique(clock))
    return hour * (is_early & (len(distinct) == 2))


def may_be_a_change(stamp: np.ndarray) -> bool:
    """Whether a time is in the night to a Sunday in spring or autumn, when most clocks change."""
    if stamp.dtype.kind != "M":
        return False
    date = pd.Timestamp(stamp)
    return date.day_of_week == 6 and 1 <= date.hour <= 4 and date.month in (3, 4, 9, 10, 11)


def _to_utc(local: np.ndarray, zone: str, ambiguous: str) -> np.ndarray:
    dates = pd.DatetimeIndex(local).tz_localize(zone, ambiguous, "NaT")
    return dates.tz_convert(None).to_numpy(copy=True)
