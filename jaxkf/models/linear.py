"""The linear Gaussian state-space model."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxkf.engine.stacks import Stack, batch_shape
from jaxkf.models.base import Model
from jaxkf.models.fields import (
    AXES,
    Field,
    PerStep,
    as_stack,
    check_diffuse,
    check_fields,
    values_of,
)
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.hints import Hints, with_hints_of
from jaxkf.models.systems.linear import LinearSystem, with_regressors
from jaxkf.models.systems.setting import Setting
from jaxkf.support.inputs import as_array, check_finite, common_precision, on_device


class StateSpace(Model):
    """The fields and the checks that linear models share, in discrete or continuous time."""

    A: Field
    C: Field
    Q: Field
    R: Field
    m0: Float[Array, "*batch n"]
    P0: Float[Array, "*batch n n"] | None
    B: Field | None
    D: Field | None
    S: Field | None
    state_offset: Field | None
    obs_offset: Field | None
    diffuse: tuple[bool, ...] = eqx.field(static=True)
    state_names: tuple[str, ...] | None = eqx.field(static=True)
    drifting: tuple[int, ...] | None = eqx.field(static=True)
    _hints: Hints = eqx.field(static=True, repr=False, default=Hints(), kw_only=True)

    def __init__(
        self,
        *,
        A: Any,
        C: Any,
        Q: Any,
        R: Any,
        m0: Any = None,
        P0: Any = None,
        B: Any = None,
        D: Any = None,
        S: Any = None,
        state_offset: Any = None,
        obs_offset: Any = None,
        diffuse: bool | Sequence[bool] | None = None,
        state_names: Sequence[str] | None = None,
        drifting: Sequence[int] | None = None,
    ) -> None:
        optional = dict(P0=P0, B=B, D=D, S=S, state_offset=state_offset, obs_offset=obs_offset)
        given = dict(A=A, C=C, Q=Q, R=R, m0=0 if m0 is None else m0)
        fields = check_fields(given | {k: v for k, v in optional.items() if v is not None})
        for name in AXES:
            setattr(self, name, fields.get(name))
        size = values_of(fields["A"]).shape[-1]
        self.diffuse = check_diffuse(diffuse, size, P0 is not None)
        self.state_names = check_names(state_names, size)
        self.drifting = None if drifting is None else _check_drifting(drifting, self)
        self._hints = Hints.of({name: fields[name] for name in "ACQR"}, size)

    @classmethod
    def from_loadings(
        cls, *, G: Any = None, H: Any = None, M: Any = None, N: Any = None, **fields: Any
    ) -> Self:
        """Build a model from the matrices through which its noises enter.

            process noise     = G w + M e        Q = G G' + M M'
            measurement noise = H v + N e        R = H H' + N N'        S = M N'

        `w`, `v` and `e` are independent, with unit covariance. Leave out the matrices that are
        zero, but give `M` and `N` together. A `Q` that is passed with `G` is the covariance of `w`,
        and an `R` that is passed with `H` is that of `v`.
        """
        if (M is None) != (N is None):
            raise ValueError(
                "M and N load one noise onto both equations: give both, or use G or H."
            )
        if M is not None and fields.get("S") is not None:
            raise ValueError("S follows from M and N: give either S or these loadings.")
        noise: dict[str, Any] = {}
        for name, (own, loading), shared in (("Q", ("G", G), ("M", M)), ("R", ("H", H), ("N", N))):
            covariance = fields.pop(name, None)
            if loading is not None:
                middle = [] if covariance is None else [(name, covariance)]
                covariance = _product((own, loading), *middle, (own, loading))
            if M is not None:
                covariance = _product(shared, shared, plus=(name, covariance))
            noise[name] = 0 if covariance is None else covariance
        if M is not None:
            noise["S"] = _product(("M", M), ("N", N))
        return cls(**(fields | noise))

    def replace(self, **fields: Any) -> Self:
        """A validated copy with some fields changed.

        Giving `P0` to a model that had none makes its states no longer diffuse.
        """
        current = self.arguments()
        if unknown := fields.keys() - current.keys():
            raise TypeError(f"A model has no field {min(unknown)!r}; it has {', '.join(current)}.")
        if "P0" in fields and (self.P0 is None or fields["P0"] is None):
            current["diffuse"] = None
        return with_hints_of(self, type(self)(**(current | fields)))

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that build this model again."""
        return {name: getattr(self, name) for name in (*AXES, "diffuse", "state_names", "drifting")}

    def _system(self, setting: Setting) -> LinearSystem:
        if setting.clock.is_given:
            raise ValueError(
                "times= and dt= need a ContinuousLinearGaussian, since a LinearGaussian has its "
                "step built in. Mark readings that were skipped with NaN."
            )
        stacks = type(self)._stored(self)
        dtype = setting.precision(stacks)
        fields = setting.fields(stacks, dtype)
        takes_input = any(k in stacks and f in setting.functions for k, f in ("Bf", "Dh"))
        if takes_input or setting.u is not None:
            check_input_given(self, setting.u)
            fields["u"] = setting.inputs(dtype, self.input_size)
            setting.check_inputs(fields["u"], self.D is not None)
            if self.drifting:
                fields["C"] = with_regressors(fields["C"], fields["u"], self.drifting)
        return LinearSystem(
            **fields,
            start=setting.first_step(),  # type: ignore[arg-type]
            obs_size=stacks["C"].core_shape[-2],
            diffuse=self.diffuse,
        )

    def _stacks(self) -> dict[str, Stack]:
        """The fields, for a use that knows nothing of `drifting`."""
        check_not_drifting(self)
        return self._stored()

    def _arrays(self) -> list[Array]:
        return [stack.value for stack in self._stored().values()]

    def _stored(self) -> dict[str, Stack]:
        """The array fields that are present, with their batch axes told from their own."""
        fields = vars(self)  # a module's attributes are several times slower to read
        return {name: as_stack(name, fields[name]) for name in AXES if fields[name] is not None}

    @property
    def state_size(self) -> int:
        """The number of states, `n`."""
        return len(self.diffuse)

    @property
    def obs_size(self) -> int:
        """The number of measurements at each step, `m`."""
        return values_of(self.C).shape[-2]

    @property
    def input_size(self) -> int:
        """The number of inputs; zero without `B` and `D`."""
        loading = self.D if self.B is None else self.B
        return 0 if loading is None else values_of(loading).shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The broadcast shape of the fields' batch axes; `()` for a single model."""
        return batch_shape(StateSpace._stored(self))

    @property
    def prior(self) -> Gaussian:
        """The distribution of `x[0]`."""
        return Gaussian(self.m0, self.P0, diffuse=self.diffuse)


