"""What a study is asked to do, and the checks on it that hold for every kind of model."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxkf.control.controller import Controller
from jaxkf.control.cost import QuadraticCost
from jaxkf.control.loop import Feedback
from jaxkf.control.problem import per_step_lengths
from jaxkf.models.systems.draws import Sampler
from jaxkf.support.inputs import as_array, check_count
from jaxkf.support.tracing import is_concrete


class Request(eqx.Module):
    """The arguments of `monte_carlo` that shape a run, other than the models and `u`."""

    key: PRNGKeyArray
    steps: int
    controller: Any
    """None, a linear `Feedback`, or a policy."""
    cost: Any
    """None or a `QuadraticCost`."""
    burn_in: int | None
    """The steps that an average cost leaves out. None asks for the total."""
    noise: Sampler | None
    dropout: Float[Array, "*batch m"] | None
    bound: bool
    """Whether to find the Cramer-Rao bound."""
    indices: UInt32[Array, " runs"] | None = None
    """Of the runs, if they are not the first ones."""

    @property
    def batches(self) -> dict[str, tuple[int, ...]]:
        """The batch shapes of the arguments that have one."""
        parts = {"controller": self.controller, "cost": self.cost}
        found = {
            k: v.batch_shape for k, v in parts.items() if isinstance(v, Feedback | QuadraticCost)
        }
        return found if self.dropout is None else found | {"dropout": self.dropout.shape[:-1]}


def check_controller(controller: Any, steps: int) -> None:
    if not (controller is None or isinstance(controller, Feedback) or callable(controller)):
        raise TypeError(
            "controller must come from lqr, lqg or LinearController, or be a function "
            f"policy(x, t), but is a {type(controller).__name__}. For a gain K, pass "
            "lambda x, t: -K @ x."
        )
    if isinstance(controller, Controller) and controller.steps not in (None, steps):
        raise ValueError(
            f"steps must be the controller's horizon, {controller.steps}, but is {steps}."
        )


def check_cost(cost: Any, controller: Any, steps: int, burn_in: Any) -> int | None:
    """The steps to leave out if the cost is an average, and None if it is a total."""
    if not (cost is None or isinstance(cost, QuadraticCost)):
        raise TypeError(f"cost must be a QuadraticCost, but is a {type(cost).__name__}.")
    lengths = {} if cost is None else per_step_lengths(cost, ("state", "input", "cross"))
    for name, length in lengths.items():
        if length != steps:
            raise ValueError(f"The cost's {name} has {length} steps, but the study has {steps}.")
    has_horizon = isinstance(controller, Controller) and controller.steps is not None
    if cost is None or cost.terminal is not None or lengths or has_horizon:
        if burn_in is not None:
            raise ValueError(
                "burn_in applies to an average cost, but this study has "
                + ("no cost." if cost is None else "a finite horizon, whose cost is the total.")
            )
        return None
    burn_in = steps // 4 if burn_in is None else check_count("burn_in", burn_in, least=0)
    if burn_in >= steps:
        raise ValueError(f"burn_in must be less than steps, {steps}, but is {burn_in}.")
    return burn_in


def check_noise(noise: Any) -> None:
    if not (noise is None or callable(noise)):
        raise TypeError(
            "noise must be a function (key, shape) that draws numbers of mean 0 and variance 1, "
            f"but is a {type(noise).__name__}."
        )


def as_dropout(dropout: Any, readings: int) -> Float[Array, "*batch m"] | None:
    """The probability of losing each reading, or None if none is ever lost."""
    if dropout is None:
        return None
    array = as_array("dropout", dropout)
    if array.shape[-1:] not in ((), (1,), (readings,)):
        raise ValueError(
            f"dropout must be one probability, or one for each of the {readings} readings, but has "
            f"shape {array.shape}. For a batch of probabilities pass dropout[..., None]."
        )
    if is_concrete(array):
        if not ((np.asarray(array) >= 0) & (np.asarray(array) <= 1)).all():
            raise ValueError(f"dropout must be a probability, from 0 to 1, but is {dropout}.")
        if array.ndim < 2 and not np.asarray(array).any():
            return None
    return jnp.broadcast_to(jnp.asarray(array, float), (*array.shape[:-1], readings))


def check_false_alarm(false_alarm: Any) -> None:
    if not is_concrete(false_alarm) or np.ndim(false_alarm) or not 0 < false_alarm < 1:
        raise ValueError(f"false_alarm must be one number between 0 and 1, but is {false_alarm!r}.")


def check_divergence(divergence: Any) -> None:
    if np.ndim(divergence) or (is_concrete(divergence) and not divergence > 0):
        raise ValueError(f"divergence must be one positive number or inf, but is {divergence!r}.")
