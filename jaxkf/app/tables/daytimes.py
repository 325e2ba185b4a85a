"""Clock times: after a date, in a column of their own, or as the reading of a stopwatch."""

import functools
import re

import numpy as np
import pandas as pd

from jaxkf.app.tables.numbers import place

_SECOND = 10**9
_HALF = r" ?(?:(?P<half>[ap])\.?m\.?)?"
_ZONE = (
    r" ?(?:(?P<zone>z|utc|gmt|(?:utc|gmt)? ?(?P<sign>[-+])(?P<zh>\d\d?)(?::?(?P<zm>\d\d))?)"
    r"(?: ?[(\[].*[)\]])?|(?P<letters>[a-z]{3,5}))?"
)
_FRACTION = r"(?:[.,:](?P<f>\d+))?"
_AFTER_A_DATE = re.compile(
    rf"(?P<h>2[0-4]|[01]?\d)(?:[:.]?(?P<m>[0-5]\d)(?:[:.]?(?P<s>[0-5]\d){_FRACTION})?)?"
    rf"{_HALF}{_ZONE}",
    re.IGNORECASE | re.ASCII,
)
_ALONE = re.compile(
    r"(?:(?P<days>\d{1,4}) days?,? )?"
    rf"(?P<h>\d{{1,5}}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d))?"
    rf"(?:(?:[.,]|:(?=\d{{3}}$))(?P<f>\d+))?{_HALF}{_ZONE}",
    re.IGNORECASE | re.ASCII,
)
INVALID, NO_ZONE, LETTERS = -1, 10**6, 10**6 + 1
"""In place of a time of day, and of an offset from UTC."""


def looks_like_clock(cell: str) -> bool:
    return (found := _ALONE.fullmatch(cell)) is not None and not found["letters"]


@functools.lru_cache(maxsize=4096)
def time_of_day(text: str) -> tuple[int, int]:
    """The nanoseconds since midnight, and the seconds by which the clock is ahead of UTC."""
    if (found := _AFTER_A_DATE.fullmatch(text)) is None:
        return INVALID, NO_ZONE
    if not found["zone"]:
        return _nanoseconds(found), LETTERS if found["letters"] else NO_ZONE
    offset = 3600 * int(found["zh"] or 0) + 60 * int(found["zm"] or 0)
    return _nanoseconds(found), -offset if found["sign"] == "-" else offset


def _nanoseconds(found: re.Match[str], minutes_first: bool = False) -> int:
    hours, minutes, seconds = (int(found[part] or 0) for part in "hms")
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"] in "pP")
    if not found["s"] and (minutes_first or found["f"]):
        hours, minutes, seconds = 0, hours, minutes
    return (3600 * hours + 60 * minutes + seconds) * _SECOND + int(f"{found['f'] or '':0<9.9}")


def as_durations(nanoseconds: np.ndarray) -> np.ndarray:
    """In microseconds if that loses nothing, since those reach far more years."""
    durations = nanoseconds.astype("m8[ns]")
    return durations if (nanoseconds % 1000).any() else durations.astype("m8[us]")


def parse_clock(cells: pd.Series, minutes_first: bool) -> np.ndarray:
    """Durations. `minutes_first` says what 12:30 is, where nothing else in the cell does."""

    def read(cell: str) -> int:
        found = _ALONE.fullmatch(cell)
        if found is None:
            return INVALID
        return _nanoseconds(found, minutes_first) + 86_400 * _SECOND * int(found["days"] or 0)

    values = np.fromiter(map(read, cells), np.int64, len(cells))
    if (values == INVALID).any():
        raise ValueError(
            f"{place(cells, values == INVALID)}, which is not a clock time like the others."
        )
    return as_durations(values)


def from_digits(values: np.ndarray, seconds: bool) -> np.ndarray:
    """Durations from numbers such as 1259 or, with `seconds`, 125945. NaT where they are none."""
    hours, rest = np.divmod(values * (1 if seconds else 100), 10_000)
    minutes, rest = np.divmod(rest, 100)
    valid = (values >= 0) & (hours <= 24) & (minutes < 60) & (rest < 60)
    valid &= seconds | (rest == 0)
    total = np.round(np.where(valid, 3600 * hours + 60 * minutes + rest, 0) * 1e6)
    return np.where(valid, total.astype("m8[us]"), np.timedelta64("NaT", "us"))


def past_midnight(times: np.ndarray, members: np.ndarray, cells: pd.Series) -> np.ndarray:
    """The days to add to the clock times of series that run, up or down, through midnight."""
    hours = pd.Series(times / np.timedelta64(1, "h"))
    changes = hours.groupby(members).diff().fillna(0).to_numpy()
    small = changes[(changes != 0) & (np.abs(changes) <= 12)]
    direction = -1 if np.sum(np.sign(small)) < 0 else 1
    wraps = (direction * changes < -12) & (hours.max() <= 24)
    if wraps.any() and not (len(small) and (direction * small > 0).all()):
        raise ValueError(
            f"{place(cells, wraps)}, so the log seems to pass midnight, but its rows are in no "
            "clear order. Add the date to the times."
        )
    days = pd.Series(direction * wraps).groupby(members).cumsum()
    return (days - days.groupby(members).transform("min")).to_numpy().astype("m8[D]")
