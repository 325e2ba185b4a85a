"""Pose the filters that draw samples: `Particles` and `Ensemble`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.engine.stacks import Stack
from jaxkf.estimation.nonlinear import is_continuous
from jaxkf.estimation.runner import Stacks
from jaxkf.estimation.systems import Model, Setting, pose_system
from jaxkf.filters.ensemble import Ensemble, SquareRoot
from jaxkf.filters.linearized import Linearized
from jaxkf.filters.noise import filter_seeds
from jaxkf.filters.particles import Bootstrap, Particles
from jaxkf.filters.plant import GaussianPlant
from jaxkf.models.fields import COVARIANCES
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.switching import Switching, check_steps_apart
from jaxkf.support.inputs import on_device
from jaxkf.support.memory import require_memory
from jaxkf.support.tracing import is_readable

# A step holds at least so many copies of the samples.
_COPIES = 3
_seeds = jax.jit(filter_seeds)


def pose_sampler(model: Model, setting: Setting) -> tuple[Bootstrap | SquareRoot, Stacks]:
    rule = setting.approximation
    _check_model(model, rule)
    own = dataclasses.replace(
        setting, approximation=None, compact=isinstance(rule, Ensemble), whole_states=True
    )
    system, stacks = pose_system(model, own)
    require_memory(
        _COPIES
        * rule.count
        * (model.state_size + model.obs_size)
        * stacks["m0"].value.dtype.itemsize,
        f"{type(rule).__name__} with a count of {rule.count:,}",
        "Lower count.",
    )
    plant: Any = GaussianPlant(system) if isinstance(system, Linearized) else system
    stacks["seeds"] = Stack(_seeds(rule.key), 2)
    if isinstance(rule, Particles):
        return Bootstrap(plant, rule.count, rule.threshold), stacks
    stacks = stacks if is_continuous(model) else _compacted(stacks)
    return SquareRoot(plant, rule.count), stacks | _tuning(model, rule, stacks)


def _check_model(model: Model, rule: Any) -> None:
    name = type(rule).__name__
    if isinstance(model, NonGaussian) and not isinstance(rule, Particles):
        raise ValueError("A NonGaussian model needs approximation=Particles(key, count).")
    if isinstance(model, Switching):
        raise ValueError(
            f"A Switching model has its own filter, and takes no {name}. Its nonlinear modes take "
            "Extended() or Unscented()."
        )
    check_steps_apart(model, "the model", name)
    if "h" in getattr(model, "nonadditive", ""):
        raise ValueError(
            f"{name} needs the noise of h to be additive. Use Unscented(), or give the density of "
            "a reading to a NonGaussian."
        )


def _compacted(stacks: Stacks) -> Stacks:
    """With the variances in place of each covariance that is seen to be diagonal."""
    found = dict(stacks)
    for name in stacks.keys() & set(COVARIANCES):
        if stacks[name].core == 2 and is_readable(stacks[name].value):
            matrix = np.asarray(stacks[name].value)
            if np.count_nonzero(matrix) == np.count_nonzero(own := np.diagonal(matrix, 0, -2, -1)):
                del found[name]
                found[f"{name} variances"] = Stack(on_device(own, matrix.dtype), 1)
    return found


def _tuning(model: Model, rule: Ensemble, stacks: Stacks) -> Stacks:
    """Leading axes of `inflation` and `localization` are batch axes."""
    dtype, n, m = stacks["m0"].value.dtype, model.state_size, model.obs_size
    found = {"inflation": Stack(on_device(rule.inflation, dtype), 0)}
    if rule.localization is None:
        return found
    if "R" in stacks and is_readable(R := stacks["R"].value) and np.triu(R, 1).any():
        raise ValueError(
            "localization needs a diagonal R: correlated readings have no one position."
        )
    states: Any = np.arange(n) if rule.state_positions is None else rule.state_positions
    if rule.obs_positions is None and m != n:
        raise ValueError(
            f"localization needs obs_positions=, since the model has {m} readings for {n} states."
        )
    readings = states if rule.obs_positions is None else rule.obs_positions
    dims = states.shape[1] if states.ndim == 2 else 1
    for name, array, size in (("state_positions", states, n), ("obs_positions", readings, m)):
        if array.shape not in {(size, dims), (size,) if dims == 1 else ()} or not array.ndim:
            raise ValueError(f"{name} must have shape ({size}, {dims}), but has {array.shape}.")
    positions = jnp.concatenate(
        [jnp.asarray(a, dtype).reshape(-1, dims) for a in (states, readings)]
    )
    found |= {
        "positions": Stack(positions, 2),
        "localization": Stack(on_device(rule.localization, dtype), 0),
    }
    if rule.period is not None:
        if rule.period.shape not in ((), (dims,)):
            raise ValueError(
                f"period must be one number or {dims}, but has shape {rule.period.shape}."
            )
        found["period"] = Stack(jnp.broadcast_to(jnp.asarray(rule.period, dtype), dims), 1)
    return found
