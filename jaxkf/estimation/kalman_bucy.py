"""The filter for readings in continuous time, integrated by diffrax."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxkf.engine.each import over_each
from jaxkf.engine.stacks import Stack
from jaxkf.engine.transforms import call_batched
from jaxkf.estimation.problem import batch_of
from jaxkf.linalg.matrices import Matrix, Scalar, Vector, divide, epsilon, symmetrize
from jaxkf.linalg.products import matmul
from jaxkf.linalg.solve import solve_symmetric
from jaxkf.models.continuous import ContinuousLinearGaussian
from jaxkf.models.dense import check_intensity
from jaxkf.models.discretization import intervals
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import nan_unless
from jaxkf.models.systems import timed
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.setting import Setting, as_series
from jaxkf.models.systems.timed import Timed
from jaxkf.support.inputs import on_device, warn_if_cut
from jaxkf.support.reporting import Result, warn_if_failed


class ContinuousEstimates(Result):
    """The result of `kalman_bucy`: the state at each time stamp, given the signal so far."""

    means: Float[Array, "*batch T n"]
    covs: Float[Array, "*batch T n n"]
    ok: Bool[Array, "*batch"]


def kalman_bucy(
    model: ContinuousLinearGaussian,
    y: Any,
    u: Any = None,
    *,
    times: Any,
    interpolation: Literal["hold", "linear"] = "hold",
    rtol: float | None = None,
    max_steps: int = 4096,
) -> ContinuousEstimates:
    """The Kalman-Bucy filter, for a continuously measured signal with samples `y` at `times`.

        dm/dt = A m + B u + state_offset + L (y - C m - D u - obs_offset)
        dP/dt = A P + P A' + Q - L R L'        L = (P C' + S) R^-1

    The first row of the result is the prior, which cannot be diffuse. Between time stamps, `u` is
    held constant, and so is `y` unless `interpolation="linear"`. A NaN sample switches that sensor
    off during the intervals that depend on it. For separate measurements, use
    `filter(model, y, times=times)`.

    Each interval is integrated in at most `max_steps` explicit steps. `rtol` is the tolerance of a
    step: relative to the standard deviations for `P`, and to the standard deviation plus `|m|` for
    `m`. Its default is 4e-10, or 7e-5 in float32.
    """
    _check(model, interpolation)
    warn_if_cut("y", y)
    readings = as_series("y", y, model.obs_size)
    gaps = intervals(times, positive=False)
    if gaps.shape[-1] + 1 != readings.shape[-2]:
        raise ValueError(f"times has {gaps.shape[-1] + 1} stamps, but y has {readings.shape[-2]}.")
    # The matrices are those of continuous time, so they are not discretized.
    system = StateSpace._system(model, Setting(steps=readings.shape[-2], u=u, like=y))
    system = system.replace(y=Timed(Stack(on_device(readings, system.dtype), 2)))
    lengths = Stack(on_device(gaps, system.dtype), 1)
    batch_of(system.stacks | {"times": lengths})
    result = _run(system, lengths, interpolation == "linear", rtol, max_steps)
    cause = (
        "R is singular, y or u is not finite, or an interval needs more than max_steps steps. "
        "Raise max_steps, or for a stiff model use filter on discretize(model, times=times)."
    )
    warn_if_failed(result.ok, "kalman_bucy", cause)
    return result


def _check(model: ContinuousLinearGaussian, interpolation: str) -> None:
    if not isinstance(model, ContinuousLinearGaussian):
        raise TypeError(
            f"kalman_bucy needs a ContinuousLinearGaussian, not a {type(model).__name__}. For a "
            "discrete model use filter."
        )
    check_intensity(model, "kalman_bucy")
    if any(model.diffuse):
        raise ValueError(
            "kalman_bucy cannot start from a diffuse prior. Give P0, or use filter on "
            "discretize(model, times=times)."
        )
    if interpolation not in ("hold", "linear"):
        raise ValueError(f"interpolation must be 'hold' or 'linear', but is {interpolation!r}.")


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _run(
    system: LinearSystem, gaps: Stack, linear: bool, rtol: float | None, max_steps: int
) -> ContinuousEstimates:
    tolerance = epsilon(gaps.value) ** 0.6 if rtol is None else rtol

    def kernel(stacks: tuple[LinearSystem, Stack], differentiable: bool) -> Array:
        cross = functools.partial(
            _cross, rtol=tolerance, max_steps=max_steps, differentiable=differentiable
        )
        return over_each(functools.partial(_beliefs, cross=cross, linear=linear), *stacks)

    beliefs = call_batched(kernel, (system, gaps))
    ok = jnp.isfinite(beliefs).all(axis=(-3, -2, -1))
    beliefs = nan_unless(ok, beliefs)
    return ContinuousEstimates(beliefs[..., -1], beliefs[..., :-1], ok)


def _beliefs(
    system: LinearSystem, gaps: Vector, cross: Callable[..., Matrix], linear: bool
) -> Array:
    """`[P, m]` at every stamp. Each member chooses its own steps."""
    y = timed.unmarked(system.y)
    system = system.prepared(len(y))
    ends = jnp.roll(y, -1, axis=0) if linear else y

    def step(belief: Matrix, *now: Any) -> tuple[Matrix, Matrix]:
        return cross(belief, *now), belief

    start = jnp.column_stack([system.P0, system.m0])
    return timed.scan(step, start, system, ends, jnp.pad(gaps, (0, 1)))[1]


def _cross(
    belief: Matrix,
    now: LinearSystem,
    y_end: Vector,
    gap: Scalar,
    rtol: float,
    max_steps: int,
    differentiable: bool,
) -> Matrix:
    """The belief at the end of an interval, in a time that runs from zero to one."""
    import diffrax

    padding = jnp.isnan(gap)
    A = now.A
    C = now.C
    gap = jnp.where(padding, 0, gap)
    seen = now.observed & ~jnp.isnan(y_end)
    now = now if now.u is None else now.replace(u=jnp.where(padding, 0, now.u))
    first, last = (jnp.where(seen, y, 0) for y in (now.y, y_end))
    eye = jnp.eye(len(seen), dtype=A.dtype)
    both = seen[:, None] & seen[None]
    precision = solve_symmetric(jnp.where(both, now.R, eye), jnp.where(both, eye, 0))

    def motion(share: Any, belief: Any, _: Any) -> Matrix:
        P = belief[:, :-1]
        mean = belief[:, -1]
        coupling = matmul(P, C.T) if now.S is None else matmul(P, C.T) + now.S
        gain = matmul(coupling, precision)
        innovation = first + share.astype(A.dtype) * (last - first) - now.reading(mean)
        spread = symmetrize(2 * matmul(A, P) + now.Q - matmul(gain, coupling.T))
        return gap * jnp.column_stack([spread, now.next_state(mean) + matmul(gain, innovation)])

    # A first step that overflowed would be rejected, but would leave NaN in the derivatives.
    information = matmul(C.T, precision, C)
    rate = gap * (jnp.abs(A).sum(axis=1).max() + jnp.sum(belief[:, :-1] * information))
    opening = lax.stop_gradient(1 / jnp.fmax(1, 2 * rate))
    floor = _floor(belief, motion(opening, belief, None) * opening, A * gap * opening)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(motion),
        diffrax.Tsit5(),
        jnp.zeros_like(gap),
        jnp.ones_like(gap),
        None,  # diffrax would check a first step given here by a call to the host
        belief,
        args=lax.stop_gradient((opening, floor)),
        stepsize_controller=_unit_free_controller()(rtol=0, atol=rtol),
        # The direct adjoint has both modes; the default one is the faster where neither is needed.
        adjoint=diffrax.DirectAdjoint() if differentiable else diffrax.RecursiveCheckpointAdjoint(),
        max_steps=max_steps,
        throw=False,
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)


def _sizes(belief: Matrix) -> Matrix:
    """Two columns: each state's standard deviation, and the size of its mean."""
    return jnp.stack([jnp.sqrt(jnp.abs(jnp.diag(belief[:, :-1]))), jnp.abs(belief[:, -1])], axis=1)


def _floor(belief: Matrix, change: Matrix, step: Matrix) -> Matrix:
    """Negligible `_sizes`. A variance that grows from zero cannot be followed in relative terms."""
    sizes = _sizes(belief) + _sizes(change)
    reached = lax.fori_loop(0, len(step), lambda _, s: sizes + matmul(jnp.abs(step), s), sizes)
    return epsilon(belief) ** 0.5 * reached


@functools.cache
def _unit_free_controller() -> type:
    import diffrax

    class UnitFreeController(diffrax.PIDController):
        """Measures errors in standard deviations. `args` is the first step and the `_floor`."""

        def init(  # type: ignore[override]
            self, terms: Any, t0: Any, t1: Any, y0: Any, _: None, args: Any, *rest: Any
        ) -> Any:
            return super().init(terms, t0, t1, y0, args[0], args, *rest)

        def adapt_step_size(
            self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, *rest: Any
        ) -> Any:
            y0, y1, error = lax.stop_gradient((y0, y1, error))
            deviation, mean = jnp.split(jnp.maximum(_sizes(y0), _sizes(y1)) + args[1], 2, axis=1)
            scale = jnp.concatenate([deviation * deviation.T, deviation + mean], axis=1)
            relative = jnp.where(jnp.isfinite(y1), divide(error, scale), jnp.inf)
            return super().adapt_step_size(t0, t1, y0, y0, args, relative, *rest)

    return UnitFreeController
