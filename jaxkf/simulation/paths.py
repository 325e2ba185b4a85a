"""Random paths of a model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.nonlinear import Clock
from jaxkf.estimation.runner import Stacks
from jaxkf.estimation.systems import Setting, check_kind, check_model, pose_system
from jaxkf.filters.noise import Chance, noise_root, with_noise
from jaxkf.filters.plant import Plant
from jaxkf.filters.problem import Given, Problem, joint_noise
from jaxkf.linalg.matrices import Matrix, Vector
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.linear import StateSpace
from jaxkf.simulation.truth import mode_in, plant_of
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

    A `ContinuousNonlinearGaussian` needs `times` or `dt`, as in `filter`. Each interval is split
    into `substeps` parts, by default 8. For a `ContinuousLinearGaussian`, call `discretize` first.
    """
    check_key(key)
    steps = check_count("steps", steps)
    lead = () if runs is None else (check_count("runs", runs),)
    is_linear = isinstance(model, StateSpace)
    (check_model if is_linear else check_kind)(model)
    if unknown := options.keys() - (set() if is_linear else {"times", "dt", "substeps"}):
        kind = "linear" if is_linear else "nonlinear"
        raise TypeError(f"simulate has no option {min(unknown)!r} for a {kind} model.")
    clock = Clock(options.get("times"), options.get("dt"))
    system, stacks = pose_system(model, Setting(steps, u, clock=clock, compact=True))
    if u is not None:
        check_finite("u", stacks["u"].value)
    batch = broadcast_batches({name: stack.batch_shape for name, stack in stacks.items()})
    if is_linear:
        return _linear(key, stacks, steps, lead, batch)
    plant = plant_of(model, system, options.get("substeps"), not is_concrete(stacks), False)
    return _of_plant(key, stacks, (steps, model.obs_size), lead + batch, plant)


@jax.jit(static_argnums=(2, 3, 4))
def _linear(
    key: PRNGKeyArray, stacks: Stacks, steps: int, runs: tuple[int, ...], batch: tuple[int, ...]
) -> Simulation:
    (m, n), dtype = stacks["C"].core_shape[-2:], stacks["C"].value.dtype
    key = key if key.ndim == 0 else jax.random.wrap_key_data(key)
    numbers = jnp.arange(math.prod(runs))
    keys = jax.vmap(lambda run: jax.random.split(jax.random.fold_in(key, run), batch))(numbers)
    normals = jax.vmap(lambda key: jax.random.normal(key, (steps + 1, n + m), dtype))(keys.ravel())

    def step(x: Sum, given: Given, normals: Vector) -> tuple[Sum, tuple[Vector, Vector]]:
        noise = matmul(given.noise, normals)
        return given.moved(x, noise[:n]), (x.value, given.reading(x.value) + noise[n:])

    def path(arrays: dict[str, Array], normals: Matrix) -> Simulation:
        problem = with_noise(
            Problem.unread(arrays, steps), lambda *a: noise_root(joint_noise(*a)), "QRS"
        )
        x = Sum.of(problem.m0).add(matmul(noise_root(problem.P0), normals[0, :n]))
        return Simulation(*problem.scan(step, x, normals[1:])[1])

    return over_each(
        path, stacks, Stack(normals.reshape(*runs, *batch, steps + 1, n + m), 2), shared=1
    )


@jax.jit(static_argnums=(2, 3, 4))
def _of_plant(
    key: PRNGKeyArray, stacks: Stacks, size: tuple[int, int], shape: tuple[int, ...], plant: Plant
) -> Simulation:
    chance = Chance.of(key, None, stacks["m0"].value.dtype)

    def path(arrays: dict[str, Array], number: Array) -> Simulation:
        problem = plant.pose(arrays | {"y": jnp.zeros(size, chance.dtype)})
        own, n = chance._replace(number=number), len(problem.m0)

        def step(x: Vector, given: Given, t: Array) -> tuple[Vector, tuple[Vector, Vector]]:
            return plant.move(x, given, own, t), (x, plant.read(x, given, own, t))

        x, y = problem.scan(step, plant.start(problem, own), jnp.arange(problem.steps))[1]
        return Simulation(x[:, :n], y, mode_in(x) if problem.parts else None)

    numbers = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return over_each(path, stacks, Stack(numbers, 0))
