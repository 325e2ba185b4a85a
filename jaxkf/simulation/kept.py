"""What a study can keep of single runs."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from jaxkf.linalg.matrices import Flag, Scalar, safe_sqrt
from jaxkf.simulation.tally import Scores
from jaxkf.support.reporting import Result


class Paths(Result):
    """Individual runs of a study. A measurement that was not made, or was lost, is NaN."""

    states: Float[Array, "runs *batch time n"]
    observations: Float[Array, "runs *batch time m"] | None
    means: Float[Array, "runs *batch time n"]
    """The filter's estimates."""
    inputs: Float[Array, "runs *batch time k"] | None = None
    """The inputs that the controller applied, or that a `Scenario` gave the filter."""
    costs: Float[Array, "runs *batch"] | None = None
    errors: Float[Array, "runs *batch time n"] | None = None
    """The estimates less the true states, for the states that are scored."""


class RunScores(Result):
    """How the filter did in each run of a study, diverged or not."""

    index: UInt32[Array, "runs *batch"]
    """With the same key, `runs=[index]` makes that run again."""
    rmse: Float[Array, "runs *batch n"]
    """The root mean square error over the steps."""
    last_errors: Float[Array, "runs *batch n"]
    nees: Float[Array, "runs *batch"]
    """The mean over the steps."""
    diverged: Bool[Array, "runs *batch"]
    costs: Float[Array, "runs *batch"] | None = None
    parameters: dict[str, Array] | None = None
    """What a `Dispersed` or a `Scenario` drew, by name."""


def scores_of(
    index: UInt32[Array, ""],
    scores: Scores,
    on_track: Flag,
    cost: Scalar | None = None,
    parameters: PyTree = None,
    known: Bool[Array, " time"] | None = None,
) -> RunScores:
    """Of one run. Only the steps at which the truth is `known` count."""
    error = scores.error
    steps = len(error) if known is None else jnp.sum(known, dtype=error.dtype)
    last = -1 if known is None else len(known) - 1 - jnp.argmax(known[::-1])
    return RunScores(
        index=index,
        rmse=safe_sqrt(jnp.sum(error**2, axis=0) / steps),
        last_errors=error[last],
        nees=jnp.sum(scores.nees) / steps,
        diverged=~on_track,
        costs=cost,
        parameters=parameters or None,
    )
