"""State-space models with nonlinear dynamics and readings, and additive Gaussian noise."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.models.fields import Field, PerStep, as_stack, check_fields, values_of
from jaxkf.models.gaussian import Gaussian
from jaxkf.support.inputs import as_array
from jaxkf.support.reporting import Result
from jaxkf.support.tracing import is_concrete

Function = Callable[[Array, Array | None, Array], Any]
_ARRAYS = ("Q", "R", "m0", "P0")


class NonlinearStateSpace(Result):
    """The fields and the checks that nonlinear models share, in discrete or continuous time."""

    f: Function
    h: Function
    Q: Field
    R: Field
    m0: Float[Array, "*batch n"]
    P0: Float[Array, "*batch n n"]
    state_angles: tuple[int, ...] = eqx.field(static=True)
    obs_angles: tuple[int, ...] = eqx.field(static=True)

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
    ) -> None:
        self.f, self.h = _as_pytree("f", f), _as_pytree("h", h)
        if P0 is None:
            raise ValueError(
                "P0 is needed: a nonlinear model is approximated around its estimate, so it cannot "
                "start from a diffuse prior. Give m0 and a P0 that covers its error."
            )
        given = dict(Q=Q, R=R, m0=0 if m0 is None else m0, P0=P0)
        n, source = _stated_size(given, ("m0", "P0", "Q")) or (1, "m0")
        m, _ = _stated_size(given, ("R",)) or (_returned_size(self.h, n), "h")
        try:
            fields = check_fields({"A": np.eye(n, dtype=int), "C": np.zeros((m, n), int)} | given)
        except ValueError as error:
            message = str(error).replace("since A", f"since {source}")
            raise ValueError(message.replace("since C has", "for")) from None
        for name in _ARRAYS:
            setattr(self, name, fields[name])
        self.state_angles = _check_angles("state_angles", state_angles, n)
        self.obs_angles = _check_angles("obs_angles", obs_angles, m)

    def replace(self, **fields: Any) -> Self:
        """A checked copy with some fields changed."""
        current = self.arguments()
        if unknown := fields.keys() - current.keys():
            raise TypeError(f"A model has no field {min(unknown)!r}; it has {', '.join(current)}.")
        return type(self)(**(current | fields))

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that build this model again."""
        names = ("f", "h", *_ARRAYS, "state_angles", "obs_angles")
        return {name: getattr(self, name) for name in names}

    def _stacks(self) -> dict[str, Stack]:
        """The array fields, with their batch axes told from their own."""
        return {name: as_stack(name, getattr(self, name)) for name in _ARRAYS}

    @property
    def state_size(self) -> int:
        return self.m0.shape[-1]

    @property
    def obs_size(self) -> int:
        return values_of(self.R).shape[-1]

    @property
    def diffuse(self) -> tuple[bool, ...]:
        """No state is diffuse."""
        return (False,) * self.state_size

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape(self._stacks())

    @property
    def prior(self) -> Gaussian:
        """The distribution of `x[0]`."""
        return Gaussian(self.m0, self.P0)


class NonlinearGaussian(NonlinearStateSpace):
    """A nonlinear state-space model with additive Gaussian noise, in discrete time.

        x[0]   ~ N(m0, P0)                     the state that y[0] observes
        x[t+1] = f(x[t], u[t], t) + w[t]       Cov(w) = Q
        y[t]   = h(x[t], u[t], t) + v[t]       Cov(v) = R

    `f` and `h` are written with `jax.numpy` for one state `(n,)`, one input `(k,)` or None, and the
    step number. They may be equinox modules, whose arrays `fit` can learn. `Q`, `R`, `m0` and `P0`
    are as in `LinearGaussian`, but `P0` is required.

    `state_angles` and `obs_angles` list the entries that are angles in radians, by index or as one
    boolean for each. Their differences go the short way round, and results lie in `[-pi, pi)`.
    """


class ContinuousNonlinearGaussian(NonlinearStateSpace):
    """A nonlinear model in continuous time, read at `times=` or every `dt=`.

        x(0) ~ N(m0, P0)             the state at the first time stamp
        x'   = f(x, u, t) + w        E[w(t) w(s)'] = Q delta(t - s)
        y    = h(x, u, t) + v

    Here `t` is the time, and `u` is held from each reading to the next. As in
    `ContinuousLinearGaussian`, `R` is an intensity, or with `obs_noise="variance"` the variance of
    one reading. The other fields are those of `NonlinearGaussian`.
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
        self.obs_noise = obs_noise

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"obs_noise": self.obs_noise}


def _as_pytree(name: str, function: Any) -> Function:
    """A plain function as a pytree without leaves, so that the model can be passed to `jit`."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function {name}(x, u, t), but is a {type(function).__name__}. For "
            "a matrix M, pass lambda x, u, t: M @ x."
        )
    if not jax.tree_util.all_leaves([function]):
        return jax.tree.map(lambda leaf: leaf, function)  # a copy, so that it is traced anew
    return jax.tree_util.Partial(function if isinstance(function, Hashable) else function.__call__)


def _stated_size(given: dict[str, Any], names: tuple[str, ...]) -> tuple[int, str] | None:
    """The last axis of the first of these fields that is not a scalar, and that field's name."""
    for name in names:
        shape = as_array(name, values_of(given[name])).shape[isinstance(given[name], PerStep) :]
        if shape:
            return max(1, shape[-1]), name
    return None


def _returned_size(h: Function, states: int) -> int:
    """The number of readings, which a scalar `R` leaves open. So far the input is unknown."""

    def read(inputs: int) -> Array:
        u = jnp.zeros(inputs) if inputs else None
        return jnp.atleast_1d(jnp.asarray(h(jnp.zeros(states), u, jnp.zeros((), int))))

    for inputs in (0, 1):
        try:
            return max(1, jax.eval_shape(lambda k=inputs: read(k)).size)
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            cause = error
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
