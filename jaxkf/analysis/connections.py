"""Models joined into one: in series, in parallel, and with shaping filters for coloured noise."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.analysis.decomposition import Model
from jaxkf.analysis.system import (
    full,
    has_sampled_noise,
    is_continuous,
    mapped_covariance,
    noise_cov,
    noise_parts,
)
from jaxkf.models.dense import Dense, check_constant
from jaxkf.models.fields import AXES, broadcast_batches
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import Matrices, joined, product

# Where the readings of one model go in the other.
_Entry = Literal["input", "state", "observation"]


def series(first: Model, second: Model) -> Model:
    """The model in which the readings of `first`, noise included, are the inputs of `second`.

    Its state is that of `first` followed by that of `second`. Their noises are independent.
    """
    _check_pair("series", first=first, second=second)
    if first.obs_size != second.input_size:
        raise ValueError(
            f"first has {first.obs_size} readings, but second has {second.input_size} inputs. "
            "Give second a B or D with one column for each reading of first."
        )
    _check_white("first", first)
    if has_sampled_noise(second) and second.D is not None:
        _check_white("second", second)
    return _connect(first, second, "input", True)


def parallel(first: Model, second: Model) -> Model:
    """The model whose readings are the sum of those of two models with the same inputs.

    Its state is that of `first` followed by that of `second`. Either may have no inputs.
    """
    _check_pair("parallel", first=first, second=second)
    _check_summable("first", first, "second", second)
    return _connect(first, second, "observation", True)


def with_shaping_filters(
    model: Model, *, state: Model | None = None, observation: Model | None = None
) -> Model:
    """The model with coloured noise added, which the readings of these filters provide.

        x[t+1] = A x[t] + ... + w[t] + (reading of `state`)[t]
        y[t]   = C x[t] + ... + v[t] + (reading of `observation`)[t]

    The filters' states follow the model's own. To colour the noise that enters with the inputs,
    give the `state` filter `B` times its `C`.
    """
    if state is None and observation is None:
        raise ValueError("Give a shaping filter as state=, as observation=, or both.")
    if state is not None:
        _check_pair("with_shaping_filters", model=model, state=state)
        _check_white("state", state)
        _check_shared_inputs("model", model, "state", state)
        if state.obs_size != model.state_size:
            raise ValueError(
                f"state must have one reading for each of the model's {model.state_size} states, "
                f"but has {state.obs_size}. Give its C rows of zeros for those it does not drive."
            )
        model = _connect(state, model, "state", False)
    if observation is not None:
        _check_pair("with_shaping_filters", model=model, observation=observation)
        _check_summable("model", model, "observation", observation)
        model = _connect(observation, model, "observation", False)
    return model


def _check_pair(caller: str, **models: StateSpace) -> None:
    for model in models.values():
        check_constant(model, caller)
    if len({is_continuous(model) for model in models.values()}) > 1:
        raise ValueError(
            f"{' and '.join(models)} must both be discrete or both continuous. Use discretize."
        )
    broadcast_batches({name: model.batch_shape for name, model in models.items()})


def _check_white(name: str, model: StateSpace) -> None:
    if has_sampled_noise(model):
        raise ValueError(
            f"{name} has obs_noise='variance', but its noise must be a signal in continuous time "
            "here. Give R as an intensity."
        )


def _check_shared_inputs(name: str, model: StateSpace, other_name: str, other: StateSpace) -> None:
    if model.input_size and other.input_size and model.input_size != other.input_size:
        raise ValueError(
            f"{name} has {model.input_size} inputs and {other_name} has {other.input_size}, but "
            "they share them. Pad B and D with columns of zeros."
        )


def _check_summable(name: str, model: StateSpace, other_name: str, other: StateSpace) -> None:
    _check_shared_inputs(name, model, other_name, other)
    if model.obs_size != other.obs_size:
        raise ValueError(
            f"{name} has {model.obs_size} readings and {other_name} has {other.obs_size}, so they "
            "cannot be added. Pad C with rows of zeros."
        )
    if has_sampled_noise(model) != has_sampled_noise(other):
        raise ValueError(f"{name} and {other_name} must have the same obs_noise.")


@jax.jit(static_argnums=(2, 3))
def _connect(source: Model, target: Model, entry: _Entry, source_first: bool) -> Model:
    models = (source, target) if source_first else (target, source)
    system = _coupled(full(source, target.batch_shape), full(target, source.batch_shape), entry)
    order = np.roll(np.arange(system.A.shape[-1]), 0 if source_first else -source.state_size)
    fields: dict[str, Any] = {}
    for name, axes in AXES.items():
        array = getattr(system, name)
        array = array[..., order, :] if axes[0] == "n" else array
        array = array[..., order] if axes[1:] == "n" else array
        fields[name] = array if len(axes) == 2 else array[..., 0]

    def either(*names: str) -> bool:
        return any(getattr(model, name) is not None for model in models for name in names)

    # Fields that must be zero stay absent, so that filters can skip them.
    inputs, offsets = system.B.shape[-1] > 0, either("state_offset", "obs_offset")
    correlated = either("S") or (entry == "input" and target.D is not None)
    present = {
        "P0": either("P0"),
        "B": inputs,
        "D": inputs and either("D"),
        "S": correlated and not has_sampled_noise(target),
        "state_offset": offsets,
        "obs_offset": offsets,
    }
    fields |= {name: None for name, needed in present.items() if not needed}
    fields["diffuse"] = models[0].diffuse + models[1].diffuse
    fields["state_names"] = _joined_names(*models)
    return type(target)(**(target.arguments() | fields))


def _coupled(one: Dense, two: Dense, entry: _Entry) -> Dense:
    """Both systems as one, with the readings of the first entering the second."""
    (m1, n1), (m2, n2) = one.C.shape[-2:], two.C.shape[-2:]
    dtype, size = jnp.result_type(one.A, two.A), n1 + n2

    def eye(rows: int, columns: int, shift: int = 0) -> Matrices:
        matrix = jnp.eye(rows, columns, -shift, dtype)
        return jnp.broadcast_to(matrix, (*one.A.shape[:-2], rows, columns))

    own = [_stacked(one.B, one.D), _stacked(two.B, two.D)]
    if entry == "input":
        link, own[1] = own[1], own[1][..., :0]
    else:
        link = eye(n2 + m2, m1, 0 if entry == "state" else n2)
    inputs = max(part.shape[-1] for part in own)
    own = [part if part.size else 0 * eye(part.shape[-2], inputs) for part in own]

    # Each system yields its next state and its readings; `mix` makes (x1, x2, y) of the four.
    mix = joined([[_diagonal_blocks(eye(n1, n1), link), eye(size + m2, n2 + m2, n1)]])
    dynamics = _diagonal_blocks(_stacked(one.A, one.C), _stacked(two.A, two.C))
    offsets = _stacked(one.state_offset, one.obs_offset, two.state_offset, two.obs_offset)
    (A, C), (B, D), (state_offset, obs_offset) = (
        jnp.split(product(mix, part), [size], axis=-2)
        for part in (dynamics, _stacked(*own), offsets)
    )
    noise = mapped_covariance(mix, _diagonal_blocks(noise_cov(one), noise_cov(two)).astype(dtype))
    Q, R, S = noise_parts(noise, size)
    m0, P0 = _stacked(one.m0, two.m0), _diagonal_blocks(one.P0, two.P0)
    return Dense(A, C, Q, R, m0, P0, B, D, S, state_offset, obs_offset)


def _stacked(*matrices: Matrices) -> Array:
    return jnp.concatenate(matrices, axis=-2)


def _diagonal_blocks(a: Matrices, b: Matrices) -> Matrices:
    def zeros(rows: Matrices, columns: Matrices) -> Matrices:
        return jnp.zeros((*rows.shape[:-1], columns.shape[-1]), rows.dtype)

    return jnp.block([[a, zeros(a, b)], [zeros(b, a), b]])


def _joined_names(first: StateSpace, second: StateSpace) -> tuple[str, ...] | None:
    names = (first.state_names or ()) + (second.state_names or ())
    return names if len(set(names)) == first.state_size + second.state_size else None
