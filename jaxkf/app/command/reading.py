"""From the arguments, and what a model file remembers, to the readings in a table."""

import contextlib
import dataclasses
import sys
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from jaxkf.app.command import fixes
from jaxkf.app.command.outputs import notes
from jaxkf.app.disk import read_file, read_stream
from jaxkf.app.model_files import DataLayout, ModelFile
from jaxkf.app.tables import clock, stamps, zones
from jaxkf.app.tables.dialect import Dialect
from jaxkf.app.tables.header import read_table
from jaxkf.app.tables.log import Log, Needs, merge_repeats, read_log
from jaxkf.app.tables.names import folded, listed
from jaxkf.app.tables.record import by_local_clocks
from jaxkf.app.tables.table import Table
from jaxkf.app.tables.wide import lengthened
from jaxkf.models.continuous import ContinuousLinearGaussian


@contextlib.contextmanager
def about(path: str) -> Iterator[None]:
    """Put the name of the file in front of a complaint about it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{'standard input' if path == '-' else path}: {error}") from error


def read_input(path: str) -> bytes:
    if path != "-":
        return read_file(path)
    if sys.stdin is None or sys.stdin.isatty():
        raise ValueError("Nothing is piped in. Name a file in place of the dash.")
    return read_stream(sys.stdin.buffer)


def read_data(args: Namespace, file: ModelFile | None) -> Log:
    """The readings as the model sees them. Flags come before what the model file remembers."""
    stored = DataLayout() if file is None else file.data
    layout = _layout(args, stored)
    dialect = Dialect(**{f.name: getattr(args, f.name) for f in dataclasses.fields(Dialect)})
    named = [layout.time, layout.by, *(layout.columns or ()), *(layout.inputs or ())]
    words = [part for name in named if name for part in (name, *name.split(","))]
    with about(args.data):
        table = read_table(read_input(args.data), dialect, notes(args), words)
        table, layout = lengthened(fixes.with_positions_apart(table, layout), layout)
        if not (args.by or stored.series or _has(table, layout.by or "")):
            # A model that many series share also serves a table of just one.
            layout = dataclasses.replace(layout, by=None)
        _check_remembered(args, table, layout)
        log = fixes.on_a_plane(
            args, read_log(table, layout, _needs(file, layout)), file, table.note
        )
        log = fixes.without_held_readings(merge_repeats(log, table), args.held, table.note)
        log = by_local_clocks(log)
        return _logarithms(log) if layout.log else log


def _layout(args: Namespace, stored: DataLayout) -> DataLayout:
    asked = {field.name: getattr(args, field.name, None) for field in dataclasses.fields(stored)}
    layout = dataclasses.replace(stored, **{k: v for k, v in asked.items() if v is not None})
    for value, check in (
        (layout.step, clock.parse_step),
        (layout.time_format, stamps.check_format),
        (layout.timezone, zones.check_zone),
    ):
        if value is not None:
            check(value)
    if (layout.latitude is None) != (layout.longitude is None):
        raise ValueError("--latitude and --longitude go together. Give both.")
    if layout.latitude is not None and layout.longitude is not None:
        if args.no_projection:
            raise ValueError(
                "--no-projection keeps degrees, but --latitude or the model file asks for metres."
            )
        columns = layout.columns or (layout.longitude, layout.latitude)
        layout = dataclasses.replace(layout, columns=columns)
    if args.log and stored.columns is not None and not stored.log:
        raise ValueError(f"{args.model} was fitted without --log. Leave that out, or fit again.")
    return dataclasses.replace(layout, series=None)


def _needs(file: ModelFile | None, layout: DataLayout) -> Needs:
    if file is None:
        return Needs()
    is_continuous = isinstance(file.model, ContinuousLinearGaussian)
    return Needs(file.model.obs_size, is_continuous and layout.time_unit is None)


def _has(table: Table, names: str) -> bool:
    parts = set(map(folded, table.spelt(names)))
    return bool(parts) and parts <= set(map(folded, table.handles))


def _check_remembered(args: Namespace, table: Table, layout: DataLayout) -> None:
    for flag in ("time", "by", "columns", "inputs"):
        if getattr(args, flag) is not None or (flag == "columns" and args.latitude is not None):
            continue
        value = getattr(layout, flag) or ()
        if lacking := [
            n for n in ((value,) if isinstance(value, str) else value) if not _has(table, n)
        ]:
            raise ValueError(
                f"The model file asks for the column {lacking[0]!r}, but there are only "
                f"{listed(table.names)}. Name what to use with --{flag}."
            )


def _logarithms(log: Log) -> Log:
    if len(bad := np.argwhere(log.y <= 0)):
        row, column = bad[0]
        raise ValueError(
            f"Row {log.rows[row]} of the column {(log.layout.columns or ())[column]!r} has "
            f"{log.y[row, column]:g}, but --log needs positive readings. Leave --log out, or "
            "declare the value with --missing if it means no reading."
        )
    return dataclasses.replace(log, y=np.log(log.y))
