"""`jaxkf monte-carlo` and `jaxkf lqg`, which work from a model file alone."""

import functools
from argparse import Namespace
from typing import Any

import jax
import numpy as np

from jaxkf.app import labels
from jaxkf.app.command import figures, outputs
from jaxkf.app.command.job import read_model
from jaxkf.app.frames import to_frame
from jaxkf.app.model_files import ModelFile
from jaxkf.app.tables.clock import parse_step
from jaxkf.app.tables.dialect import Doubt
from jaxkf.control.controller import Controller
from jaxkf.control.cost import QuadraticCost
from jaxkf.control.design import lqg
from jaxkf.learning.summary import table as aligned
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.discretization import discretize
from jaxkf.simulation.study import monte_carlo
from jaxkf.simulation.verdict import Study

_LONGEST_HORIZON = 1_000_000
_COSTS = ("expected_cost", "disturbance_cost", "estimation_cost")
_MATRICES = {
    "gain": "Gain K, for u = -K x",
    "input_offset": "Input offset",
    "filter_gain": "Filter gain",
    "predictor_gain": "Predictor gain",
    "value": "Value matrix",
}


def monte_carlo_command(args: Namespace) -> int:
    path, note = args.file or args.model, outputs.notes(args)
    outputs.check_targets(args, path, args.assumed)
    truth = _read(path, args, sampled=True)
    assumed = None if args.assumed is None else _read(args.assumed, args, sampled=True).model
    options: dict[str, Any] = {"assumed": assumed, "progress": outputs.progress(args)}
    options["outliers"] = args.outliers
    if args.lqg:
        cost = cost_of(args, truth)
        controller = lqg(assumed or truth.model, cost, information=args.information)
        if not np.all(controller.ok):
            return 1
        options |= {"controller": controller, "cost": cost}
    elif args.state_cost is not None or args.input_cost is not None:
        raise ValueError("A cost is for a closed loop. Add --lqg.")
    elif truth.model.input_size:
        note("The inputs are held at zero. --lqg closes the loop.")
        options["u"] = np.zeros((args.steps, truth.model.input_size))
    note(f"Simulating {args.runs:,} runs of {args.steps:,} steps.")
    study = monte_carlo(jax.random.key(args.seed), truth.model, args.steps, args.runs, **options)
    table = to_frame(study, model=truth.model).reset_index()
    written = functools.partial(outputs.table_bytes, table, args.out)
    if np.any(study.ok):
        outputs.deliver(args, written if args.out else None, lambda: figures.of_study(study))
    if args.json:
        names = ["runs", "consistent", "false_alarm", "cost", "cost_error", "rmse", "rmse_bound"]
        names += ["nees", "nees_bounds", "nis", "nis_bounds"]
        outputs.print_json(_fields(study, truth, names) | {"summary": _summary(study, truth)})
    elif args.out != "-":
        print(_summary(study, truth))
    return 0 if np.all(study.ok) else 1


def _summary(study: Study, file: ModelFile) -> str:
    """The study's own, with a row for each state in place of its line of errors."""
    if study.ok.ndim or not study.ok:
        return study.summary()
    lines = [line for line in study.summary().split("\n") if not line.startswith(("RMSE", "Bound"))]
    rows = [["At the last step", "RMSE", "claimed", "bias", "bound", ""]]
    figures = np.c_[study.rmse[-1], labels.deviations(study.filter_covs[-1]), study.bias[-1]]
    names, least = (
        labels.state_names(file.model, file.model.state_size),
        np.asarray(study.rmse_bound)[-1],
    )
    for (k, _), row in zip(study.shared, np.c_[figures, least], strict=True):
        rows.append([names[k], *(f"{x:.4g}" for x in row), ""])
    return "\n".join([*lines, "", *aligned(rows)])


