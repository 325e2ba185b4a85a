"""From a Parquet file to a grid of strings, whose first row has the names."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxkf.app.disk import check_size
from jaxkf.app.tables.dialect import Note, check_cells
from jaxkf.app.tables.names import listed
from jaxkf.app.tables.zones import is_zone

_UNPACKED = "The unpacked Parquet file"
_BATCH_CELLS = 2**18


def read_parquet(content: bytes, note: Note) -> tuple[pd.DataFrame, str | None]:
    """Also the time zone of its dates, if they have one."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        first = pq.ParquetFile(pa.BufferReader(content))
        about, schema = first.metadata, first.schema_arrow
        check_cells(about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), _UNPACKED)
        fields = [field for field in schema if not pa.types.is_nested(field.type)]
        if nested := [field.name for field in schema if field not in fields]:
            note(f"Left out, as they hold lists or records: {listed(nested)}.")
        saved = schema.pandas_metadata or {}
        index = saved.get("index_columns", [])
        names = [field.name for field in fields]
        types = {each.get("field_name"): each["numpy_type"] for each in saved.get("columns", [])}
        # Repeated text stays packed until its size is known.
        file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=names)
        grid = np.empty((about.num_rows + 1, len(names)), object)
        grid[0] = [_plain_name(name) for name in names]
        row, size = 1, 0
        for batch in file.iter_batches(_BATCH_CELLS // max(len(names), 1), columns=names):
            for k, (name, column) in enumerate(zip(names, batch.columns, strict=False)):
                check_size(size := size + _size(column), _UNPACKED)
                grid[row : row + len(batch), k] = _as_text(column, types.get(name) or "")
            row += len(batch)
        index_first = np.argsort([name not in index for name in names], kind="stable")
        grid = _with_range(grid[:row, index_first], index)
    except (pa.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"It is damaged, or not a Parquet table ({error}).") from None
    zones = {getattr(field.type, "tz", None) for field in fields} - {None, "UTC"}
    zone = zones.pop() if len(zones) == 1 else None
    return pd.DataFrame(grid, dtype=object), zone if zone and is_zone(zone) else None


def _plain_name(name: str) -> str:
    """pandas makes up a name for an index without one, and stores several levels as a tuple."""
    if re.fullmatch(r"\(('[^']*', )+'[^']*'\)", name):
        return " ".join(name.split("'")[1::2]).strip()
    return re.sub(r"^__index_level_\d+__$", "", name)


def _with_range(grid: np.ndarray, index: list[Any]) -> np.ndarray:
    """pandas stores an evenly spaced index, such as one of years, as its start, stop and step."""
    if len(index) != 1 or not isinstance(saved := index[0], dict):
        return grid
    steps = range(saved["start"], saved["stop"], saved["step"])
    is_default = saved["name"] is None and (steps.start, steps.step) == (0, 1)
    if is_default or len(steps[: len(grid)]) != len(grid) - 1:
        return grid
    return np.c_[np.array([str(saved["name"] or ""), *map(str, steps)], object), grid]


def _size(column: Any) -> int:
    import pyarrow as pa
    import pyarrow.compute as pc

    if not pa.types.is_dictionary(column.type) or pa.types.is_primitive(column.type.value_type):
        return column.nbytes
    return pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0


def _as_text(column: Any, pandas_type: str) -> list[str]:
    import pyarrow as pa

    if pandas_type.startswith("period["):  # stored as the count of periods since 1970
        counts = column.cast(pa.int64()).fill_null(pd.NaT.value).to_numpy()
        periods = pd.PeriodIndex.from_ordinals(counts, freq=pandas_type[7:-1])
        column = pa.array(periods.to_timestamp())
    if pa.types.is_duration(column.type):
        return ["" if each is None else _clock(each) for each in column.to_pylist()]
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_binary(column.type):
        return [(each or b"").decode(errors="replace") for each in column.to_pylist()]
    return column.cast(pa.string()).fill_null("").to_pylist()


def _clock(duration: Any) -> str:
    seconds, nanoseconds = divmod(pd.Timedelta(duration).value, 10**9)
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}.{nanoseconds:09}"
