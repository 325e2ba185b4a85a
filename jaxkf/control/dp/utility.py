"""Decisions of one step, judged by the expected utility of their outcome."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxkf.control.dp.outcomes import read_probabilities, weigh
from jaxkf.engine.each import members_at_once, over_large
from jaxkf.engine.stacks import Stack
from jaxkf.linalg.matrices import divide, epsilon, tangent_only
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.functions import call_scalar
from jaxkf.support.inputs import as_array, check_finite, common_precision, on_device
from jaxkf.support.reporting import Result, warn_if_failed

Utility = Callable[[Array], Any]
_MOST_STEPS = 500
_BISECTIONS = 100


class Allocation(Result):
    """The best share of wealth in each asset, its expected utility and certainty equivalent."""

    weights: Float[Array, "*batch assets"]
    expected_utility: Float[Array, "*batch"]
    certainty_equivalent: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]


def allocate(
    utility: Utility,
    returns: Any,
    probabilities: Any = None,
    *,
    wealth: Any = 1,
    short: bool = False,
) -> Allocation:
    """Maximize `E utility(wealth * returns @ weights)` over portfolio weights that sum to one.

    `returns` is `(..., outcomes, assets)` and holds gross returns: 1.05 is a gain of 5%. The
    outcomes are equally likely by default. Weights may be negative only with `short=True`. The
    maximum is the global one if the utility is concave.
    """
    dtype = common_precision(returns, probabilities, wealth)
    returns, wealth = as_array("returns", returns), as_array("wealth", wealth)
    if returns.ndim < 2 or 0 in returns.shape[-2:]:
        raise ValueError(f"returns must be (..., outcomes, assets), but has shape {returns.shape}.")
    check_finite("returns", returns)
    check_finite("wealth", wealth)
    stacks = {
        "returns": Stack(on_device(returns, dtype), 2),
        "probabilities": Stack(read_probabilities(probabilities, returns.shape[-2], dtype), 1),
        "wealth": Stack(on_device(wealth, dtype), 0),
    }
    result = _over_batch(_allocate, utility, _checked(stacks), short=bool(short))
    cause = "no maximum was found. Check that the utility is finite and the gain is bounded."
    warn_if_failed(result.ok, "The allocation", cause)
    return result


def certainty_equivalent(
    utility: Utility, outcomes: Any, probabilities: Any = None
) -> Float[Array, "*batch"]:
    """The sure amount `c` with `utility(c) = E utility(outcome)`. `outcomes` is `(..., count)`."""
    dtype, outcomes = common_precision(outcomes, probabilities), as_array("outcomes", outcomes)
    if outcomes.ndim < 1 or outcomes.shape[-1] == 0:
        raise ValueError(f"outcomes must be (..., count), but has shape {outcomes.shape}.")
    check_finite("outcomes", outcomes)
    stacks = {
        "outcomes": Stack(on_device(outcomes, dtype), 1),
        "probabilities": Stack(read_probabilities(probabilities, outcomes.shape[-1], dtype), 1),
    }
    return _over_batch(_equivalent, utility, _checked(stacks))


def risk_aversion(utility: Utility, wealth: Any, *, relative: bool = False) -> Float[Array, "..."]:
    """The Arrow-Pratt index `-U''(y) / U'(y)` at each wealth `y`, times `y` if `relative`."""
    stack = Stack(on_device(as_array("wealth", wealth), common_precision(wealth)), 0)
    return _over_batch(_aversion, utility, {"wealth": stack}, relative=bool(relative))


def _checked(stacks: dict[str, Stack]) -> dict[str, Stack]:
    broadcast_batches({name: stack.batch_shape for name, stack in stacks.items()})
    return stacks


@eqx.filter_jit
def _over_batch(method: Any, utility: Utility, stacks: dict[str, Stack], **options: bool) -> Any:
    def scalar(wealth: Array) -> Array:
        return call_scalar("utility", utility, wealth)

    return over_large(lambda one: method(scalar, **one, **options), stacks, members_at_once(1024))


def _aversion(utility: Utility, wealth: Array, relative: bool) -> Array:
    slope, curvature = jax.value_and_grad(jax.grad(utility))(wealth)
    return -curvature / slope * (wealth if relative else 1)


def _equivalent(utility: Utility, outcomes: Array, probabilities: Array) -> Array:
    utilities = jax.vmap(utility)(outcomes)
    mean = weigh(probabilities / lax.stop_gradient(jnp.sum(probabilities)), utilities)
    # The worst and the best outcome bracket the answer even where the utility is not monotone.
    worst = outcomes[jnp.argmin(jnp.where(probabilities > 0, utilities, jnp.inf))]
    best = outcomes[jnp.argmax(jnp.where(probabilities > 0, utilities, -jnp.inf))]

    def bisect(shortfall: Callable[[Array], Array], bracket: tuple[Array, Array]) -> Array:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            below = shortfall(middle) < 0
            return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

        return lax.fori_loop(0, _BISECTIONS, halve, bracket)[0]

    root = lax.custom_root(
        lambda c: utility(c) - mean,
        worst,
        lambda shortfall, _: bisect(shortfall, lax.stop_gradient((worst, best))),
        lambda slope, change: change / slope(jnp.ones_like(change)),
    )
    return jnp.where(jnp.isnan(mean), jnp.nan, root)


def _allocate(
    utility: Utility, returns: Array, probabilities: Array, wealth: Array, short: bool
) -> Allocation:
    payoffs, count = wealth * returns, returns.shape[1]

    def outcomes(weights: Array) -> Array:
        return jnp.sum(payoffs * weights[None], axis=1)

    def expected(weights: Array) -> Array:
        return weigh(probabilities, jax.vmap(utility)(outcomes(weights)))

    def stake(weights: Array) -> Array:
        """How much utility a change of asset can move: the unit in which slopes are judged."""
        slopes = jnp.abs(jax.vmap(jax.grad(utility))(outcomes(weights)))
        return lax.stop_gradient(weigh(probabilities, slopes * jnp.ptp(payoffs, axis=1)))

    def shares(z: Array) -> tuple[Array, Array]:
        """Feasible weights from free numbers, and a residual for the one freedom too many."""
        if short:
            return z + (1 - jnp.sum(z)) / count, jnp.sum(z) - 1
        return z**2 / jnp.sum(z**2), jnp.sum(z**2) - 1

    start = jnp.full(count, 1 / count if short else count**-0.5, returns.dtype)
    level, unit = lax.stop_gradient(expected(shares(start)[0])), stake(shares(start)[0])

    def loss(z: Array) -> Array:
        weights, residual = shares(z)
        return divide(level - expected(weights), unit) + residual**2

    weights = shares(_minimum(loss, start))[0]
    slopes = jax.grad(expected)(weights)
    gap = jnp.max(slopes) - (jnp.min(slopes) if short else jnp.sum(weights * slopes))
    allowed = epsilon(gap) ** 0.4 * stake(weights) + 16 * epsilon(gap) * jnp.max(jnp.abs(slopes))
    ok = (gap <= allowed) & jnp.isfinite(expected(weights))
    found = weights, expected(weights), _equivalent(utility, outcomes(weights), probabilities)
    return Allocation(*(jnp.where(ok, part, jnp.nan) for part in found), ok)  # type: ignore[call-arg]


def _minimum(loss: Callable[[Array], Array], start: Array) -> Array:
    """L-BFGS and then Newton steps, which supply the last digits and the derivatives."""
    import optax

    converted, constants = jax.closure_convert(loss, start)
    constants, solver = lax.stop_gradient(constants), optax.lbfgs()

    def frozen(z: Array) -> Array:
        return converted(z, *constants)

    def step(carry: tuple) -> tuple:
        z, state, count, _ = carry
        value, slope = jax.value_and_grad(frozen)(z)
        change, new = solver.update(slope, state, z, value=value, grad=slope, value_fn=frozen)
        new = jax.tree.map(lambda part, old: part.astype(old.dtype), new, state)
        improves = frozen(z + change) < value
        return jnp.where(improves, z + change, z).astype(z.dtype), new, count + 1, improves

    carry = (start, solver.init(start), 0, jnp.asarray(True))
    z = lax.while_loop(lambda c: c[3] & (c[2] < _MOST_STEPS), step, carry)[0]

    def polish(z: Array, _: None) -> tuple[Array, None]:
        slope = jax.grad(loss)
        inverse = jnp.linalg.pinv(jax.hessian(frozen)(lax.stop_gradient(z)), hermitian=True)
        change = jnp.sum(inverse * slope(z)[None], axis=1)
        helps = jnp.linalg.norm(slope(z - change)) < jnp.linalg.norm(slope(z))
        return z - jnp.where(helps, change, tangent_only(change)), None

    return lax.scan(polish, z, length=3)[0]
