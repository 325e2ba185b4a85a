"""One step at a time, for readings that arrive one by one. Always in the factored form."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkf.engine.stacks import Stack, map_stacks
from jaxkf.engine.transforms import call_batched
from jaxkf.estimation import factored
from jaxkf.estimation.means import contradicts, reading_size
from jaxkf.estimation.nonlinear import live as nonlinear
from jaxkf.estimation.nonlinear.approximations import Approximation
from jaxkf.estimation.problem import check_input_given, report
from jaxkf.estimation.step import Gains, Noise, joint_noise
from jaxkf.estimation.tile import Drive, as_matrices
from jaxkf.estimation.verbs import Model, as_discrete_linear, check_kind
from jaxkf.kernels import platform
from jaxkf.kernels.algebra import (
    Matrix,
    block,
    diagonal,
    everywhere,
    matmul,
    symmetrize,
    zeros,
)
from jaxkf.kernels.platform import Platform
from jaxkf.kernels.spread import Rows
from jaxkf.kernels.tiling import map_tiles
from jaxkf.kernels.whitening import is_semidefinite
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.fields import AXES, PerStep, broadcast_batches
from jaxkf.models.gaussian import Factors, Gaussian
from jaxkf.models.linear import LinearGaussian, StateSpace
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.support.inputs import (
    AnyArray,
    as_array,
    check_count,
    check_finite,
    common_precision,
    stated_precision,
    warn_if_cut,
)
from jaxkf.support.tracing import is_concrete


def update(
    model: Model,
    belief: Gaussian,
    y: Any,
    u: Any = None,
    *,
    t: Any = None,
    dt: Any = None,
    approximation: Approximation | None = None,
) -> Gaussian:
    """From the distribution of `x[t]` before the reading `y` `(..., m)` to the one after it.

    Start from `model.prior`, and alternate with `predict`. NaN marks what is missing. `u` is needed
    if the reading depends on it, and `t` if the model changes with time. A continuous model whose
    `R` is an intensity needs `dt`, the time that the reading averages over. `approximation` is as
    in `filter`.
    """
    _check_belief(model, belief)
    warn_if_cut("y", y)
    reading = _vector("y", y, model.obs_size)
    if isinstance(model, NonlinearStateSpace):
        return nonlinear.advance(model, belief, y, u, t, dt, approximation)
    if dt is None and getattr(model, "obs_noise", None) == "variance":
        dt = 0
    model = _linear(model, t, dt, approximation, "update")
    data = {"y": reading, **_input(model, u, model.D)}
    belief, ok = _advance("update", model, belief, data, t, platform.current())
    report("update", ok, *jax.tree.leaves(reading))
    return belief


def predict(
    model: Model,
    belief: Gaussian,
    u: Any = None,
    *,
    t: Any = None,
    dt: Any = None,
    approximation: Approximation | None = None,
) -> Gaussian:
    """From the distribution of `x[t]` to that of `x[t+1]`, or in continuous time `x(t + dt)`.

    `u` `(..., k)` is needed if the dynamics depend on it, and `t` if they change with time. It is
    the step number, but the time for a continuous nonlinear model. What the last `update` revealed
    about correlated noise is taken into account. `approximation` is as in `filter`.
    """
    _check_belief(model, belief)
    if isinstance(model, NonlinearStateSpace):
        return nonlinear.advance(model, belief, None, u, t, dt, approximation)
    model = _linear(model, t, dt, approximation, "predict")
    data = _input(model, u, model.B)
    belief, ok = _advance("predict", model, belief, data, t, platform.current())
    report("predict", ok, np.zeros(()))
    return belief


def _check_belief(model: Model, belief: Gaussian) -> None:
    check_kind(model)
    if not isinstance(belief, Gaussian):
        raise TypeError(
            f"belief must be a Gaussian, such as model.prior, but is a {type(belief).__name__}."
        )
    if belief.mean.shape[-1] != model.state_size:
        raise ValueError(
            f"belief has {belief.mean.shape[-1]} states, but the model has {model.state_size}."
        )


def _linear(given: StateSpace, t: Any, dt: Any, approximation: Any, verb: str) -> LinearGaussian:
    """The discrete model of this step, checked against its number."""
    if dt is None and isinstance(given, ContinuousLinearGaussian):
        raise ValueError(f"{verb} needs dt=, the length of the step, for this continuous model.")
    model = as_discrete_linear(given, approximation, None, dt)
    for name in _used(model, verb):
        if not isinstance(field := getattr(model, name), PerStep):
            continue
        if t is None:
            raise ValueError(f"{name} is PerStep, so {verb} needs the step number: pass t=.")
        steps = field.values.shape[-len(AXES[name]) - 1] + (verb == "update" and name in "QS")
        if is_concrete(t) and check_count("t", t, least=0) >= steps:
            raise ValueError(f"t must be below {steps}, the steps that {name} covers, but is {t}.")
    return model


def _used(model: LinearGaussian, verb: str) -> list[str]:
    names = ["A", "Q", "B", "state_offset"]
    if verb == "update":
        names = ["C", "R", "D", "obs_offset"] + ["Q", "S"] * (model.S is not None)
    return [name for name in names if getattr(model, name) is not None]


def _vector(name: str, value: Any, size: int) -> Any:
    array = as_array(name, value)
    if (array.shape or (1,))[-1] != size:
        remedy = f"For a batch of scalars pass {name}[..., None]." if size == 1 else ""
        raise ValueError(
            f"{name} must have shape (..., {size}) for one step, but has shape {array.shape}. "
            + remedy
        )
    if stated_precision(value) is None and is_concrete(array):
        return _Unstated(array.astype(float))
    return array


def _input(model: LinearGaussian, u: Any, loading: Any) -> dict[str, Any]:
    if (u is None and loading is None) or not check_input_given(model, u):
        return {}
    check_finite("u", as_array("u", u))
    return {"u": _vector("u", u, model.input_size)}


class _Unstated(NamedTuple):
    """Numbers that ask for no precision of their own."""

    array: AnyArray


@jax.jit(static_argnums=(0, 5))
def _advance(
    verb: str, model: LinearGaussian, belief: Gaussian, data: dict, t: Any, device: Platform
) -> tuple[Gaussian, Array]:
    stacks = _fields_at(model, _used(model, verb), t)
    stated = [value for value in data.values() if not isinstance(value, _Unstated)]
    dtype = common_precision(*jax.tree.leaves((stacks, belief.mean)), *stated)
    stacks |= {name: Stack(jnp.atleast_1d(jax.tree.leaves(v)[0]), 1) for name, v in data.items()}
    broadcast_batches(
        {"belief": belief.mean.shape[:-1]} | {k: s.batch_shape for k, s in stacks.items()}
    )
    stacks = map_stacks(lambda s: Stack(s.value.astype(dtype), s.core), (stacks, *belief._stacks()))

    def kernel(stacks: tuple, differentiable: bool) -> tuple:
        def on_tile(arrays: tuple) -> tuple:
            fields, mean, factors = arrays
            factors = factors._replace(noise_mean=factors.noise_mean[:, None])
            step = _update if verb == "update" else _predict
            mean, factors, ok = step(as_matrices(fields, 1), mean[:, None], factors, differentiable)
            ok &= everywhere(jnp.isfinite(mean)) & everywhere(jnp.isfinite(factors.weights))
            mean, weights = (jnp.where(ok[None, None], a, jnp.nan) for a in (mean, factors.weights))
            return (
                mean[:, 0],
                factors._replace(weights=weights, noise_mean=factors.noise_mean[:, 0]),
                ok,
            )

        size = model.state_size + model.obs_size
        work = functools.partial(device.style(differentiable).call, on_tile)
        return map_tiles(work, stacks, device.tile(size, 256 * size**2, 1)[0])

    mean, factors, ok = call_batched(kernel, stacks)
    return Gaussian._from_factors(mean, factors), ok


def _fields_at(model: LinearGaussian, names: list[str], t: Any) -> dict[str, Stack]:
    """The fields of step `t`. Past their end they are NaN, but for the noise that a last `update`
    has no use for."""
    stacks, spare = {}, "S" in names
    for name in names:
        field, core = getattr(model, name), len(AXES[name])
        if isinstance(field, PerStep):
            fill = 0 if spare and name in "QS" else jnp.nan
            field = jnp.take(field.values, t, axis=-core - 1, mode="fill", fill_value=fill)
        stacks[name] = Stack(field, core)
    if spare and isinstance(model.Q, PerStep):
        stacks["S"] = Stack(jnp.where(t < model.Q.values.shape[-3], stacks["S"].value, 0), 2)
    return stacks


def _update(
    fields: dict[str, Matrix], x: Matrix, known: Factors, differentiable: bool
) -> tuple[Matrix, Factors, Array]:
    n, y, C, correlated = len(x), fields["y"], fields["C"], "S" in fields
    state, coupling, ok = _open(known, differentiable)
    cov, scale = symmetrize(fields["R"]), None
    if correlated:
        both = Noise(symmetrize(fields["Q"]), cov, fields["S"])
        scale = diagonal(joint_noise(both))
        cov = joint_noise(both._replace(Q=both.Q - known.explained))
    noise = factored.factor(cov, differentiable, scale)
    sources = factored.join(state.sources, noise.sources)
    own_noise = noise.basis[:n] if correlated else zeros(n, len(cov), x)
    disturbance = Rows(block([[coupling, own_noise]]), jnp.zeros_like(coupling))
    observed = ~jnp.isnan(y)
    after = factored.condition(
        factored.image(state, C, noise.basis[-len(y) :]),
        factored.stack(factored.itself(state, len(cov)), disturbance),
        sources,
        observed,
    )
    state, coupling, rest = factored.compress(after.rest, sources, n)
    e = matmul(after.whitener, jnp.where(observed, y - _drive(fields).reading(C, x), 0))
    shift = matmul(after.gain, e)
    explained = (both.Q if correlated else known.explained) - sources.covariance(rest)
    gains = Gains(after.whitener, after.precisions, after.gain, after.exact)
    ok &= everywhere(~contradicts(gains, e, reading_size(C, x, y, observed)))
    ok &= is_semidefinite(joint_noise(both) if correlated else cov)
    factors = _close(state, known.noise_mean + shift[n:], coupling, explained)
    return x + shift[:n], factors, ok


def _predict(
    fields: dict[str, Matrix], x: Matrix, known: Factors, differentiable: bool
) -> tuple[Matrix, Factors, Array]:
    A, Q = fields["A"], symmetrize(fields["Q"])
    state, coupling, ok = _open(known, differentiable)
    noise = factored.factor(Q - known.explained, differentiable, diagonal(Q))
    rows = factored.image(state, A, noise.basis)
    rows = rows._replace(finite=rows.finite + block([[coupling, jnp.zeros_like(Q)]]))
    state, _, _ = factored.compress(rows, factored.join(state.sources, noise.sources), len(x))
    factors = _close(state, jnp.zeros_like(x), jnp.zeros_like(Q), jnp.zeros_like(Q))
    return _drive(fields).next_state(A, x) + known.noise_mean, factors, ok & is_semidefinite(Q)


def _drive(fields: dict[str, Matrix]) -> Drive:
    return Drive._make(fields.get(name) for name in Drive._fields)


def _open(known: Factors, differentiable: bool) -> tuple[factored.State, Matrix, Array]:
    """The belief and its coupling to the next disturbance, on uncorrelated sources."""
    weights = symmetrize(known.weights)
    inner = factored.factor(weights, differentiable)
    state = factored.State(matmul(known.basis, inner.basis), inner.sources, known.diffuse)
    return state, matmul(known.coupling, inner.basis), is_semidefinite(weights)


def _close(
    state: factored.State, noise_mean: Matrix, coupling: Matrix, explained: Matrix
) -> Factors:
    assert state.diffuse is not None
    return Factors(
        state.basis, state.sources.matrix, state.diffuse, noise_mean, coupling, explained
    )
