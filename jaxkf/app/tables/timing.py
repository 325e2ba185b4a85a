"""Which columns of a table hold its time."""

import contextlib
import functools
import itertools
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxkf.app.model_files import DataLayout
from jaxkf.app.tables import calendars, periods
from jaxkf.app.tables.dates import MONTH_NUMBERS, is_date_in_digits
from jaxkf.app.tables.dialect import Doubt
from jaxkf.app.tables.names import calendar_part, listed, means_time, suggests_time
from jaxkf.app.tables.numbers import means_missing
from jaxkf.app.tables.stamps import epoch_format, is_compact
from jaxkf.app.tables.table import Table

_YEAR = re.compile(r"(?<![\d.])(?:19|20)\d\d(?!\d)|\d\.(?:19|20)\d\d(?!\d)")


def evident_time(table: Table, kinds: dict[int, str], wanted: DataLayout) -> list[int]:
    """The columns, among those whose `kinds` are given, that make the time. There may be none."""
    sure = _candidates(table, kinds)
    # A date that never changes, such as that of a download, is no time while another may be.
    found = [
        group for group in sure if len(table.rows) == 1 or any(_varies(table, k) for k in group)
    ]
    numbers = [k for k, kind in kinds.items() if kind == "numbers"]
    for sign in _WEAKER_SIGNS:
        found = found or sign(table, numbers)
    found = sorted(found or sure or _in_doubt(table, kinds, wanted))
    if len(found) > 1:
        found = _best(table, found, kinds)
    if len(found) > 1:
        names = [",".join(table.names[k] for k in group) for group in found]
        raise ValueError(
            f"The time may be in any of {listed(names)}. Name one with --time, or several that "
            "make one time as in --time year,month."
        )
    return found[0] if found else []


