"""The routines of an exported filter. They take the same steps as a `LiveFilter`."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxkf.app.export.routines import Routine
from jaxkf.engine import backends
from jaxkf.estimation.live_code import Code, Kind, on_host, with_sensor
from jaxkf.estimation.step import Step
from jaxkf.filters import covariance
from jaxkf.filters.base import innermost
from jaxkf.filters.outliers import Outliers
from jaxkf.filters.passes import first_belief
from jaxkf.linalg.ldl import is_semidefinite
from jaxkf.linalg.matrices import Flag, diagonal, mirror
from jaxkf.linalg.patterns import symmetric
from jaxkf.models.base import Model
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import unchecked
from jaxkf.models.switching import Switching, has_clock, has_intensity, is_integrated, modes_of

Arrays = dict[str, PyTree]


def in_precision(tree: PyTree, dtype: np.dtype) -> PyTree:
    arrays, rest = on_host(tree, dtype)
    return eqx.combine(jax.tree.map(jnp.asarray, arrays), jax.tree.unflatten(*rest))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Filtering:
    """The state is a belief and the time."""

    model: Model
    approximation: Any
    outliers: Outliers | None
    form: str
    dtype: np.dtype
    inputs: int
    dt: float | None

    @property
    def is_diffuse(self) -> bool:
        is_exact = self.approximation is None and isinstance(self.model, StateSpace)
        return is_exact and any(self.model.diffuse)

    @functools.cached_property
    def settings(self) -> dict[str, np.ndarray]:
        """What can be changed in the struct. Each mode of a `Switching` model has a flat row."""
        found = {}
        for name in "QR":
            stacks = [mode._stacks()[name] for mode in modes_of(self.model)]
            if all(stack.core == 2 for stack in stacks):
                rows = [np.ravel(np.asarray(stack.value, self.dtype)) for stack in stacks]
                rows = [np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows]
                found[name] = np.stack(rows) if isinstance(self.model, Switching) else rows[0]
        if has_intensity(self.model):
            found["window"] = np.array(self.dt, self.dtype)
        return found

    @functools.cached_property
    def start(self) -> PyTree:
        prior = {"prior": self.model.prior} if self.is_diffuse else {}  # type: ignore[attr-defined]
        t = np.zeros((), self.dtype if is_integrated(self.model) else np.int32)
        with backends.without_insisting():
            belief = jax.jit(self._first)(self.settings, prior, t)
        return jax.tree.map(np.asarray, (belief, t))

    def routines(self) -> dict[str, Routine]:
        def zeros(*shape: int) -> np.ndarray:
            return np.zeros(shape, self.dtype)

        model, state = self.model, {"state": self.start}
        given = state | self.settings | ({"u": zeros(self.inputs)} if self.inputs else {})
        prior = {"mean": zeros(model.state_size), "cov": zeros(model._errors**2)}
        found = {
            "update": Routine(self._update, given | {"y": zeros(model.obs_size)}),
            "predict": Routine(self._predict, given | {"dt": zeros()}),
            "reset": Routine(self._reset, state | self.settings | prior),
            "check": Routine(self._check, state | self.settings),
            "mean": Routine(functools.partial(self._moment, 0), state),
            "cov": Routine(functools.partial(self._moment, 1), state),
        }
        if isinstance(model, Switching):
            found["probabilities"] = Routine(_probabilities, state)
        return found

    def _update(self, arrays: Arrays) -> Arrays:
        belief, t = arrays["state"]
        given: Arrays = {k: arrays[k] for k in ("y", "u") if k in arrays}
        given |= {"dt": arrays["window"]} if "window" in arrays else {}
        belief, figures, ok = self._step("update", arrays, given, t).advance("update", belief)
        assert figures is not None
        ok &= ~jnp.any(jnp.isinf(arrays["y"])) & _has_variances(self._model(arrays), "R")
        if "window" in arrays:
            ok &= arrays["window"] > 0
        return {
            "state": (belief, t),
            "ok": ok,
            "figures": jnp.stack([figures.nis, figures.log_likelihood, figures.weight]),
            "accurate": _is_accurate(belief),
        }

    def _predict(self, arrays: Arrays) -> Arrays:
        belief, t = arrays["state"]
        given = {"u": arrays["u"]} if "u" in arrays else {}
        given |= {"dt": arrays["dt"]} if has_clock(self.model) else {}
        belief, _, ok = self._step("predict", arrays, given, t).advance("predict", belief)
        ok &= _has_variances(self._model(arrays), "Q") & (given.get("dt", 0) >= 0)
        return {"state": (belief, t + (given["dt"] if t.dtype.kind == "f" else 1)), "ok": ok}

    def _reset(self, arrays: Arrays) -> Arrays:
        """The clock runs on."""
        t, size = arrays["state"][1], self.model._errors
        mean, cov = arrays["mean"], mirror(arrays["cov"].reshape(size, size))
        prior = Gaussian(mean, cov, manifold=getattr(self.model, "manifold", None))
        belief = self._first(arrays, {"prior": prior}, t)
        ok = jnp.all(jnp.isfinite(mean)) & jnp.all(jnp.isfinite(cov)) & is_semidefinite(cov)
        return {"state": (belief, t), "ok": ok}

    def _check(self, arrays: Arrays) -> Arrays:
        modes = modes_of(self._model(arrays))
        noises = (mode._stacks()[name].value for mode in modes for name in "QR" if name in arrays)
        return {"ok": jnp.all(jnp.array([True, *map(is_semidefinite, noises)]))}

    def _moment(self, which: int, arrays: Arrays) -> Arrays:
        belief, t = arrays["state"]
        return {"out": self._step("cov", self.settings, {}, t).filter.moments(belief)[which]}

    def _first(self, arrays: Arrays, given: Arrays, t: Array | np.ndarray) -> PyTree:
        step, prior = self._code("start").posed(self._model(arrays), self.approximation, given, t)
        return first_belief(step.filter, step.system, prior)

    def _step(self, kind: Kind, arrays: Arrays, given: Arrays, t: Array) -> Step:
        return self._code(kind).posed(self._model(arrays), self.approximation, given, t)[0]

    def _code(self, kind: Kind) -> Code:
        return Code(
            kind=kind,
            outliers=self.outliers,
            dtype=self.dtype,
            form=self.form,
            is_diffuse=self.is_diffuse,
        )

    def _model(self, arrays: Arrays) -> Any:
        """With the noises of the struct, of which only the lower triangles are read."""

        def with_noises(number: int, mode: Any) -> Any:
            for name in (k for k in "QR" if k in arrays):
                size = mode._stacks()[name].value.shape[-1]
                flat = jnp.atleast_2d(arrays[name])[number, : size * size]
                noise = symmetric(mirror(flat.reshape(size, size)))
                has_sensors = name == "R" and getattr(mode, "sensors", None)
                mode = (
                    with_sensor(mode, None, noise)
                    if has_sensors
                    else unchecked(type(mode), mode, **{name: noise})
                )
            return mode

        modes = tuple(with_noises(k, mode) for k, mode in enumerate(modes_of(self.model)))
        if isinstance(self.model, Switching):
            return unchecked(Switching, self.model, models=modes)
        return modes[0]


def _probabilities(arrays: Arrays) -> Arrays:
    return {"out": jnp.exp(innermost(arrays["state"][0]).log_probabilities)}


def _has_variances(model: Model, name: str) -> Flag:
    """The whole check would take longer than a step."""
    stacks = (mode._stacks()[name] for mode in modes_of(model))
    each = (jnp.all(diagonal(stack.value) >= 0) for stack in stacks if stack.core == 2)
    return jnp.all(jnp.array([True, *each]))


def _is_accurate(belief: PyTree) -> Flag:
    def is_state(node: PyTree) -> bool:
        return isinstance(node, covariance.State)

    states = filter(is_state, jax.tree.leaves(belief, is_leaf=is_state))
    return jnp.all(jnp.array([True, *(jnp.all(state.accurate) for state in states)]))
