"""Sample paths of `dx = f dt + g dw`, in the sense of Ito."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxkf.engine.each import members_at_once, over_large
from jaxkf.engine.stacks import Stack
from jaxkf.linalg.ldl import ldl
from jaxkf.linalg.products import matmul
from jaxkf.models.discretization import intervals
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.functions import call_diffusion, call_scalar, call_vector, traced
from jaxkf.simulation.sde.ito import full_intensity, read_intensity
from jaxkf.support.inputs import as_array, check_count, check_finite, common_precision, on_device
from jaxkf.support.memory import require_memory
from jaxkf.support.reporting import Result, warn_if_failed

_SOLVERS = {"euler": "Euler", "milstein": "ItoMilstein"}


class Paths(Result):
    """Sample paths of an SDE at `times`.

    `wiener` is the Wiener process that drove each path, starting from zero. `inputs[t]` is the
    input applied at `times[t]`, and `cost` is the integral of the running cost; they are None
    without a `policy` or a `cost`. A path that overflows is NaN from then on, and has `ok` False.
    """

    times: Float[Array, " T"]
    states: Float[Array, "*batch T n"]
    wiener: Float[Array, "*batch T w"]
    inputs: Float[Array, "*batch T-1 k"] | None
    cost: Float[Array, "*batch"] | None
    ok: Bool[Array, "*batch"]


class _System(eqx.Module):
    drift: Any
    diffusion: Any
    policy: Any
    cost: Any
    method: str = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    def input(self, x: Array, t: Array) -> Array | None:
        return (
            None if self.policy is None else jnp.atleast_1d(jnp.asarray(self.policy(x, t), x.dtype))
        )


def simulate(
    key: PRNGKeyArray,
    drift: Any,
    diffusion: Any,
    x0: Any,
    times: Any,
    *,
    runs: int | None = None,
    Q: Any = None,
    policy: Any = None,
    cost: Any = None,
    substeps: int = 1,
    method: str = "euler",
) -> Paths:
    """Sample paths of `dx = drift(x, u, t) dt + diffusion(x, u, t) dw`, where `Cov(dw) = Q dt`.

    The paths start from `x0` at `times[0]` and take `substeps` equal steps from each of the `times`
    to the next. `diffusion` returns an `(n, w)` matrix, a vector for a diagonal one or a scalar, or
    is such a constant itself. `Q` is the identity by default. `u = policy(x, t)` is held over each
    step, and is None without a policy. `cost(x, u, t)` is integrated along each path.

    Leading axes of `x0` and `Q` are batch axes, `runs` adds one in front, and every path has its
    own noise. `method="euler"` (Euler-Maruyama) has strong order 1/2, and `"milstein"` has order 1
    if the noise is commutative.
    """
    if method not in _SOLVERS:
        raise ValueError(f"method must be 'euler' or 'milstein', but is {method!r}.")
    dtype, x0 = common_precision(x0, Q), as_array("x0", x0)
    check_finite("x0", x0)
    stamps, spans = read_times(times, dtype)
    stacks = {"x0": Stack(jnp.atleast_1d(on_device(x0, dtype)), 1)}
    if Q is not None:
        stacks["Q"] = Stack(Q := read_intensity(Q, dtype), min(Q.ndim, 2))
    batch = broadcast_batches({name: stack.batch_shape for name, stack in stacks.items()})
    batch = batch if runs is None else (check_count("runs", runs), *batch)
    member = stacks["x0"].core_shape[0] * dtype.itemsize
    remedy = "Use fewer runs, or fewer times with more substeps."
    require_memory(3 * math.prod(batch) * len(stamps) * member, "The paths", remedy)
    system = _System(
        drift, traced(diffusion), policy, cost, method, check_count("substeps", substeps)
    )
    paths = _simulate(key, system, stacks, stamps, spans, batch, members_at_once(128 * member))
    cause = (
        "a path left the finite numbers. Raise substeps, or check where the functions are defined."
    )
    warn_if_failed(paths.ok, "The simulation", cause)
    return paths


def read_times(times: Any, dtype: np.dtype) -> tuple[Array, Array]:
    """Checked time stamps, and their differences."""
    spans, stamps = intervals(times, positive=False), as_array("times", times)
    if stamps.ndim != 1:
        raise ValueError(
            f"times must be 1-D, but has shape {stamps.shape}. For many, use jax.vmap."
        )
    check_finite("times", stamps)
    return on_device(stamps, dtype), on_device(spans, dtype)


@eqx.filter_jit
def _simulate(
    key: PRNGKeyArray,
    system: _System,
    stacks: dict[str, Stack],
    times: Array,
    spans: Array,
    batch: tuple[int, ...],
    tile: int,
) -> Paths:
    def path(member: dict[str, Array]) -> tuple:
        own = jax.random.fold_in(key, member["index"])
        return _path(own, system, member["x0"], member.get("Q"), times, spans)

    index = Stack(jnp.arange(math.prod(batch)).reshape(batch), 0)
    return Paths(times, *over_large(path, stacks | {"index": index}, tile))


def _path(
    key: PRNGKeyArray, system: _System, x0: Array, Q: Array | None, times: Array, spans: Array
) -> tuple:
    u0 = system.input(x0, times[0])
    intensity = full_intensity(Q, call_diffusion(system.diffusion, x0, u0, times[0]))
    root = None if Q is None else ldl(intensity).root

    def interval(carry: tuple, xs: tuple[Array, Array, Array]) -> tuple[tuple, tuple]:
        number, start, dt = xs

        def step(carry: tuple, k: Array) -> tuple[tuple, Array | None]:
            (x, w, spent), t = carry, start + dt * k.astype(dt.dtype)
            own = jax.random.fold_in(key, number * system.substeps + k)
            dz = jnp.sqrt(dt) * jax.random.normal(own, w.shape, w.dtype)
            u = system.input(x, t)
            w += dz if root is None else matmul(root, dz[:, None])[:, 0]
            spent += dt * call_scalar("cost", system.cost, x, u, t)
            return (_advance(system, x, u, t, dt, dz, root), w, spent), u

        carry, inputs = lax.scan(step, carry, jnp.arange(system.substeps))
        return carry, (*carry[:2], None if inputs is None else inputs[0])

    start = (x0, jnp.zeros_like(intensity[0]), jnp.zeros((), x0.dtype))
    xs = (jnp.arange(len(spans)), times[:-1], spans / system.substeps)
    (_, _, total), (states, wiener, inputs) = lax.scan(jax.checkpoint(interval), start, xs)
    states, wiener = jnp.concatenate([x0[None], states]), jnp.concatenate([start[1][None], wiener])
    ok = jnp.all(jnp.isfinite(states))
    cost = None if system.cost is None else jnp.where(ok, total, jnp.nan)
    return jnp.where(jnp.isfinite(states), states, jnp.nan), wiener, inputs, cost, ok


def _advance(
    system: _System, x: Array, u: Array | None, t: Array, dt: Array, dz: Array, root: Array | None
) -> Array:
    """One diffrax step, driven by the increment `dz` of a standard Wiener process.

    Stepping by hand, where `diffeqsolve` would loop, keeps derivatives of both modes and leaves
    out its host callbacks. Its clock starts at zero, so that a late `t` does not round `dt`.
    """
    import diffrax

    def loading(_: Any, x: Array, __: None) -> Array:
        g = call_diffusion(system.diffusion, x, u, t)
        return g if root is None else matmul(g, root)

    terms: Any = diffrax.MultiTerm(
        diffrax.ODETerm(lambda _, x, __: call_vector("drift", system.drift, x, u, t)),
        diffrax.ControlTerm(loading, lambda *_, **__: dz),
    )
    solver = getattr(diffrax, _SOLVERS[system.method])()
    with jax.default_matmul_precision("highest"):
        return solver.step(terms, jnp.zeros_like(dt), dt, x, None, None, False)[0]
