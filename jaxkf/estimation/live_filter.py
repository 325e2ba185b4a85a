"""A filter that keeps its own estimate, for readings that arrive one at a time in a Python loop."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.engine import backends, limits
from jaxkf.engine.direct import Direct
from jaxkf.estimation.live import pose_step
from jaxkf.estimation.nonlinear import has_intensity, is_continuous, linearize
from jaxkf.estimation.problem import Model, causes, check_kind, check_not_infinite
from jaxkf.filters.approximations import Approximation
from jaxkf.linalg.matrices import epsilon
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.discretization import fixed_step
from jaxkf.models.gaussian import Factors, Gaussian
from jaxkf.models.members import unchecked
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.support.inputs import (
    as_array,
    check_count,
    check_finite,
    check_symmetric,
    common_precision,
    warn_if_cut,
)
from jaxkf.support.reporting import warn

# The parts of a belief that are zero unless the prior is diffuse, or the noises are correlated.
_DIFFUSE, _CORRELATED = ("diffuse", "head"), ("noise_mean", "coupling", "explained")


class LiveFilter:
    """The Kalman filter of one system, step by step, with NumPy arrays in and out.

    It starts from `prior`, by default the model's, which describes the state at the first reading.
    So call `update` first, and `predict` between readings. The numbers are those of `filter`. For a
    continuous model `dt` is the usual step. `t` is the first step's number, or for a continuous
    nonlinear model its time. Each kind of step is compiled when it is first taken.

    `mean` and `cov` are the present estimate. `innovation` and `nis` belong to the last reading,
    and `log_likelihood` to all of them. `ok` turns False if a prediction fails, giving NaN.
    """

    def __init__(
        self,
        model: Model,
        prior: Gaussian | None = None,
        *,
        dt: float | None = None,
        t: float = 0,
        approximation: Approximation | None = None,
    ) -> None:
        check_kind(model)
        prior = model.prior if prior is None else prior
        _check_start(model, prior, dt)
        self._model, self._approximation, self._dt, self._t = model, approximation, dt, t
        self._dtype = dtype = common_precision(*jax.tree.leaves((model._stacks(), prior.mean)))
        self._window = dt if has_intensity(model) else None
        self._counts = not is_continuous(model)
        self._clock = (
            np.array(check_count("t", t, least=0), jnp.result_type(int))
            if self._counts
            else np.array(t, dtype)
        )
        names = ["basis", "weights", "shed", *_CORRELATED * (getattr(model, "S", None) is not None)]
        names += _DIFFUSE * bool(np.any(prior._factors.diffuse) or np.any(prior._factors.head))
        state = {name: getattr(prior._factors, name) for name in names}
        state |= {"mean": prior.mean, "cov": prior.cov, "sum": 0, "sum shed": 0}
        # A step reads one side and writes the other, which counts only if it succeeds.
        self._sides = [{k: np.array(v, dtype, order="C") for k, v in state.items()} for _ in "01"]
        self._side, self._steps, self._ok = 0, dict[Any, _Step](), True
        self._last = np.append(np.full(model.obs_size, np.nan, dtype), dtype.type(0))

    def update(
        self, y: Any, u: Any = None, *, C: Any = None, R: Any = None, dt: Any = None
    ) -> None:
        """Take in a reading `(m,)`, with NaN for what is missing.

        `R` replaces the model's for this reading. With `C` as well, it comes from another sensor:
        `y = C x + v`. `dt` is the time that it averages over, if `R` is an intensity. A reading
        that is infinite, misshapen or impossible raises `ValueError`, and changes nothing.
        """
        if type(y) is not np.ndarray or y.ndim != 1 or y.dtype.kind != "f":
            y = _as_vector("y", y)
        given, kind = {"y": y}, len(y)
        if C is not None or R is not None:
            given, kind = given | self._sensor(C, R, len(y)), (kind, C is None)  # type: ignore[assignment]
        step = self._take(kind, given, u, self._window if dt is None else dt)
        if step.ok or not self._ok:
            self._side, self._last = 1 - self._side, step.reading.copy()
            return
        check_not_infinite(y)
        self._check("update", given)
        raise ValueError(f"y was not taken in: {causes(self._model)}")

    def predict(self, u: Any = None, dt: Any = None) -> None:
        """Move on by one step, or for a continuous model by the time `dt`."""
        given: dict[str, np.ndarray] = {}
        dt = self._dt if dt is None else dt
        if not self._take(None, given, u, dt).ok and self._ok:
            self._check("predict", given)
            warn(f"predict failed, giving NaN: {causes(self._model)}")
            self._ok = False
        self._side = 1 - self._side
        self._clock[()] = self._t = self._t + (1 if self._counts else float(dt))

    @property
    def mean(self) -> Float[np.ndarray, " n"]:
        return self._sides[self._side]["mean"].copy()

    @property
    def cov(self) -> Float[np.ndarray, "n n"]:
        """Entries that are still diffuse are infinite."""
        return self._sides[self._side]["cov"].copy()

    @property
    def innovation(self) -> Float[np.ndarray, " m"]:
        """The last reading less its prediction, and NaN where it was missing."""
        return self._last[:-1]

    @property
    def nis(self) -> float:
        """The normalized innovation squared of the last reading."""
        return float(self._last[-1])

    @property
    def log_likelihood(self) -> float:
        """Of all the readings so far."""
        return float(self._sides[self._side]["sum"])

    @property
    def ok(self) -> bool:
        return self._ok

    def __repr__(self) -> str:
        return f"LiveFilter(mean={self.mean}, t={self._t})"

    def __getstate__(self) -> dict[str, Any]:
        """Compiled steps hold the addresses of these very arrays, so a copy makes its own."""
        sides = [{name: array.copy() for name, array in side.items()} for side in self._sides]
        return vars(self) | {"_steps": {}, "_sides": sides, "_clock": self._clock.copy()}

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
        warn_if_cut("y", given.get("y", 0.0))
        own = {name: np.zeros(array.shape, self._dtype) for name, array in given.items()}
        arrays, rest = eqx.partition(self._model, eqx.is_array)
        arrays = jax.tree.map(
            lambda a: np.array(a, self._dtype if eqx.is_inexact_array(a) else None, order="C"),
            arrays,
        )
        inputs = [jax.tree.flatten((arrays, side, own, self._clock)) for side in self._sides]
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in inputs[0][0])
        leaves, structure = jax.tree.flatten(rest)
        code = _Code(verb, self._approximation, inputs[0][1], structure, tuple(leaves))
        with jax.enable_x64(self._dtype == np.float64 or jax.enable_x64.value):
            direct = _compiled(code, shapes, backends.current(), self._traced(verb, given))
        reading, ok = np.zeros(len(own.get("y", ())) + 1, self._dtype), np.zeros((), bool)
        calls = [
            direct.bound(inputs[k][0], [*jax.tree.leaves(self._sides[1 - k]), reading, ok])
            for k in (0, 1)
        ]
        return _Step(own, calls, reading, ok)

    def _traced(self, verb: str, given: dict[str, np.ndarray]) -> Any:
        """The code of `f` or `h` as it stands now: what they read may have changed."""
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
        elif self._counts:
            arguments = given.get("y"), given.get("u"), self._t, given.get("dt")
            pose_step(verb, self._model, self._model.prior, *arguments, self._approximation)


class _Step(NamedTuple):
    """The arrays that a compiled step reads and writes beside the state, and its two calls."""

    given: dict[str, np.ndarray]
    calls: list[Callable[[], None]]
    reading: np.ndarray
    """The innovation, and then the NIS."""
    ok: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Code:
    """The pure step on flat lists of arrays. Filters whose models have the same shapes share it."""

    verb: str
    approximation: Any
    structure: Any
    model_structure: Any
    model_leaves: tuple

    def __call__(self, *flat: Array) -> list[Array]:
        arrays, state, given, t = jax.tree.unflatten(self.structure, flat)
        model = eqx.combine(arrays, jax.tree.unflatten(self.model_structure, self.model_leaves))
        factors = Factors.plain(state["basis"], state["weights"], jnp.zeros_like(state["basis"]))
        factors = factors._replace(**{k: state[k] for k in Factors._fields if k in state})
        belief, (y, u, dt) = (
            Gaussian._from_factors(state["mean"], factors),
            map(given.get, ("y", "u", "dt")),
        )
        if "R" in given:
            model = _with_sensor(model, given.get("C"), given["R"])
        belief, ok = pose_step(self.verb, model, belief, y, u, t, dt, self.approximation).take(
            belief
        )
        if (R := given.get("R")) is not None:
            ok &= jnp.all(jnp.abs(R - R.T) <= epsilon(R) ** 0.5 * jnp.max(jnp.abs(R)))
        total = Sum(state["sum"], state["sum shed"]).add(belief.log_likelihood)
        found = belief._factors._asdict() | {"mean": belief.mean, "cov": belief.cov}
        found |= {"sum": total.value, "sum shed": total.shed}
        reading = belief.nis[None] if y is None else jnp.append(belief.innovation, belief.nis)
        return [*(found[name] for name in sorted(state)), reading, ok]


@functools.lru_cache(maxsize=limits.REMEMBERED)
def _compiled(code: _Code, shapes: tuple, backend: str, traced: Any) -> Direct:
    return Direct(code, shapes)


def _with_sensor(model: Model, C: Array | None, R: Array) -> Model:
    """Another sensor has no offset, no input and no part in the state's noise."""
    if C is None:
        if len(R) != model.obs_size:
            raise ValueError(f"y must have shape ({model.obs_size},), or come with its own C.")
        return unchecked(type(model), model, R=R)
    if isinstance(model, NonlinearStateSpace):
        return unchecked(
            type(model), model, h=jax.tree_util.Partial(_linear, C), R=R, obs_angles=()
        )
    return unchecked(type(model), model, C=C, R=R, D=None, S=None, obs_offset=None)


def _linear(C: Array, x: Array, u: Any, t: Any) -> Array:
    return matmul(C, x)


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


def _check_start(model: Model, prior: Any, dt: Any) -> None:
    if not isinstance(prior, Gaussian):
        raise TypeError(f"prior must be a Gaussian, but is a {type(prior).__name__}.")
    if batch := model.batch_shape or prior.mean.shape[:-1]:
        raise ValueError(
            f"LiveFilter follows one system, but the model or the prior has the batch shape "
            f"{batch}. Make one for each, or call update and predict on the batch."
        )
    if prior.mean.shape[-1] != model.state_size:
        raise ValueError(
            f"prior has {prior.mean.shape[-1]} states, but the model has {model.state_size}."
        )
    if isinstance(model, NonlinearStateSpace) and np.any(prior._factors.diffuse):
        raise ValueError("prior is diffuse, which a nonlinear model cannot linearize. Give a cov.")
    if dt is not None:
        if not hasattr(model, "obs_noise"):
            raise ValueError("dt= needs a continuous model. This one has its step built in.")
        _as_step(dt, model)
