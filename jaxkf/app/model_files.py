"""Models as TOML files.

A stored file must open in every later release. So the keys are listed here and not taken from the
model classes, an unknown key is an error, and a key never changes its meaning or its default.
"""

import dataclasses
import os
import re
import tomllib
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkf.app.disk import PathLike, check_size, decode, read_file, write_whole
from jaxkf.app.toml_values import TOO_DEEP, check_keys, read_choice, read_field, read_names, written
from jaxkf.control.cost import QuadraticCost
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.fields import PerStep, values_of
from jaxkf.models.linear import LinearGaussian, StateSpace
from jaxkf.support.inputs import check_finite, stated_precision
from jaxkf.support.reporting import warn
from jaxkf.support.tracing import is_concrete

FORMAT = 1
TIME_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
ROWS = ("steps", "series")

_KINDS = {"discrete": LinearGaussian, "continuous": ContinuousLinearGaussian}
_REQUIRED = ("A", "C", "Q", "R")
_ARRAYS = (*_REQUIRED, "m0", "P0", "B", "D", "S", "state_offset", "obs_offset")
_SETTINGS = ("format", "kind", "precision", "obs_noise", "state_names", "diffuse", "drifting")
_WEIGHTS = ("state", "input", "cross", "terminal", "discount")


@dataclasses.dataclass(frozen=True)
class DataLayout:
    """The `[data]` table: how the command matches a model to the columns and rows of a table."""

    time: str | None = None
    columns: tuple[str, ...] | None = None
    inputs: tuple[str, ...] | None = None
    by: str | None = None
    series: tuple[str, ...] | None = None
    step: str | None = None
    time_unit: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    rows: str | None = None
    latitude: str | None = None
    longitude: str | None = None
    log: bool | None = None


class ModelFile(NamedTuple):
    model: StateSpace
    cost: QuadraticCost | None = None
    data: DataLayout = DataLayout()


