"""`jaxkf fit`."""

import dataclasses
from argparse import Namespace
from typing import Any

import jax
import numpy as np

from jaxkf.app.command import figures, outputs, residuals
from jaxkf.app.command.job import Job, prepare, with_members
from jaxkf.app.model_files import ModelFile, to_bytes
from jaxkf.app.tables.names import listed
from jaxkf.learning.diagnostics import Diagnostics
from jaxkf.learning.fitting import fit
from jaxkf.learning.result import Fit
from jaxkf.models.components import Structured
from jaxkf.models.fields import PerStep
from jaxkf.support.progress import watched
from jaxkf.support.reporting import warn

_MOST_SUMMARIES = 8
_FIGURES = ("log_likelihood", "converged", "iterations", "aic", "bic", "reading_count")
_BY_PARAMETER = ("standard_errors", "at_boundary", "identified")


def fit_command(args: Namespace) -> int:
    outputs.check_targets(args, args.data, args.model)
    job = prepare(args)
    with watched("fit", outputs.progress(args)):
        job, result = fitted(args, job)
        is_fitted = np.isfinite(result.log_likelihood).any()
        checks = residuals.checked(job, outputs.notes(args)) if is_fitted else None
        complaints = residuals.complaints(job, checks)
        report = _document(job, result, checks) if args.json else _text(job, result, complaints)
    if is_fitted:
        saved = None if args.out is None else lambda: to_bytes(_model_file(job, result))
        outputs.deliver(args, saved, lambda: figures.of_fit(job, result, checks))
    if args.json or args.out == "-":
        for line in complaints:
            outputs.notes(args)(line)
    if args.json:
        outputs.print_json(report)
    elif args.out != "-":
        print(report)
    return 0 if np.all(result.converged) else 1


def fitted(args: Namespace, job: Job) -> tuple[Job, Fit]:
    layout, note = job.record.layout, outputs.notes(args)
    count = f" in {len(layout.series):,} series" if layout.series else ""
    what = "the logarithm of " * bool(layout.log) + listed(layout.columns or ())
    note(f"Fitting {what}: {job.record.lengths.sum():,} steps{count}.")
    result = fit(
        job.model,
        *job.data,
        learn=_learn(args.learn, job.model),
        pool=args.pool,
        starts=args.starts,
        max_iterations=args.max_iterations,
        progress=outputs.progress(args),
        outliers=job.outliers,
        **job.timing,
    )
    if (converged := np.asarray(result.converged)).ndim and not converged.all():
        names = [name for name, ok in zip(layout.series or (), converged, strict=True) if not ok]
        warn(f"The series that did not converge: {listed(names)}.")
    if job.outliers is not None:
        y = np.where(
            np.isnan(np.reshape(result._readings, job.record.y.shape)), np.nan, job.record.y
        )
        job = job._replace(record=dataclasses.replace(job.record, y=y))
    return job._replace(model=result.model), result


def _learn(words: list[str] | None, model: Any) -> Any:
    if words is None and isinstance(model, Structured):
        return None
    if words is None:
        return {k: "scale" if isinstance(getattr(model, k), PerStep) else "full" for k in "QR"}
    pairs = [item.partition("=") for word in words for item in word.split(",") if item]
    if isinstance(model, Structured):
        return [name.replace("-", "_") for name, _, _ in pairs]
    return {name: structure or "full" for name, _, structure in pairs}


def _model_file(job: Job, result: Fit) -> ModelFile:
    """Series that could not be fitted have no model, and are left out."""
    layout, kept = job.record.layout, np.isfinite(result.log_likelihood)
    if kept.ndim:
        series = tuple(name for name, ok in zip(layout.series or (), kept, strict=True) if ok)
        layout = dataclasses.replace(layout, series=series)
    else:
        layout = dataclasses.replace(layout, series=None)
    if job.timing and layout.time is not None:
        layout = dataclasses.replace(layout, step=None)
    model = with_members(job.model, np.flatnonzero(kept) if kept.ndim else None)
    return ModelFile(model.replace(state_names=job.state_names), job.cost, layout)


def _document(job: Job, result: Fit, checks: Diagnostics | None) -> dict[str, Any]:
    layout = job.record.layout
    found = {name: getattr(result, name) for name in _FIGURES} | {"estimates": result.params}
    found |= {name: getattr(result, name) for name in _BY_PARAMETER}
    found = {name: jax.tree.map(np.asarray, value) for name, value in found.items()}
    found |= {name: job.shaped(p) for name, p in residuals.p_values(job, checks).items()}
    about: dict[str, Any] = {
        "time": layout.time,
        "log": bool(layout.log),
        "columns": layout.columns,
        "inputs": layout.inputs or [],
        "kind": "continuous" if job.timing else "discrete",
        "step": layout.step,
        "time_unit": layout.time_unit,
    }
    if not result.log_likelihood.ndim:
        return found | about
    series = {
        label: {name: jax.tree.map(lambda array, k=k: array[k], found[name]) for name in found}
        for k, label in enumerate(layout.series or ())
    }
    total = {"log_likelihood": found["log_likelihood"].sum(), "converged": found["converged"].all()}
    return total | about | {"by": layout.by, "series": series}


def _text(job: Job, result: Fit, complaints: list[str]) -> str:
    layout = job.record.layout
    blocks = [str(result.summary())]
    if result.log_likelihood.ndim and layout.series is not None:
        if len(layout.series) <= _MOST_SUMMARIES:
            blocks = [f"{layout.by} {s}\n{result.summary(k)}" for k, s in enumerate(layout.series)]
        else:
            blocks.append("--json gives the estimates of each series.")
    for title, names in (("Columns", job.record.reading_names), ("Inputs", layout.inputs)):
        if names is not None and len(names) > 1:
            blocks.append(f"{title}: " + ", ".join(f"[{k}] {name}" for k, name in enumerate(names)))
    if layout.log:
        blocks.append("The estimates and the log-likelihood are those of the logarithms.")
    if job.record.plane is not None:
        blocks.append("Lengths are in metres.")
    return "\n\n".join([*blocks, *["\n".join(complaints)] * bool(complaints)])
