"""The arrays of any model as a NumPy archive. Its code stays in the user's program.

A stored file must open in every later release, so the arrays go by their public names.
"""

import io
import json
import os
import zipfile
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxkf.app.disk import PathLike, check_size, read_file, write_whole
from jaxkf.models.base import Model, check_kind
from jaxkf.models.diagonal import Diagonal
from jaxkf.models.fields import AXES, PerStep, store
from jaxkf.models.members import unchecked
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.sensors import Sensor
from jaxkf.models.switching import Switching
from jaxkf.support.inputs import stated_precision
from jaxkf.support.reporting import warn
from jaxkf.support.tracing import is_concrete

FORMAT = 1
_ABOUT = "jaxkf"
_WRAPPERS = {"per_step": PerStep, "diagonal": Diagonal}
_SAMPLERS = ("initial", "transition", "log_density", "observation", "transition_log_density")
AnyModel = TypeVar("AnyModel", bound=Model)
# From a name, what the model has there, and whether that is read by a function, to its new value.
Visit = Callable[[str, Any, bool], Any]


def save_arrays(path: PathLike, model: Model) -> None:
    """Write the numbers of any model to a `.npz` file, for `load_arrays`.

    They are its matrices, or the parameters of one from `kf.models`, and the arrays of functions
    that are equinox modules. The file is replaced whole or not at all.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path comes first, but is a {type(path).__name__}.")
    check_kind(model)
    if not is_concrete(model):
        raise ValueError("save_arrays needs the model's values: call it outside jit and grad.")
    arrays = dict[str, Any]()
    about: dict[str, Any] = {"format": FORMAT, "weak": [], **{form: [] for form in _WRAPPERS}}

    def keep(name: str, field: Any, _: bool) -> Any:
        for form, kind in _WRAPPERS.items():
            about[form] += [name] * isinstance(field, kind)
        for array in jax.tree.leaves(field):
            arrays[name] = np.asarray(array)
            about["weak"] += [name] * (array.dtype.kind == "f" and not stated_precision(array))
        return field

    model._stacks()  # refuses a model of kf.models whose parameters have no values yet
    _rebuilt(model, keep, lambda prefix: True)
    content = io.BytesIO()
    named: dict[str, Any] = {_ABOUT: np.array(json.dumps(about))} | arrays
    np.savez(content, **named)
    check_size(content.tell(), "The model's file")
    write_whole(path, content.getvalue())


def load_arrays(path: PathLike, like: AnyModel) -> AnyModel:
    """A copy of `like`, built by the same code, with the numbers that `save_arrays` wrote.

    The values of `like` do not matter. It is an error if it has an array that the file lacks, or no
    place for one that the file has. No code in the file is run.
    """
    check_kind(like)
    try:
        fields = _fields(read_file(path))
        unused = set(fields)

        def put(name: str, old: Any, in_function: bool) -> Any:
            unused.discard(name)
            if name not in fields and old is not None:
                raise ValueError(f"It has no {name}, which the model has.")
            if in_function and np.shape(fields[name]) != old.shape:
                shapes = f"{np.shape(fields[name])}, but the model's has {old.shape}"
                raise ValueError(f"Its {name} has shape {shapes}.")
            if in_function:
                is_weak = not isinstance(fields[name], np.ndarray)
                return store(np.asarray(fields[name]), old.dtype, is_weak)
            return fields.get(name)

        model = _rebuilt(like, put, lambda prefix: any(k.startswith(prefix) for k in fields))
        if unused:
            raise ValueError(f"It has {min(unused)}, for which the model has no place.")
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    return model


def _fields(content: bytes) -> dict[str, Any]:
    try:
        check_size(sum(e.file_size for e in zipfile.ZipFile(io.BytesIO(content)).filelist), "It")
        arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
        about = json.loads(arrays.pop(_ABOUT).item())
    except (zipfile.BadZipFile, KeyError, EOFError):
        raise ValueError(
            "It is damaged, or was not written by save_arrays. For a TOML file use load."
        ) from None
    if about["format"] > FORMAT:
        raise ValueError(f"It has format {about['format']}, which is too new. Upgrade jaxkf.")
    stated = (array for name, array in arrays.items() if name not in about["weak"])
    if not jax.enable_x64.value and any(array.dtype == np.float64 for array in stated):
        warn(
            "The file is float64, but JAX will cut it to float32. Call "
            "jax.config.update('jax_enable_x64', True) at start-up to keep its values."
        )
    fields = {name: a.tolist() if name in about["weak"] else a for name, a in arrays.items()}
    for form, kind in _WRAPPERS.items():
        fields |= {name: kind(fields[name]) for name in about[form]}
    return fields


def _rebuilt(model: Any, visit: Visit, has: Callable[[str], bool], prefix: str = "") -> Any:
    """A tuned model may have lost the names of its parameters, and then `has` none."""

    def function(name: str, tree: Any) -> Any:
        def leaf(place: Any, array: Any) -> Any:
            key = jax.tree_util.keystr(place, simple=True, separator=".")
            is_number = eqx.is_array(array) and isinstance(array.dtype, np.dtype)
            return visit(f"{prefix}{name}.{key}", array, True) if is_number else array

        return jax.tree.map_with_path(leaf, tree)

    def own(*names: str) -> dict[str, Any]:
        return {name: visit(prefix + name, getattr(model, name), False) for name in names}

    if isinstance(model, Switching):
        modes = [_rebuilt(m, visit, has, f"models.{k}.") for k, m in enumerate(model.models)]
        return Switching(modes, **own("transitions", "initial"))
    if isinstance(model, NonGaussian):
        samplers = {name: function(name, getattr(model, name)) for name in _SAMPLERS}
        return unchecked(NonGaussian, model, **samplers)
    if hasattr(model, "with_parameters") and has(f"{prefix}parameters."):
        values = {
            k: visit(f"{prefix}parameters.{k}", a, False) for k, a in model.parameters.items()
        }
        named = model.with_parameters(**values)
        return named.replace(**own("m0", "P0")) if hasattr(model, "f") else named
    arguments = model.arguments()
    fields = own(*(name for name in AXES if name in arguments))
    fields |= {name: function(name, arguments[name]) for name in "fh" if name in arguments}
    if sensors := arguments.get("sensors"):
        fields["sensors"] = {
            name: Sensor(
                function(f"sensors.{name}.h", sensor.h),
                visit(f"{prefix}sensors.{name}.R", sensor.R, False),
                manifold=sensor.manifold,
                every=sensor.every,
            )
            for name, sensor in sensors.items()
        }
    return model.replace(**fields)
