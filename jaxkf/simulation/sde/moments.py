"""The mean and covariance of a linear SDE."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.fields import PerStep
from jaxkf.models.flow import flow
from jaxkf.models.members import aligned, nan_unless, product
from jaxkf.simulation.sde.paths import read_times
from jaxkf.support.inputs import common_precision
from jaxkf.support.reporting import Result, warn_if_failed


class Moments(Result):
    """The mean and the covariance of the state at each time."""

    means: Float[Array, "*batch T n"]
    covs: Float[Array, "*batch T n n"]
    ok: Bool[Array, "*batch"]


def linear_moments(
    times: Any, *, A: Any, G: Any = None, Q: Any = None, m0: Any = 0, P0: Any = 0, offset: Any = 0
) -> Moments:
    """The exact mean and covariance of `dx = (A x + offset) dt + G dw`, `Cov(dw) = Q dt`.

        dm/dt = A m + offset        dP/dt = A P + P A' + G Q G'

    They start from `m0` and `P0` at `times[0]`, and are returned at each of the `times`. `G` and
    `Q` are the identity by default. Leading axes of every argument but `times` are batch axes.
    """
    if any(isinstance(field, PerStep) for field in (A, G, Q, offset)):
        raise ValueError(
            "linear_moments takes constant matrices. For PerStep ones, use discretize."
        )
    unread = [[0] * (jnp.shape(jnp.asarray(A)) or (1,))[-1]]
    fields = {"A": A, "C": unread, "R": 1, "m0": m0, "P0": P0, "state_offset": offset}
    if G is None or jnp.ndim(jnp.asarray(G)) == 0:
        model = ContinuousLinearGaussian(Q=1 if Q is None else Q, **fields)
        model = model if G is None else model.replace(Q=G**2 * model.Q)
    else:
        model = ContinuousLinearGaussian.from_loadings(G=G, Q=Q, **fields)
    _, spans = read_times(times, common_precision(model.A))
    result = _moments(model.A, model.Q, model.m0, model.P0, model.state_offset, spans)
    warn_if_failed(result.ok, "The moments", "they overflowed. Shorten the times, or use float64.")
    return result


@jax.jit
def _moments(A: Array, Q: Array, m0: Array, P0: Array, offset: Array, spans: Array) -> Moments:
    elapsed = jnp.concatenate([jnp.zeros(1, spans.dtype), jnp.cumsum(spans)])
    matrices = (A, Q, m0[..., None], P0, offset[..., None])
    A, Q, m0, P0, offset = aligned(*(a[..., None, :, :].astype(spans.dtype) for a in matrices))
    transition, integral, noise = flow(A, Q, elapsed)
    means = product(transition, m0) + product(integral, offset)
    covs = product(transition, P0, transition.mT) + noise
    means, covs = jnp.broadcast_arrays(means, (covs + covs.mT) / 2)
    ok = jnp.all(jnp.isfinite(means) & jnp.isfinite(covs), axis=(-3, -2, -1))
    return Moments(*nan_unless(ok, (means[..., 0], covs)), ok)  # type: ignore[call-arg]
