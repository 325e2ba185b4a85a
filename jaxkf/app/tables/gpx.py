"""From a GPX file to a grid of strings, whose first row has the names."""

import datetime
import re
from typing import Any

import pandas as pd

from jaxkf.app.disk import decode
from jaxkf.app.tables.dialect import Note

# The parser holds the whole document, at some 2 KiB a point.
_MOST_POINTS = 200_000


def read_gpx(content: bytes, note: Note) -> pd.DataFrame:
    """The points of its tracks, or else of its routes, or else its waypoints."""
    import gpxpy

    text = decode(content).content.lstrip()
    if re.search("<!(DOCTYPE|ENTITY)", text):
        raise ValueError("It declares a DOCTYPE, which GPX files do not. Delete that declaration.")
    if sum(text.count(f"<{tag}") for tag in ("trkpt", "rtept", "wpt")) > _MOST_POINTS:
        raise ValueError(
            f"It is beyond the limit of {_MOST_POINTS:,} points in a GPX file. Split it, or save "
            "it as CSV."
        )
    try:
        gpx = gpxpy.parse(re.sub(r"^<\?xml.*?\?>", "", text))
    except (gpxpy.gpx.GPXException, ValueError) as error:
        raise ValueError(f"It is damaged, or not a GPX file ({error}).") from None
    choices = (
        [(each.name, [p for part in each.segments for p in part.points]) for each in gpx.tracks],
        [(each.name, each.points) for each in gpx.routes],
        [(None, gpx.waypoints)],
    )
    tracks = next(filter(None, ([t for t in choice if t[1]] for choice in choices)), None)
    if tracks is None:
        raise ValueError("It is a GPX file without any points.")
    names = [name for name, _ in tracks]
    if not all(names) or len(set(names)) < len(names):
        names = [f"track {k + 1}" for k in range(len(names))]
    rows = [_row(name, p) for name, (_, points) in zip(names, tracks, strict=True) for p in points]
    grid = pd.DataFrame([["track", "time", "lon", "lat", "ele"], *rows], dtype=object)
    if len(tracks) > 1:
        note(f"It has {len(tracks)} tracks, which are one series unless you pass --by track.")
    return grid.loc[:, (grid.iloc[1:] != "").any()].iloc[:, int(len(tracks) == 1) :]


def _row(track: str | None, point: Any) -> list[str | None]:
    time = point.time
    if time is not None and time.tzinfo is None:  # GPX times are UTC, also where they do not say so
        time = time.replace(tzinfo=datetime.UTC)
    numbers = (point.longitude, point.latitude, point.elevation)
    cells = ("" if number is None else repr(number) for number in numbers)
    return [track, "" if time is None else time.isoformat(), *cells]
