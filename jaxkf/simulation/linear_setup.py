"""Check a study of a linear model, and turn it into an experiment."""

import math
from typing import Any

import jax
import numpy as np

from jaxkf.control.loop import Feedback, check_loop
from jaxkf.estimation.runner import Stacks
from jaxkf.estimation.systems import with_inputs
from jaxkf.models.fields import TRANSITION, PerStep, broadcast_batches
from jaxkf.models.linear import LinearGaussian
from jaxkf.simulation.experiment import Footprint
from jaxkf.simulation.feedback import reads_state
from jaxkf.simulation.linear import LinearExperiment
from jaxkf.simulation.request import Request
from jaxkf.support.inputs import check_finite, common_precision
from jaxkf.support.tracing import is_concrete


def linear_experiment(
    model: LinearGaussian, assumed: LinearGaussian, u: Any, request: Request
) -> LinearExperiment:
    steps, controller = request.steps, request.controller
    if controller is not None:
        _check_loop(model, u, request)
    if request.cost is not None and request.cost.terminal is not None:
        _check_last_step(model, u, steps)
    truth, believed = (_stacks(each, u, request) for each in (model, assumed))
    batches = {"model": model.batch_shape, "assumed": assumed.batch_shape} | request.batches
    if u is not None:
        check_finite("u", truth["u"].value)
        batches["u"] = truth["u"].batch_shape
    batch = broadcast_batches(batches)
    if not math.prod(batch):
        raise ValueError(f"The batch is empty: the arguments broadcast to the shape {batch}.")
    linear = controller if isinstance(controller, Feedback) else None
    dtype = common_precision(*jax.tree.leaves((model, assumed, linear, request.cost)), u)
    sizes = model.state_size, model.obs_size, model.input_size
    return LinearExperiment(
        request,
        truth,
        believed,
        Footprint(batch, steps, *sizes, dtype, summed_matrices=1 if request.dropout is None else 2),
        assumed.diffuse,
        sum(sizes[:2]) if request.noise is not None else _noise_rank(model),
        differentiable=not is_concrete(assumed),
        true_diffuse=None if assumed is model else model.diffuse,
    )


def _stacks(model: LinearGaussian, u: Any, request: Request) -> Stacks:
    if request.controller is None:
        return with_inputs(model, u, request.steps)
    unused = np.zeros((request.steps, model.input_size), int) if model.input_size else None
    stacks = with_inputs(model, unused, request.steps)
    return {name: stack for name, stack in stacks.items() if name != "u"}


def _check_loop(model: LinearGaussian, u: Any, request: Request) -> None:
    controller = request.controller
    if u is not None:
        raise ValueError("Give u or a controller, not both. A policy can add inputs of its own.")
    if model.B is None:
        raise ValueError("A controller needs a model with B. Add it with model.replace(B=...).")
    if not isinstance(controller, Feedback):
        return
    check_loop("monte_carlo", model, controller)
    for name, length in controller._lengths(model).items():
        if length < request.steps:
            raise ValueError(f"{name} has {length} steps, but the study has {request.steps}.")
    dtype, rank = model.m0.dtype, len(controller.batch_shape)
    law = jax.eval_shape(lambda each: each._realize(request.steps, rank, dtype), controller)
    found = law.input.shape[-2], law.input.shape[-1] - law.initial.shape[-2] - 1
    wanted = model.input_size, model.state_size if reads_state(controller) else model.obs_size
    if found != wanted:
        raise ValueError(
            f"The controller makes {found[0]} inputs from {found[1]} readings, but the model takes "
            f"{wanted[0]} and gives {wanted[1]}."
        )


def _check_last_step(model: LinearGaussian, u: Any, steps: int) -> None:
    """A terminal cost is on `x[steps]`, so the step to it must be given."""
    for name, stack in model._stacks().items():
        timed = name in TRANSITION and isinstance(getattr(model, name), PerStep)
        if timed and stack.core_shape[0] < steps:
            raise ValueError(f"With a terminal cost, {name} needs all {steps} steps.")
    if u is not None and with_inputs(model, u, steps)["u"].core_shape[0] < steps:
        raise ValueError(f"With a terminal cost, u needs all {steps} steps.")


def _noise_rank(model: LinearGaussian) -> int:
    """A bound on the rank of every member's noise, so that no normal is drawn for nothing."""
    parts = [model.Q, model.R]
    if not is_concrete(parts) or any(isinstance(part, PerStep) for part in parts):
        return model.state_size + model.obs_size
    return max(1, sum(_rank(np.asarray(part)) for part in parts))


def _rank(cov: np.ndarray) -> int:
    """At least the rank that `ldl` finds, which has a wider margin."""
    if cov.size > 2**12:
        return int(np.count_nonzero(np.diagonal(cov, 0, -2, -1), axis=-1).max())
    deviations = np.sqrt(np.abs(np.diagonal(cov, 0, -2, -1)), dtype=np.float64)
    deviations[deviations == 0] = 1
    values = np.linalg.eigvalsh(cov / deviations[..., None] / deviations[..., None, :])
    return int((values > cov.shape[-1] * np.finfo(cov.dtype).eps).sum(axis=-1).max())
