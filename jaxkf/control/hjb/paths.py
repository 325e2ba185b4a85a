"""The Cole-Hopf solution: `v = -temperature log E exp(-S / temperature)` over free paths."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxkf.control.hjb.equation import read_number
from jaxkf.engine.each import members_at_once, over_large
from jaxkf.engine.stacks import Stack
from jaxkf.linalg.matrices import divide, epsilon
from jaxkf.linalg.products import matmul
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.functions import call_diffusion, call_scalar, call_vector, traced
from jaxkf.support.inputs import as_array, check_count, common_precision, on_device
from jaxkf.support.memory import require_memory
from jaxkf.support.reporting import Result, warn_if_failed

# The paths along which the problem is checked for the form that makes the equation linear.
_CHECKED_PATHS = 4


class PathEstimate(Result):
    """Monte Carlo estimates of the value and the optimal input, each with its standard error.

    The errors do not include the bias of the time step. They are unreliable when
    `effective_samples`, the effective sample size `1 / sum(weight ** 2)` of the paths, is small.
    """

    value: Float[Array, "*batch"]
    input: Float[Array, "*batch k"]
    value_error: Float[Array, "*batch"]
    input_error: Float[Array, "*batch k"]
    effective_samples: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]


class PathIntegral(Result):
    """What `path_integral` returns: a solution that is estimated on demand at any state.

    Every call samples paths with the same random numbers, so the same arguments give the same
    result.
    """

    key: PRNGKeyArray
    drift: Any = eqx.field(repr=False)
    cost: Any = eqx.field(repr=False)
    diffusion: Any = eqx.field(repr=False)
    terminal: Any = eqx.field(repr=False)
    horizon: Float[Array, ""]
    input_size: int | None = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    def estimate(self, x: Any, t: Any = 0) -> PathEstimate:
        """Estimate the value and input at states `x`, `(..., n)`, and times `t < horizon`."""
        dtype = common_precision(x, t)
        x, t = (
            jnp.atleast_1d(on_device(as_array("x", x), dtype)),
            on_device(as_array("t", t), dtype),
        )
        broadcast_batches({"x": x.shape[:-1], "t": t.shape})
        size = 8 * self.samples * x.shape[-1] * (1 + self.smooth * x.shape[-1]) * dtype.itemsize
        require_memory(size, "The path integral", "Use fewer samples.")
        result = _estimate(self, (Stack(x, 1), Stack(t, 0)), members_at_once(size))
        cause = (
            "t is not before the horizon, no path had a finite cost, or the problem is not of the "
            "form drift = f + B u, cost = q + u' R u / 2 with g g' a fixed multiple of B R^-1 B'. "
            "hjb.solve needs no such form."
        )
        warn_if_failed(result.ok, "The path integral", cause)
        return result

    def policy(self, x: Any, t: Any) -> Float[Array, "*batch k"]:
        """The estimated optimal input."""
        return self.estimate(x, t).input

    def value_at(self, x: Any, t: Any = 0) -> Float[Array, "*batch"]:
        """The estimated cost-to-go."""
        return self.estimate(x, t).value


def path_integral(
    key: PRNGKeyArray,
    drift: Callable[..., Any],
    cost: Callable[..., Any],
    *,
    diffusion: Any,
    horizon: Any,
    terminal: Any = None,
    input_size: int | None = None,
    samples: int = 10_000,
    steps: int = 32,
    smooth: bool = False,
) -> PathIntegral:
    """Solve the problem of `solve` by sampling paths, with no grid (path-integral control).

        v(x, t) = -temperature log E exp(-S / temperature)

    `S` is the total cost of a path from `x` with `u = 0`. Each estimate uses `samples` paths of
    `steps` Euler steps. The problem must have the form

        drift = f + B u        cost = q + u' R u / 2        g g' = temperature B R^-1 B'

    `B`, `R` and the temperature are found by autodiff, and an estimate has `ok` False if the form
    does not hold. Inputs are unbounded. `input_size` defaults to the number of columns of the
    diffusion `g`.

    By default the input is estimated from the weighted mean of the first step's noise, which allows
    costs that are discontinuous or infinite. If they are neither, `smooth=True` differentiates
    along the paths instead, with far less variance.
    """
    return PathIntegral(
        key,
        drift,
        cost,
        traced(diffusion),
        traced(terminal),
        read_number("horizon", horizon, common_precision(horizon)),
        None if input_size is None else check_count("input_size", input_size),
        check_count("samples", samples, 2),
        check_count("steps", steps),
        bool(smooth),
    )


@eqx.filter_jit
def _estimate(problem: PathIntegral, points: tuple[Stack, Stack], tile: int) -> PathEstimate:
    return over_large(lambda point: _estimate_at(problem, *point), points, tile)


def _estimate_at(problem: PathIntegral, x: Array, t: Array) -> PathEstimate:
    probe = jnp.zeros(problem.input_size or 1, x.dtype)
    noises = call_diffusion(problem.diffusion, x, probe, t).shape[1]
    rest = jnp.zeros(problem.input_size or noises, x.dtype)
    dt = (problem.horizon.astype(x.dtype) - t) / problem.steps
    B, gain, g = _structure(problem, x, rest, t)
    temperature = _temperature(B, gain, g)

    def roll(start: Array) -> tuple[Array, tuple[Array, Array]]:
        costs, visited, first = _roll_out(problem, start, rest, t, dt, noises)
        return costs, (visited, first)

    costs, (visited, first) = roll(x)
    exponents = -costs / temperature
    weights = jax.nn.softmax(exponents)
    value = -temperature * (jax.nn.logsumexp(exponents) - jnp.log(problem.samples).astype(x.dtype))
    if problem.smooth:
        pulls = -matmul(gain, jax.jacfwd(roll, has_aux=True)(x)[0].T)
    else:
        # Under the match, u = temperature R^-1 B' (g g')^+ g E[dw] / dt. Scaling rows frees the
        # pseudo-inverse from the units of the states.
        size = jnp.sqrt(jnp.sum(lax.stop_gradient(g) ** 2, axis=1, keepdims=True))
        loading = matmul(
            gain * divide(jnp.ones_like(size), size).T, jnp.linalg.pinv(divide(g, size)).T
        )
        pulls = temperature * matmul(loading, first.T) / dt
    pulls = jnp.where(weights[None] > 0, pulls, 0)
    u = jnp.sum(weights[None] * pulls, axis=1)
    scatter = jnp.sum((weights[None] * (pulls - u[:, None])) ** 2, axis=1)
    excess = jnp.sum((weights - 1 / problem.samples) ** 2)

    def matches(x: Array, t: Array) -> Array:
        return _is_linearizable(problem, x, rest, t, temperature, dt * problem.steps)

    times = t + dt * jnp.arange(problem.steps, dtype=x.dtype)
    ok = jnp.all(jax.vmap(jax.vmap(matches, (0, None)))(visited, times))
    ok &= (dt > 0) & (temperature > 0) & jnp.isfinite(value) & jnp.all(jnp.isfinite(u))
    errors = lax.stop_gradient((temperature * jnp.sqrt(excess), jnp.sqrt(scatter)))
    found = (value, u, *errors, 1 / jnp.sum(weights**2))
    return PathEstimate(*(jnp.where(ok, part, jnp.nan) for part in found), ok)  # type: ignore[call-arg]


def _roll_out(
    problem: PathIntegral, x: Array, rest: Array, t: Array, dt: Array, noises: int
) -> tuple[Array, Array, Array]:
    """The costs of the free paths, the states of the first few, and all their first increments."""

    def increments(k: Any) -> Array:
        key = jax.random.fold_in(problem.key, k)
        return jnp.sqrt(dt) * jax.random.normal(key, (problem.samples, noises), x.dtype)

    def advance(x: Array, dw: Array, t: Array) -> tuple[Array, Array]:
        shake = matmul(call_diffusion(problem.diffusion, x, rest, t), dw[:, None])[:, 0]
        new = x + dt * call_vector("drift", problem.drift, x, rest, t) + shake
        ends = (call_scalar("cost", problem.cost, y, rest, s) for y, s in ((x, t), (new, t + dt)))
        return new, dt * sum(ends) / 2

    def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        now = t + dt * k.astype(dt.dtype)
        states, costs = jax.vmap(advance, (0, 0, None))(carry[0], increments(k), now)
        return (states, carry[1] + costs), carry[0][:_CHECKED_PATHS]

    start = (jnp.tile(x[None], (problem.samples, 1)), jnp.zeros(problem.samples, x.dtype))
    (states, costs), visited = lax.scan(jax.checkpoint(step), start, jnp.arange(problem.steps))
    final = jax.vmap(lambda x: call_scalar("terminal", problem.terminal, x))(states)
    return costs + final, visited, increments(0)


def _structure(problem: PathIntegral, x: Array, u: Array, t: Array) -> tuple[Array, Array, Array]:
    """`B`, `R^-1 B'` and `g` at a state and an input."""
    B = jax.jacfwd(lambda u: call_vector("drift", problem.drift, x, u, t))(u)
    R = jax.hessian(lambda u: call_scalar("cost", problem.cost, x, u, t))(u)
    gain = B.T / R if len(u) == 1 else jnp.linalg.solve(R, B.T)
    return B, gain, call_diffusion(problem.diffusion, x, u, t)


def _temperature(B: Array, gain: Array, g: Array) -> Array:
    reach = jnp.sum(B * gain.T, axis=1)
    return jnp.sum(divide(jnp.sum(g**2, axis=1), reach)) / jnp.sum(reach != 0).astype(g.dtype)


def _is_linearizable(
    problem: PathIntegral, x: Array, rest: Array, t: Array, temperature: Array, span: Array
) -> Array:
    """Whether the noise matches the input cost, at rest and under an input of typical size."""
    tolerance = epsilon(x) ** 0.4

    def cost(u: Array) -> Array:
        return call_scalar("cost", problem.cost, x, u, t)

    curvature = jnp.diagonal(jax.hessian(cost)(rest))
    typical = jnp.sqrt(temperature / (curvature * span))
    ok = jnp.all(jnp.abs(jax.grad(cost)(rest)) <= tolerance * curvature * typical)
    g = call_diffusion(problem.diffusion, x, rest, t)
    spread, size = matmul(g, g.T), jnp.sqrt(jnp.sum(g**2, axis=1))
    for u in (rest, typical):
        B, gain, g = _structure(problem, x, u, t)
        for other in (matmul(g, g.T), temperature * matmul(B, gain)):
            ok &= jnp.all(jnp.abs(other - spread) <= tolerance * size[:, None] * size[None])
    return ok | jnp.isposinf(cost(rest))
