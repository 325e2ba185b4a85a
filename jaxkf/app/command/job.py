"""From the arguments to a model and a batch of series that fit each other."""

import dataclasses
import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxkf.app import labels
from jaxkf.app.command import recipes
from jaxkf.app.command.outputs import notes
from jaxkf.app.command.reading import about, read_data, read_input
from jaxkf.app.model_files import DataLayout, ModelFile, from_bytes
from jaxkf.app.tables import clock
from jaxkf.app.tables.log import Log, repeats
from jaxkf.app.tables.names import listed
from jaxkf.app.tables.record import Record, as_stamped, grid_step, on_grid, why_irregular
from jaxkf.control.cost import QuadraticCost
from jaxkf.filters.outliers import Rule
from jaxkf.models.components import Structured
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.discretization import discretize
from jaxkf.models.fields import PerStep
from jaxkf.models.linear import LinearGaussian, StateSpace
from jaxkf.support.memory import require_memory

_ONE_DAY = clock.Step(clock.DAY, "seconds")


class Job(NamedTuple):
    model: Any
    record: Record
    cost: QuadraticCost | None = None
    outliers: Rule | None = None

    @property
    def data(self) -> tuple[np.ndarray, np.ndarray | None]:
        """`y` and `u`, with a batch axis only if there are named series."""
        y, u = self.shaped(self.record.y), self.shaped(self.record.u)
        return y, u if u.shape[-1] else None

    @property
    def timing(self) -> dict[str, Any]:
        """What a continuous model needs to know of the times."""
        if not isinstance(self.model, ContinuousLinearGaussian):
            return {}
        if self.record.regular:
            return {"dt": self.record.step.duration(self.record.layout.time_unit)}
        return {"times": self.shaped(self.record.times)}

    @property
    def discrete(self) -> Any:
        return discretize(self.model, **timing) if (timing := self.timing) else self.model

    def run(self, verb: Callable[..., Any]) -> Any:
        """`filter` or `smooth`, on all the series."""
        return verb(self.discrete, *self.data, outliers=self.outliers)

    @property
    def state_names(self) -> list[str]:
        """A named model numbers its axes, which here have the names of the columns."""
        names = labels.state_names(self.model, self.model.state_size)
        columns = self.record.reading_names
        if not isinstance(self.model, Structured) or len(columns) == 1:
            return names
        count = len(columns)
        renamed = [
            n.replace(f"_{k % count}", f"_{columns[k % count]}", 1) for k, n in enumerate(names)
        ]
        return renamed if len(set(renamed)) == len(names) else names

    def check_memory(self) -> None:
        """The covariances of all steps are held a few times over."""
        (count, steps, width), size = self.record.y.shape, self.model.state_size
        what = f"Estimating {size:,} states at {count * steps:,} steps"
        remedy = "Split the table, or use a model with fewer states."
        require_memory(8 * count * steps * (3 * size**2 + 2 * width**2), what, remedy)

    def shaped(self, array: np.ndarray) -> np.ndarray:
        return array if self.record.layout.by is not None else array[0]


def read_model(path: str) -> ModelFile:
    with about(path):
        file = from_bytes(read_input(path))
    return file._replace(model=with_members(file.model))


def with_members(model: StateSpace, members: Any = None) -> StateSpace:
    """A plain float64 model, cut to some `members` of its one batch axis if they are given."""
    fields: dict[str, Any] = {}
    for name, stack in model._stored().items():
        array: Any = np.asarray(stack.value, float)
        if members is not None and stack.batch_shape:
            array = np.broadcast_to(array, model.batch_shape + stack.core_shape)[members]
        fields[name] = PerStep(array) if isinstance(getattr(model, name), PerStep) else array
    kind = ContinuousLinearGaussian if hasattr(model, "obs_noise") else LinearGaussian
    return kind(**(model.arguments() | fields))


def prepare(args: Namespace) -> Job:
    if args.data == args.model == "-":
        raise ValueError("Only one of the data and the model can come from standard input.")
    if recipes.is_recipe(args.model) and not os.path.isfile(args.model):
        terms = recipes.parse(args.model)
        return _by_name(args, terms, read_data(args, None))._replace(outliers=args.outliers)
    if not (args.model == "-" or os.path.exists(args.model) or args.model.endswith(".toml")):
        raise recipes.unknown(args.model)
    file = read_model(args.model)
    return _from_file(args, file, read_data(args, file))._replace(outliers=args.outliers)


