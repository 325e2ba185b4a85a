"""Whether a cell holds a value, such as a number or a date, or else words."""

from jaxkf.app.tables.dates import is_date
from jaxkf.app.tables.daytimes import looks_like_clock
from jaxkf.app.tables.numbers import looks_like_number
from jaxkf.app.tables.periods import is_period


def looks_like_time(cell: str) -> bool:
    return is_date(cell) or looks_like_clock(cell) or is_period(cell)


def is_value(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_time(cell)
