"""Random paths of a model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.problem import batch_of
from jaxkf.linalg.matrices import Matrix, Vector
from jaxkf.linalg.sums import Sum
from jaxkf.models.base import Model, check_kind, system_of
from jaxkf.models.linear import LinearGaussian
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.switching import is_integrated
from jaxkf.models.systems import timed
from jaxkf.models.systems.base import System
from jaxkf.models.systems.draws import SUBSTEPS, Draws
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.setting import Clock, Setting
from jaxkf.models.systems.switching import SwitchingSystem, mode_in
from jaxkf.support.inputs import check_count, check_finite, check_key
from jaxkf.support.reporting import Result
from jaxkf.support.tracing import is_concrete


class Simulation(Result):
    """The result of `simulate`. Row `t` holds the state `x[t]` and its measurement `y[t]`."""

    states: Float[Array, "*runs_and_batch time n"]
    observations: Float[Array, "*runs_and_batch time m"]
    modes: Int[Array, "*runs_and_batch time"] | None = None
    """The mode at each step of a `Switching` model, and None for any other model."""


def simulate(
    key: PRNGKeyArray,
    model: Any,
    steps: int,
    u: Any = None,
    *,
    runs: int | None = None,
    **options: Any,
) -> Simulation:
    """Simulate the states `x[0..steps-1]` and their measurements, differentiably in the model.

    With `runs`, the result has a first axis of that length. Runs and batch members are independent,
    and a run depends only on the key and on its index. A diffuse state starts at `m0`, plus noise
    of any variance that `P0` gives it.

    A continuous-time model needs `times` or `dt`, as in `filter`. A linear one is sampled exactly.
    For a nonlinear one, each interval is split into `substeps` parts, by default 8.
    """
    check_key(key)
    steps = check_count("steps", steps)
    lead = () if runs is None else (check_count("runs", runs),)
    check_kind(model)
    is_linear = isinstance(model, LinearGaussian)
    unknown = options.keys() - (set() if is_linear else {"times", "dt", "substeps"})
    if unknown:
        raise TypeError(f"simulate has no option {min(unknown)!r} for a {type(model).__name__}.")
    clock = Clock(options.get("times"), options.get("dt"))
    system = system_of(model, Setting(steps=steps, u=u, clock=clock, compact=True))
    if u is not None:
        check_finite("u", system.stacks["u"].value)
    substeps = check_drawable(model, options.get("substeps"), None)
    system = system.planned(differentiable=not is_concrete(system))
    return _paths(key, system, steps, lead, batch_of(system), substeps)


def check_drawable(model: Model, substeps: Any, noise: Any) -> int:
    """Gives the number of substeps."""
    if substeps is not None and not is_integrated(model):
        raise ValueError(
            "substeps= needs a ContinuousNonlinearGaussian. This model takes whole steps."
        )
    if isinstance(model, NonGaussian) and model.observation is None:
        raise ValueError("To simulate a NonGaussian, give it observation(key, x, u, t).")
    if isinstance(model, NonGaussian) and noise is not None:
        raise ValueError("A NonGaussian draws its own noise. Leave noise= out.")
    return check_count("substeps", SUBSTEPS if substeps is None else substeps)


@jax.jit(static_argnums=(2, 3, 4, 5))
def _paths(
    key: PRNGKeyArray, system: System, steps: int, runs: tuple, batch: tuple, substeps: int
) -> Simulation:
    n = system.stacks["m0"].core_shape[0]
    common = Draws.of(key, system.dtype).replace(substeps=substeps)
    numbers = jnp.arange(math.prod(runs + batch), dtype=jnp.uint32).reshape(runs + batch)
    table = None
    joint = {}
    if isinstance(system, LinearSystem):
        joint["rank"] = n + system.obs_size
        table = Stack(_normals(key, runs, batch, (steps + 1, joint["rank"]), system.dtype), 2)

    def path(system: System, run: Array, table: Matrix | None) -> Simulation:
        system = system.prepared(steps).with_loadings(**joint)  # type: ignore[arg-type]
        first, later = (None, None) if table is None else (table[0], table[1:])

        def step(x: Sum, now: System, t: Array, sources: Vector | None) -> tuple[Sum, tuple]:
            draws = now.with_sources(common.replace(run=run, step=t, sources=sources))
            y = now.draw_reading(x, draws).value
            return now.draw_next(x, draws), (x.value, now.with_gaps(y) if now.has_schedule else y)

        start = system.draw_first(common.replace(run=run, sources=first))
        x, y = timed.scan(step, start, system, jnp.arange(steps), later)[1]
        modes = mode_in(x) if isinstance(system, SwitchingSystem) else None
        return Simulation(states=x[:, :n], observations=y, modes=modes)

    return over_each(path, system, Stack(numbers, 0), table, shared=len(joint))


def _normals(key: PRNGKeyArray, runs: tuple, batch: tuple, size: tuple, dtype: np.dtype) -> Array:
    """A linear model's paths are made from JAX's own normals, which is part of what a key means."""
    key = key if key.ndim == 0 else jax.random.wrap_key_data(key)
    numbers = jnp.arange(math.prod(runs))
    keys = jax.vmap(lambda run: jax.random.split(jax.random.fold_in(key, run), batch))(numbers)
    normals = jax.vmap(lambda key: jax.random.normal(key, size, dtype))(keys.ravel())
    return normals.reshape(*runs, *batch, *size)