class LinearGaussian(StateSpace, init=False):
    """A linear Gaussian state-space model in discrete time.

        x[0]   ~ N(m0, P0)                               the state that y[0] observes
        x[t+1] = A x[t] + B u[t] + state_offset + w[t]
        y[t]   = C x[t] + D u[t] + obs_offset   + v[t]   Cov(w) = Q, Cov(v) = R, Cov(w, v) = S

    Extra leading axes of any field make a batch of models, and broadcast. Wrap a field that changes
    with time in `PerStep`. A scalar stands for a 1x1 matrix, or for a multiple of the identity in
    `Q`, `R` and `P0`.

    `m0` defaults to zero. Without `P0`, every state is diffuse: its initial value is completely
    unknown, as if its variance were infinite. To make only some states diffuse, give `P0` and
    `diffuse`, with one boolean for each state. `state_names` optionally names the states.

    `drifting` makes some states time-varying regression coefficients. It lists one state index for
    each input, and adds `x[t][drifting[j]] u[t][j]` to `y[t]` for each `j`. It needs a scalar
    measurement and a `D`, which may be zero.
    """


def check_discrete_linear(model: object) -> None:
    if not isinstance(model, LinearGaussian):
        remedy = "Discretize it first." if isinstance(model, StateSpace) else "It comes first."
        raise TypeError(
            f"model must be a LinearGaussian, but is a {type(model).__name__}. {remedy}"
        )


