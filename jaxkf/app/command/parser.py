"""The command's arguments and its help."""

import argparse
import math
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import jaxkf.models
from jaxkf.app.model_files import ROWS, TIME_UNITS
from jaxkf.filters.forms import FORMS
from jaxkf.filters.outliers import Gate, Rule, StudentT

BUILDERS = {
    name.replace("_", "-"): builder
    for name in jaxkf.models.__all__
    if getattr(builder := getattr(jaxkf.models, name), "__annotations__", {}).get("return")
    is jaxkf.models.Structured
}
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DEGREES = ("decimal", "e7", "e6", "e5", "semicircles", "ddmm")
_TABLES = ".csv, .tsv, .xlsx, .parquet or .json"
_SUMMARIES = {
    "fit": "estimate a model's parameters from a table",
    "filter": "estimate each state from the readings up to it",
    "smooth": "estimate each state from all readings",
    "forecast": "predict the readings and states that follow the table",
    "monte-carlo": "test by simulation whether a filter's errors are as large as it claims",
    "lqg": "design the optimal controller for a model file",
    "export": "write the filter or the controller of a model file as C",
}
_EXAMPLES = {
    "fit": [
        "nile.csv --model local-level --time year --out nile.toml --plot fit.png",
        "sales.xlsx --model local-linear-trend+seasonal:12 --by shop --json",
        "log.csv --model start.toml --learn Q=diagonal R=scale",
    ],
    "filter": ["- --model nile.toml < nile.csv"],
    "smooth": [
        "nile.csv --model nile.toml --out level.csv --plot level.png",
        "walk.gpx --model constant-velocity --out walk.parquet --plot track.png",
    ],
    "forecast": [
        "nile.csv --model nile.toml --steps 10",
        "airline.csv --model local-linear-trend+seasonal:12 --log --steps 24",
    ],
    "monte-carlo": ["plant.toml --assumed tuning.toml --runs 10000 --plot nees.png"],
    "lqg": ["plant.toml --state-cost 1 --input-cost 0.1 --json"],
    "export": ["plant.toml --out firmware --precision float32"],
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxkf: error: {message}. See {self.prog} --help.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"jaxkf {sys.modules['jaxkf'].__version__}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    firsts = [f"{verb} {lines[0]}" for verb, lines in _EXAMPLES.items()]
    about = "Kalman filtering, from a table of readings to a fitted model and a picture."
    parser = _Parser("jaxkf", description=about, epilog=_examples(firsts), **style)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    verbs = parser.add_subparsers(dest="verb", required=True, metavar="COMMAND")
    for verb, summary in _SUMMARIES.items():
        epilog = _examples([f"{verb} {line}" for line in _EXAMPLES[verb]])
        sub = verbs.add_parser(verb, help=summary, description=summary, epilog=epilog, **style)
        {"monte-carlo": _study, "lqg": _design, "export": _export}.get(verb, _on_a_table)(sub, verb)
        if verb not in ("lqg", "export"):
            about = "show a progress bar also outside a terminal"
            sub.add_argument("--progress", action="store_true", help=about)
        sub.add_argument("--quiet", action="store_true", help="show only warnings and errors")
    summary = "show the versions and the device, and test and time the back ends on it"
    verbs.add_parser("check", help=summary, description=summary, **style)
    return parser


def _examples(lines: list[str]) -> str:
    return "\n  jaxkf ".join(["examples:", *lines])


def _bounded(kind: type, test: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if test(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, but is {text!r}")

    return convert


def _up_to(most: int) -> Callable[[str], int]:
    return _bounded(
        int, lambda n: 0 < n <= most, f"a whole number, 1 or more and at most the limit of {most:,}"
    )


_count = _up_to(2**31 - 1)
_whole = _bounded(int, lambda n: 0 <= n < 2**63, "a whole number, 0 or more")
_positive = _bounded(float, lambda x: 0 < x < math.inf, "a positive number")
_weight = _bounded(float, lambda x: 0 <= x < math.inf, "a number, 0 or more")


def _delimiter(text: str) -> str:
    if len(mark := _DELIMITERS.get(text, text)) != 1 or mark in '\n\r"' or not mark.isascii():
        raise argparse.ArgumentTypeError("must be one character, comma, semicolon, tab or space")
    return mark


def _decimal(text: str) -> str:
    if (mark := {"point": ".", "comma": ","}.get(text, text)) not in (".", ","):
        raise argparse.ArgumentTypeError("must be point or comma")
    return mark


def _outliers(text: str) -> Rule:
    """`gate`, `gate:0.99` or just `0.99`; `student-t` or `t:4`."""
    name, _, value = text.lower().replace("=", ":").partition(":")
    kinds: dict[str, Any] = {"gate": Gate} | dict.fromkeys(("t", "student", "student-t"), StudentT)
    try:
        return kinds[name](*[float(value)] if value else ()) if name in kinds else Gate(float(text))
    except ValueError:
        raise argparse.ArgumentTypeError(
            "must be gate, gate:P with a probability such as 0.999, student-t, or student-t:DOF "
            f"with a positive number such as 4, but is {text!r}"
        ) from None


def _add_outliers(add: Callable[..., object]) -> None:
    about = "gate[:P] skips wild readings (P = 0.999), and student-t[:DOF] weighs them down (4)"
    add("--outliers", type=_outliers, nargs="?", const=Gate(), metavar="RULE", help=about)


def _on_a_table(parser: argparse.ArgumentParser, verb: str) -> None:
    add = parser.add_argument
    parser.usage = "%(prog)s DATA --model NAME_OR_FILE [options]"
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
    add(
        "data",
        metavar="DATA",
        help="a CSV, xlsx, Parquet, GPX or NMEA file, which may be packed; or - for standard input",
    )
    add(
        "--model",
        required=True,
        metavar="NAME_OR_FILE",
        help=f"a model file, or one of {', '.join(BUILDERS)}. Names add up with + and take "
        "arguments after a colon, as in local-level+seasonal:52.18,harmonics=2, or "
        "'sarimax(0,1,1)(0,1,1,12)'",
    )
    add("--time", metavar="COLUMN", help="the column of times or dates, or several: Date,Time")
    add("--columns", **names, help="the readings (default: all other columns of numbers)")
    add("--inputs", **names, help="known inputs")
    add("--by", metavar="COLUMN", help="the column that tells many series apart")
    flag: dict[str, Any] = {"action": "store_true", "default": None}
    add("--log", **flag, help="model the logarithms, and give results on the original scale")
    _add_outliers(add)
    if verb == "forecast":
        add("--steps", type=_count, metavar="N", help="how many steps ahead (default: 10)")
    if verb == "fit":
        add("--out", metavar="FILE", help="save the fitted model as a model file")
        add("--json", action="store_true", help="print the result as JSON")
    else:
        add("--out", metavar="FILE", help=f"a {_TABLES} file (default: standard output)")
    add("--plot", metavar="FILE", help="draw a .png, .svg or .pdf picture")
    _fitting(parser.add_argument_group("fitting").add_argument)
    _timing(parser.add_argument_group("time").add_argument)
    _position(parser.add_argument_group("latitude and longitude (found by name)").add_argument)
    _reading(parser.add_argument_group("reading the table (detected if not given)").add_argument)


def _fitting(add: Callable[..., object]) -> None:
    add(
        "--learn",
        nargs="+",
        action="extend",
        metavar="FIELD",
        help="what to fit in a model file, as Q, Q=diagonal or R=scale (default: Q R)",
    )
    add("--pool", action="store_true", help="with --by, fit one model to all series")
    add("--starts", type=_up_to(1000), metavar="N", help="begin the search from N points")
    add("--max-iterations", type=_count, metavar="N", help="end the search after N iterations")


def _timing(add: Callable[..., object]) -> None:
    add("--step", help="the time between steps, such as 0.1, 10s, 7days, 1workday or 1month")
    add(
        "--time-format",
        metavar="FORMAT",
        help="how the time is written: a pattern such as %%d/%%m/%%Y, or a name such as number, "
        "epoch-ms, boot-us, year-week or mm:ss",
    )
    add("--timezone", metavar="ZONE", help="the zone of the clock, such as Europe/Berlin")
    add("--continuous", action="store_true", help="build a named model in continuous time")
    add("--time-unit", choices=TIME_UNITS, help="the model's unit of time, if the times are dates")
    add("--repeats", choices=("mean", "first", "last"), help="merge rows that have the same time")
    add("--held", choices=("drop", "keep"), help="readings that repeat the one before")
    add("--hold-inputs", action="store_true", help="keep an input's last value across gaps")


def _position(add: Callable[..., object]) -> None:
    add("--latitude", metavar="COLUMN", help="degrees north, to be filtered in metres")
    add("--longitude", metavar="COLUMN", help="degrees east, to be filtered in metres")
    add(
        "--degrees",
        choices=_DEGREES,
        help="their unit; e7 is degrees times 1e7, and ddmm is NMEA's",
    )
    add("--no-projection", action="store_true", help="filter the degrees as they are")


def _reading(add: Callable[..., object]) -> None:
    add("--encoding", metavar="NAME", help="such as cp1250 or shift_jis")
    add("--delimiter", type=_delimiter, metavar="MARK", help="comma, semicolon, tab, space, ...")
    add("--decimal", type=_decimal, metavar="{point,comma}", help="the decimal mark")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="what 01/02/03 means")
    add("--missing", action="append", default=[], metavar="TEXT", help="also means no reading")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--rows", choices=ROWS, help="whether each row is one time step or one whole series")
    add("--header-row", type=_whole, metavar="N", help="the row of names, or 0 if there is none")
    add("--skip-footer", type=_whole, default=0, metavar="N", help="leave out the last N rows")
    add("--empty-rows", choices=("gap", "skip"), help="their meaning, if there is no time column")


def _on_a_file(parser: argparse.ArgumentParser, prints: bool = True) -> None:
    source, add = parser.add_mutually_exclusive_group(required=True), parser.add_argument
    parser.usage = "%(prog)s MODEL [options]"
    source.add_argument("file", nargs="?", metavar="MODEL", help="a model file, or - for stdin")
    source.add_argument("--model", metavar="FILE", help="another way to name it")
    add("--dt", type=_positive, help="sample a continuous model at this interval")
    add("--state-cost", type=_weight, metavar="X", help="replaces the file's cost.state")
    add("--input-cost", type=_weight, metavar="X", help="replaces the file's cost.input")
    add(
        "--information",
        choices=("current", "past", "state"),
        default="current",
        help="what the controller sees: readings up to now (default), earlier ones, or the state",
    )
    if prints:
        add("--json", action="store_true", help="print the result as JSON")


def _export(parser: argparse.ArgumentParser, verb: str) -> None:
    _on_a_file(parser, prints=False)
    add = parser.add_argument
    add("--out", required=True, metavar="FOLDER", help="where the files go")
    add("--name", help="begins the names of files and functions (default: that of MODEL)")
    add("--precision", choices=("float32", "float64"), help="default: the model's")
    add("--form", choices=FORMS, default="auto", help="how the covariance is held")
    _add_outliers(add)
    add("--lqg", action="store_true", help="write the optimal controller, with steady gains")
    add("--overwrite", action="store_true", help="replace files that exist")


def _study(parser: argparse.ArgumentParser, verb: str) -> None:
    _on_a_file(parser)
    add = parser.add_argument
    add("--assumed", metavar="FILE", help="the model that the filter believes (default: MODEL)")
    add(
        "--steps",
        type=_up_to(10**7),
        default=100,
        metavar="N",
        help="steps in a run (default: 100)",
    )
    add(
        "--runs",
        type=_up_to(10**8),
        default=1000,
        metavar="N",
        help="how many runs (default: 1000)",
    )
    add("--seed", type=_whole, default=0, metavar="N", help="of the random numbers (default: 0)")
    _add_outliers(add)
    add("--lqg", action="store_true", help="close the loop with the optimal controller")
    add("--out", metavar="FILE", help=f"write the statistics of each step as {_TABLES}")
    add("--plot", metavar="FILE", help="draw NEES and NIS as a .png, .svg or .pdf picture")


def _design(parser: argparse.ArgumentParser, verb: str) -> None:
    _on_a_file(parser)
    about = "the number of steps, or a duration in continuous time (default: no end)"
    parser.add_argument("--horizon", type=_positive, metavar="T", help=about)
