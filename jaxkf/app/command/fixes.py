"""The fixes in a vehicle's log: how its positions are written, and whether it holds readings."""

import dataclasses
from argparse import Namespace

import numpy as np
import pandas as pd

from jaxkf.app.model_files import DataLayout, ModelFile
from jaxkf.app.tables import positions
from jaxkf.app.tables.dialect import Doubt, Note
from jaxkf.app.tables.log import Log
from jaxkf.app.tables.names import folded, listed
from jaxkf.app.tables.table import Table

_IN_A_DEGREE = {"decimal": 1, "e7": 1e7, "e6": 1e6, "e5": 1e5, "semicircles": 2**31 / 180}
_DEGREES = r"([-+]?\d{1,3}(?:\.\d+)?)"
_PAIR = rf"(?i)^(?:point ?z? ?)?[(\[]? ?{_DEGREES}(?:[,;] ?| ){_DEGREES}(?:[,; ]+[-\d.]+)? ?[)\]]?$"
_FEWEST_FIXES = 5


def with_positions_apart(table: Table, layout: DataLayout) -> Table:
    """With two more columns, `lat` and `lon`, if a single one holds both."""
    if positions.named_pair(dict(enumerate(table.names))):
        return table
    for k, name in enumerate(table.names[:200]):
        sample = table.sample.text(k)
        if table.sample.kind(k) != "text" or sample.str.match(_PAIR + "|^$").mean() < 0.9:
            continue
        if not sample.str.contains(r"\.\d{3}").any():
            continue
        cells = table.text(k)
        pair = cells.str.extract(_PAIR).astype(object)
        # What is not a pair stays, to be taken as missing or refused.
        pair = pair.apply(lambda own, cells=cells: own.where(own.notna(), cells))
        first, second = (pd.to_numeric(pair[j], errors="coerce").abs().max() for j in (0, 1))
        is_text = sample.str.lower().str.startswith("point").any()
        names = (
            ["lon", "lat"] if is_text or first > 90 or "lon" in folded(name)[:3] else ["lat", "lon"]
        )
        text = (
            f"The cells of {name!r}, such as {sample.iloc[0]!r}, are read as {' and '.join(names)}."
        )
        if is_text or max(first, second) > 90 or layout.latitude or layout.columns:
            table.note(text)
        else:
            table.note(Doubt(f"{text} For the other order, pass --latitude lon --longitude lat."))
        rows = pd.concat([table.rows, pair], axis=1, ignore_index=True)
        own = [
            f"{name} cell" if j == k and folded(name) in names else each
            for j, each in enumerate(table.names)
        ]
        return dataclasses.replace(table, rows=rows, names=own + names)
    return table


def on_a_plane(args: Namespace, log: Log, file: ModelFile | None, note: Note) -> Log:
    """Latitude and longitude become metres, unless a model file may have been made for degrees."""
    layout = log.layout
    columns = layout.columns or ()
    pair = None if args.no_projection else positions.named_pair(dict(enumerate(columns)))
    if layout.latitude is not None and layout.longitude is not None:
        known, names = list(map(folded, columns)), (layout.longitude, layout.latitude)
        if {*map(folded, names)} <= {*known}:
            pair = known.index(folded(names[0])), known.index(folded(names[1]))
        elif args.latitude is not None or pair is None:
            raise ValueError(
                f"{listed(names)} are not among the readings {listed(columns)}. Name them with "
                "--columns, --longitude and --latitude."
            )
    elif pair is not None and file is not None:
        lon, lat = (columns[k] for k in pair)
        note(
            Doubt(
                f"The model file does not say that it is in metres, so {lon!r} and {lat!r} stay "
                f"degrees. Pass --longitude '{lon}' --latitude '{lat}' for metres, or "
                "--no-projection for degrees."
            )
        )
        return log
    if pair is None:
        return log
    lon, lat = (columns[k] for k in pair)
    if pair[0] == pair[1] or layout.log:
        raise ValueError("A position needs two different columns, and cannot go with --log.")
    y = _in_degrees(log, pair, args.degrees, note)
    y, plane = positions.projected(y, pair, log.members, log.rows, note)
    note(
        f"{lon!r} and {lat!r} are taken as longitude and latitude. The model works in metres east "
        "and north of the first fix. See --no-projection."
    )
    layout = dataclasses.replace(layout, longitude=lon, latitude=lat)
    return dataclasses.replace(log, layout=layout, y=y, plane=plane)


def _in_degrees(log: Log, pair: tuple[int, int], unit: str | None, note: Note) -> np.ndarray:
    """Whole numbers that are too large for any smaller unit are degrees times 1e7."""
    y = log.y.copy()
    own = y[:, list(pair)]
    lon, lat = np.nanmax(np.abs(own), axis=0)
    is_named = "e7" in folded((log.layout.columns or ())[pair[0]])
    if (
        unit is None
        and not np.nansum(own % 1)
        and (lat > 9e7 or lon > 3.6e8 or (is_named and lat > 90))
    ):
        unit, text = "e7", "The positions are read as degrees times 1e7."
        note(text if is_named else Doubt(f"{text} If they are not, see --degrees."))
    if unit == "ddmm":
        y[:, list(pair)] = np.trunc(own / 100) + np.fmod(own, 100) / 60
    else:
        y[:, list(pair)] = own / _IN_A_DEGREE[unit or "decimal"]
    return y


def without_held_readings(log: Log, choice: str | None, note: Note) -> Log:
    """A slow sensor's last reading, repeated on the rows of a fast one, must count only once."""
    if choice == "keep":
        return log
    is_repeat = np.zeros(log.y.shape, bool)
    is_repeat[log.follows] = log.y[log.follows] == log.y[log.follows - 1]
    if log.plane is not None:
        pair = [log.plane.east, log.plane.north]
        is_repeat[:, pair] = is_repeat[:, pair].all(axis=1, keepdims=True)
    if choice == "drop":
        note(f"{is_repeat.sum():,} reading(s) repeat the one before, and are left out.")
        return dataclasses.replace(log, y=np.where(is_repeat, np.nan, log.y))
    columns = zip(log.layout.columns or (), log.y.T, is_repeat.T, strict=True)
    if held := [name for name, values, repeats in columns if _is_held(values, repeats)]:
        doubt = (
            f"The readings of {listed(held)} repeat from row to row, and each repeat counts as new."
        )
        remedy = "If they are held between fixes, pass --held drop; otherwise --held keep."
        note(Doubt(f"{doubt} {remedy}"))
    return log


def _is_held(values: np.ndarray, is_repeat: np.ndarray) -> bool:
    """Rounded readings repeat too, but at uneven intervals, and they come back to old values."""
    fresh = np.flatnonzero(~is_repeat & ~np.isnan(values))
    if len(fresh) < _FEWEST_FIXES or is_repeat.sum() < len(fresh) / 2:
        return False
    if (np.diff(values[fresh]) == 1).all():  # a counter, such as that of frames
        return False
    lengths = np.diff(fresh)
    is_even = (
        np.median(lengths) > 1 and np.mean(abs(lengths - np.median(lengths)) < 0.3 * lengths) > 0.8
    )
    return bool(is_even or len(np.unique(values[fresh])) > 0.9 * len(fresh))
