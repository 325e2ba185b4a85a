"""From a GPX file or a log of NMEA sentences to typed columns."""

import re

import pandas as pd

from jaxkf.app.disk import decode
from jaxkf.app.tables.dialect import Doubt, Note

# The parser holds the whole document, at some 2 KiB a point.
_MOST_POINTS = 200_000
_TIME = re.compile(r"<time>\s*(?:<!\[CDATA\[)?\s*([^<]*?)\s*(?:]]>)?\s*</time>")
SENTENCE = re.compile(rb"\$[A-Z]{2}(?:GGA|RMC|GLL|GNS),[^$*\r\n]*\*[0-9A-Fa-f]{2}")


def read_gpx(content: bytes, note: Note) -> pd.DataFrame:
    """The points of its tracks, or else of its routes, or else its waypoints."""
    import gpxpy

    text = _TIME.sub(r"<time>\1</time>", decode(content).content.lstrip())
    if re.search("<!(DOCTYPE|ENTITY)", text):
        raise ValueError("It declares a DOCTYPE, which GPX files do not. Delete that declaration.")
    if sum(text.count(f"<{tag}") for tag in ("trkpt", "rtept", "wpt")) > _MOST_POINTS:
        raise ValueError(
            f"It is beyond the limit of {_MOST_POINTS:,} points in a GPX file. Split it, or save "
            "it as CSV."
        )
    try:
        gpx = gpxpy.parse(re.sub(r"^<\?xml.*?\?>", "", text))
        # The parser itself would pass over a time that it cannot read.
        for time in _TIME.findall(re.split("<(?:trk|rte|w)pt", text, maxsplit=1)[-1]):
            gpxpy.gpxfield.parse_time(time)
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
    pairs = ((name, p) for name, (_, points) in zip(names, tracks, strict=True) for p in points)
    rows = [(name, p.time, p.longitude, p.latitude, p.elevation) for name, p in pairs]
    frame = pd.DataFrame(rows, columns=["track", "time", "lon", "lat", "ele"])
    frame["time"] = pd.to_datetime(frame["time"], utc=True)
    if len(tracks) > 1:
        note(f"It has {len(tracks)} tracks, which are one series unless you pass --by track.")
    return frame.dropna(axis=1, how="all").iloc[:, int(len(tracks) == 1) :]


def read_nmea(content: bytes, note: Note) -> pd.DataFrame:
    """A row for each time. Without any date in the log, that is the time of day."""
    import pynmeagps

    rows, damaged = [], 0
    for sentence in SENTENCE.findall(content):
        try:
            fix = vars(pynmeagps.NMEAReader.parse(sentence + b"\r\n"))
        except (pynmeagps.NMEAParseError, pynmeagps.NMEATypeError, pynmeagps.NMEAMessageError):
            damaged += 1
            continue
        is_void = fix.get("quality") == 0 or fix.get("status") == "V"
        place = (None if is_void else fix.get(key) for key in ("lon", "lat", "alt"))
        rows += [(str(fix["time"]), fix.get("date") or None, *place)] * (fix["time"] != "")
    if damaged:
        note(Doubt(f"{damaged:,} NMEA sentence(s) are damaged, and are skipped."))
    frame = pd.DataFrame(rows, columns=["time", "date", "lon", "lat", "ele"])
    frame[["lon", "lat", "ele"]] = frame[["lon", "lat", "ele"]].apply(pd.to_numeric)
    frame = frame.groupby((frame["time"] != frame["time"].shift()).cumsum()).first()
    frame["time"] = pd.to_timedelta(frame["time"])
    dates = pd.to_datetime(frame.pop("date"), utc=True)
    if dates.notna().any():
        days = pd.to_timedelta((frame["time"].diff() < pd.Timedelta(hours=-12)).cumsum(), "D")
        frame["time"] = (dates - days).ffill().bfill() + days + frame["time"]
    return frame.dropna(axis=1, how="all")
