"""The Allan deviation of a record, and that of a model."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from jaxkf.app import labels
from jaxkf.app.plot import canvas
from jaxkf.app.plot.canvas import Member
from jaxkf.models.linear import LinearGaussian
from jaxkf.support.inputs import check_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Lengths = Int[np.ndarray, " count"]
Variances = Float[np.ndarray, " count"]
# With fewer windows side by side, an estimate is off by more than half.
_FEWEST_WINDOWS = 5


def allan(
    y: Any,
    *,
    dt: float,
    model: Any = None,
    reading: int | str = 0,
    member: Member = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The overlapping Allan deviation of readings `dt` seconds apart, against the averaging time.

    That of a `model`, such as a fitted `kf.models.sensor_error`, is drawn over it. Windows with a
    missing reading are left out.
    """
    readings = canvas.member_readings(y, member)
    names = labels.reading_names(y, readings.shape[1])
    k = canvas.position("reading", reading, names)
    if check_number("dt", dt) <= 0 or len(readings) < 2 * _FEWEST_WINDOWS:
        raise ValueError(f"allan needs a positive dt and {2 * _FEWEST_WINDOWS} or more readings.")
    lengths = np.unique(np.geomspace(1, len(readings) // _FEWEST_WINDOWS, 40).round().astype(int))
    expected = None if model is None else of_model(model, lengths, member)
    ax = canvas.axes(ax, (6.5, 4.5))
    canvas.dots(ax, dt * lengths, np.sqrt(of_record(readings[:, k], lengths)), "record")
    if expected is not None:
        ax.plot(dt * lengths, np.sqrt(expected), linewidth=1.4, label="model")
    ax.set(xscale="log", yscale="log")
    return canvas.finish(ax, "averaging time (s)", f"Allan deviation of {names[k]}")


def of_record(y: Float[np.ndarray, " time"], lengths: Lengths) -> Variances:
    """Half the mean square of the difference between the means of two adjacent windows."""
    sums = np.append(0, np.nancumsum(y - np.nanmean(y)))
    gaps = np.append(0, np.cumsum(np.isnan(y)))

    def variance(k: int) -> float:
        changes = (sums[2 * k :] - 2 * sums[k:-k] + sums[: -2 * k]) / k
        changes = changes[gaps[2 * k :] == gaps[: -2 * k]]
        return np.mean(changes**2) / 2 if len(changes) else np.nan

    return np.array([variance(k) for k in lengths])


def of_model(model: Any, lengths: Lengths, member: Member) -> Variances:
    """From the variogram `E (y[t+h] - y[t])^2 / 2`, which a random walk has too."""
    is_linear = isinstance(model, LinearGaussian) and model.obs_size == 1 and model.S is None
    stacks = model._stacks() if is_linear else {}
    if not is_linear or any(stacks[name].core > 2 for name in "ACQR"):
        raise TypeError("model must be a constant linear model of one reading, as in fit.model.")
    A, C, Q, R = (
        canvas.picked(stacks[k].value, 2, member if stacks[k].batch_shape else None) for k in "ACQR"
    )
    decays = np.diag(A).astype(float)
    if np.any(A - np.diag(decays)) or np.any(Q - np.diag(np.diag(Q))) or np.any(abs(decays) > 1):
        raise ValueError("model must be a sum of white noise, Gauss-Markov terms and random walks.")
    lags = np.arange(1, 2 * lengths.max())
    variogram = np.full(len(lags), float(R[0, 0]))
    for decay, variance in zip(decays, C[0] ** 2 * np.diag(Q), strict=True):
        variogram += variance / (1 + decay) * np.cumsum(decay ** (lags - 1))

    def variance_at(k: int) -> float:
        """The pairs across two windows, less those within them."""
        h = lags[: 2 * k - 1]
        return np.sum((k - abs(h - k) - 2 * np.maximum(k - h, 0)) * variogram[: len(h)]) / k**2

    return np.array([variance_at(k) for k in lengths])
