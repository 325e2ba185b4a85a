"""The values of a model file: arrays and strings as TOML text, and back with their checks."""

import difflib
import json
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxkf.models.fields import PerStep

_FORMS = ("per_step", "diagonal")
_MOST_DIAGONAL = 4096
MOST_LEVELS = 12
TOO_DEEP = f"nested too deeply: the limit is {MOST_LEVELS} levels of brackets."


def written(value: Any, indent: str = "") -> str:
    """TOML for a string, a boolean, a number, a list of those or an array, one row to a line."""
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, bool | int):
        return str(value).lower()
    if isinstance(value, np.ndarray) and value.ndim > 1 and len(value) > 1:
        inner = indent + "    "
        return "[\n" + "".join(f"{inner}{written(row, inner)},\n" for row in value) + indent + "]"
    if isinstance(value, list | tuple) or np.ndim(value):
        return "[" + ", ".join(written(item, indent) for item in value) + "]"
    # A float32 is read through a float64, and in rare cases its shortest digits then round wrongly.
    if isinstance(value, np.float32):
        short = np.format_float_scientific(value, unique=True)
        value = short if np.float32(float(short)) == value else value
    return repr(float(value))


def check_keys(table: Mapping[str, Any], known: Collection[str], prefix: str = "") -> None:
    for key in table:
        if key not in known:
            folded = {name.lower(): name for name in known}
            close = difflib.get_close_matches(key.strip().lower(), folded, n=1, cutoff=0.75)
            hint = f"Did you mean {folded[close[0]]}?" if close else f"Use {', '.join(known)}."
            if prefix and not close:
                hint += " The model's own keys go above the first [table]."
            raise ValueError(f"{prefix}{key} is not a key of a model file. {hint}")


def read_field(key: str, value: Any, dtype: str | None) -> Any:
    """An argument for a model or a cost. Without a `dtype` it is made of Python numbers."""
    if not isinstance(value, dict):
        return _typed(key, _array(key, value), dtype)
    if len(value) != 1 or not value.keys() <= set(_FORMS):
        raise ValueError(
            f"{key} must be an array, or have one of the forms {key}.per_step and {key}.diagonal, "
            f"but has {', '.join(value) or 'nothing in it'}."
        )
    if "per_step" in value:
        if isinstance(inner := read_field(f"{key}.per_step", value["per_step"], dtype), PerStep):
            raise ValueError(f"{key} has per_step twice.")
        return PerStep(inner)
    entries = _array(f"{key}.diagonal", value["diagonal"])
    if not entries.ndim or entries.shape[-1] > _MOST_DIAGONAL:
        raise ValueError(f"{key}.diagonal must be a list of at most {_MOST_DIAGONAL} numbers.")
    return _typed(key, np.where(np.eye(entries.shape[-1]), entries[..., None], 0), dtype)


def read_choice(key: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{key} must be {' or '.join(map(written, choices))}, but is {value!r}.")
    return value


def read_names(key: str, value: Any) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        raise ValueError(f'{key} must be a list of names, such as ["a", "b"], but is {value!r}.')
    return tuple(value)


def _typed(key: str, array: np.ndarray, dtype: str | None) -> Any:
    if dtype is None:
        return array.tolist()
    if (np.abs(array[np.isfinite(array)]) > np.finfo(dtype).max).any():
        raise ValueError(f"{key} holds a number that is too large for {dtype}.")
    return array.astype(dtype)


def _array(key: str, value: Any) -> np.ndarray:
    _shape(key, value)
    try:
        return np.array(value, float)
    except (OverflowError, ValueError) as error:
        raise ValueError(f"{key} cannot be read as an array: {error}.") from None


def _shape(key: str, value: Any, level: int = 0) -> tuple[int, ...]:
    if level > MOST_LEVELS:
        raise ValueError(f"{key.partition('[')[0]} is {TOO_DEEP}")
    if type(value) in (int, float):
        return ()
    if not isinstance(value, list):
        hint = " Write it without quotes, with a decimal point." * isinstance(value, str)
        raise ValueError(f"{key} must be a number or a list of numbers, but is {value!r}.{hint}")
    if not value:
        raise ValueError(f"{key} is an empty list. Give it numbers, or leave it out.")
    shapes = [_shape(f"{key}[{index}]", item, level + 1) for index, item in enumerate(value)]
    for index, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ValueError(
                f"{key}[{index}] has shape {shape}, but {key}[0] has shape {shapes[0]}. All rows "
                "must be equally long."
            )
    return (len(value), *shapes[0])