def in_step(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two columns tell the same time, but for their origin, unit and rounding."""
    x, y = ((each - each[0]).astype(float) for each in (one, other))
    if not (len(x) > 2 and np.isfinite(y).all() and x.any() and y.any()):
        return False
    far = np.argmax(np.abs(y))
    return bool(np.abs(x - y * (x[far] / y[far])).max() <= np.diff(np.unique(x)).min() / 2)


def sampled(table: Table, column: int) -> np.ndarray:
    """The first numbers of a column, with NaN for anything else."""
    cells = table.sample.text(column).str.replace(",", ".", regex=False)
    values = pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(float)
    return np.where(np.isfinite(values), values, np.nan)


def _is_ordered(values: np.ndarray) -> bool:
    """A panel starts afresh now and then, so a few steps may go the other way."""
    signs = np.sign(np.diff(values[np.isfinite(values)]))
    return bool(signs.any()) and abs(signs.sum()) >= 0.8 * np.count_nonzero(signs)


def _candidates(table: Table, kinds: dict[int, str]) -> list[list[int]]:
    def is_sure(k: int) -> bool:
        name = table.names[k]
        if kinds[k] != "numbers" or means_time(name):
            return kinds[k] in ("dates", "numbers")
        if all(map(is_compact, table.sample.text(k))):
            return suggests_time(name) or _is_ordered(sampled(table, k))
        values = sampled(table, k)
        return suggests_time(name) and _is_ordered(values) and bool(epoch_format(name, values))

    singles = [k for k in kinds if is_sure(k)]
    groups = [list(parts.values())] if (parts := calendars.by_names(table, list(kinds))) else []
    for day in (k for k in singles if calendars.is_day(table, k)):
        free = [k for k in kinds if k != day]
        if clock := calendars.clock_parts(table, free, day):
            groups.append([day, *clock.values()])
    return groups + [[k] for k in singles if not any(k in group for group in groups)]


def _varies(table: Table, column: int) -> bool:
    """Closing remarks leave cells empty, or fill them with words."""
    cells = map(str, table.values(column).dropna())
    given = (cell for cell in cells if not (cell.isalpha() or means_missing(cell)))
    first = next(given, None)
    return any(cell != first for cell in given)


def _calendar(table: Table, numbers: list[int], fewest: int = 2) -> list[list[int]]:
    """The first columns count through years, months and so on."""
    later = range(min(numbers, default=len(table.names)), len(table.names))
    months = [k for k in later if table.sample.text(k).iloc[0].lower() in MONTH_NUMBERS]
    parts = calendars.by_values(table, sorted([*numbers, *months]))
    return [list(parts.values())] if len(parts) >= fewest else []


def _named(test: Callable[[Table, int], bool], table: Table, numbers: list[int]) -> list[list[int]]:
    return [[k] for k in numbers if suggests_time(table.names[k]) and test(table, k)]


def _first(table: Table, numbers: list[int]) -> list[list[int]]:
    """The first numbers are epoch times that are whole minutes apart, as a population would hardly
    be. Without a name, any epoch times, periods or rising fractions will do."""
    for k in numbers[:1]:
        name, values = table.names[k], sampled(table, k)
        is_rising = not name and (np.diff(values) > 0).all() and (values % 1).any()
        if name in ("", "column1") and (
            is_rising or _may_be_epochs(table, k) or _holds_periods(table, k)
        ):
            return [[k]]
        if _may_be_epochs(table, k) and len(values) > 3:
            seconds = values / 1000 ** np.round(np.log10(values.max() / 1e9) / 3)
            return [[k]] * (not (np.diff(seconds) % 60).any())
    return []


def _in_doubt(table: Table, kinds: dict[int, str], wanted: DataLayout) -> list[list[int]]:
    """Warn of what may be the time. Text is taken for it if its format is given."""
    texts = [k for k, kind in kinds.items() if kind == "text"]
    texts = [k for k in texts if suggests_time(table.names[k])] or [
        k for k in texts if _has_years(table, k)
    ]
    if texts and wanted.time_format is not None:
        return [[k] for k in texts]
    for k in texts[:1]:
        doubt = f"{table.names[k]!r} may be the time, but {table.text(k).iloc[0][:40]!r} is in no"
        remedy = "so the rows are taken in their order. Give its pattern with --time-format."
        table.note(Doubt(f"{doubt} known format, {remedy}"))
    epochs = [table.names[k] for k in kinds if kinds[k] == "numbers" and _may_be_epochs(table, k)]
    for name in epochs[:1]:
        table.note(Doubt(f"{name!r} may be a time since 1970. If so, pass --time '{name}'."))
    if pair := _frames_and_tracks(table, list(kinds)[:3]):
        flags = "--time '{}' --by '{}'".format(*(table.handles[k] for k in pair))
        table.note(Doubt(f"Two columns seem to number frames and tracks. If so, pass {flags}."))
    return []


def _frames_and_tracks(table: Table, columns: list[int]) -> tuple[int, int] | None:
    """The first mostly rises by one among the rows that share the second."""
    whole = {k: pd.Series(v) for k in columns if not ((v := sampled(table, k)) % 1).any()}
    for frame, track in itertools.permutations(whole, 2):
        steps = whole[frame].groupby(whole[track]).diff().dropna()
        if 1 < whole[track].nunique() <= len(steps) > 3 and steps.min() > 0 and steps.median() == 1:
            return None if whole[frame].is_unique else (frame, track)
    return None


def _holds_periods(table: Table, column: int) -> bool:
    """Whether numbers spell months or the like, as 202401 and 01.2024 do."""
    cells = table.sample.text(column)
    if len(cells) < 4 or not cells.is_unique:
        return False
    if all(map(is_date_in_digits, cells)):
        return _is_ordered(sampled(table, column))
    return periods.evident_format(cells) is not None


def _may_be_epochs(table: Table, column: int) -> bool:
    values = sampled(table, column)
    return _is_ordered(values) and epoch_format("", values) is not None


def _has_years(table: Table, column: int) -> bool:
    """Whether text may be dates of an unknown form."""
    cells = table.sample.text(column)
    return len(cells) > 2 and cells.is_unique and all(map(_YEAR.search, cells))


# Of columns of numbers, from the strongest. The first that finds any decides.
_WEAKER_SIGNS: tuple[Callable[[Table, list[int]], list[list[int]]], ...] = (
    _calendar,
    functools.partial(_named, lambda table, k: _is_ordered(sampled(table, k))),
    functools.partial(_calendar, fewest=1),
    functools.partial(_named, _holds_periods),
    _first,
)


def _best(table: Table, groups: list[list[int]], kinds: dict[int, str]) -> list[list[int]]:
    """A date comes before the columns that repeat it or a part of it."""
    stamps = {}
    for at, group in enumerate(groups):
        with contextlib.suppress(ValueError):  # It is raised again if this column is the one.
            stamps[at] = calendars.read_times(table.sample, group, DataLayout(), False).stamps
    is_dated = {at: kinds[group[0]] == "dates" for at, group in enumerate(groups)}
    is_dated |= {at: own.dtype.kind == "M" for at, own in stamps.items()}
    is_part = [all(calendar_part(table.names[k]) for k in group) for group in groups]
    if not (dated := list(filter(is_dated.get, is_dated))):
        return groups
    first = max(dated, key=lambda at: (len(np.unique(stamps.get(at, []))), not is_part[at], -at))
    same = [at for at in stamps if first in stamps and _repeats(stamps[at], stamps[first])]
    left = [g for at, g in enumerate(groups) if at == first or not (is_part[at] or at in same)]
    plain = [group for group in left if all(means_time(table.names[k]) for k in group)]
    return plain if len(plain) == 1 and groups.index(plain[0]) in dated else left


def _repeats(other: np.ndarray, time: np.ndarray) -> bool:
    """Whether it is that time again, or a coarser one."""
    pair = pd.DataFrame({"other": other, "time": time}).drop_duplicates()
    return in_step(time, other) or pair["other"].nunique() < pair["time"].nunique() == len(pair)
