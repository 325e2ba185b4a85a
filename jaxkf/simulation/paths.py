"""Random paths of a linear model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxkf.engine.stacks import Stack
from jaxkf.estimation.problem import check_model, with_inputs
from jaxkf.estimation.runner import COVARIANCE_FIELDS, Stacks
from jaxkf.estimation.step import joint_noise
from jaxkf.estimation.tile import Drive, as_matrices, as_system
from jaxkf.kernels import platform
from jaxkf.kernels.algebra import Matrix, matmul, symmetrize
from jaxkf.kernels.platform import Platform
from jaxkf.kernels.recursion import each_step, sweep
from jaxkf.kernels.tiling import map_shared_tiles
from jaxkf.models.fields import broadcast_batches
from jaxkf.simulation.noise import noise_root
from jaxkf.support.inputs import check_count, check_finite, check_key
from jaxkf.support.reporting import Result


class Simulation(Result):
    """Row `t` holds `x[t]` and its reading `y[t]`."""

    states: Float[Array, "*runs_and_batch time n"]
    observations: Float[Array, "*runs_and_batch time m"]


def simulate(
    key: PRNGKeyArray,
    model: Any,
    steps: int,
    u: Any = None,
    *,
    runs: int | None = None,
    **options: Any,
) -> Simulation:
    """Draw `x[0..steps-1]` and their readings, differentiably in the model.

    `runs` adds a first axis. Runs and batch members are independent, and a run depends only on the
    key and its own number. A diffuse state starts at `m0`, plus whatever variance `P0` gives it.
    """
    check_key(key)
    steps = check_count("steps", steps)
    runs = None if runs is None else check_count("runs", runs)
    return draw_paths(model, key, steps, u, runs, **options)


@functools.singledispatch
def draw_paths(
    model: Any, key: PRNGKeyArray, steps: int, u: Any, runs: int | None, **options: Any
) -> Simulation:
    """The paths of this kind of model. Another kind adds its own with `draw_paths.register`.

    `options` are the keyword arguments that `simulate` does not know.
    """
    check_model(model)
    if options:
        raise TypeError(f"simulate has no option {min(options)!r} for a linear model.")
    stacks = with_inputs(model, u, steps)
    if u is not None:
        check_finite("u", stacks["u"].value)
    batch = broadcast_batches({name: stack.batch_shape for name, stack in stacks.items()})
    return Simulation(*_simulate(key, stacks, steps, runs, batch, platform.current()))


@jax.jit(static_argnums=(2, 3, 4, 5))
def _simulate(
    key: PRNGKeyArray,
    stacks: Stacks,
    steps: int,
    runs: int | None,
    batch: tuple[int, ...],
    device: Platform,
) -> tuple[Array, Array]:
    (m, n), dtype = stacks["C"].core_shape[-2:], stacks["C"].value.dtype
    shared = {name: stack for name, stack in stacks.items() if name in COVARIANCE_FIELDS}
    own = {name: stack for name, stack in stacks.items() if name not in shared}
    key = key if key.ndim == 0 else jax.random.wrap_key_data(key)
    keys = jax.vmap(lambda run: jax.random.split(jax.random.fold_in(key, run), batch))(
        jnp.arange(runs or 1)
    )
    own["key"] = Stack(jax.random.key_data(keys if runs else keys[0]), 1)

    def prepare(arrays: dict[str, Array]) -> tuple:
        system = as_system(as_matrices(arrays, steps), steps)
        start = noise_root(symmetrize(arrays["P0"])) if "P0" in arrays else None
        return system, each_step(noise_root, each_step(joint_noise, system.noise)), start

    def draw(data: Array) -> Array:
        member = jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))
        return jax.random.normal(member, (steps + 1, n + m, 1), dtype)

    def finish(prepared: tuple, arrays: dict[str, Array]) -> tuple[Array, Array]:
        system, roots, start = prepared
        normals = jax.vmap(jax.vmap(draw, -1, -1), -1, -1)(arrays.pop("key"))
        normals = lax.optimization_barrier(normals)
        arrays = as_matrices(arrays, steps)
        x = arrays["m0"] if start is None else arrays["m0"] + matmul(start, normals[0, :n])
        drive = Drive._make(arrays.get(name) for name in Drive._fields)
        return sweep(_step, x, (system.A, system.C, roots, drive, normals[1:]))[1]

    memory = 4 * steps * (n + m) * dtype.itemsize
    tile = device.tile(max(n, m), memory * (n + m), memory)
    return map_shared_tiles(prepare, finish, shared, own, tile)


def _step(x: Matrix, inputs: tuple) -> tuple[Matrix, tuple[Array, Array]]:
    A, C, root, drive, normals = inputs
    noise = matmul(root, normals)
    y = drive.reading(C, x) + noise[len(x) :]
    return drive.next_state(A, x) + noise[: len(x)], (x[:, 0], y[:, 0])
