"""A filter that keeps its own estimate, for readings that arrive one at a time in a Python loop."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxkf.engine import backends, limits
from jaxkf.engine.direct import Direct
from jaxkf.estimation import live_code
from jaxkf.estimation.failures import COLLAPSED, causes, check_not_infinite, lost_words
from jaxkf.estimation.live import is_one_gaussian, pose_step
from jaxkf.estimation.live_code import Code
from jaxkf.estimation.live_history import History
from jaxkf.estimation.live_start import first_state
from jaxkf.estimation.nonlinear import has_clock, has_intensity, is_continuous, linearize
from jaxkf.estimation.problem import Approximation, check_outliers
from jaxkf.estimation.systems import Model, check_input_given, check_kind
from jaxkf.filters.outliers import Rule
from jaxkf.filters.particles import fewest
from jaxkf.models.discretization import fixed_step
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.models.switching import modes_of
from jaxkf.support.inputs import (
    as_array,
    check_count,
    check_finite,
    check_number,
    check_symmetric,
    warn_if_cut,
)
from jaxkf.support.reporting import warn


class LiveFilter:
    """A filter for one system whose measurements arrive one at a time. It uses NumPy arrays.

    It starts from `prior`, by default the model's, which describes the state at the first
    measurement. So call `update` first, and `predict` between measurements. The results match those
    of `filter`. Each kind of step is compiled on its first call.

    - `dt` is the default step length of a continuous-time model.
    - `t` is the number of the first step, or its time for a `ContinuousNonlinearGaussian`.
    - `approximation` and `outliers` are as in `filter`.
    - `window` is the longest `delay` that `update` accepts: a number of steps, or a length of time
      for a continuous-time model.

    `mean` and `cov` are the current estimate. `innovation`, `nis` and `weight` describe the last
    measurement, and `log_likelihood` covers all of them.
    """

    def __init__(
        self,
        model: Model,
        prior: Gaussian | None = None,
        *,
        dt: float | None = None,
        t: float = 0,
        approximation: Approximation | None = None,
        outliers: Rule | None = None,
        window: float = 0,
    ) -> None:
        check_kind(model)
        self._is_gaussian = is_one_gaussian(model, approximation)
        self._outliers = check_outliers(model, approximation, outliers)
        self._model, self._dt, self._t = model, dt, t
        state = first_state(model, prior, approximation)
        if dt is not None:
            if not has_clock(model):
                raise ValueError("dt= needs a continuous model. This one has its step built in.")
            _as_step(dt, model)
        self._dtype = dtype = state["mean"].dtype
        state |= dict.fromkeys(("sum", "sum shed"), np.zeros((), dtype))
        # The first state holds all that comes of a key.
        self._approximation = jax.tree.map(
            lambda a: np.zeros(2, np.uint32) if _is_key(a) else a, approximation
        )
        self._averaged = dt if has_intensity(model) else None
        self._counts = not is_continuous(model)
        self._clock = (
            np.array(check_count("t", t, least=0), jnp.result_type(int))
            if self._counts
            else np.array(t, dtype)
        )
        # A step reads one side and writes the other, which counts only if it succeeds.
        self._sides = [{k: np.array(v, order="C") for k, v in state.items()} for _ in "01"]
        self._side, self._steps, self._ok, self._rejections = 0, dict[Any, _Step](), True, 0
        self._last = np.array([np.nan] * model.obs_size + [0, np.nan, 0], dtype)
        self._history = History(span) if (span := self._as_span("window", window)) else None
        self._is_unread = True
        self._is_watched = bool(outliers or self._history or "effective_size" in state)

    def update(
        self,
        y: Any,
        u: Any = None,
        *,
        C: Any = None,
        R: Any = None,
        dt: Any = None,
        delay: float = 0,
    ) -> None:
        """Update the estimate with a measurement `(m,)`. NaN marks missing entries.

        `R` replaces the model's noise covariance for this measurement. With `C` as well, the
        measurement comes from another sensor, `y = C x + v`. If `R` is an intensity, `dt` is the
        time over which the measurement is averaged.

        `delay` says how many steps ago, or for a continuous-time model how long ago, the
        measurement was taken. The filter rewinds and replays the later steps, so the estimate is
        the same as if it had arrived on time.

        A measurement that is infinite, has the wrong shape or is impossible under the model raises
        `ValueError`, and leaves the filter unchanged.
        """
        if delay and (delay := self._as_span("delay", delay)):
            return self._update_late(delay, dict(y=y, u=u, C=C, R=R, dt=dt))
        if self._is_unread:
            warn_if_cut("y", y)
            self._is_unread = False
        if type(y) is not np.ndarray or y.ndim != 1 or y.dtype.kind != "f":
            y = _as_vector("y", y)
        given, kind = {"y": y}, len(y)
        if C is not None or R is not None:
            given, kind = given | self._sensor(C, R, len(y)), (kind, C is None)  # type: ignore[assignment]
        step = self._take(kind, given, u, self._averaged if dt is None else dt)
        if step.ok or not self._ok:
            self._side, self._last = 1 - self._side, step.reading.copy()
            if self._is_watched:
                self._watch(dict(y=y, u=u, C=C, R=R, dt=dt))
            return
        check_not_infinite(y)
        self._check("update", given)
        raise ValueError(f"y was not taken in: {causes(self._model)}")

    def predict(self, u: Any = None, dt: Any = None) -> None:
        """Predict one step ahead, or by the time `dt` for a continuous-time model."""
        given: dict[str, np.ndarray] = {}
        dt = self._dt if dt is None else dt
        before = self._history and self._saved()
        if not self._take(None, given, u, dt).ok and self._ok:
            self._check("predict", given)
            warn(f"predict failed, giving NaN: {causes(self._model)}")
            self._ok = False
        if self._history:
            self._history.add_leg(1 if dt is None else float(dt), before, u)
        self._side = 1 - self._side
        self._clock[()] = self._t = self._t + (1 if self._counts else float(dt))

    @property
    def mean(self) -> Float[np.ndarray, " n"]:
        """The current estimate of the state."""
        return self._sides[self._side]["mean"].copy()

    @property
    def cov(self) -> Float[np.ndarray, "n n"]:
        """The covariance of the estimate. It is infinite for states that are still diffuse."""
        state = self._sides[self._side]
        if "cov" in state:
            return state["cov"].copy()
        with self._precision():
            return np.array(live_code.covariance(self._model, self._approximation, state))

    @property
    def probabilities(self) -> Float[np.ndarray, " modes"] | None:
        """The mode probabilities of a `Switching` model, and None for any other."""
        return copy.copy(self._sides[self._side].get("probabilities"))

    @property
    def innovation(self) -> Float[np.ndarray, " m"]:
        """The last measurement minus its prediction; NaN where it was missing or rejected."""
        return self._last[:-3]

    @property
    def nis(self) -> float:
        """The normalized innovation squared of the last measurement, `v' F^-1 v`."""
        return float(self._last[-3])

    @property
    def weight(self) -> float:
        """The weight that `outliers=` gave the last measurement. It is 1 without that option."""
        return float(self._last[-2])

    @property
    def lost(self) -> bool:
        """Whether `outliers=` has rejected each of the last `patience` measurements."""
        return self._outliers is not None and self._rejections >= self._outliers.patience

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of all measurements so far."""
        return float(self._sides[self._side]["sum"])

    @property
    def ok(self) -> bool:
        """False once a prediction has failed. The estimate is then NaN."""
        return self._ok

    def __repr__(self) -> str:
        return f"LiveFilter(mean={self.mean}, t={self._t})"

    def __getstate__(self) -> dict[str, Any]:
        """Compiled steps hold the addresses of these very arrays, so a copy makes its own."""
        sides = [{name: array.copy() for name, array in side.items()} for side in self._sides]
        own = {
            "_sides": sides,
            "_clock": self._clock.copy(),
            "_history": copy.deepcopy(self._history),
        }
        return vars(self) | own | {"_steps": {}}

    def _watch(self, arguments: dict[str, Any]) -> None:
        """Note a reading that has been taken in, and warn if it leaves the filter in trouble."""
        if self._history:
            self._history.add_update(arguments)
        if self._outliers and not math.isnan(self.weight):
            self._rejections = self._rejections + 1 if self._last[-1] else 0
            if self._rejections == self._outliers.patience:
                warn(lost_words(self._outliers))
        if (size := self._sides[self._side].get("effective_size")) and size < fewest(
            self._approximation.count
        ):
            warn(COLLAPSED.format(""))

    def _update_late(self, delay: float, arguments: dict[str, Any]) -> None:
        history, present, last = self._history, self._saved(), self._last
        if history and delay <= history.margin:
            return self.update(**arguments)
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
            self._history, self._last = history, last
            self._restore(present)
            raise

    def _saved(self) -> tuple:
        state = {name: array.copy() for name, array in self._sides[self._side].items()}
        return state, self._t, self._ok, self._rejections

    def _restore(self, saved: tuple) -> None:
        state, self._t, self._ok, self._rejections = saved
        self._clock[()] = self._t
        for name, array in state.items():
            self._sides[self._side][name][...] = array

    def _as_span(self, name: str, value: Any) -> float:
        if not has_clock(self._model):
            return check_count(name, value, least=0)
        if (span := check_number(name, value)) < 0:
            raise ValueError(f"{name} is a length of time, zero or more, but is {value}.")
        return span

    def _precision(self) -> Any:
        return jax.enable_x64(self._dtype == np.float64 or jax.enable_x64.value)

    def _take(self, kind: Any, given: dict[str, np.ndarray], u: Any, dt: Any) -> "_Step":
        """`kind` tells the shapes of what is `given`, to which this adds."""
        if u is not None:
            given["u"] = u = _as_vector("u", u)
            kind = kind, "u", len(u)
        if dt is not None:
            is_plain = type(dt) is float and 0 < dt < math.inf
            given["dt"] = np.array(dt if is_plain else _as_step(dt, self._model), np.float64)
            kind = kind, "dt"
        if (step := self._steps.get(kind)) is None:
            step = self._steps[kind] = self._prepare("update" if "y" in given else "predict", given)
        for name, array in given.items():
            step.given[name][...] = array
        step.calls[self._side]()
        return step

    def _prepare(self, verb: str, given: dict[str, np.ndarray]) -> "_Step":
        own = {name: np.zeros(array.shape, self._dtype) for name, array in given.items()}
        arrays, rest = eqx.partition((self._model, self._approximation), eqx.is_array)
        arrays = jax.tree.map(
            lambda a: np.array(a, self._dtype if eqx.is_inexact_array(a) else None, order="C"),
            arrays,
        )
        inputs = [jax.tree.flatten((arrays, side, own, self._clock)) for side in self._sides]
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in inputs[0][0])
        leaves, structure = jax.tree.flatten(rest)
        code = Code(verb, self._outliers, inputs[0][1], structure, tuple(leaves))
        with self._precision():
            direct = _compiled(code, shapes, backends.current(), self._traced(verb, own))
        reading, ok = np.zeros(len(own.get("y", ())) + 3, self._dtype), np.zeros((), bool)
        calls = [
            direct.bound(inputs[k][0], [*jax.tree.leaves(self._sides[1 - k]), reading, ok])
            for k in (0, 1)
        ]
        return _Step(own, calls, reading, ok)

    def _traced(self, verb: str, given: dict[str, np.ndarray]) -> Any:
        """The code of `f` or `h` as it stands now: what they read may have changed."""
        if not self._is_gaussian and "C" not in given:
            if "y" in given and len(given["y"]) != (size := self._model.obs_size):
                raise ValueError(f"y must have shape ({size},), but has shape {given['y'].shape}.")
            if (
                "dt" not in given
                and has_clock(self._model)
                and (verb == "predict" or has_intensity(self._model))
            ):
                raise ValueError(
                    f"{verb} needs dt=, the length of the step, for this continuous model."
                )
            for mode in modes_of(self._model):
                if getattr(mode, "D" if verb == "update" else "B", None) is not None:
                    check_input_given(mode, given.get("u"))
            given = given | {"dt": np.ones(())} if "dt" in given else given
            return live_code.pose_belief(
                self._model, self._approximation, verb, given, np.zeros((), self._dtype)
            )[0]
        if not isinstance(self._model, NonlinearStateSpace) or "C" in given:
            return None
        inputs, name = len(given["u"]) if "u" in given else None, "h" if verb == "update" else "f"
        return linearize(self._model, name, inputs, self._approximation, self._dtype)[0]

    def _sensor(self, C: Any, R: Any, size: int) -> dict[str, np.ndarray]:
        if R is None:
            raise ValueError("R is needed with C: give the noise of that sensor too.")
        noise = np.asarray(as_array("R", R))
        found = {"R": noise if noise.ndim else noise * np.eye(size)}
        if C is not None:
            found["C"] = np.atleast_2d(as_array("C", C))
        for name, array in found.items():
            if array.shape != (wanted := (size, size if name == "R" else self._model.state_size)):
                raise ValueError(
                    f"{name} must have shape {wanted} for a y of {size}, but has {array.shape}."
                )
        return found

    def _check(self, verb: str, given: dict[str, np.ndarray]) -> None:
        """After a failure, look for a mistake in the arguments."""
        for name in given.keys() - {"y"}:
            check_finite(name, given[name])
        if "R" in given:
            check_symmetric("R", given["R"])
        elif self._counts and self._is_gaussian:
            prior = self._model.prior  # type: ignore[union-attr]
            arguments = given.get("y"), given.get("u"), self._t, given.get("dt")
            pose_step(verb, self._model, prior, *arguments, self._approximation)


class _Step(NamedTuple):
    """The arrays that a compiled step reads and writes beside the state, and its two calls."""

    given: dict[str, np.ndarray]
    calls: list[Callable[[], None]]
    reading: np.ndarray
    """The innovation, and then the NIS, the weight and whether the reading was rejected."""
    ok: np.ndarray


@functools.lru_cache(maxsize=limits.REMEMBERED)
def _compiled(code: Code, shapes: tuple, backend: str, traced: Any) -> Direct:
    return Direct("a step of a LiveFilter", code, shapes)


def _as_vector(name: str, value: Any) -> np.ndarray:
    if isinstance(value, float):
        return np.array([value])
    is_plain = type(value) is np.ndarray and value.dtype.kind == "f"
    array = value if is_plain else np.asarray(as_array(name, value))
    if array.ndim > 1:
        raise ValueError(f"{name} must be one vector, but has shape {array.shape}. Flatten it.")
    return array.reshape(-1)


def _as_step(dt: Any, model: Model) -> float:
    if np.ndim(dt):
        raise ValueError(f"dt must be one number, but has shape {np.shape(dt)}.")
    return float(fixed_step(dt, has_intensity(model)))


def _is_key(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
