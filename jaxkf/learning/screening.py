"""What a fit with `outliers=` must know of wild readings before it has a model to judge them by.

A diffuse filter has no prediction for its first readings, so it believes them. After a wild one it
rejects the good ones, and a fit would raise `Q` until the filter finds its way back. So these few
are judged by the readings that follow: the slope of the Gaussian log-likelihood in `y[t]` is its
deletion residual, up to a factor that hardly changes with time (de Jong, 1989).
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxkf.estimation.failures import check_not_infinite
from jaxkf.learning.kinds import Data, log_likelihood_of
from jaxkf.learning.objective import Objective, Points
from jaxkf.learning.preparation import Family, Prepared, prepare_fit
from jaxkf.support.inputs import locate
from jaxkf.support.reporting import warn
from jaxkf.support.tracing import is_readable

Series = Float[Array, "*batch time m"]
# In median absolute values, of which a standard deviation has 1.48.
_WILD, _GROSS = 7, 1000


@jax.jit
def _without_gross(y: Series) -> Series:
    """Without fill values such as 1e20, which would swamp any guess at the noise."""
    apart = jnp.abs(y - jnp.nanmedian(y, axis=-2, keepdims=True))
    usual = jnp.nanmedian(jnp.where(apart > 0, apart, jnp.nan), axis=-2, keepdims=True)
    return jnp.where(apart > _GROSS * usual, jnp.nan, y)


def prepare_robust_fit(
    family: Family, data: Data, batch: tuple[int, ...], diffuse: int
) -> Prepared:
    """The wild ones among the readings that settle the diffuse states become NaN."""
    check_not_infinite(data.y)
    prepared = prepare_fit(family, data._replace(y=_without_gross(data.y)), batch, diffuse)
    objective = dataclasses.replace(prepared.objective, data=data)
    wild = _wild_start(objective, prepared.starts[-1], diffuse) if diffuse else np.zeros((), bool)
    if is_readable(wild) and (marks := np.asarray(wild)).any():
        warn(
            f"y has {marks.sum()} wild reading(s) at its very start, first{locate(marks)}. A "
            "filter without a prior would believe them, so the fit leaves them out. Set them to "
            "NaN before you filter or smooth, or give the model a prior."
        )
    data = data._replace(y=jnp.where(wild, jnp.nan, data.y))
    return prepared._replace(objective=dataclasses.replace(objective, data=data))


@eqx.filter_jit
def _wild_start(objective: Objective, guess: Points, diffuse: int) -> Bool[Array, "*batch time m"]:
    """Strike out the worst reading near the start, for as long as it is wild."""
    model, data = objective.build(objective.values(guess)), objective.data
    options: dict[str, Any] = data.options | {"outliers": None, "same_gaps": False}
    slopes = jax.grad(lambda y: jnp.nansum(log_likelihood_of(model, y, data.u, **options)))

    def strike(carry: tuple[Series, Array]) -> tuple[Series, Array]:
        y = carry[0]
        sizes = jnp.where(jnp.isnan(y), jnp.nan, jnp.abs(slopes(y)))
        sizes /= jnp.nanmedian(sizes, axis=-2, keepdims=True)
        sizes = jnp.where(is_early & jnp.isfinite(sizes), sizes, 0)
        is_worst = (sizes == jnp.max(sizes, axis=(-2, -1), keepdims=True)) & (sizes > _WILD)
        return jnp.where(is_worst, jnp.nan, y), jnp.any(is_worst)

    is_early = _read_before(data.y) < 3 * diffuse + 2
    y = lax.while_loop(lambda carry: carry[1], strike, (_without_gross(data.y), jnp.array(True)))[0]
    return jnp.isnan(y) & ~jnp.isnan(data.y) & (_read_before(y) < diffuse)


def _read_before(y: Series) -> Array:
    """How many entries were read at earlier steps."""
    counts = jnp.sum(~jnp.isnan(y), axis=-1, keepdims=True)
    return jnp.cumsum(counts, axis=-2) - counts
