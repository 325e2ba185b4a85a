"""The rows below a header that are no readings: units, further names, comments and totals."""

import re
from collections.abc import Sequence

import pandas as pd

from jaxkf.app.tables.dates import is_date
from jaxkf.app.tables.dialect import SAMPLE_ROWS, Doubt, Note
from jaxkf.app.tables.names import suggests_time
from jaxkf.app.tables.numbers import is_meant_as_number, looks_like_number, means_missing
from jaxkf.app.tables.values import is_value

_TOTAL = re.compile(r"(?i)((grand )?totals?|sum|summe|gesamt|mean|average):?")
_MOST_HEADER_ROWS = 4


def without_remarks(
    body: pd.DataFrame, header: int, note: Note
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The data without comments, and the rows of units or further names above them."""
    marked = body.loc[[cell.startswith(("#", "```")) for cell in body.iloc[:, 0]]]
    comments = [k for k, *row in marked.itertuples() if _is_comment(row)]
    top = body.head(SAMPLE_ROWS).drop(comments, errors="ignore")
    count = 0
    for at in range(1, len(top) if header == 0 else min(len(top), _MOST_HEADER_ROWS + 1)):
        if (values := top.iloc[at].map(is_value).astype(bool)).any():
            is_heading = [_is_heading(row, values) for _, row in top.iloc[:at].iterrows()]
            count = at if all(is_heading) and (body.shape[1] > 1 or header == 0) else 0
            break
    count = max(count, _count_of_labelled(top))
    if remarks := sorted({*top.index[:count], *comments, *_closing(body, top.iloc[count:])}):
        note(f"{len(remarks)} row(s) of units or comments are skipped, first row {remarks[0]}.")
    return body.drop(remarks) if remarks else body, top.iloc[: count * (count <= _MOST_HEADER_ROWS)]


def _closing(body: pd.DataFrame, top: pd.DataFrame) -> list[int]:
    """The last rows, such as `Source: ONS`. A single word such as ERR may be a failed reading."""
    if body.shape[1] == 1 or 2 * sum(map(is_value, top.iloc[:, 0])) <= len(top):
        return []
    found = []
    for number, first, *rest in body.iloc[: -SAMPLE_ROWS - 1 : -1].itertuples():
        if first.isalnum() or not _is_wordy([first]) or any(map(is_meant_as_number, rest)):
            break
        found.append(number)
    return found


def _count_of_labelled(top: pd.DataFrame) -> int:
    """The rows such as `Unit,tonnes` or `Released,2024-03-14` above a first column of values."""
    has_numbers = False
    for count, (label, *rest) in enumerate(top.head(20).to_numpy() if top.shape[1] > 1 else ()):
        if is_value(label):
            # Above dates, even a row such as `Transform:,5,2` is no reading.
            return 0 if has_numbers and not is_date(label) else count
        if label and not _is_wordy([label]):
            break
        has_numbers |= any(map(looks_like_number, rest))
    return 0


def _is_heading(row: pd.Series, values: pd.Series) -> bool:
    """Whether a row has words, or nothing but a first cell of words, where the data have values."""
    if all(re.fullmatch(r"\d+[sdn]", cell) for cell in row):  # the widths and types of an RDB file
        return True
    return _is_wordy(row[values]) or (not row.iloc[1:].any() and suggests_time(row.iloc[0]))


def _is_comment(row: Sequence[str]) -> bool:
    return re.match(r"#+(?: +[^\W\d]|$|\w+ )|```$", row[0]) is not None


def _is_wordy(row: Sequence[str]) -> bool:
    words = [cell for cell in row if not means_missing(cell)]
    begins_with_digit = any(re.match(r"[-+<>]?[\d.,]*\d(?!/[a-z])", cell) for cell in words)
    return bool(words) and not begins_with_digit and not any(map(is_value, words))


def doubt_a_total(body: pd.DataFrame, note: Note) -> None:
    last = body.iat[-1, 0]
    if len(body) > 2 and _TOTAL.fullmatch(last) and last not in set(body.iloc[:-1, 0]):
        doubt = f"Row {body.index[-1]} begins with {last!r}."
        note(Doubt(f"{doubt} If it is no reading, pass --skip-footer 1."))
