"""State-space models with nonlinear dynamics and readings, and Gaussian noise."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.models.base import Model
from jaxkf.models.diagonal import Diagonal, checked_variances
from jaxkf.models.discretization import fixed_step, intervals, reading_windows
from jaxkf.models.fields import (
    Field,
    PerStep,
    as_stack,
    broadcast_batches,
    check_fields,
    check_length,
    store,
    values_of,
)
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.hints import Hints, with_hints_of
from jaxkf.models.linear import check_names
from jaxkf.models.programs import as_pytree
from jaxkf.models.systems.nonlinear import NonlinearSystem
from jaxkf.models.systems.setting import Setting, signature_of, traced
from jaxkf.models.systems.timed import Timed
from jaxkf.support.inputs import as_array, common_precision, on_device, stated_precision
from jaxkf.support.tracing import is_concrete

Function = Callable[..., Any]
_ARRAYS = ("Q", "R", "m0", "P0")
# From this size on, a scalar covariance is held as its diagonal.
_LARGE = 1000


class NonlinearStateSpace(Model):
    """The fields and the checks that nonlinear models share, in discrete or continuous time."""

    f: Function
    h: Function
    Q: Field
    R: Field
    m0: Float[Array, "*batch n"]
    P0: Float[Array, "*batch n n"]
    state_angles: tuple[int, ...] = eqx.field(static=True)
    obs_angles: tuple[int, ...] = eqx.field(static=True)
    nonadditive: str = eqx.field(static=True)
    state_names: tuple[str, ...] | None = eqx.field(static=True)
    _readings: int | None = eqx.field(static=True, repr=False)
    """Their number, if `R` does not tell it."""
    _hints: Hints = eqx.field(static=True, repr=False, default=Hints(), kw_only=True)

    def __init__(
        self,
        *,
        f: Function,
        h: Function,
        Q: Any,
        R: Any,
        P0: Any = None,
        m0: Any = None,
        state_angles: int | Sequence[int] | Sequence[bool] | None = None,
        obs_angles: int | Sequence[int] | Sequence[bool] | None = None,
        nonadditive: Literal["", "f", "h", "fh"] = "",
        state_names: Sequence[str] | None = None,
    ) -> None:
        self.f, self.h = as_pytree("f", f), as_pytree("h", h)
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
        given = dict(Q=Q, R=R, m0=0 if m0 is None else m0, P0=P0)
        n = _stated_size(given, ("m0", "P0", *"Q" * ("f" not in nonadditive))) or (1, "m0")
        noise = _stated_size(given, ("R",))
        if "h" in nonadditive:
            m = _returned_size(self.h, n[0], (noise or (1,))[0])
        else:
            m = (noise or (_returned_size(self.h, n[0], None),))[0]
        sizes = {"m0": n, "P0": n, "Q": n, "R": noise or (m, "h")}
        for function, name, size in (("f", "Q", n[0]), ("h", "R", m)):
            if function in nonadditive:
                sizes[name] = _noise_size(given, name, function, size)
        for name, field in _checked(given, sizes).items():
            setattr(self, name, field)
        self.nonadditive, self._readings = nonadditive, m if "h" in nonadditive else None
        self.state_names = check_names(state_names, n[0])
        self.state_angles = _check_angles("state_angles", state_angles, n[0])
        self.obs_angles = _check_angles("obs_angles", obs_angles, m)
        self._hints = Hints.of({"Q": self.Q, "R": self.R}, n[0])

    def replace(self, **fields: Any) -> Self:
        """A validated copy with some fields changed."""
        current = self.arguments()
        if unknown := fields.keys() - current.keys():
            raise TypeError(f"A model has no field {min(unknown)!r}; it has {', '.join(current)}.")
        return with_hints_of(self, type(self)(**(current | fields)))

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that build this model again."""
        names = ("f", "h", *_ARRAYS, "state_angles", "obs_angles", "nonadditive", "state_names")
        return {name: getattr(self, name) for name in names}

    def _system(self, setting: Setting) -> NonlinearSystem:
        counts_steps = not isinstance(self, ContinuousNonlinearGaussian)
        stacks = NonlinearStateSpace._stacks(self, setting.compact and counts_steps)
        dtype = setting.precision(stacks)
        u = setting.inputs(dtype)
        signature = signature_of(self.state_size, u, dtype, counts_steps)

        def function(name: str, size: int, cov: str) -> PyTree:
            if name not in setting.functions:
                return None
            noise = jax.ShapeDtypeStruct(stacks[cov].core_shape[-1:], dtype)
            own = signature._replace(extra=noise if name in self.nonadditive else None)
            return traced(name, getattr(self, name), size, own)

        system = NonlinearSystem(
            **setting.fields(stacks, dtype),
            dynamics=function("f", self.state_size, "Q"),
            measurement=function("h", self.obs_size, "R"),
            u=u,
            start=setting.first_step(),  # type: ignore[arg-type]
            obs_size=self.obs_size,
            state_angles=self.state_angles,
            obs_angles=self.obs_angles,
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
            if not isinstance(field, Diagonal):
                stacks[name] = as_stack(name, field)
            elif compact:
                stacks[name] = Stack(field.variances, 1)
            else:
                stacks[name] = Stack(jnp.asarray(field), 2)
        return stacks

    @property
    def state_size(self) -> int:
        """The number of states, `n`."""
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
        return batch_shape(self._stacks(compact=True))

    @property
    def prior(self) -> Gaussian:
        """The distribution of `x[0]`."""
        return Gaussian(self.m0, self._stacks()["P0"].value)


class NonlinearGaussian(NonlinearStateSpace):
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
    """


class ContinuousNonlinearGaussian(NonlinearStateSpace):
    """A nonlinear model in continuous time. Calls that use it take `times=` or `dt=`.

        x(0)  ~ N(m0, P0)             the state at the first time stamp
        dx/dt = f(x, u, t) + w        E[w(t) w(s)'] = Q delta(t - s)
        y     = h(x, u, t) + v

    Here `t` is the time, and `u` is held constant between measurements. As in
    `ContinuousLinearGaussian`, `R` is an intensity, or with `obs_noise="variance"` the covariance
    of one measurement. The other fields are as in `NonlinearGaussian`, except that `w` must be
    additive.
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


def _checked(given: dict[str, Any], sizes: dict[str, tuple[int, str]]) -> dict[str, Any]:
    """The fields in one precision. Each has its own size, and the name of what tells that."""
    raw = {k: f.variances if isinstance(f, Diagonal) else values_of(f) for k, f in given.items()}
    dtype, weak = common_precision(*raw.values()), not any(map(stated_precision, raw.values()))
    fields: dict[str, Any] = {}
    for name, field in given.items():
        (size, _), array = sizes[name], as_array(name, raw[name])
        if name != "m0" and (isinstance(field, Diagonal) or (size >= _LARGE and not array.ndim)):
            array = array if isinstance(field, Diagonal) else array * np.ones(size, dtype)
            fields[name] = Diagonal(store(checked_variances(name, array, size), dtype, weak))
        else:
            checked = check_fields({name: field}, dict.fromkeys("nm", sizes[name]))[name]
            fields[name] = checked if weak else jax.tree.map(lambda a: a.astype(dtype), checked)
    stacks = {
        k: Stack(f.variances, 1) if isinstance(f, Diagonal) else as_stack(k, f)
        for k, f in fields.items()
    }
    broadcast_batches({name: stack.batch_shape for name, stack in stacks.items()})
    return fields


def _noise_size(given: dict[str, Any], name: str, function: str, returned: int) -> tuple[int, str]:
    if (stated := _stated_size(given, (name,))) is None and returned > 1:
        raise ValueError(
            f"The noise of {function} is not additive, so a scalar {name} does not tell its size. "
            f"Give {name} as a matrix, such as [[0.1]] for one noise."
        )
    return stated or (1, name)


def _stated_size(given: dict[str, Any], names: tuple[str, ...]) -> tuple[int, str] | None:
    """The last axis of the first of these fields that is not a scalar, and that field's name."""
    for name in names:
        if isinstance(given[name], Diagonal):
            return checked_variances(name, given[name].variances, None).shape[-1], name
        shape = as_array(name, values_of(given[name])).shape[isinstance(given[name], PerStep) :]
        if shape:
            return max(1, shape[-1]), name
    return None


def _returned_size(h: Function, states: int, noises: int | None) -> int:
    """The number of readings, where `R` leaves it open. So far the input is unknown."""

    def read(inputs: int) -> Array:
        u = jnp.zeros(inputs) if inputs else None
        v = [] if noises is None else [jnp.zeros(noises)]
        return jnp.atleast_1d(jnp.asarray(h(jnp.zeros(states), u, jnp.zeros((), int), *v)))

    for inputs in range(2 if noises is None else 17):
        try:
            return max(1, jax.eval_shape(lambda k=inputs: read(k)).size)
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            cause = error
    if noises is not None:
        raise ValueError(
            f"h(x, u, t, v) failed on {states} state(s) and {noises} noise(s): {cause}. Check h, "
            "m0 and R."
        ) from cause
    raise ValueError(
        f"R is a scalar, so h must tell the number of readings, but h(x, u, t) failed on {states} "
        f"state(s): {cause}. Check h and m0, or give R as a matrix."
    ) from cause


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
