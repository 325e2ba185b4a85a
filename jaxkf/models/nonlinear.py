"""State-space models with nonlinear dynamics and readings, and Gaussian noise."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxkf.engine.stacks import Stack
from jaxkf.manifolds import Manifold
from jaxkf.manifolds.checks import check_manifold, check_methods, check_points
from jaxkf.manifolds.flat import Flat, simplest
from jaxkf.models import sizing
from jaxkf.models.base import Model
from jaxkf.models.diagonal import Diagonal
from jaxkf.models.discretization import fixed_step, intervals, reading_windows
from jaxkf.models.fields import (
    Field,
    as_stack,
    broadcast_batches,
    check_length,
    values_of,
)
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.hints import Hints, with_hints_of
from jaxkf.models.linear import check_names
from jaxkf.models.programs import as_pytree
from jaxkf.models.sensors import Sensor, Sensors, joint_noise, space_of
from jaxkf.models.systems.nonlinear import Channel, NonlinearSystem
from jaxkf.models.systems.setting import Setting, signature_of, traced
from jaxkf.models.systems.timed import Timed
from jaxkf.support.inputs import as_array, on_device
from jaxkf.support.tracing import is_concrete

Function = Callable[..., Any]
_ARRAYS = ("Q", "R", "m0", "P0")


class NonlinearStateSpace(Model):
    """The fields and the checks that nonlinear models share, in discrete or continuous time."""

    f: Function
    h: Function
    Q: Field
    R: Field
    """It and `h` are None if the model has `sensors`."""
    m0: Float[Array, "*batch n"]
    P0: Float[Array, "*batch n n"]
    state_angles: tuple[int, ...] = eqx.field(static=True)
    obs_angles: tuple[int, ...] = eqx.field(static=True)
    nonadditive: str = eqx.field(static=True)
    state_names: tuple[str, ...] | None = eqx.field(static=True)
    _readings: int | None = eqx.field(static=True, repr=False)
    """Their number, if `R` does not tell it."""
    sensors: Sensors | None = eqx.field(default=None, kw_only=True)
    manifold: Manifold | None = eqx.field(static=True, default=None, kw_only=True)
    obs_manifold: Manifold | None = eqx.field(static=True, default=None, kw_only=True)
    _hints: Hints = eqx.field(static=True, repr=False, default=Hints(), kw_only=True)

    def __init__(
        self,
        *,
        f: Function,
        h: Function | None = None,
        Q: Any,
        R: Any = None,
        P0: Any = None,
        m0: Any = None,
        state_angles: int | Sequence[int] | Sequence[bool] | None = None,
        obs_angles: int | Sequence[int] | Sequence[bool] | None = None,
        nonadditive: Literal["", "f", "h", "fh"] = "",
        state_names: Sequence[str] | None = None,
        manifold: Manifold | None = None,
        obs_manifold: Manifold | None = None,
        sensors: Mapping[str, Sensor] | None = None,
    ) -> None:
        self.f = as_pytree("f", f)
        if nonadditive not in ("", "f", "h", "fh"):
            raise ValueError(
                'nonadditive names the functions that take their noise as an argument: "f", "h" or '
                f'"fh". It is {nonadditive!r}.'
            )
        if P0 is None:
            raise ValueError(
                "P0 is needed: a nonlinear model is approximated around its estimate, so it cannot "
                "start from a diffuse prior. Give m0 and a P0 that covers its error."
            )
        given = {"Q": Q, "m0": 0 if m0 is None else m0, "P0": P0}
        self.manifold = _check_space("manifold", manifold, state_angles)
        self.obs_manifold = _check_space("obs_manifold", obs_manifold, obs_angles)
        n, sizes = sizing.of_states(given, manifold, "f" in nonadditive)
        if sensors is None:
            if h is None or R is None:
                raise TypeError("The model needs h and R, or else sensors={name: Sensor(h, R)}.")
            self.h = as_pytree("h", h)
            given["R"] = R
            m, sizes["R"] = sizing.of_readings(self.h, R, n, obs_manifold, "h" in nonadditive)
        else:
            others = {"h": h, "R": R, "obs_manifold": obs_manifold}
            others |= {"obs_angles": obs_angles if _has_any(obs_angles) else None}
            _check_only_sensors(others | {'nonadditive="h"': "h" in nonadditive or None})
            self.h = self.R = None  # type: ignore[assignment]
            self.sensors = sizing.checked_sensors(sensors, n)
            m = space_of(self.sensors).size
        for name, field in sizing.checked(given, sizes).items():
            setattr(self, name, field)
        if manifold is not None:
            check_points("m0", manifold, self.m0)
            check_methods(manifold, self.m0)
        is_told = sensors is None and obs_manifold is None and "h" not in nonadditive
        self.nonadditive = nonadditive
        self._readings = None if is_told else m
        self.state_names = check_names(
            _names_on(manifold) if state_names is None else state_names, n
        )
        self.state_angles = _check_angles("state_angles", state_angles, n)
        self.obs_angles = _check_angles("obs_angles", obs_angles, m)
        self._hints = Hints.of({"Q": self.Q, "R": self.R}, n)
        self.batch_shape  # noqa: B018  # raises if the batch axes do not broadcast

    def replace(self, **fields: Any) -> Self:
        """A validated copy with some fields changed."""
        current = self.arguments()
        if unknown := fields.keys() - current.keys():
            raise TypeError(f"A model has no field {min(unknown)!r}; it has {', '.join(current)}.")
        if self.state_names == _names_on(self.manifold):
            current["state_names"] = None
        return with_hints_of(self, type(self)(**(current | fields)))

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that build this model again."""
        names = ("f", "h", *_ARRAYS, "state_angles", "obs_angles", "nonadditive", "state_names")
        return {k: getattr(self, k) for k in (*names, "manifold", "obs_manifold", "sensors")}

    def _system(self, setting: Setting) -> NonlinearSystem:
        counts_steps = not isinstance(self, ContinuousNonlinearGaussian)
        stacks = NonlinearStateSpace._stacks(self, setting.compact and counts_steps)
        dtype = setting.precision(stacks)
        u = setting.inputs(dtype)
        signature = signature_of(self.state_size, u, dtype, counts_steps)

        def function(name: str, given: Function, size: int, cov: str) -> PyTree:
            if name not in setting.functions or given is None:
                return None
            noise = jax.ShapeDtypeStruct(stacks[cov].core_shape[-1:], dtype)
            own = signature._replace(extra=noise if name in self.nonadditive else None)
            # Continuous dynamics may give their velocity as an error.
            other = self._errors if name == "f" and not counts_steps else size
            return traced(name, given, (size, other), own)

        def channels() -> Iterator[Channel]:
            places = space_of(self.sensors)._places() if self.sensors else ()
            for (name, sensor), (space, i, j) in zip(
                (self.sensors or {}).items(), places, strict=True
            ):
                with sizing.naming(name):
                    measurement = function("h", sensor.h, space.size, "R")
                yield Channel(
                    measurement=measurement,
                    name=name,
                    manifold=simplest(space),
                    every=sensor.every,
                    places=(i.start, i.stop, j.start, j.stop),
                )

        system = NonlinearSystem(
            **setting.fields(stacks, dtype),
            dynamics=function("f", self.f, self.state_size, "Q"),
            measurement=function("h", self.h, self.obs_size, "R"),
            sensors=tuple(channels()),
            u=u,
            start=setting.first_step(),  # type: ignore[arg-type]
            obs_size=self.obs_size,
            manifold=self._space,
            obs_manifold=self._obs_space,
            **type(self)._clock(self, setting, dtype),
        )
        setting.check_inputs(u, system.reading_uses_input())
        if "f" not in self.nonadditive and setting.steps is not None:
            system.warn_if_rounded_away()
        return system

    def _clock(self, setting: Setting, dtype: np.dtype) -> dict[str, PyTree]:
        """The fields of the system that tell the time."""
        if setting.clock.is_given:
            raise ValueError(
                "times= and dt= need a ContinuousNonlinearGaussian. A NonlinearGaussian counts "
                "steps; to tell f their lengths, pass those as the input u."
            )
        return {}

    def _arrays(self) -> list[Array]:
        return [stack.value for stack in self._stacks(compact=True).values()]

    def _stacks(self, compact: bool = False) -> dict[str, Stack]:
        """If `compact`, a `Diagonal` gives only its variances."""
        stacks = {}
        for name in _ARRAYS:
            field = getattr(self, name)
            if field is None and self.sensors:
                stacks[name] = joint_noise(self.sensors)
            elif not isinstance(field, Diagonal):
                stacks[name] = as_stack(name, field)
            elif compact:
                stacks[name] = Stack(field.variances, 1)
            else:
                stacks[name] = Stack(jnp.asarray(field), 2)
        return stacks

    @property
    def _space(self) -> Manifold:
        return Flat(self.state_angles) if self.manifold is None else simplest(self.manifold)

    @property
    def _obs_space(self) -> Manifold:
        space = space_of(self.sensors) if self.sensors else self.obs_manifold
        return Flat(self.obs_angles) if space is None else simplest(space)

    @property
    def state_size(self) -> int:
        """The number of states, `n`. On a manifold it is the `size` of a point."""
        return self.m0.shape[-1]

    @property
    def obs_size(self) -> int:
        """The number of measurements at each step, `m`."""
        return self._readings or values_of(self.R).shape[-1]

    @property
    def diffuse(self) -> tuple[bool, ...]:
        """No state is diffuse."""
        return (False,) * self.state_size

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The broadcast shape of the batch axes of `Q`, `R`, `m0` and `P0`."""
        stacks = self._stacks(compact=True)
        return broadcast_batches({name: stack.batch_shape for name, stack in stacks.items()})

    @property
    def prior(self) -> Gaussian:
        """The distribution of `x[0]`."""
        return Gaussian(self.m0, self._stacks()["P0"].value, manifold=self.manifold)


class NonlinearGaussian(NonlinearStateSpace, init=False):
    """A nonlinear state-space model with Gaussian noise, in discrete time.

        x[0]   ~ N(m0, P0)                     the state that y[0] observes
        x[t+1] = f(x[t], u[t], t) + w[t]       Cov(w) = Q
        y[t]   = h(x[t], u[t], t) + v[t]       Cov(v) = R

    Write `f` and `h` with `jax.numpy`, for a single state `(n,)`, an input `(k,)` or None, and the
    step number. They may be equinox modules, whose arrays `fit` can learn. `Q`, `R`, `m0` and `P0`
    are as in `LinearGaussian`, but `P0` is required.

    `state_angles` and `obs_angles` mark the entries of `x` and `y` that are angles in radians, as
    indices or as a boolean mask. Their differences and their estimates are wrapped to `[-pi, pi)`.

    With `nonadditive="f"`, "h" or "fh", those functions take their noise as a last argument:
    `x[t+1] = f(x, u, t, w)` and `y[t] = h(x, u, t, v)`. `Q` and `R` then have the sizes of `w` and
    `v`, which may differ from those of `x` and `y`.

    With a `manifold` from `kf.manifolds`, `x` is a point on it, and each `+` above is `retract`.
    `Q`, `P0` and the covariances of all results then have `manifold.dim` rows. `obs_manifold` does
    the same for `y` and `R`.

    `sensors`, a dict of `Sensor` by name, takes the place of `h` and `R`. `y` is then a dict by
    name too, or one array with the sensors' columns in their order.
    """


class ContinuousNonlinearGaussian(NonlinearStateSpace):
    """A nonlinear model in continuous time. Calls that use it take `times=` or `dt=`.

        x(0)  ~ N(m0, P0)             the state at the first time stamp
        dx/dt = f(x, u, t) + w        E[w(t) w(s)'] = Q delta(t - s)
        y     = h(x, u, t) + v

    Here `t` is the time, and `u` is held constant between measurements. As in
    `ContinuousLinearGaussian`, `R` is an intensity, or with `obs_noise="variance"` the covariance
    of one measurement. The other fields are as in `NonlinearGaussian`, except that `w` must be
    additive. On a manifold, `f` gives the rates of the `size` entries of `x`. Where `dim` differs
    from that, it may give the velocity as an error of `dim` entries instead.
    """

    obs_noise: Literal["intensity", "variance"] = eqx.field(static=True)

    def __init__(
        self, *, obs_noise: Literal["intensity", "variance"] = "intensity", **fields: Any
    ) -> None:
        if obs_noise not in ("intensity", "variance"):
            raise ValueError(
                f"obs_noise must be 'intensity' or 'variance' (of one reading), not {obs_noise!r}."
            )
        super().__init__(**fields)
        if "f" in self.nonadditive:
            raise ValueError(
                "In continuous time the noise of f is additive. For noise that depends on the "
                "state, write the step as a NonlinearGaussian, or simulate it with kf.sde."
            )
        self.obs_noise = obs_noise

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"obs_noise": self.obs_noise}

    def _clock(self, setting: Setting, dtype: np.dtype) -> dict[str, PyTree]:
        times, dt, origin = setting.clock
        if (dt is None) == (times is None):
            raise ValueError("Give either dt= for a fixed step or times= for time stamps.")
        averages = self.obs_noise == "intensity" and "h" in setting.functions
        if times is None:
            step = Stack(on_device(fixed_step(dt, averages), dtype), 0)
            broadcast_batches({"the model": self.batch_shape, "dt": step.batch_shape})
            return {"dt": step, "window": step if averages else None}
        gaps = on_device(intervals(times, positive=averages), dtype)
        steps = setting.steps or 0
        if gaps.shape[-1] != steps:  # one stamp more is the time of the next state
            check_length("times", gaps.shape[-1] + 1, steps, False, "")
        broadcast_batches({"the model": self.batch_shape, "times": gaps.shape[:-1]})
        stamps = on_device(as_array("times", times), dtype)
        stamps = jnp.where(jnp.isnan(stamps), jnp.nanmax(stamps, axis=-1, keepdims=True), stamps)
        # Stamps that are being traced could not be checked.
        clock = {"t": stamps + origin, "dt": jnp.where(gaps < 0, jnp.nan, jnp.nan_to_num(gaps))}
        if averages:
            clock["window"] = reading_windows(gaps)
        return {name: Timed(Stack(rows[..., :steps], 1)) for name, rows in clock.items()}


def _check_space(name: str, manifold: Any, angles: Any) -> Manifold | None:
    if manifold is not None:
        check_manifold(name, manifold)
        if _has_any(angles):
            raise ValueError(f"With a {name}, make each angle a part of it: kf.manifolds.Angle().")
    return manifold


def _has_any(angles: Any) -> bool:
    return angles is not None and np.size(angles) > 0


def _check_only_sensors(others: dict[str, Any]) -> None:
    for name, value in others.items():
        if value is not None:
            raise ValueError(
                f"A model with sensors= takes no {name}. Each Sensor has its own h, additive noise "
                "R and manifold."
            )


def _names_on(manifold: Manifold | None) -> tuple[str, ...] | None:
    """A group and a product name their entries."""
    names = None if manifold is None else manifold._names()
    return names if names and not names[0].isdigit() and len(set(names)) == len(names) else None


def _check_angles(name: str, angles: Any, size: int) -> tuple[int, ...]:
    if not is_concrete(angles):
        raise ValueError(f"{name} decides what is compiled: pass Python or NumPy values.")
    marks = np.atleast_1d(() if angles is None else angles)
    if marks.dtype == bool and marks.shape == (size,):
        marks = np.flatnonzero(marks)
    indices = marks.ndim == 1 and marks.dtype.kind in "iu"
    if marks.size and not (indices and ((-size <= marks) & (marks < size)).all()):
        raise ValueError(
            f"{name} must list indices below {size}, or hold {size} booleans, but is {angles!r}."
        )
    chosen = sorted(int(index) % size for index in marks)
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"{name} repeats an index: {angles!r}. For a mask use True and False.")
    return tuple(chosen)
