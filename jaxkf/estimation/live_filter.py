"""A filter that keeps its own estimate, for readings that arrive one at a time in a Python loop."""

import copy
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxkf.estimation.failures import COLLAPSED, causes, check_not_infinite, lost_words
from jaxkf.estimation.live_history import History
from jaxkf.estimation.live_sensors import ByName
from jaxkf.estimation.live_tracks import Compiled, Tracks
from jaxkf.estimation.posing import check_outliers
from jaxkf.estimation.step import pose_step
from jaxkf.filters.base import Filter
from jaxkf.filters.outliers import GivenRules
from jaxkf.filters.particles import fewest
from jaxkf.manifolds.checks import check_points
from jaxkf.models.base import Model, check_kind
from jaxkf.models.beliefs import Belief
from jaxkf.models.discretization import fixed_step
from jaxkf.models.fields import is_unused
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.switching import has_clock, has_intensity, is_integrated
from jaxkf.support.inputs import (
    as_array,
    check_count,
    check_finite,
    check_number,
    check_symmetric,
    warn_if_cut,
)
from jaxkf.support.reporting import warn, which_members


class LiveFilter:
    """A filter for measurements that arrive one at a time. It uses NumPy arrays.

    It starts from `prior`, by default the model's, which describes the state at the first
    measurement. So call `update` first, and `predict` between measurements. The results match those
    of `filter`. Each kind of step is compiled on its first call.

    - `dt` is the default step length of a continuous-time model.
    - `t` is the number of the first step, or its time for a `ContinuousNonlinearGaussian`.
    - `approximation` and `outliers` are as in `filter`.
    - `window` is the longest `delay` that `update` accepts: a number of steps, or a length of time
      for a continuous-time model.
    - `tracks` makes a bank of that many filters of the one model, which step together. The
      measurements and all results gain a first axis, and a row of NaN is no measurement. `prior`,
      `u`, `dt`, `C` and `R` may have that axis too. `reset` starts a track anew.

    `mean` and `cov` are the current estimate. `innovation`, `nis` and `weight` describe the last
    measurement, and `log_likelihood` covers all of them.
    """

    def __init__(
        self,
        model: Model,
        prior: Gaussian | Belief | None = None,
        *,
        dt: float | None = None,
        t: float = 0,
        approximation: Filter | None = None,
        outliers: GivenRules | None = None,
        window: float = 0,
        tracks: int | None = None,
    ) -> None:
        check_kind(model)
        _check_single(model, approximation)
        self._model = model
        self._batch = () if tracks is None else (check_count("tracks", tracks),)
        self._outliers = check_outliers(model, approximation, outliers)
        if dt is not None and not has_clock(model):
            raise ValueError("dt= needs a continuous model. This one has its step built in.")
        self._dt = None if dt is None else self._as_step(dt)
        self._averaged = self._dt if has_intensity(model) else None
        self._counts = not is_integrated(model)
        self._t: Any = check_count("t", t, least=0) if self._counts else t
        span = self._as_span("window", window)
        if span and self._batch:
            raise ValueError(
                "window= needs a single track, since a bank would replay all for each late reading."
            )
        self._history = History(span) if span else None
        self._tracks = Tracks(model, approximation, self._outliers, prior, self._batch)
        self._tracks.clock[...] = self._t
        self._last = self._no_reading(model._obs_errors) + np.zeros(
            (*self._batch, 1), self._tracks.dtype
        )
        self._is_unread = True
        self._obs_space = None if model._obs_space._is_flat else model._obs_space
        self._sensors = ByName.of(model)
        has_particles = self._tracks.now.effective_size is not None
        self._is_watched = bool(outliers or self._history or has_particles)

    def update(
        self,
        y: Any,
        u: Any = None,
        *,
        C: Any = None,
        R: Any = None,
        dt: Any = None,
        delay: float = 0,
        sensor: str | None = None,
    ) -> None:
        """Update the estimate with a measurement `(m,)`. NaN marks missing entries.

        For a model with named sensors, `y` is that of one `sensor`, or a dict by name.

        `R` replaces the model's noise covariance for this measurement. With `C` as well, the
        measurement comes from another sensor, `y = C x + v`. If `R` is an intensity, `dt` is the
        time over which the measurement is averaged.

        `delay` says how many steps ago, or for a continuous-time model how long ago, the
        measurement was taken. The filter rewinds and replays the later steps, so the estimate is
        the same as if it had arrived on time.

        A measurement that is infinite, has the wrong shape or is impossible under the model raises
        `ValueError`, and leaves the filter unchanged: in a bank, every track of it.
        """
        if delay and self._as_span("delay", delay):
            arguments = dict(y=y, u=u, C=C, R=R, dt=dt, sensor=sensor)
            return self._update_late(self._as_span("delay", delay), arguments)
        if sensor is not None or isinstance(y, dict):
            y, R = self._sensors.side_by_side(y, R, sensor, self._batch)
        if self._is_unread:
            warn_if_cut("y", y)
            self._is_unread = False
        if (
            type(y) is not np.ndarray
            or y.shape[:-1] != self._batch
            or not y.ndim
            or y.dtype.kind != "f"
        ):
            y = self._as_readings(y)
        if self._obs_space is not None and C is None and y.shape[-1] == self._obs_space.size:
            check_points("y", self._obs_space, y)
        given = {"y": y}
        key: Hashable = y.shape
        if C is not None or R is not None:
            given |= self._sensor(C, R, y.shape[-1])
            key = tuple((name, array.shape) for name, array in given.items())
        step = self._take(key, given, u, self._averaged if dt is None else dt)
        if 0 in step.flags:
            check_not_infinite(y)
            self._check(given)
            raise ValueError(f"y was not taken in{self._failed(step)}: {causes(self._model)}")
        self._tracks.side ^= 1
        self._last = (
            step.output.copy() if sensor is None else self._sensors.own(step.output, sensor)
        )
        if self._is_watched:
            self._watch(dict(y=y, u=u, C=C, R=R, dt=dt))

    def predict(self, u: Any = None, dt: Any = None) -> None:
        """Predict one step ahead, or by the time `dt` for a continuous-time model."""
        given: dict[str, np.ndarray] = {}
        dt = self._dt if dt is None else dt
        before = self._history and self._saved()
        step = self._take(None, given, u, dt)
        if 0 in step.flags:
            self._check(given)
            warn(f"predict failed{self._failed(step)}, giving NaN: {causes(self._model)}")
        if self._history:
            self._history.add_leg(1 if dt is None else float(dt), before, u)
        self._tracks.side ^= 1
        self._t = self._t + (1 if self._counts else given["dt"])
        self._tracks.clock[...] = self._t

    def reset(self, which: Any = None, prior: Gaussian | Belief | None = None) -> None:
        """Start tracks anew, with no measurement so far. The clock runs on.

        `which` is a track's number, a list of numbers or a boolean for each track, and by default
        all. `prior` is one distribution, or one for each of those tracks. By default it is the one
        that the filter began with.
        """
        rows = ... if which is None else self._as_rows(which)
        self._tracks.restart(prior, rows)
        self._last = self._last.copy()
        self._last[rows] = self._no_reading(self._last.shape[-1] - 2)
        self._history = self._history and History(self._history.window)

    @property
    def mean(self) -> Float[np.ndarray, "*tracks n"]:
        """The current estimate of the state."""
        return self._tracks.now.mean.copy()  # type: ignore[return-value]

    @property
    def cov(self) -> Float[np.ndarray, "*tracks n n"]:
        """The covariance of the estimate. It is infinite for states that are still diffuse."""
        return self._tracks.take("cov", "cov", {}).output.copy()

    @property
    def probabilities(self) -> Float[np.ndarray, "*tracks modes"] | None:
        """The mode probabilities of a `Switching` model, and None for any other."""
        return copy.copy(self._tracks.now.probabilities)  # type: ignore[return-value]

    @property
    def innovation(self) -> Float[np.ndarray, "*tracks m"]:
        """The last measurement minus its prediction; NaN where it was missing or rejected."""
        return self._last[..., :-2]

    @property
    def nis(self) -> Any:
        """The normalized innovation squared of the last measurement, `v' F^-1 v`."""
        return _shown(self._last[..., -2])

    @property
    def weight(self) -> Any:
        """The weight that `outliers=` gave the last measurement. It is 1 without that option."""
        return _shown(self._last[..., -1])

    @property
    def lost(self) -> Any:
        """Whether `outliers=` has rejected each of the last `patience` measurements of a sensor."""
        if self._outliers is None:
            return _shown(np.zeros(self._batch, bool))
        return _shown(np.any(np.asarray(self._tracks.now.lost), axis=-1))

    @property
    def lost_sensors(self) -> dict[str, Any]:
        """`lost` for each of the model's named sensors."""
        lost = self._tracks.now.lost
        lost = np.zeros((*self._batch, 1), bool) if lost is None else lost  # type: ignore[assignment]
        marks = np.broadcast_to(lost, (*self._batch, len(self._sensors.places) or 1))  # type: ignore[arg-type]
        return {name: _shown(marks[..., k]) for k, name in enumerate(self._sensors.places)}

    @property
    def log_likelihood(self) -> Any:
        """The log-likelihood of all measurements so far."""
        return _shown(self._tracks.now.log_likelihood.value)

    @property
    def ok(self) -> Any:
        """False once a prediction has failed. The estimate is then NaN."""
        return _shown(self._tracks.now.ok)

    def __repr__(self) -> str:
        shown = f"tracks={self._batch[0]}" if self._batch else f"mean={self.mean}"
        return f"LiveFilter({shown}, t={self._t})"

    def __getstate__(self) -> dict[str, Any]:
        """Even a shallow copy goes its own way."""
        own = {"_tracks": copy.copy(self._tracks), "_history": copy.deepcopy(self._history)}
        return vars(self) | own

    def _watch(self, arguments: dict[str, Any]) -> None:
        """Note a reading that has been taken in, and warn if it leaves the filter in trouble."""
        now: Any = self._tracks.now
        if self._history:
            self._history.add_update(arguments)
        if self._outliers:
            before: Any = self._tracks.sides[1 - self._tracks.side]
            is_new = now.lost & ~before.lost
            if is_new.any():
                names = [name for name, lost in self.lost_sensors.items() if np.any(lost)]
                warn(lost_words(self._outliers, which_members(is_new.any(axis=-1)), names))
        if now.effective_size is not None:
            are_few = now.effective_size < fewest(self._tracks.approximation.count)
            if are_few.any():
                warn(COLLAPSED.format(which_members(are_few)))

    def _update_late(self, delay: float, arguments: dict[str, Any]) -> None:
        history = self._history
        if history and delay <= history.margin:
            return self.update(**arguments)
        present = self._saved()
        last = self._last
        past, (first, *others), into = (history or History(0)).rewound(delay)
        is_timed = has_clock(self._model)
        try:
            self._history = past
            self._restore(first.before)
            if into:
                self.predict(first.u, into)
            self.update(**arguments)
            reading = self._last
            for leg in (first._replace(length=first.length - into), *others):
                self.predict(leg.u, leg.length if is_timed else None)
                for each in leg.updates:
                    self.update(**each)
            self._last = reading
        except BaseException:
            self._history = history
            self._last = last
            self._restore(present)
            raise

    def _saved(self) -> tuple:
        return self._tracks.copy_of_now(), self._t

    def _restore(self, saved: tuple) -> None:
        tracks, self._t = saved
        self._tracks.clock[...] = self._t
        self._tracks.restore(tracks)

    def _take(self, key: Hashable, given: dict[str, np.ndarray], u: Any, dt: Any) -> Compiled:
        """`key` tells the shapes of what is `given`, to which this adds."""
        if u is not None:
            given["u"] = self._as_input(u)
            key = key, "u", given["u"].shape
        if dt is not None:
            is_plain = type(dt) is float and 0 < dt < math.inf
            given["dt"] = np.array(dt if is_plain else self._as_step(dt), np.float64)
            key = key, "dt", given["dt"].shape
        return self._tracks.take(key, "update" if "y" in given else "predict", given)

    def _failed(self, step: Compiled) -> str:
        return which_members(~np.frombuffer(step.flags, bool).reshape(self._batch))

    def _check(self, given: dict[str, np.ndarray]) -> None:
        """After a failure, look for a mistake in the arguments."""
        for name in given.keys() - {"y"}:
            is_noise = name == "R"
            check_finite(
                name, np.where(is_unused(given["y"]), 0, given[name]) if is_noise else given[name]
            )
        if "R" in given:
            check_symmetric("R", np.nan_to_num(given["R"]))
        elif self._counts:
            y, u, dt = map(given.get, ("y", "u", "dt"))
            verb: Any = "predict" if y is None else "update"
            pose_step(verb, self._model, None, y, u, self._t, dt, self._tracks.approximation, None)

    def _no_reading(self, size: int) -> np.ndarray:
        return np.array([np.nan] * size + [0, np.nan], self._tracks.dtype)

    def _as_readings(self, y: Any) -> np.ndarray:
        array = _as_array("y", y)
        if array.shape == self._batch:
            return array[..., None]
        if array.shape[:-1] != self._batch:
            wanted = f"({self._batch[0]}, m), a row for each track" if self._batch else "(m,)"
            raise ValueError(
                f"y must be one vector {wanted}, but has shape {array.shape}. Flatten it."
                if not self._batch
                else f"y must have shape {wanted}, but has shape {array.shape}. Give a row of NaN "
                "to a track without a measurement."
            )
        return array

    def _as_input(self, u: Any) -> np.ndarray:
        array = np.atleast_1d(_as_array("u", u))
        if array.shape[:-1] not in ((), self._batch):
            each = ", or one for each track" * bool(self._batch)
            raise ValueError(
                f"u must be one vector{each}, but has shape {array.shape}. Flatten it."
            )
        return array

    def _as_step(self, dt: Any) -> Any:
        if np.shape(dt) not in ((), self._batch):
            each = ", or one for each track" * bool(self._batch)
            raise ValueError(f"dt must be one number{each}, but has shape {np.shape(dt)}.")
        return _shown(np.array(fixed_step(dt, has_intensity(self._model)), float))

    def _as_span(self, name: str, value: Any) -> float:
        if not has_clock(self._model):
            return check_count(name, value, least=0)
        span = check_number(name, value)
        if span < 0:
            raise ValueError(f"{name} is a length of time, zero or more, but is {value}.")
        return span

    def _as_rows(self, which: Any) -> np.ndarray:
        if not self._batch:
            raise ValueError("which picks among tracks=, but this filter has one. Leave it out.")
        count = self._batch[0]
        rows = np.atleast_1d(which)
        if rows.dtype == bool and rows.shape == self._batch:
            return np.flatnonzero(rows)
        are_numbers = rows.ndim == 1 and (rows.dtype.kind in "iu" or not rows.size)
        if not (are_numbers and np.all((-count <= rows) & (rows < count))):
            raise ValueError(
                f"which must be track numbers below {count} or {count} booleans, not {which!r}."
            )
        return rows.astype(int)

    def _sensor(self, C: Any, R: Any, size: int) -> dict[str, np.ndarray]:
        if R is None:
            raise ValueError("R is needed with C: give the noise of that sensor too.")
        if C is None and self._obs_space is not None and size == self._obs_space.size:
            size = self._obs_space.dim
        noise = _as_array("R", R)
        found = {"R": noise if noise.ndim else noise * np.eye(size)}
        if C is not None:
            found["C"] = np.atleast_2d(_as_array("C", C))
        for name, array in found.items():
            wanted = size, size if name == "R" else self._model.state_size
            if array.shape not in (wanted, self._batch + wanted):
                raise ValueError(
                    f"{name} must have shape {wanted} for a y of {size}, but has {array.shape}."
                )
        return found


def _as_array(name: str, value: Any) -> np.ndarray:
    is_plain = type(value) is np.ndarray and value.dtype.kind == "f"
    return np.asarray(value if is_plain or isinstance(value, float) else as_array(name, value))


def _shown(array: Any) -> Any:
    """A Python number for one track, and a copy for many."""
    return array.copy() if array.ndim else array.item()


def _check_single(model: Model, approximation: Any) -> None:
    tuning: list[Any] = [getattr(approximation, k, None) for k in ("inflation", "localization")]
    batch = np.broadcast_shapes(model.batch_shape, *map(np.shape, tuning))
    if batch:
        raise ValueError(
            f"LiveFilter follows one system, but its model or tuning has the batch shape {batch}. "
            "For many tracks of one model pass tracks=. For many models call update and predict."
        )
