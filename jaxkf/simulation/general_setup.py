"""Check a study whose truth or filter is not linear, or which differ, and make it an experiment."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.control.loop import Feedback
from jaxkf.estimation.nonlinear import Clock, has_clock
from jaxkf.estimation.problem import batch_of, check_outliers, pose_filter
from jaxkf.estimation.runner import Stacks
from jaxkf.estimation.systems import Model, Setting, pose_system, precision_of
from jaxkf.filters.factored import Factored
from jaxkf.filters.forward import Plan
from jaxkf.filters.linearized import Linearized
from jaxkf.filters.live import Exactly
from jaxkf.filters.plant import SampledPlant
from jaxkf.models.fields import broadcast_batches, values_of
from jaxkf.models.linear import StateSpace
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.switching import modes_of
from jaxkf.simulation import feedback
from jaxkf.simulation.experiment import Footprint
from jaxkf.simulation.general import GeneralExperiment, Pairs
from jaxkf.simulation.request import Request
from jaxkf.simulation.truth import plant_of
from jaxkf.support.inputs import check_finite
from jaxkf.support.tracing import is_concrete, is_readable


def general_experiment(
    model: Model,
    assumed: Model,
    u: Any,
    request: Request,
    shared: Pairs,
    *,
    approximation: Any = None,
    outliers: Any = None,
    times: Any = None,
    dt: Any = None,
    substeps: int | None = None,
    divergence: Any = None,
    **others: Any,
) -> GeneralExperiment:
    if others:
        raise TypeError(f"monte_carlo has no option {min(others)!r}.")
    dtype = precision_of(model, u, *jax.tree.leaves(assumed._stacks()))
    if request.controller is not None:
        u = np.zeros(
            (request.steps, _input_size(model, assumed, u, request.controller, dtype)), dtype
        )

    def setting(own: Model, other: Model, rule: Any) -> Setting:
        """What suits only the other model is left to that."""
        takes, other_takes = (getattr(each, "input_size", True) for each in (own, other))
        clock = Clock(times, dt) if has_clock(own) or not has_clock(other) else Clock()
        inputs = u if takes or not other_takes else None
        return Setting(request.steps, inputs, np.zeros((), dtype), rule, clock, whole_states=True)

    system, truth = pose_system(model, setting(model, assumed, None))
    filter, believed = pose_filter(assumed, setting(assumed, model, approximation))
    rule = check_outliers(assumed, filter, outliers)
    is_gaussian = isinstance(system, Linearized) and isinstance(filter, Linearized) and not rule
    if divergence is None:
        divergence = (
            math.inf
            if _is_linear(model) and _is_linear(assumed) and not (rule or approximation)
            else 1000.0
        )
    if np.ndim(divergence) or (is_concrete(divergence) and not divergence > 0):
        raise ValueError(f"divergence must be one positive number or inf, but is {divergence!r}.")
    if isinstance(assumed, NonGaussian) and assumed.observation is None:
        raise ValueError("A study needs the observation(key, x, u, t) of a NonGaussian. Add it.")
    if any(assumed.diffuse) or "S" in believed:
        filter = Exactly()
    inputs = (truth | believed).get("u")
    if inputs is not None:
        check_finite("u", inputs.value)
    _check_loop(truth, believed, (system, filter), request)
    batches = {"model": batch_of(truth), "assumed": batch_of(believed)}
    if not math.prod(batch := broadcast_batches(batches | request.batches)):
        raise ValueError(f"The batch is empty: the arguments broadcast to the shape {batch}.")
    sizes = model.state_size, model.obs_size, 0 if inputs is None else inputs.core_shape[-1]
    moving, has_sampler = (
        not is_concrete((truth, believed, request.controller)),
        request.noise is not None,
    )
    return GeneralExperiment(
        request,
        truth,
        believed,
        jnp.asarray(divergence, dtype),
        Footprint(batch, request.steps, *sizes, dtype, summed_matrices=7 if request.bound else 2),
        plant_of(model, system, substeps, moving, has_sampler),
        filter,
        Plan(Factored(moving), assumed.diffuse, False, moving, False, outliers=rule),
        shared,
        has_sampler or not is_gaussian,
    )


def shared_states(model: Model, assumed: Model, shared: Any) -> Pairs:
    """The number of each scored state in the truth and in the filter."""
    if model.obs_size != assumed.obs_size:
        raise ValueError(
            f"assumed has {assumed.obs_size} readings, but model has {model.obs_size}. A filter "
            "must expect what the truth gives."
        )
    sizes = model.state_size, assumed.state_size
    if shared is not None:
        pairs = np.asarray(shared)
        is_valid = pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind in "iu"
        if not (
            is_valid
            and all(
                len(set(k) & set(range(n))) == len(k) for k, n in zip(pairs.T, sizes, strict=True)
            )
        ):
            raise ValueError(
                f"shared must list pairs of state numbers, below {sizes[0]} in model and below "
                f"{sizes[1]} in assumed and none twice, as in [(0, 0), (3, 2)], but is {shared!r}."
            )
        return tuple((int(i), int(j)) for i, j in pairs)
    true, own = model.state_names or (), assumed.state_names or ()
    named = tuple((true.index(name), k) for k, name in enumerate(own) if name in true)
    first = tuple((k, k) for k in range(min(sizes)))
    if sizes[0] == sizes[1]:
        return first if set(named) <= set(first) else named
    if named or not ((true and own) or _read_otherwise(model, assumed, min(sizes))):
        return named or first
    raise ValueError(
        f"model has {sizes[0]} states and assumed has {sizes[1]}, and their names or their C say "
        "that the first of each are not the same. Pair them up with shared=[(state of model, state "
        "of assumed), ...], or give both state_names."
    )


def _read_otherwise(model: Model, assumed: Model, count: int) -> bool:
    """Whether two linear models read different ones of their first states."""
    if not (isinstance(model, StateSpace) and isinstance(assumed, StateSpace)):
        return False
    matrices = [values_of(each.C) for each in (model, assumed)]
    if not all(map(is_readable, matrices)):
        return False
    true, own = (np.asarray(C).reshape(-1, C.shape[-1]).any(axis=0)[:count] for C in matrices)
    return not np.array_equal(true, own)


def _is_linear(model: Model) -> bool:
    return all(isinstance(each, StateSpace) for each in modes_of(model))


def _input_size(model: Model, assumed: Model, u: Any, controller: Any, dtype: np.dtype) -> int:
    """How many inputs the controller makes."""
    if u is not None:
        raise ValueError("Give u or a controller, not both. A policy can add inputs of its own.")
    if not getattr(model, "input_size", True):
        raise ValueError("A controller needs a model with B. Add it with model.replace(B=...).")
    if not isinstance(controller, Feedback):
        x, t = (
            jax.ShapeDtypeStruct((assumed.state_size,), dtype),
            jax.ShapeDtypeStruct((), np.int32),
        )
        return jax.eval_shape(lambda x, t: jnp.asarray(controller(x, t)), x, t).size
    rank = len(controller.batch_shape)
    law = jax.eval_shape(lambda each: each._realize(1, rank, dtype), controller)
    reads = law.input.shape[-1] - law.initial.shape[-2] - 1
    if reads != (given := model.state_size if feedback.reads_state(controller) else model.obs_size):
        raise ValueError(f"The controller takes {reads} readings, but the model gives {given}.")
    return law.input.shape[-2]


def _check_loop(truth: Stacks, believed: Stacks, systems: tuple, request: Request) -> None:
    has_D = any(name.split()[-1] == "D" for name in (*truth, *believed))
    if request.controller is not None and (has_D or any(map(_reads_input, systems))):
        raise ValueError(
            "With a controller, h must not use u, nor may there be a D, since u is decided after "
            "the reading. Make the last input one of the states."
        )
    if request.cost is not None and request.cost.terminal is not None:
        cores = {"u": 2, "dt": 2, "state_offset": 2} | dict.fromkeys("ABQS", 3)
        timed = [s for name, s in truth.items() if s.core == cores.get(name.split()[-1])]
        if any(stack.core_shape[0] < request.steps for stack in timed):
            raise ValueError(
                "A terminal cost is on the state after the last reading, so it needs a discrete "
                f"model, and all {request.steps} steps of u and of the fields of the transition."
            )


def _reads_input(system: Any) -> bool:
    system = getattr(system, "plant", system)
    if isinstance(system, SampledPlant):
        return any(
            p.uses_input for name, p in system.programs if name in ("observation", "log_density")
        )
    modes = getattr(system, "modes", [getattr(system, "method", system)])
    return any(getattr(mode, "h", None) and mode.h.uses_input for mode in modes)