def lqg_command(args: Namespace) -> int:
    file = _read(args.file or args.model, args, sampled=False)
    horizon = args.horizon
    if horizon is not None and not isinstance(file.model, ContinuousLinearGaussian):
        if not horizon.is_integer():
            raise ValueError(f"--horizon counts steps, so it cannot be {horizon:g}.")
        if (horizon := int(horizon)) > _LONGEST_HORIZON:
            raise ValueError(
                f"--horizon is beyond the limit of {_LONGEST_HORIZON:,} steps. Leave it out for "
                "the steady gains."
            )
    cost, lack = cost_of(args, file), _why_no_filter(args, file)
    information: Any = "state" if lack else args.information
    controller = lqg(file.model, cost, horizon=horizon, information=information)
    if lack:
        outputs.notes(args)(Doubt(f"Only the regulator is designed, for a known state. {lack}"))
    if not np.any(controller.ok):
        return 1
    if args.json:
        names = [*_MATRICES, *_COSTS, "poles" if horizon is None else "times", "information", "ok"]
        unknown = dict.fromkeys(("expected_cost", "estimation_cost") if lack else ())
        outputs.print_json(_fields(controller, file, names) | unknown)
    else:
        print(_describe(controller, file, costs=not lack))
    return 0 if np.all(controller.ok) else 1


def _why_no_filter(args: Namespace, file: ModelFile) -> str:
    """The regulator's gains depend on neither the readings nor the prior. The filter's do."""
    if args.information == "state":
        return ""
    lacks = []
    if getattr(file.model, "obs_noise", None) == "variance":
        lacks.append("the time between readings, as --dt")
    if args.horizon is not None and any(file.model.diffuse):
        lacks.append("a prior for a finite horizon, as P0 in the model file")
    return f"The filter needs {', and '.join(lacks)}." if lacks else ""


def _read(path: str, args: Namespace, sampled: bool) -> ModelFile:
    file = read_model(path)
    if not isinstance(file.model, ContinuousLinearGaussian):
        if args.dt is not None and getattr(args, "assumed", None) is None:
            raise ValueError(f"--dt is for a continuous model, but {path} is discrete.")
        return file
    if args.dt is None and not sampled:
        return file
    if args.dt is None:  # Set here, so that the filter's model is sampled as the truth is.
        args.dt = parse_step(file.data.step or "1").duration(file.data.time_unit)
        doubt = f"{path} is continuous, so the time between readings is taken to be {args.dt:g}."
        outputs.notes(args)(Doubt(f"{doubt} Set it with --dt."))
    return file._replace(model=discretize(file.model, dt=args.dt))


def cost_of(args: Namespace, file: ModelFile) -> QuadraticCost:
    given = {"state": args.state_cost, "input": args.input_cost}
    given = {name: weight for name, weight in given.items() if weight is not None}
    if file.cost is not None:
        return file.cost.replace(**given)
    if len(given) < 2:
        raise ValueError(
            "The model file has no [cost] table. Add one, or give --state-cost and --input-cost."
        )
    return QuadraticCost(**given)


def _fields(result: Any, file: ModelFile, names: list[str]) -> dict[str, Any]:
    states = labels.state_names(file.model, file.model.state_size)
    return {"state_names": states} | {name: getattr(result, name) for name in names}


def _describe(controller: Controller, file: ModelFile, costs: bool) -> str:
    def shown(array: Any) -> str:
        text = np.array2string(np.asarray(array) + 0, formatter={"all": "{:.7g}".format})
        return "  " + text.replace("\n", "\n  ")

    lines = ["States: " + ", ".join(labels.state_names(file.model, file.model.state_size))]
    if controller.steps is not None:
        lines.append("The matrices are those of the first step; --json has all.")
    for name, title in _MATRICES.items():
        array = getattr(controller, name)
        if array is None or (name == "input_offset" and not np.any(array)):
            continue
        if controller.steps is not None:
            array = np.asarray(array).take(0, controller.ok.ndim)
        lines += [title, shown(array)]
    if controller.steps is None:
        lines += ["Closed-loop poles", shown(np.real_if_close(controller.poles))]
    if not costs:
        return "\n".join(lines)
    total, disturbance, estimation = (shown(getattr(controller, name)).strip() for name in _COSTS)
    if np.isinf(controller.expected_cost).all():
        lines.append("The expected cost is infinite, since the start is unknown. Give P0.")
    else:
        parts = f"{disturbance} from disturbances, {estimation} from estimation"
        lines.append(f"Expected cost {total}: {parts}")
    return "\n".join(lines)
