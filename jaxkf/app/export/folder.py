"""`export_c`: its checks, and the files that it writes."""

import dataclasses
import os
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from jaxkf.app.disk import PathLike, write_whole
from jaxkf.app.export import checks, controllers, filter_source, vectors, words
from jaxkf.app.export.filters import Filtering, in_precision
from jaxkf.app.export.routines import Routine, written
from jaxkf.app.export.sources import Unit, kernel_name
from jaxkf.control.controller import Controller
from jaxkf.estimation.posing import check_outliers
from jaxkf.filters.base import Filter
from jaxkf.filters.ensemble import Ensemble
from jaxkf.filters.forms import FORMS
from jaxkf.filters.outliers import GivenRules
from jaxkf.filters.particles import Particles
from jaxkf.models.base import Model, check_kind
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.switching import has_clock, has_intensity, modes_of
from jaxkf.support.inputs import check_count, check_number, common_precision
from jaxkf.support.reporting import warn
from jaxkf.support.tracing import is_concrete


def export_c(
    model: Model | Controller,
    folder: PathLike,
    *,
    name: str = "kalman",
    precision: Any = None,
    inputs: int | None = None,
    approximation: Filter | None = None,
    outliers: GivenRules | None = None,
    form: Literal["auto", "standard", "joseph", "factored"] = "auto",
    dt: float | None = None,
    y: Any = None,
    u: Any = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write the filter of a model, or a steady-state controller from `lqg`, as C99.

    The `folder` gets `NAME.h`, `NAME.c`, the test `NAME_test.c`, a `Makefile` and a
    `CMakeLists.txt`, whose paths are returned. The code uses no heap, no global state and no
    library but `math.h`. `make test` there compares it with jaxkf.

    - `precision` is "float32" or "float64", and by default the model's.
    - `inputs` is the size of `u`, where the model does not tell it.
    - `approximation` and `outliers` are as in `filter`, but for particles and ensembles.
    - `form="auto"` is the factored form in float32. In float64 it is the standard form, unless that
      loses digits in the test's run.
    - `dt` is the step of a continuous model in that run. If `R` is an intensity it is needed, as
      the time over which a measurement is averaged.
    - `y` and `u` are a run for the test, of which the first 200 steps are used. By default one is
      simulated.

    Nothing is written if a part of the model cannot be, or if one of the files exists and
    `overwrite` is False.
    """
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(
            f"folder must be a path, as in export_c(model, folder), not a {type(folder).__name__}."
        )
    names = [f"{words.check_name(name)}.h", f"{name}.c", f"{name}_test.c"]
    paths = [Path(folder, each) for each in (*names, "Makefile", "CMakeLists.txt")]
    _check_targets(paths, overwrite)
    is_controller = isinstance(model, Controller)
    plant: Any = model.model if isinstance(model, Controller) else model
    check_kind(plant)
    if not is_concrete((model, approximation)):
        raise ValueError("export_c needs the model's values: call it outside jit, vmap and grad.")
    if model.batch_shape:
        raise ValueError(
            f"The model has the batch shape {model.batch_shape}, but C code is for one. Pick one."
        )
    dtype = _precision(precision, plant)
    with jax.enable_x64(dtype == np.float64):
        if is_controller:
            options = dict(inputs=inputs, approximation=approximation, outliers=outliers, dt=dt)
            _refuse_options(options | dict(y=y, u=u, form=None if form == "auto" else form))
            texts = _of_controller(name, model, dtype)  # type: ignore[arg-type]
        else:
            _check_filter(plant, approximation, form, dt)
            filtering = Filtering(
                model=in_precision(plant, dtype),
                approximation=in_precision(approximation, dtype),
                outliers=check_outliers(plant, approximation, outliers),
                form=form,
                dtype=dtype,
                inputs=_inputs(plant, inputs, u),
                dt=dt,
            )
            texts = _of_filter(name, filtering, y, u)
    Path(folder).mkdir(parents=True, exist_ok=True)
    texts += [checks.makefile(name), checks.cmake_file(name)]
    for path, text in zip(paths, texts, strict=True):
        write_whole(path, text.encode("ascii"))
    return paths


def _of_filter(name: str, filtering: Filtering, y: Any, u: Any) -> list[str]:
    forms = [filtering.form]
    if filtering.form == "auto":
        is_double = filtering.dtype == np.float64
        forms = ["standard"] * (is_double and not filtering.is_diffuse) + ["factored"]
    run = None
    for form in forms:
        filtering = dataclasses.replace(filtering, form=form)
        # Written first, so that what C cannot have is named before anything runs.
        try:
            unit = _unit(name, filtering.dtype, filtering.start, filtering.routines())
        except ValueError as error:
            raise ValueError(
                str(error).replace("Pass the inputs", "Pass its size as inputs=")
            ) from None
        run = run or vectors.of_filter(filtering, y, u)
        passes, is_accurate = vectors.trial(filtering, run)
        if passes and is_accurate:
            break
    assert run is not None
    if not passes:
        remedy = 'form="factored"' if form != "factored" else 'precision="float64"'
        if form == "factored" and filtering.dtype == np.float64:
            remedy = "y= and u= of a typical run"
        warn(
            f"In {filtering.dtype.name} and the {form} form, this filter loses so many digits that "
            f"its exported test is likely to fail. Pass {remedy}."
        )
    sensors = {word: own.start for word, (_, own) in filter_source.sensors_of(filtering).items()}
    return [
        filter_source.header(unit, filtering),
        filter_source.source(unit, filtering),
        checks.of_filter(name, filtering.dtype, run, sensors),
    ]


def _of_controller(name: str, controller: Controller, dtype: np.dtype) -> list[str]:
    controllers.check_steady(controller)
    own = in_precision(controller, dtype)
    unit = _unit(name, dtype, controllers.start_of(own, dtype), controllers.routines(own, dtype))
    return [
        controllers.header(unit, own),
        controllers.source(unit),
        checks.of_controller(name, dtype, vectors.of_controller(controller, dtype)),
    ]


def _unit(name: str, dtype: np.dtype, start: Any, routines: dict[str, Routine]) -> Unit:
    texts = {k: written(kernel_name(name, k), k, each, dtype) for k, each in routines.items()}
    return Unit(name=name, dtype=dtype, start=start, routines=texts)


def _check_targets(paths: list[Path], overwrite: bool) -> None:
    if paths[0].parent.exists() and not paths[0].parent.is_dir():
        raise ValueError(f"folder names the file {paths[0].parent}. Name a folder.")
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder, where a file is to go. Choose another folder.")
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(
                f"{path} exists, so nothing was written. Pass overwrite=True to replace it."
            )


def _precision(given: Any, model: Model) -> np.dtype:
    if given is None:
        return common_precision(*model._arrays())
    for dtype in map(np.dtype, ("float32", "float64")):
        if given == dtype.name or given is dtype.type or getattr(given, "dtype", given) is dtype:
            return dtype
    raise ValueError(f'precision must be "float32" or "float64", but is {given!r}.')


def _inputs(model: Model, given: int | None, u: Any) -> int:
    modes = modes_of(model)
    sizes = [
        m._design.inputs if hasattr(m, "_design") else getattr(m, "input_size", None) for m in modes
    ]
    told, is_known = max(size or 0 for size in sizes), None not in sizes
    if given is None:
        return told or (0 if u is None or is_known else (*np.shape(u), 1)[1])
    if check_count("inputs", given, least=0) != told and (told or is_known):
        raise ValueError(f"inputs is {given}, but the model takes {told}. Leave it out.")
    return given


def _check_filter(model: Model, approximation: Any, form: str, dt: float | None) -> None:
    if isinstance(approximation, Particles | Ensemble) or isinstance(model, NonGaussian):
        raise NotImplementedError(
            "Particle and ensemble filters draw random numbers, and cannot be exported. Use a "
            "Gaussian model with Extended() or Unscented()."
        )
    if form not in FORMS:
        raise ValueError(f"form must be one of {', '.join(map(repr, FORMS))}, but is {form!r}.")
    if dt is not None and not has_clock(model):
        raise ValueError("dt= needs a continuous model. This one has its step built in.")
    if dt is not None and check_number("dt", dt) <= 0:
        raise ValueError(f"dt must be positive, but is {dt}.")
    if dt is None and has_intensity(model):
        raise ValueError(
            "R is an intensity, so export_c needs dt=, the time over which a measurement is "
            'averaged. If R is the covariance of one, build the model with obs_noise="variance".'
        )


def _refuse_options(options: dict[str, Any]) -> None:
    for option, value in options.items():
        if value is not None:
            raise ValueError(f"{option}= is for a filter. A controller has fixed gains.")
