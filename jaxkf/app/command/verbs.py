"""What each command does. A verb returns the exit code: 1 if the numbers could not be had."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxkf.app.command import figures, outputs, residuals
from jaxkf.app.command.estimates import as_table, summarize
from jaxkf.app.command.fitting import fit_command, fitted
from jaxkf.app.command.job import Job, prepare
from jaxkf.app.command.studies import lqg_command, monte_carlo_command
from jaxkf.app.tables.names import listed
from jaxkf.estimation.unseen import warn_of_new_inputs
from jaxkf.estimation.verbs import filter, smooth
from jaxkf.support.progress import watched
from jaxkf.support.reporting import warn

_DEFAULT_STEPS = 10


def estimate_command(args: Namespace) -> int:
    outputs.check_targets(args, args.data, args.model)
    job, converged = _with_values(args, prepare(args))
    job.check_memory()
    result = job.run(filter if args.verb == "filter" else smooth)
    if not _any_succeeded(job, result):
        return 1
    residuals.note_outliers(job, result, outputs.notes(args))
    table = as_table(job, summarize(job, result), job.record.present, "fitted", _is_typed(args))
    outputs.deliver(
        args,
        lambda: outputs.table_bytes(table, args.out),
        lambda: figures.of_estimates(job, result, f"{args.verb}ed"),
    )
    return 0 if converged and np.all(result.ok) else 1


def forecast_command(args: Namespace) -> int:
    """A forecast is the filter run on over missing readings, which lets series end unevenly."""
    outputs.check_targets(args, args.data, args.model)
    job = prepare(args)
    first, steps = _horizon(args, job)
    longer = job.record if job.record.layout.inputs else job.record.extended(steps)
    job, converged = _with_values(args, job)
    if job.outliers is not None:  # the fit may have left readings out
        longer = job.record if job.record.layout.inputs else job.record.extended(steps)
    job = job._replace(record=longer)
    if not longer.regular:
        outputs.notes(args)(f"The forecast's times are {longer.step} apart. See --step.")
    job.check_memory()
    if not job.model.drifting:  # those coefficients are states, whose variance is in the forecast
        has_level = any(job.model.diffuse)
        names = longer.layout.inputs
        warn_of_new_inputs(longer.y, longer.u, names, has_level, not job.model.batch_shape)
    result = job.run(filter)
    if not _any_succeeded(job, result):
        return 1
    residuals.note_outliers(job, result, outputs.notes(args))
    ahead = np.arange(longer.y.shape[1]) - first[:, None]
    rows, found = (ahead >= 0) & (ahead < steps), summarize(job, result, noisy=True)
    outputs.deliver(
        args,
        lambda: outputs.table_bytes(
            as_table(job, found, rows, "forecast", _is_typed(args)), args.out
        ),
        lambda: figures.of_forecast(job, found, rows),
    )
    return 0 if converged and np.all(result.ok) else 1


def _is_typed(args: Namespace) -> bool:
    return outputs.suffix(args.out or "") == "parquet"


def _horizon(args: Namespace, job: Job) -> tuple[np.ndarray, int]:
    """Where each series' forecast begins, and its length."""
    record = job.record
    if not record.layout.inputs:
        return record.lengths, args.steps or _DEFAULT_STEPS
    known = int(np.min(record.lengths - record.ends))
    if known < (args.steps or 1):
        raise ValueError(
            f"The table has the inputs of {known} future step(s), but the forecast needs "
            f"{args.steps or 1}. Add rows at its end that have the inputs and no readings."
        )
    return record.ends, args.steps or known


def _with_values(args: Namespace, job: Job) -> tuple[Job, bool]:
    """A named model is fitted first, and so is a model file if `--learn` asks for it."""
    if not (getattr(job.model, "free", ()) or args.learn):
        return job, True
    job.check_memory()
    with watched("fit", outputs.progress(args)):
        job, result = fitted(args, job)
    outputs.notes(args)(f"The log-likelihood is {np.sum(result.log_likelihood):.6f}.")
    return job, bool(np.all(result.converged))


def _any_succeeded(job: Job, result: Any) -> bool:
    ok = np.asarray(result.ok)
    if ok.ndim and not ok.all():
        names = zip(job.record.layout.series or (), ok, strict=True)
        warn(f"These series have no estimates: {listed([name for name, ok in names if not ok])}.")
    return bool(ok.any())


VERBS: dict[str, Callable[[Namespace], int]] = {
    "fit": fit_command,
    "filter": estimate_command,
    "smooth": estimate_command,
    "forecast": forecast_command,
    "monte-carlo": monte_carlo_command,
    "lqg": lqg_command,
}