def check_input_given(model: StateSpace, u: Any) -> None:
    """An input must be given exactly if the model has a use for it."""
    if model.input_size and u is None:
        raise ValueError(
            f"u is missing: the model has {'D' if model.B is None else 'B'}, and takes "
            f"{model.input_size} input(s) at each step. Pass zeros if there were none."
        )
    if u is not None and not model.input_size:
        raise ValueError("u was given, but the model has neither B nor D. Add one, or leave u out.")


def check_not_drifting(model: object) -> None:
    if getattr(model, "drifting", None):
        raise ValueError(
            "The model has drifting coefficients, so its C depends on u. That works in filter, "
            "smooth, log_likelihood, forecast, sample_posterior, live steps, simulate, a "
            "monte_carlo without a controller and a fit by L-BFGS. For anything else build a model "
            "with the regressors in C=PerStep(...)."
        )


def _check_drifting(states: Sequence[int], model: StateSpace) -> tuple[int, ...]:
    if not isinstance(model, LinearGaussian) or model.obs_size != 1 or model.D is None:
        raise ValueError(
            "drifting needs a discrete model with one reading, and a D (zeros will do)."
        )
    found = np.asarray(states, object)
    is_valid = found.shape == (model.input_size,) and all(
        np.dtype(type(k)).kind in "iu" for k in found
    )
    if not (is_valid and len(set(found) & set(range(model.state_size))) == len(found)):
        raise ValueError(
            f"drifting must hold the number of a different state, below {model.state_size}, for "
            f"each of the {model.input_size} inputs, but is {states!r}."
        )
    return tuple(map(int, found))


def check_names(names: Sequence[str] | None, size: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    checked = (names,) if isinstance(names, str) else tuple(names)
    if not (len(checked) == len(set(checked)) == size and all(isinstance(n, str) for n in checked)):
        raise ValueError(f"state_names must be {size} different strings, but is {names!r}.")
    return checked


def _product(*factors: tuple[str, Any], plus: tuple[str, Any] = ("", None)) -> Any:
    """The product of named fields with the last transposed, per step if any of them is."""
    named = [*factors, plus] if plus[1] is not None else list(factors)
    dtype = common_precision(*(values_of(field) for _, field in named))
    arrays: list[Array] = []
    for name, field in named:
        array, timed = as_array(name, values_of(field)), isinstance(field, PerStep)
        check_finite(name, array)
        if array.ndim == timed + 1:
            raise ValueError(f"{name} must be a matrix, but has shape {array.shape}.")
        if array.ndim == timed:
            size = arrays[0].shape[-1 if name != plus[0] else -2] if name in ("Q", "R") else 1
            eye = np.eye(size, dtype=dtype).reshape((1,) * timed + (size, size))
            array = array[..., None, None] * eye
        arrays.append(on_device(array if timed else array[..., None, :, :], dtype))
    rank = max(array.ndim for array in arrays)
    arrays = [jnp.expand_dims(array, range(rank - array.ndim)) for array in arrays]
    try:
        result = arrays[len(factors) - 1].mT
        for array in reversed(arrays[: len(factors) - 1]):
            result = jnp.matmul(array, result, precision=lax.Precision.HIGHEST)
        if plus[1] is not None:
            result = result + arrays[-1]
    except (TypeError, ValueError):
        found = ", ".join({f"{n} has shape {np.shape(values_of(f))}": 0 for n, f in named})
        raise ValueError(
            f"The noise loadings do not fit together: {found}. A loading has one column for each "
            "source of noise."
        ) from None
    timed = any(isinstance(field, PerStep) for _, field in named)
    return PerStep(result) if timed else result[..., 0, :, :]