def _by_name(args: Namespace, terms: list[recipes.Term], log: Log) -> Job:
    step = None if args.continuous else grid_step(log)
    if step is None and not args.continuous:
        if len(repeats(log)) or args.step or not recipes.can_turn_continuous(terms):
            raise _irregular(args, log, all(term.takes("continuous") for term in terms))
        notes(args)(f"{why_irregular(log)} So the model is built in continuous time.")
    if (
        step
        and step.unit == "working days"
        and not args.step
        and recipes.counts_calendar_days(terms)
    ):
        step = _ONE_DAY
        notes(args)(
            "The model's period counts all days, so days off are gaps. See --step 1workday."
        )
    record = _record(args, log, step)
    if step is None or any(term.takes("dt") for term in terms):
        record = _with_time_unit(args, record)
    dt = None if step is None else step.duration(record.layout.time_unit)
    return Job(recipes.build(terms, record.y.shape[2], record.u.shape[2], dt), record)


def _with_time_unit(args: Namespace, record: Record) -> Record:
    if not clock.is_dated(record.stamps) or record.layout.time_unit is not None:
        return record
    unit = "days" if record.step.duration("days") >= 0.5 else "seconds"
    notes(args)(f"The model's unit of time is {unit}. See --time-unit.")
    return dataclasses.replace(record, layout=dataclasses.replace(record.layout, time_unit=unit))


def _from_file(args: Namespace, file: ModelFile, log: Log) -> Job:
    model, layout, step = file.model, log.layout, None
    _check_columns(model, layout)
    if not isinstance(model, ContinuousLinearGaussian):
        if args.continuous:
            raise ValueError(f"--continuous is for a named model; {args.model} is discrete.")
        if (step := grid_step(log)) is None:
            raise _irregular(args, log, False)
    elif layout.time is None and layout.step is None:
        raise ValueError("A continuous model needs times. Give --time, or the interval as --step.")
    elif clock.is_dated(log.stamps) and layout.time_unit is None:
        raise ValueError("The times are dates, so name the model's unit of time with --time-unit.")
    elif model.obs_noise == "intensity":
        # A reading averages over its own step, not over the gap that follows it.
        step = grid_step(log)
        if step is not None and step.unit == "working days" and layout.step is None:
            step = _ONE_DAY
        if len(repeats(log)):
            raise _irregular(args, log, False)
    return Job(_matched(file, layout), _record(args, log, step), file.cost)


def _record(args: Namespace, log: Log, step: clock.Step | None) -> Record:
    with about(args.data):
        if step is not None:
            return on_grid(log, step, args.hold_inputs, notes(args))
        if len(repeated := repeats(log)):
            notes(args)(
                f"Row {log.rows[repeated[0]]} repeats a time, and is taken as a further reading. "
                "See --by and --repeats."
            )
        record = as_stamped(log, args.hold_inputs)
        notes(args)(f"Each reading is taken at its own time. The usual step is {record.step}.")
        return record


def _irregular(args: Namespace, log: Log, has_continuous_form: bool) -> ValueError:
    remedy = 'a model file with kind = "continuous"'
    if has_continuous_form:
        remedy = "--continuous, with periods and variances in units of time"
    remedy = f" Give a --step that divides all intervals, or use {remedy}."
    source = "standard input" if args.data == "-" else args.data
    return ValueError(f"{source}: {why_irregular(log)}{'' if len(repeats(log)) else remedy}")


def _check_columns(model: StateSpace, layout: DataLayout) -> None:
    for flag, size in (("columns", model.obs_size), ("inputs", model.input_size)):
        if len(names := getattr(layout, flag) or ()) != size:
            what = "reading" if flag == "columns" else "input"
            raise ValueError(
                f"The model takes {size} {what}(s) at each step, but the table gives "
                f"{listed(names) or 'none'}. Name them, in the model's order, with --{flag}."
            )


def _matched(file: ModelFile, layout: DataLayout) -> StateSpace:
    """The member of a batched model for each series: by name if the file has names."""
    model, batch, series = file.model, file.model.batch_shape, layout.series
    if not batch:
        return model
    if file.data.series is not None and series is not None:
        known = {name: k for k, name in enumerate(file.data.series)}
        if lacking := [name for name in series if name not in known]:
            raise ValueError(
                f"The model file has no model for {listed(lacking)}, only for "
                f"{listed(file.data.series)}."
            )
        return with_members(model, [known[name] for name in series])
    if batch == (1,):
        return with_members(model, 0)
    if series is None or batch != (len(series),):
        raise ValueError(
            f"The model file holds a batch of shape {batch}, which needs one series for each "
            "member, told apart with --by. A field that changes with time is written as in "
            "R.per_step = [...]."
        )
    return model
