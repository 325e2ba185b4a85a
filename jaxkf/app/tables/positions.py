"""Latitude and longitude, as metres east and north of the first fix of each series.

The plane is the azimuthal equidistant projection of the WGS 84 ellipsoid, so the date line and the
poles are places like any other.
"""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxkf.app.tables.dialect import Doubt, Note
from jaxkf.app.tables.names import words

_NAMES = ({"lon", "lng", "long", "longitude"}, {"lat", "latitude"})
_QUALIFIERS = {"gps", "gnss", "location", "position", "pos", "coord", "coords", "decimal", "dd"}
_QUALIFIERS |= {"deg", "degree", "degrees", "wgs84", "n", "e", "s", "w", "north", "east", "e7"}
_DEGREES = r"(?P<d>\d{1,3}(?:[.,]\d+)?) ?\xb0?"
_HEMISPHERE = [
    re.compile(f) for f in (rf"{_DEGREES} ?(?P<h>[NSEW])", rf"(?P<h>[NSEW]) ?{_DEGREES}")
]
_EARTH_RADIUS = 6.371e6
_MOST_STRETCH = 0.01


def named_pair(names: Mapping[int, str]) -> tuple[int, int] | None:
    """The longitude and the latitude, if just one column has the name of each."""
    east, north = ([k for k, name in names.items() if _is_named(name, own)] for own in _NAMES)
    return (east[0], north[0]) if len(east) == len(north) == 1 else None


def is_coordinate(name: str) -> bool:
    return any(_is_named(name, own) for own in _NAMES)


def _is_named(name: str, spellings: set[str]) -> bool:
    core = set(words(name)) - _QUALIFIERS
    return bool(core) and core <= spellings


def signed(cell: str) -> str:
    """94.8W is -94.8."""
    found = next(filter(None, (form.fullmatch(cell) for form in _HEMISPHERE)), None)
    return cell if found is None else "-" * (found["h"] in "SW") + found["d"]


def _earth() -> Any:
    import pyproj

    return pyproj.Geod(ellps="WGS84")


@dataclasses.dataclass(frozen=True)
class Plane:
    east: int
    north: int
    """The places of the longitude and the latitude among the readings."""
    origins: Float[np.ndarray, "series 2"]
    """The longitude and the latitude at which each series' plane touches the earth."""
    is_eastward: bool
    """Whether the table counts longitudes from 0 to 360."""

    def in_degrees(
        self, members: np.ndarray, means: Float[np.ndarray, "rows m"], deviations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Readings of the series `members`, and their deviations, in the table's own units."""
        earth, pair = _earth(), [self.east, self.north]
        east, north = means[:, pair].T
        bearings, distances = np.degrees(np.arctan2(east, north)), np.hypot(east, north)
        lon, lat, _ = earth.fwd(*self.origins[members].T, bearings, distances)
        one = np.ones_like(lon)
        # The degrees in a metre along each axis.
        along = (
            earth.fwd(0 * one, lat, 90 * one, one)[0],
            earth.fwd(lon, lat, 0 * one, one)[1] - lat,
        )
        means, deviations = means.copy(), deviations.copy()
        means[:, pair] = np.c_[lon % 360 if self.is_eastward else lon, lat]
        deviations[:, pair] *= np.abs(np.transpose(along))
        return means, deviations


def projected(
    y: Float[np.ndarray, "rows m"],
    pair: tuple[int, int],
    members: np.ndarray,
    rows: np.ndarray,
    note: Note,
) -> tuple[np.ndarray, Plane]:
    """`y` with the `pair` of longitude and latitude in metres. Half a fix counts as none."""
    lon, lat = y[:, list(pair)].T
    if (outside := (np.abs(lat) > 90) | (lon < -180) | (lon > 360)).any():
        k = np.argmax(outside)
        raise ValueError(
            f"Row {rows[k]} has the latitude {lat[k]:.15g} and the longitude {lon[k]:.15g}, which "
            "are not degrees. Correct it, name their unit with --degrees, declare a code with "
            "--missing, or take the numbers as they are with --no-projection."
        )
    fixed = np.flatnonzero(~np.isnan(lon + lat))
    series, firsts = np.unique(members[fixed], return_index=True)
    origins = np.zeros((members.max() + 1, 2))
    origins[series] = np.c_[lon, lat][fixed[firsts]]
    bearings, _, distances = _earth().inv(*origins[members].T, lon, lat)
    y = y.copy()
    y[:, pair[0]], y[:, pair[1]] = (distances * f(np.radians(bearings)) for f in (np.sin, np.cos))
    angle = np.nanmax(distances, initial=0) / _EARTH_RADIUS
    stretch = 1 / np.sinc(min(angle / np.pi, 0.999)) - 1
    if stretch > _MOST_STRETCH and (zero := (lon == 0) & (lat == 0)).any():
        note(Doubt(f"Row {rows[zero][0]} is at 0, 0. If that means no fix, pass --missing=0."))
    elif stretch > _MOST_STRETCH:
        note(
            Doubt(
                f"Row {rows[np.nanargmax(distances)]} is {angle * _EARTH_RADIUS / 1000:,.0f} km "
                f"from the first fix, where the plane stretches lengths by up to {stretch:.0%}. "
                "Split the track into shorter series with --by."
            )
        )
    return y, Plane(*pair, origins, bool((lon > 180).any()))
