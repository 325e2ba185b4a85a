"""From a Parquet file to a grid of strings, whose first row has the names."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxkf.app.disk import check_size
from jaxkf.app.tables.dialect import Note, check_cells
from jaxkf.app.tables.names import listed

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
        names = [field.name for field in fields]
        # Repeated text stays packed until its size is known.
        file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=names)
        grid = np.empty((about.num_rows + 1, len(names)), object)
        grid[0] = [re.sub(r"^__index_level_\d+__$", "", name) for name in names]
        row, size = 1, 0
        for batch in file.iter_batches(_BATCH_CELLS // max(len(names), 1), columns=names):
            for k, column in enumerate(batch.columns):
                check_size(size := size + _size(column), _UNPACKED)
                grid[row : row + len(batch), k] = _as_text(column)
            row += len(batch)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"It is damaged, or not a Parquet table ({error}).") from None
    zones = {getattr(field.type, "tz", None) for field in fields} - {None, "UTC"}
    zone = zones.pop() if len(zones) == 1 else None
    return pd.DataFrame(grid[:row], dtype=object), zone if zone and "/" in zone else None


def _size(column: Any) -> int:
    import pyarrow as pa
    import pyarrow.compute as pc

    if not pa.types.is_dictionary(column.type) or pa.types.is_primitive(column.type.value_type):
        return column.nbytes
    return pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0


def _as_text(column: Any) -> list[str]:
    import pyarrow as pa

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
