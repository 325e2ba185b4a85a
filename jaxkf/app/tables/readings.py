"""Which columns are the readings, where the user has not named them."""

import re

import numpy as np
import pandas as pd

from jaxkf.app.tables.clock import DAY
from jaxkf.app.tables.dialect import Doubt
from jaxkf.app.tables.names import calendar_part, folded, listed, mentions_time, words
from jaxkf.app.tables.numbers import is_missing
from jaxkf.app.tables.positions import is_coordinate, named_pair
from jaxkf.app.tables.stamps import is_compact
from jaxkf.app.tables.table import Table
from jaxkf.app.tables.timing import in_step, sampled

_COUNTER = re.compile(
    r"unnamed: \d+|#|\.\.\.1|(level_0|index|idx|rownames|row|record|seq)|.*[ _]id|id|n[or]\.?"
)
_WITH_A_UNIT = re.compile(r"[-+]?[^\w\s]?\d[\d.,]*(?: [^\d\s]{1,5}|[KMBT])")
_FEWEST_ROWS = 4


def evident_readings(
    table: Table,
    kinds: dict[int, str],
    stamps: np.ndarray | None,
    members: np.ndarray,
    width: int | None,
) -> list[int]:
    """The named columns of numbers that measure something. A model file tells its `width`."""
    numbers = [k for k, kind in kinds.items() if kind == "numbers" and table.names[k]]
    reasons = {k: _why_not(table, k, stamps, members) for k in numbers}
    usable = [k for k in numbers if reasons[k] in (None, "constant")]
    columns = [k for k in usable if reasons[k] is None] or (numbers if len(kinds) == 1 else [])
    pair = named_pair({k: table.names[k] for k in usable})
    if len(usable) == width and (columns or len(usable) == len(kinds)):
        columns = usable
    elif pair is not None and set(pair) & set(columns) and width in (None, 2):
        columns = list(pair) if width is None else sorted(pair)
    if not columns:
        others = "".join(f" {table.names[k]!r} is left out ({reasons[k]})." for k in numbers[:3])
        raise ValueError(
            f"It has no column of numbers to use among {listed(table.names)}.{others} Name the "
            "readings with --columns, or check --delimiter."
        )
    left: dict[str, list[str]] = {}
    for k in (k for k in kinds if k not in columns):
        reason = reasons.get(k, "no name" if kinds[k] == "numbers" else "no numbers")
        reason = reason or "no part of the position"
        left.setdefault(reason, []).append(table.names[k] or f"column {k + 1}")
    if left:
        parts = "; ".join(f"{listed(names)} ({reason})" for reason, names in left.items())
        table.note(f"Left out: {parts}. See --columns.")
    for k in columns:
        table.find(table.names[k])
    if texts := named_pair({k: table.names[k] for k, kind in kinds.items() if kind == "text"}):
        names = listed([table.names[k] for k in texts])
        table.note(Doubt(f"{names} are left out. Write them as signed decimal degrees."))
    for k in (k for k, kind in kinds.items() if kind == "text"):
        cells = table.sample.text(k)
        if cells.nunique() > 1 and all(map(_WITH_A_UNIT.fullmatch, cells)):
            doubt = f"{table.names[k]!r} is left out, as {cells.iloc[0]!r} is no plain number."
            table.note(Doubt(f"{doubt} Delete its units, or name the readings with --columns."))
    if stamps is None and not members.any():
        _doubt_the_rows(table, [k for k in numbers if reasons[k] == "row counter"], columns, kinds)
    return columns


def _doubt_the_rows(
    table: Table, counters: list[int], columns: list[int], kinds: dict[int, str]
) -> None:
    """Say what speaks against taking each row as the step after the one above."""
    is_numbered = len(columns) > 2 and all(table.names[k][-1].isdigit() for k in columns)
    is_named = any(table.text(k).is_unique for k, kind in kinds.items() if kind == "text")
    if len(columns) > max(len(table.rows), 5) or (is_numbered and is_named):
        doubt = "Its rows may be series, and its columns steps. If so, pass --rows series."
        table.note(Doubt(doubt))
    if len(table.rows) < _FEWEST_ROWS:
        return
    index = [0] if kinds.get(0) == "numbers" and not table.names[0] else []
    for k in (counters or index)[:1]:
        if (np.diff(sampled(table, k)) != 1).any():
            name = table.names[k]
            doubt = f"{repr(name) if name else 'The first column'} does not rise by one."
            table.note(Doubt(f"{doubt} If it counts the steps, pass --time '{name}'."))
    first, name = sampled(table, columns[0]), table.names[columns[0]]
    may_be_time = len(columns) > 1 and not is_coordinate(name)
    if may_be_time and first[-1] > first[0] and in_step(np.arange(len(first)), first):
        table.note(Doubt(f"{name!r} rises evenly. If it is the time, pass --time '{name}'."))


def _why_not(
    table: Table, column: int, stamps: np.ndarray | None, members: np.ndarray
) -> str | None:
    name, first = table.names[column], sampled(table, column)
    if len(first) < 2:
        return None
    is_stamp = mentions_time(name) and all(map(is_compact, table.sample.text(column)))
    if stamps is not None and (is_stamp or _repeats_time(name, first, stamps[: len(first)])):
        return "the time again"
    is_whole = (first % 1 == 0).all()
    if is_whole and _COUNTER.fullmatch(folded(name)) and len(np.unique(first)) == len(first):
        return "row counter"
    if len(first) < _FEWEST_ROWS:
        return None
    steps = pd.Series(first).groupby(members[: len(first)]).diff().dropna().to_numpy()
    if is_whole and len(steps):
        is_even = any(set(own) in ({1}, {-1}) for own in (steps, np.diff(first)))
        if is_even or (column == 0 and steps.min() > 0 and np.mean(steps == 1) >= 0.8):
            return "row counter"
    if not np.nan_to_num(steps).any():
        cells = table.text(column)
        given = ~is_missing(cells, table.dialect).to_numpy()
        if cells[given].groupby(members[given]).nunique().max() == 1:
            return "constant"
    return None


def _repeats_time(name: str, values: np.ndarray, stamps: np.ndarray) -> bool:
    if mentions_time(name) and in_step(stamps, values):
        return True
    if stamps.dtype.kind != "M":
        return False
    dates, seconds = pd.DatetimeIndex(stamps), stamps.astype("M8[s]").astype(float)
    is_year = (np.abs(values - dates.year - dates.day_of_year / 365.25) < 0.1).all()
    is_epoch = any((np.abs(values / 1000**k - seconds) <= DAY).all() for k in range(4))
    if is_epoch or (is_year and np.ptp(values) > 0):
        return in_step(stamps, values)
    # `min` may as well be a minimum, and `mm` the rain.
    is_part = calendar_part(name) is not None and len(name) > 3
    fields = (dates.year, dates.month, dates.day, dates.hour, dates.minute, dates.second)
    is_field = calendar_part(name) is not None and any((values == f).all() for f in fields)
    is_part |= "".join(words(name)) in ("weekday", "dayofweek", "dow")
    return is_field or (is_part and bool((values % 1 == 0).all()))
