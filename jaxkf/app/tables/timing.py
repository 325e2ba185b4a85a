"""Which columns of a table hold its time."""

import re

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
    found = _candidates(table, kinds) or _by_weaker_signs(table, kinds, wanted)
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
    groups += [[k] for k in singles if not any(k in group for group in groups)]
    varying = [group for group in groups if any(_varies(table, k) for k in group)]
    # A date that never changes, such as that of a download, is no time while another may be.
    if not varying and len(table.rows) > 1:
        return _by_weaker_signs(table, kinds, None) or groups
    return sorted(varying or groups)


def _varies(table: Table, column: int) -> bool:
    """Closing remarks leave cells empty, or fill them with words."""
    given = (cell for cell in table.text(column) if not (cell.isalpha() or means_missing(cell)))
    first = next(given, None)
    return any(cell != first for cell in given)


def _by_weaker_signs(
    table: Table, kinds: dict[int, str], wanted: DataLayout | None
) -> list[list[int]]:
    numbers = [k for k, kind in kinds.items() if kind == "numbers"]
    named = [k for k in kinds if suggests_time(table.names[k])]
    months = [k for k in kinds if table.sample.text(k).iloc[0].lower() in MONTH_NUMBERS]
    months = [k for k in months if numbers and k > numbers[0]]
    if len(parts := calendars.by_values(table, sorted([*numbers, *months]))) > 1:
        return [list(parts.values())]
    if ordered := [[k] for k in named if k in numbers and _is_ordered(sampled(table, k))]:
        return ordered
    if parts:
        return [list(parts.values())]
    if dated := [[k] for k in named if k in numbers and _holds_periods(table, k)]:
        return dated
    if numbers and table.names[numbers[0]] in ("", "column1") and _is_index(table, numbers[0]):
        return [numbers[:1]]
    if epochs := [k for k in numbers if _may_be_epochs(table, k)]:
        if epochs[0] == numbers[0] and _keeps_to_the_clock(sampled(table, epochs[0])):
            return [epochs[:1]]
        if wanted is not None:
            name = table.names[epochs[0]]
            table.note(Doubt(f"{name!r} may be a time since 1970. If so, pass --time '{name}'."))
    texts = [k for k, kind in kinds.items() if kind == "text"]
    text = [k for k in texts if k in named] or [k for k in texts if _has_years(table, k)]
    if wanted is not None and text:
        if wanted.time_format is not None:
            return [[k] for k in text]
        name, cell = table.names[text[0]], table.text(text[0]).iloc[0]
        table.note(
            Doubt(
                f"{name!r} may be the time, but {cell[:40]!r} is in no known format, so the rows "
                "are taken in their order. Give its pattern with --time-format."
            )
        )
    return []


def _holds_periods(table: Table, column: int) -> bool:
    """Whether numbers spell months or the like, as 202401 and 01.2024 do."""
    cells = table.sample.text(column)
    if len(cells) < 4 or not cells.is_unique:
        return False
    if all(map(is_date_in_digits, cells)):
        return _is_ordered(sampled(table, column))
    return periods.evident_format(cells) is not None


def _is_index(table: Table, column: int) -> bool:
    """Whether numbers without a name are times. Whole ones may just count the rows."""
    values = sampled(table, column)
    if _may_be_epochs(table, column):
        return True
    if not table.names[column] and (np.diff(values) > 0).all() and (values % 1).any():
        return True
    return _holds_periods(table, column)


def _may_be_epochs(table: Table, column: int) -> bool:
    values = sampled(table, column)
    return _is_ordered(values) and epoch_format("", values) is not None


def _keeps_to_the_clock(values: np.ndarray) -> bool:
    """Whether epoch times are whole minutes apart, as a population would hardly be."""
    seconds = values / 1000 ** np.round(np.log10(values.max() / 1e9) / 3)
    return len(values) > 3 and not (np.diff(seconds) % 60).any()


def _has_years(table: Table, column: int) -> bool:
    """Whether text may be dates of an unknown form."""
    cells = table.sample.text(column)
    return len(cells) > 2 and cells.is_unique and all(map(_YEAR.search, cells))


def _best(table: Table, groups: list[list[int]], kinds: dict[int, str]) -> list[list[int]]:
    """A date comes before the columns that repeat it or a part of it."""
    stamps = {}
    for at, group in enumerate(groups):
        try:
            stamps[at] = calendars.read_times(table.sample, group, DataLayout(), False).stamps
        except ValueError:  # It is raised again if this column is the one.
            continue

    def is_dated(at: int) -> bool:
        if at in stamps:
            return stamps[at].dtype.kind == "M"
        return kinds[groups[at][0]] == "dates"

    def is_part(at: int) -> bool:
        return all(calendar_part(table.names[k]) for k in groups[at])

    def is_coarser(at: int, than: int) -> bool:
        pair = pd.DataFrame({"coarse": stamps[at], "fine": stamps[than]})
        return bool(
            pair["coarse"].nunique() < pair["fine"].nunique() == len(pair.drop_duplicates())
        )

    dated = [at for at in range(len(groups)) if is_dated(at)]
    if not dated:
        return groups
    first = max(dated, key=lambda at: (len(np.unique(stamps.get(at, []))), not is_part(at), -at))
    rivals = [
        at
        for at in range(len(groups))
        if at != first
        and not is_part(at)
        and not (
            {at, first} <= stamps.keys()
            and (in_step(stamps[first], stamps[at]) or is_coarser(at, first))
        )
    ]
    left = [groups[at] for at in sorted([first, *rivals])]
    plain = [group for group in left if all(means_time(table.names[k]) for k in group)]
    return plain if len(plain) == 1 and groups.index(plain[0]) in dated else left
