"""Small tables and models, and the command's way from a table to its readings."""

import io
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from jaxkf.app.command import reading
from jaxkf.app.command.parser import build_parser
from jaxkf.app.model_files import from_bytes
from jaxkf.app.tables.record import grid_step, on_grid

DATA = Path(__file__).parents[2] / "examples" / "data"
NILE = DATA / "nile.csv"
FLOW = pd.read_csv(NILE)["flow"].to_numpy(float)
Q, R = 1469.176, 15098.518
LEVEL = f"format = 1\nstate_names = ['level']\nA = 1\nC = 1\nQ = {Q}\nR = {R}\n"
PLANT = "format = 1\nA = 1\nB = 1\nC = 1\nQ = 1\nR = 1\nP0 = 1\n[cost]\nstate = 1\ninput = 0\n"
_DEFAULTS = build_parser().parse_args(["fit", "table", "--model", "m"])


def log_of(content, notes=None, model=None, **options):
    """`options` are the command's flags, and `model` is the text of a model file."""
    content = content.encode() if isinstance(content, str) else content
    args = type(_DEFAULTS)(**vars(_DEFAULTS) | options)
    note = ([] if notes is None else notes).append
    with mock.patch.multiple(reading, read_input=lambda _: content, notes=lambda _: note):
        return reading.read_data(args, model and from_bytes(model.encode()))


def record_of(content, notes=None, **options):
    log, note = log_of(content, notes, **options), ([] if notes is None else notes).append
    return on_grid(log, grid_step(log), options.get("hold_inputs", False), note)


def timed(times):
    return "when;y\n" + "".join(f"{time};{k}\n" for k, time in enumerate(times))


def wavy(count):
    """Readings that are neither constant nor a count."""
    return np.round(20 + np.sin(np.arange(count)), 2)


def lines(header, starts, mark=","):
    """A table whose rows end in the readings of `wavy`."""
    pairs = zip(starts, wavy(len(starts)), strict=True)
    return f"{header}\n" + "".join(f"{start}{mark}{y:.2f}\n" for start, y in pairs)


def table(text):
    return pd.read_csv(io.StringIO(text))


def random_walk(y, variances, noise):
    """The level's mean and deviation given all of `y`, from the dense precision matrix."""
    steps = np.diff(np.eye(len(y)), axis=0)
    precision = steps.T @ (steps / np.reshape(variances, (-1, 1))) + np.diag(~np.isnan(y)) / noise
    cov = np.linalg.inv(precision)
    return cov @ np.nan_to_num(y) / noise, np.sqrt(np.diag(cov))
