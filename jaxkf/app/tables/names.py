"""The names of columns: how they are compared and listed, and what they say of the time."""

import re
import unicodedata
from collections.abc import Sequence

_TIME = re.compile(
    r"(t|time|time[ _]?(stamp|period)|date|date[ _]?time|year|month|week|day|step|seconds)"
    r"([ _]*[\[(].*[\])]|_m?s)?"
)
_PARTS = {
    "year": "year yr yy yyyy jahr ano año année annee anno",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mo mon mnth mm monat mes mois mese",
    "week": "week wk ww woche kw semana semaine epiweek isoweek yearweek",
    "day": "day dy dd da tag dia día jour giorno",
    "day of the year": "doy yday jday dayofyear",
    "hour": "hour hr hh stunde hora heure hhmm hrmn",
    "minute": "minute min mn mi",
    "second": "second sec ss",
}
_PART_OF = {word: part for part, words in _PARTS.items() for word in words.split()}
_QUALIFIERS = {"of", "the", "iso", "epi", "calendar", "fiscal", "decimal", "number", "no", "num"}
_QUALIFIERS |= {"utc", "gmt", "local", "lst", "ending", "elapsed", "obs"}
_TIME_WORDS = re.compile(
    r"(date|unix|epoch|up|gps)?time(stamp)?|date|datum|zeit(stempel)?|uhrzeit|fecha|tiempo|temps|"
    r"epoch|unix|ts|stamp|millis|micros|nanos|elapsed|(yy)+mm(dd)?(hh)?(mm)?(ss)?|hhmmss"
)
_TIME_UNITS = re.compile(
    r"[mun]?s|[mun]?secs?|(milli|micro|nano)?seconds|minutes|hours|days|years|utc|gmt|m?jd|ds|fy|"
    r"period|frame|sample|ticks?"
)


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def listed(names: Sequence[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def words(name: str, units: bool = False) -> list[str]:
    """`gpsTime_UTC (ms)` has gps, time and utc, and with `units` also ms."""
    name = name if units else re.sub(r"[\[(].*[\])]", " ", name)
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def means_time(name: str) -> bool:
    """Whether the name alone makes a column of numbers the time."""
    return _TIME.fullmatch(folded(name)) is not None


def suggests_time(name: str) -> bool:
    """Whether it is a usual name for a time, which a reading might have too."""
    own = [word for word in words(name) if word not in _QUALIFIERS] or words(name)
    if not own:
        return False
    if means_time(name) or _TIME_WORDS.fullmatch(own[0]) or _TIME_WORDS.fullmatch(own[-1]):
        return True
    return all(word in _PART_OF or word == "t" or _TIME_UNITS.fullmatch(word) for word in own)


def mentions_time(name: str) -> bool:
    """Also a name with such a word in its middle, as in `MESS_DATUM_ENDE`."""
    return suggests_time(name) or any(map(_TIME_WORDS.fullmatch, words(name)))


def calendar_part(name: str) -> str | None:
    """The part of a date or clock time for which the name stands, such as "month" for `MO`."""
    own = [_PART_OF.get(word) for word in words(name) if word not in _QUALIFIERS]
    if own == ["day", "year"]:
        return "day of the year"
    return own[0] if len(own) == 1 or own[1:] in (["year"], ["month"], ["day"]) else None


def mentions(name: str, part: str) -> bool:
    return any(_PART_OF.get(word) == part for word in words(name, units=True))