def save(path: PathLike, model: StateSpace, *, cost: QuadraticCost | None = None) -> None:
    """Write a linear model, and a `cost` if given, as TOML from which `load` gives the same values.

    The file is replaced whole or not at all.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path comes first, as in save(path, model), but is a {type(path).__name__}."
        )
    write_whole(path, to_bytes(ModelFile(model, cost)))


def load(path: PathLike) -> StateSpace:
    """The `LinearGaussian` or `ContinuousLinearGaussian` in a model file. No code in it is run."""
    return read_model_file(path).model


def load_cost(path: PathLike) -> QuadraticCost:
    """The cost in the `[cost]` table of a model file."""
    if (cost := read_model_file(path).cost) is None:
        raise ValueError(f"{os.fspath(path)} has no [cost] table. Write one with save(..., cost=).")
    return cost


def read_model_file(path: PathLike) -> ModelFile:
    try:
        return from_bytes(read_file(os.fspath(path)))
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def to_bytes(file: ModelFile) -> bytes:
    model, cost, data = file
    if not isinstance(model, StateSpace):
        hint = " Pass its .model." if hasattr(model, "model") else " Use save_arrays."
        raise TypeError(
            "A model file holds a LinearGaussian or a ContinuousLinearGaussian, not a "
            f"{type(model).__name__}.{hint}"
        )
    if not isinstance(cost, QuadraticCost | None):
        raise TypeError(f"cost must be a QuadraticCost, but is a {type(cost).__name__}.")
    if not is_concrete((model, cost)):
        raise ValueError("save needs the model's values: call it outside jit, vmap and grad.")
    model._stored()  # refuses a model of kf.models whose parameters have no values yet
    settings = {
        "format": FORMAT,
        "kind": "continuous" if isinstance(model, ContinuousLinearGaussian) else "discrete",
        "obs_noise": getattr(model, "obs_noise", None),
        "state_names": model.state_names,
        "diffuse": model.diffuse if model.P0 is not None and any(model.diffuse) else None,
        "drifting": model.drifting,
    }
    lines = ["# A jaxkf model", *_lines(settings), *_array_lines(model, _ARRAYS)]
    if cost is not None:
        lines += ["", "[cost]", *_array_lines(cost, _WEIGHTS)]
    if data != DataLayout():
        lines += ["", "[data]", *_lines(dataclasses.asdict(data))]
    content = "\n".join([*lines, ""]).encode()
    check_size(len(content), "The model's file")
    return content


def _lines(table: dict[str, Any]) -> list[str]:
    return [f"{key} = {written(value)}" for key, value in table.items() if value is not None]


def _array_lines(owner: Any, names: tuple[str, ...]) -> list[str]:
    fields = {name: getattr(owner, name) for name in names if getattr(owner, name) is not None}
    stated = [stated_precision(values_of(field)) for field in fields.values()]
    dtype = max((dtype for dtype in stated if dtype is not None), default=None)
    table: dict[str, Any] = {"precision": None if dtype is None else dtype.name}
    for name, field in fields.items():
        array = np.asarray(values_of(field), dtype)
        check_finite(name, array)
        if not array.size:
            raise ValueError(f"{name} is empty, with shape {array.shape}, so it cannot be saved.")
        table[f"{name}.per_step" if isinstance(field, PerStep) else name] = array[()]
    return _lines(table)


def from_bytes(content: bytes) -> ModelFile:
    try:
        document = _parse(content)
        _check_format(document.get("format"))
        check_keys(document, (*_SETTINGS, *_ARRAYS, "cost", "data"))
        cost, data = (_table(document, key) for key in ("cost", "data"))
        # Keys that slipped below a table's heading are named before they are missed above it.
        check_keys(cost, ("precision", *_WEIGHTS), "cost.")
        layout = _layout(data)
        model = _model(document)
        _check_layout(layout, model)
        return ModelFile(model, _cost(cost) if "cost" in document else None, layout)
    except RecursionError:
        raise ValueError(f"Its lists are {TOO_DEEP}") from None


def _parse(content: bytes) -> dict[str, Any]:
    text, encoding = decode(content)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # A file from a later release is to be called that, even if its syntax is newer too.
        if declared := re.search(r"^format *= *(\d+) *$", text, re.MULTILINE):
            _check_format(int(declared[1]))
        raise ValueError(f"It is not valid TOML: {error}.{_context(text, str(error))}") from None
    if not encoding.startswith("utf") and not repr(document).isascii():
        raise ValueError("It is not UTF-8, so the letters of its names are unknown. Save it so.")
    return document


def _context(text: str, error: str) -> str:
    """The key at or before a syntax error, and the likely cause."""
    found = re.search(r"at line (\d+)", error)
    lines = text.split("\n")[: int(found[1]) if found else None]
    keys = re.findall(r"^\s*([\w.]+)\s*=", "\n".join(lines), re.MULTILINE)
    causes = {
        "[“”„\u2018\u2019]": ' Use straight quotes: "name".',
        "[\xa0\u200b\u202f]": " The line has a no-break or invisible space: type it again.",
        r"=\s*-?\d+,\d": " Numbers take a decimal point.",
        r"(?<![\w.])\.\d|\d\.(?!\d)": " A decimal point needs a digit on both sides: 0.5, 1.0.",
        r"\b(True|False|TRUE|FALSE)\b": " Write true and false in lower case.",
    }
    cause = next((hint for sign, hint in causes.items() if re.search(sign, lines[-1])), "")
    return (f" Look at the key {keys[-1]}." if keys else "") + cause


def _check_format(number: Any) -> None:
    if number is None:
        raise ValueError(f"The key format is missing. Begin the file with: format = {FORMAT}")
    if type(number) is not int or number < 1:
        raise ValueError(f"format must be a whole number, such as {FORMAT}, but is {number!r}.")
    if number > FORMAT:
        raise ValueError(
            f"It has format {number}, which is newer than this release of jaxkf reads (up to "
            f"{FORMAT}). Upgrade jaxkf."
        )


def _table(document: dict[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(table := document.get(key, {}), dict):
        raise ValueError(f"{key} must be a table, with the heading [{key}].")
    return table


def _arrays(
    table: dict[str, Any], names: tuple[str, ...], required: tuple[str, ...], prefix: str = ""
) -> dict[str, Any]:
    if missing := [name for name in required if name not in table]:
        raise ValueError(
            f"The key {prefix}{missing[0]} is missing; {', '.join(required)} are needed."
        )
    if (dtype := table.get("precision")) is not None:
        read_choice(f"{prefix}precision", dtype, ("float32", "float64"))
    if dtype == "float64" and not prefix and not jax.enable_x64.value:
        warn(
            "The model file is float64, but JAX will cut it to float32. Call "
            "jax.config.update('jax_enable_x64', True) at start-up to keep its values."
        )
    return {name: read_field(prefix + name, table[name], dtype) for name in names if name in table}


def _model(document: dict[str, Any]) -> StateSpace:
    kind = read_choice("kind", document.get("kind", "discrete"), _KINDS)
    fields = _arrays(document, _ARRAYS, _REQUIRED)
    if kind == "continuous":
        noise = document.get("obs_noise", "intensity")
        fields["obs_noise"] = read_choice("obs_noise", noise, ("intensity", "variance"))
    elif "obs_noise" in document:
        raise ValueError('obs_noise belongs to a model with kind = "continuous".')
    if "state_names" in document:
        fields["state_names"] = read_names("state_names", document["state_names"])
    if (flags := document.get("diffuse")) is not None:
        if not all(type(flag) is bool for flag in (flags if isinstance(flags, list) else [flags])):
            raise ValueError(f"diffuse must be true, false or a list of those, but is {flags!r}.")
        fields["diffuse"] = flags
    if "drifting" in document:
        fields["drifting"] = document["drifting"]
    try:
        return _KINDS[kind](**fields)
    except ValueError as error:
        # The remedy is to be one that can be typed into the file.
        message = re.sub(
            r"np\.diag\((\w+)\)( for a diagonal matrix).*", r"\1.diagonal\2.", str(error)
        )
        raise ValueError(
            re.sub(r",? or (use \w+\[\.\.\.|pass \(|build ).*", ".", message)
        ) from None


def _cost(table: dict[str, Any]) -> QuadraticCost:
    weights = _arrays(table, _WEIGHTS, _WEIGHTS[:2], "cost.")
    try:
        return QuadraticCost(**weights)
    except ValueError as error:
        raise ValueError(f"In [cost], {error}") from None


def _layout(table: dict[str, Any]) -> DataLayout:
    check_keys(table, [field.name for field in dataclasses.fields(DataLayout)], "data.")
    found: dict[str, Any] = {}
    for key, value in table.items():
        if key in ("columns", "inputs", "series"):
            value = read_names(f"data.{key}", value)
        elif key == "time_unit":
            read_choice("data.time_unit", value, TIME_UNITS)
        elif key == "rows":
            read_choice("data.rows", value, ROWS)
        elif key == "log":
            if type(value) is not bool:
                raise ValueError(f"data.log must be true or false, but is {value!r}.")
        elif key == "step" and type(value) in (int, float):
            value = str(value)
        elif not isinstance(value, str):
            raise ValueError(f"data.{key} must be text in quotes, but is {value!r}.")
        found[key] = value
    return DataLayout(**found)


def _check_layout(layout: DataLayout, model: StateSpace) -> None:
    for key, size in (("columns", model.obs_size), ("inputs", model.input_size)):
        if (names := getattr(layout, key)) is not None and len(names) != size:
            raise ValueError(f"data.{key} has {len(names)} names, but the model needs {size}.")
    if (series := layout.series) is not None and model.batch_shape != (len(set(series)),):
        raise ValueError(
            f"data.series has {len(set(series))} different names, but the model's batch shape is "
            f"{model.batch_shape}."
        )
