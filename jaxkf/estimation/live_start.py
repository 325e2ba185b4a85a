"""The first state of a `LiveFilter`, as named arrays, from a model and a prior that suit it."""

from typing import Any

import jax
import numpy as np

from jaxkf.estimation import live_code
from jaxkf.estimation.live import is_one_gaussian
from jaxkf.estimation.systems import Model, precision_of
from jaxkf.models.fields import PerStep
from jaxkf.models.gaussian import Gaussian
from jaxkf.models.nonlinear import NonlinearStateSpace
from jaxkf.support.inputs import common_precision

# The parts of a belief that are zero unless the prior is diffuse, or the noises are correlated.
_DIFFUSE, _CORRELATED = ("diffuse", "head"), ("noise_mean", "coupling", "explained")


def first_state(model: Model, prior: Any, approximation: Any) -> dict[str, Any]:
    if is_one_gaussian(model, approximation):
        return _of_gaussian(model, prior)
    return _of_belief(model, prior, approximation)


def _of_gaussian(model: Any, prior: Any) -> dict[str, np.ndarray]:
    """The first state of a filter that carries one Gaussian."""
    if not isinstance(prior := model.prior if prior is None else prior, Gaussian):
        raise TypeError(f"prior must be a Gaussian, but is a {type(prior).__name__}.")
    _check_single(model.batch_shape or prior.mean.shape[:-1])
    if prior.mean.shape[-1] != model.state_size:
        raise ValueError(
            f"prior has {prior.mean.shape[-1]} states, but the model has {model.state_size}."
        )
    if isinstance(model, NonlinearStateSpace) and np.any(prior._factors.diffuse):
        raise ValueError("prior is diffuse, which a nonlinear model cannot linearize. Give a cov.")
    dtype = common_precision(*jax.tree.leaves((model._stacks(), prior.mean)))
    names = ["basis", "weights", "shed", *_CORRELATED * (getattr(model, "S", None) is not None)]
    names += _DIFFUSE * bool(np.any(prior._factors.diffuse) or np.any(prior._factors.head))
    state = {name: getattr(prior._factors, name) for name in names}
    return {
        k: np.array(v, dtype) for k, v in (state | {"mean": prior.mean, "cov": prior.cov}).items()
    }


def _of_belief(model: Model, prior: Any, approximation: Any) -> dict[str, Any]:
    """That of a filter with modes, particles or an ensemble."""
    if prior is not None:
        raise ValueError("This filter starts from the model's own prior. Leave prior out.")
    tuning: list[Any] = [getattr(approximation, k, None) for k in ("inflation", "localization")]
    _check_single(np.broadcast_shapes(model.batch_shape, *map(np.shape, tuning)))
    if any(
        isinstance(field, PerStep)
        for field in jax.tree.leaves(model, lambda x: isinstance(x, PerStep))
    ):
        raise ValueError("This filter takes no PerStep field when it runs live. Pass R= to update.")
    return live_code.first_belief(model, approximation, np.zeros((), precision_of(model)))


def _check_single(batch: tuple[int, ...]) -> None:
    if batch:
        raise ValueError(
            f"LiveFilter follows one system, but its model, prior or tuning has the batch shape "
            f"{batch}. Make one for each, or call update and predict on the batch."
        )
