"""Tables that give one series several times over: by years, by quarters and by months."""

import dataclasses
from collections.abc import Sequence

import pandas as pd

from jaxkf.app.tables.clock import Step, parse_step
from jaxkf.app.tables.dates import whole_period
from jaxkf.app.tables.dialect import Doubt
from jaxkf.app.tables.table import Table

_PERIODS = {
    1: ("months", "1month"),
    3: ("quarters", "1quarter"),
    6: ("half years", "6months"),
    12: ("years", "1year"),
}


def of_one_frequency(table: Table, time: int, by: Sequence[int], step: str | None) -> Table:
    """The rows of the periods that `step` names, or else of the shortest."""
    cells, known = table.values(time), {}
    for cell in cells:
        if cell not in known:
            if not isinstance(cell, str) or (period := whole_period(cell)) is None:
                return table
            known[cell] = period
    if len(lengths := sorted({months for months, _, _ in known.values()})) == 1:
        return table
    periods = pd.DataFrame([known[cell] for cell in cells], columns=["length", "year", "month"])
    starts = [periods["year"], periods["month"], *(table.text(k).to_numpy() for k in by)]
    if periods["length"].groupby(starts).nunique().max() == 1:
        return table
    asked = [n for n in lengths if step is not None and parse_step(step) == Step(n, "months")]
    chosen = (asked or lengths)[0]
    others = [n for n in lengths if n != chosen]
    text = (
        f"{cells.name!r} has {' and '.join(_PERIODS[n][0] for n in others)} beside "
        f"{_PERIODS[chosen][0]}, of which only the {_PERIODS[chosen][0]} are used. See "
        f"{' or '.join(f'--step {_PERIODS[n][1]}' for n in others)}."
    )
    table.note(text if asked else Doubt(text))
    kept = (periods["length"] == chosen).to_numpy()
    firsts = pd.to_datetime(periods.loc[kept, ["year", "month"]].assign(day=1)).to_numpy()
    return dataclasses.replace(table, rows=table.rows[kept]).with_column(time, firsts)
