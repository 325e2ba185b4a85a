"""The expected cost of any linear controller, from the moments of its closed loop."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxkf.analysis.obstacles import first_failure, unstable_modes
from jaxkf.control.cost import QuadraticCost
from jaxkf.control.infinite import discounted, leak, over_horizon
from jaxkf.control.loop import ILL_POSED, Feedback, check_loop, close
from jaxkf.control.problem import Weights, check_prior, check_problem, matrices
from jaxkf.control.quadrature import nodes
from jaxkf.equations import dlyap, lyap
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.dense import Dense, check_intensity
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.flow import flow
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import (
    Matrices,
    aligned,
    congruent,
    eye_like,
    joined,
    padded,
    product,
    solve,
    time_first,
    trace_product,
)
from jaxkf.support.reporting import has_failed, warn_if_failed
from jaxkf.support.tracing import is_concrete


def expected_cost(
    model: StateSpace,
    cost: QuadraticCost,
    controller: Feedback,
    *,
    horizon: Any = None,
    steps: int | None = None,
) -> Float[Array, "*batch"]:
    """The expected cost of running `controller` on `model`, computed without simulation.

    `controller` is a `LinearController`, or a result of `lqr` or `lqg` for this or another model.
    The cost is the total from the model's prior for a finite or discounted horizon, and otherwise
    the average per step or unit of time. `horizon` and `steps` are as in `lqg`; for a discrete
    controller designed for a finite horizon, `horizon` defaults to that one.

    The average cost of an unstable loop is NaN, as is a discounted total that diverges. In
    continuous time, direct feedthrough from noisy readings to a weighted input has infinite cost,
    because white noise has infinite variance.
    """
    lengths = check_loop("expected_cost", model, controller)
    horizon = getattr(controller, "steps", None) if horizon is None else horizon
    steps, duration = check_problem("expected_cost", model, cost, horizon, steps)
    for name, length in lengths.items():
        if steps is None or length not in (steps, steps + 1):
            raise ValueError(f"{name} has {length} steps, so the horizon must have as many.")
    broadcast_batches({"the cost": cost.batch_shape, "the controller": controller.batch_shape})
    if getattr(controller, "information", None) != "state":
        check_intensity(model, "expected_cost")
    undiscounted = cost.discount is None or (
        is_concrete(cost) and np.min(np.asarray(cost.discount)) == 1
    )
    if steps is not None or not undiscounted:
        check_prior(model, "A finite or discounted horizon")
    total, dynamics = _evaluate(model, cost, controller, duration, steps)
    if is_concrete((total, dynamics)) and has_failed(ok := ~jnp.isnan(total)):
        cause = f"the state overflows, or {ILL_POSED}."
        if steps is None and jnp.isfinite(A := first_failure(ok, dynamics)[0]).all():
            modes = unstable_modes(A, isinstance(model, ContinuousLinearGaussian))
            cause = f"the closed loop has the modes {modes}, which are not stable."
        warn_if_failed(ok, "expected_cost", cause)
    return total


@functools.partial(jax.jit, static_argnums=4)
def _evaluate(
    model: StateSpace,
    cost: QuadraticCost,
    controller: Feedback,
    duration: Array | None,
    steps: int | None,
) -> tuple[Array, Matrices]:
    batch = jnp.broadcast_shapes(model.batch_shape, cost.batch_shape, controller.batch_shape)
    system, weights = matrices(model, cost, steps, controller, len(batch))
    loop = close(
        system, controller._realize(steps, len(batch), system.A.dtype), model.D is not None
    )
    continuous, m = isinstance(model, ContinuousLinearGaussian), model.obs_size

    # The cost is a quadratic form in [x; z; 1], plus that of the noise which goes straight to u.
    x = eye_like(loop.A, loop.A.shape[-1] + 1)[..., : model.state_size, :]
    signals = joined([[x], [joined([[loop.C, loop.obs_offset]])[..., m:, :]]])
    form, terminal = congruent(signals.mT, weights.joint), congruent(x.mT, weights.terminal)
    jitter = trace_product(weights.input, loop.R[..., m:, m:])
    if steps is None:
        rate = trace_product(form, _typical_moments(loop, weights.discount, continuous))
        total = over_horizon(rate + (0 if continuous else jitter), weights.discount, continuous)
    elif duration is None:
        total = _sum(loop, weights, form, jitter, terminal, steps)
    else:
        total = _integral(loop, weights, form, terminal, steps, jnp.asarray(duration, form.dtype))
    if continuous:
        total += jnp.where(jitter if steps is None else jitter.max(axis=-3), jnp.inf, 0)
    return jnp.broadcast_to(total[..., 0, 0], batch), loop.A


def _moments(mean: Matrices, cov: Matrices) -> Matrices:
    """The second moments of a vector with a one added at its end."""
    return joined([[cov + mean * mean.mT, mean], [mean.mT, eye_like(mean, 1)]])


def _typical_moments(loop: Dense, discount: Matrices, continuous: bool) -> Matrices:
    """The moments averaged over all time, with weights that follow the discount."""
    share, A, b = leak(discount, continuous), loop.A, loop.state_offset
    factor, eye = 1 if continuous else discount, eye_like(A)
    mean = solve(share * eye - A if continuous else eye - factor * A, share * loop.m0 + factor * b)
    start = loop.m0 - mean
    source = share * (loop.P0 + start * start.mT) + factor * loop.Q
    if not continuous:
        drift = product(A, mean) + b - mean
        source += factor * drift * drift.mT
    root = (lyap if continuous else dlyap)(discounted(A, discount, continuous), source)
    return _moments(mean, root.X)


def _homogeneous(loop: Dense, continuous: bool) -> tuple[Matrices, Matrices]:
    """The dynamics and the noise of `[x; z; 1]`."""
    size = loop.A.shape[-1]
    last = eye_like(loop.A, size + 1)[..., size:, :] * (not continuous)
    return joined([[loop.A, loop.state_offset], [last]]), padded(loop.Q, 1)


def _history(loop: Dense, A: Matrices, Q: Matrices, steps: int) -> Matrices:
    """The moments at the `steps + 1` instants of a discrete loop."""

    def step(moments: Matrices, now: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        return congruent(now[0], moments) + now[1], moments

    start = _moments(loop.m0, loop.P0)[..., 0, :, :]
    shape = jnp.broadcast_shapes(start.shape, *((*a.shape[:-3], 1, 1) for a in (A, Q)))
    xs = (time_first(A, steps), time_first(Q, steps))
    end, moments = lax.scan(step, jnp.broadcast_to(start, shape), xs)
    return jnp.moveaxis(jnp.concatenate([moments, end[None]]), 0, -3)


def _sum(
    loop: Dense, weights: Weights, form: Matrices, jitter: Matrices, terminal: Matrices, steps: int
) -> Matrices:
    moments = _history(loop, *_homogeneous(loop, False), steps)
    decay = jnp.power(
        *aligned(weights.discount, jnp.arange(steps + 1, dtype=form.dtype)[:, None, None])
    )
    running = decay[..., :-1, :, :] * (trace_product(form, moments[..., :-1, :, :]) + jitter)
    return running.sum(axis=-3) + (decay * trace_product(terminal, moments))[..., -1, :, :]


def _integral(
    loop: Dense, weights: Weights, form: Matrices, terminal: Matrices, steps: int, duration: Array
) -> Matrices:
    rule = nodes(steps, (loop, form))
    times, shares = (duration * a.astype(form.dtype) for a in (rule.fractions, rule.weights))
    A, Q = (a[..., : len(times) - 1, :, :] for a in rule.spread(_homogeneous(loop, True)))
    exact = flow(A, Q, jnp.diff(times))
    moments = _history(loop, exact.transition, exact.covariance, len(times) - 1)
    discount, times, shares = aligned(weights.discount, times[:, None, None], shares[:, None, None])
    running = shares * discount**times * trace_product(rule.spread(form), moments)
    return (
        running.sum(axis=-3) + (discount**times * trace_product(terminal, moments))[..., -1, :, :]
    )
