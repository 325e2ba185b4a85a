"""From a Parquet file to typed columns, with any index that pandas saved as the first ones."""

import pandas as pd

from jaxkf.app.disk import check_size
from jaxkf.app.tables.dialect import Note, check_cells
from jaxkf.app.tables.names import listed

_UNPACKED = "The unpacked Parquet file"


def read_parquet(content: bytes, note: Note) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        about = pq.read_metadata(pa.BufferReader(content))
        check_cells(about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), _UNPACKED)
        # Repeated text stays packed until its size is known.
        paths = [column.path for column in about.schema]
        table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=paths).read()
        if nested := [field.name for field in table.schema if pa.types.is_nested(field.type)]:
            note(f"Left out, as they hold lists or records: {listed(nested)}.")
        frame = table.drop_columns(nested).to_pandas(date_as_object=False)
    except (pa.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"It is damaged, or not a Parquet table ({error}).") from None
    frame.columns = [" ".join(map(str, k)) if isinstance(k, tuple) else str(k) for k in frame]
    if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        names = [str(name or "") for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    for k in range(frame.shape[1]):
        frame.isetitem(k, _plain(frame.iloc[:, k]))
    return frame


def _plain(column: pd.Series) -> pd.Series:
    """Numbers, dates, durations or text. A float32 stands for its shortest digits."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind in "iufMm":
        return pd.to_numeric(column.astype(str)) if column.dtype == "float32" else column
    words = column.map(_word, na_action="ignore").astype(object).where(column.notna(), "")
    check_size(sum(map(len, words)), _UNPACKED)
    return words


def _word(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell).strip()
