"""Expectation-maximization.

The expected gradient of the complete log-likelihood is the score (Fisher's identity), so each
M-step follows from the score `G` and the smoothed second moments `M` of `z = (x, u, 1)`:

    covariance   V -> V + 2 V G V / count
    coefficients W -> W + V G M^-1          (generalized least squares, if only some are free)

Gaps, singular covariances and diffuse states then need no formulas of their own: what is missing
is one more hidden variable. Coefficients and covariances take turns, each after its own E-step
(Meng and van Dyk's AECM). Anderson acceleration extrapolates from the last few steps, and its point
is kept only if the likelihood rises there.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxkf.estimation.verbs import smooth
from jaxkf.learning.free_fields import FreeFields, first_of_member
from jaxkf.learning.objective import Objective, Points, by_member
from jaxkf.learning.parameterizations import Multiple, Space
from jaxkf.learning.search import (
    CONVERGED,
    FAILED,
    RUNNING,
    STALLED,
    Search,
    choose,
    gradient_tolerance,
    loss_noise,
)
from jaxkf.linalg.ldl import ldl
from jaxkf.linalg.matrices import diagonal, divide, epsilon, magnitude, sandwich, symmetrize
from jaxkf.linalg.products import matmul
from jaxkf.models.fields import COVARIANCES, PerStep, values_of
from jaxkf.models.linear import LinearGaussian
from jaxkf.support.tracing import is_concrete

_NOISE = (*COVARIANCES, "S")
_COEFFICIENTS = (("A", "B", "state_offset"), ("C", "D", "obs_offset"))
_MOST_REMEMBERED = 8


class Past(NamedTuple):
    """What one member remembers of its EM steps."""

    trial: Array
    leapt: Array
    """Whether `trial` is an extrapolation."""
    image: Array
    """The EM step from the best point."""
    images: Array
    residuals: Array
    """The latest changes in the image, and in its distance from its point."""
    reach: Array
    """The longest extrapolation to try."""


class ExpectationMaximization(eqx.Module):
    def begin(self, points: Points) -> Past:
        members, size = points.shape
        blank = jnp.zeros((members, min(size, _MOST_REMEMBERED), size), points.dtype)
        reach = jnp.ones(members, points.dtype)
        return Past(points, jnp.zeros(members, bool), points, blank, blank, reach)

    def step(self, objective: Objective, search: Search) -> Search:
        found = em_step(objective, search.memory.trial)
        return jax.vmap(_judge)(search, *found, objective.readings)


def check_em(family: Any) -> None:
    """Refuse what has no M-step in closed form."""
    if not isinstance(family, FreeFields) or not isinstance(family.model, LinearGaussian):
        raise _refusal('the fields of a discrete LinearGaussian, as in learn={"Q": "diagonal"}')
    model, learn = family.model, dict(family.learn)
    timed = {name for name in model._stacks() if isinstance(getattr(model, name), PerStep)}
    if learn.keys() - {*COVARIANCES, "m0"} and timed & {*_NOISE, *learn}:
        raise _refusal("coefficients and S only if they and the noise are not PerStep")
    correlated = "S" in learn or (_is_nonzero(model.S) and learn.keys() & {"Q", "R"})
    if correlated and any(learn.get(name) != "full" for name in "QRS"):
        raise _refusal('correlated noise only with Q, R and S all "full"')
    for name in COVARIANCES:
        if not isinstance(learn.get(name, ""), str):
            mask, field = np.array(learn[name]), getattr(model, name)
            linked = (mask.any(axis=0, keepdims=True) | mask.any(axis=1, keepdims=True)) & ~mask
            if (mask @ mask != mask).any() or (
                is_concrete(field) and np.any(np.asarray(field)[..., linked])
            ):
                raise _refusal(f"a mask of {name} only if it frees whole, uncorrelated blocks")


def em_step(objective: Objective, points: Points) -> tuple[Array, Points, Points]:
    """The loss and its gradient at `points`, and the points one step later."""
    names = set(objective.space.names)
    has_noise, has_coefficients = bool(names & set(_NOISE)), bool(names - set(_NOISE))

    def turn(points: Points, noise: Array) -> tuple[Points, Any]:
        values, to_points = jax.vjp(lambda p: jax.vmap(Space.values)(objective.space, p), points)
        loss, to_values = jax.vjp(objective.at, values)
        (slopes,) = to_values(jnp.ones_like(loss))
        (gradient,) = to_points(slopes)
        model = objective.build(jax.tree.map(objective.unflatten, values))
        series, steps = _series_count(objective, model), objective.data.y.shape[-2]

        def noise_step() -> Points:
            step = jax.vmap(functools.partial(_noise_step, series=series, steps=steps))
            return step(objective.space, values, slopes)

        def coefficient_step() -> Points:
            return points + _coefficient_step(objective, model, points, gradient, series)

        if has_noise and has_coefficients:
            return lax.cond(noise, noise_step, coefficient_step), (loss, gradient)
        return noise_step() if has_noise else coefficient_step(), (loss, gradient)

    turns = jnp.arange(has_noise + has_coefficients) > 0
    image, found = lax.scan(turn, points, turns)
    loss, gradient = (array[0] for array in found)
    return loss, gradient, image


def _judge(old: Search, loss: Array, gradient: Array, image: Array, readings: Array) -> Search:
    past, finite = old.memory, jnp.isfinite(loss) & jnp.isfinite(image).all()
    accept = finite & (loss <= old.loss + jnp.where(past.leapt, 0, loss_noise(readings, loss)))
    ahead = _extrapolate(old, gradient, image)
    moved = old._replace(point=past.trial, loss=loss, gradient=gradient, memory=ahead)
    plain = past._replace(trial=past.image, leapt=jnp.zeros((), bool), reach=past.reach / 4)
    new = choose(accept, moved, old._replace(memory=plain))

    level = jnp.max(jnp.abs(new.gradient)) <= gradient_tolerance(readings, loss) / 4
    status = jnp.where(accept | past.leapt, jnp.where(level, CONVERGED, RUNNING), STALLED)
    return new._replace(status=jnp.where(jnp.isinf(new.loss), FAILED, status).astype(jnp.int32))


def _extrapolate(old: Search, gradient: Array, image: Array) -> Past:
    """The mixture of recent images whose residual is least, after accepting the trial."""
    past, first = old.memory, jnp.isinf(old.loss)
    residual = image - past.trial

    def push(rows: Array, row: Array) -> Array:
        return jnp.concatenate([jnp.where(first, 0, row)[None], rows[:-1]])

    images = push(past.images, image - past.image)
    residuals = push(past.residuals, residual - (past.image - old.point))
    inverse = _inverse(matmul(residuals, residuals.T), floor=False)
    leap = -matmul(images.T, matmul(inverse, matmul(residuals, residual[:, None])))[:, 0]
    # Where EM is leaving a saddle, the extrapolation points back to it.
    leap = jnp.where(jnp.sum((residual + leap) * gradient) > 0, -leap, leap)
    length = jnp.max(jnp.abs(leap))
    reach = jnp.minimum(jnp.where(past.leapt, 2 * past.reach, past.reach), 2)
    reach = jnp.maximum(reach, jnp.max(jnp.abs(residual)))
    leap *= jnp.minimum(1, divide(reach, length))
    return Past(image + leap, length > 0, image, images, residuals, reach)


def _noise_step(space: Space, values: dict, slopes: dict, series: int, steps: int) -> Array:
    """The M-step of one member's covariances. `slopes` are those of the loss, so minus `G`."""

    def updated(V: Array, slope: Array, count: int) -> Array:
        return symmetrize(V - 2 * sandwich(V, symmetrize(slope)) / count)

    new = dict(values)
    for name, parameterization in zip(space.names, space.parameterizations, strict=True):
        if name in COVARIANCES:
            V, count = values[name], series * (steps if name != "P0" else 1)
            if isinstance(parameterization, Multiple):
                rank = jnp.sum(jnp.diagonal(V, axis1=-2, axis2=-1) > 0).astype(V.dtype)
                count = series if parameterization.timed else count
                new[name] = V * (1 - 2 * divide(jnp.sum(V * slopes[name]), count * rank))
            else:
                new[name] = updated(V, slopes[name], count)
    if "S" in values:
        slope = _joint(slopes["Q"], slopes["R"], slopes["S"] / 2)
        V, n = updated(_joint(*(values[k] for k in "QRS")), slope, series * steps), len(new["Q"])
        new |= {"Q": V[:n, :n], "R": V[n:, n:], "S": V[:n, n:]}
    return space.locate(new)


def _coefficient_step(
    objective: Objective, model: LinearGaussian, points: Points, gradient: Points, series: int
) -> Points:
    """A Newton step on the expected complete log-likelihood, which is quadratic."""
    names, n, m = objective.space.names, model.state_size, model.obs_size
    present = (name for name in _NOISE if getattr(model, name) is not None)
    noise = {k: first_of_member(k, getattr(model, k), objective.batch) for k in present}
    widths = (n, model.input_size, 1)

    def member(space: Space, point: Array, slope: Array, noise: dict, moments: Array) -> Array:
        def coefficients(point: Array) -> tuple[Array, Array]:
            values = space.values(point)

            def part(name: str, shape: tuple[int, int]) -> Array:
                return values.get(name, jnp.zeros(shape, point.dtype)).reshape(shape)

            rows = zip(_COEFFICIENTS, (n, m), strict=True)
            blocks = [
                [part(k, (size, w)) for k, w in zip(row, widths, strict=True)] for row, size in rows
            ]
            return jnp.block(blocks), part("m0", (n, 1))

        bases, equations = jax.jacfwd(coefficients)(point), []
        if set(names) - {*_NOISE, "m0"}:
            V = _joint(noise["Q"], noise["R"], noise.get("S", jnp.zeros((n, m), point.dtype)))
            equations.append((bases[0], V, moments))
        if "m0" in names:
            equations.append((bases[1], noise["P0"], jnp.full((1, 1), series, point.dtype)))
        return _newton_step(equations, slope)

    moments = _second_moments(objective, model, hidden=bool({"A", "C"} & set(names)))
    return jax.vmap(member)(objective.space, points, gradient, noise, moments)


def _newton_step(equations: list[tuple[Array, Array, Array]], slope: Array) -> Array:
    """Each equation has its coefficients' basis, its noise and its regressors' moments."""
    hessian, stuck = jnp.zeros((len(slope),) * 2, slope.dtype), jnp.zeros(len(slope), bool)
    for basis, V, moments in equations:
        factors = (basis, _inverse(V, floor=True), basis, moments)
        hessian += jnp.einsum("iap,ij,jbq,ab->pq", *factors, precision=lax.Precision.HIGHEST)
        # The hidden states of an equation without noise obey its present coefficients exactly.
        stuck |= jnp.any((basis != 0) & (jnp.diagonal(V) <= 0)[:, None, None], axis=(0, 1))
    hessian = jnp.where(stuck[None] | stuck[:, None], 0, hessian)
    return -matmul(_inverse(hessian, floor=False), slope[:, None])[:, 0]


def _inverse(matrix: Float[Array, "n n"], *, floor: bool) -> Float[Array, "n n"]:
    """In any units. Directions lost in round-off get a very large inverse with `floor`, or none."""
    factors = ldl(matrix)
    sizes = factors.weights
    if floor:
        terms = magnitude(factors.inverse, diagonal(matrix))
        sizes = jnp.maximum(sizes, 16 * len(matrix) * epsilon(matrix) * terms)
    return matmul(factors.inverse.T, divide(factors.inverse, sizes[:, None]))


def _second_moments(objective: Objective, model: LinearGaussian, hidden: bool) -> Array:
    """The sum of `E[z z']` for each member; the states' part only if it is `hidden` from us."""
    y, u, options = objective.data[:3]
    n = model.state_size
    lead = (*_whole_batch(objective, model), y.shape[-2])
    means, spread = jnp.zeros((*lead, n), y.dtype), None
    if hidden:
        smoothed = smooth(model, y, u, form=options["form"], devices=options.get("devices"))
        means, spread = smoothed.means, smoothed.covs
    columns = [means, jnp.ones((*lead, 1), y.dtype)]
    if u is not None:
        rows = [(0, 0)] * (u.ndim - 2) + [(0, lead[-1] - u.shape[-2]), (0, 0)]
        columns.insert(1, jnp.broadcast_to(jnp.pad(jnp.nan_to_num(u), rows), (*lead, u.shape[-1])))
    z = by_member(jnp.concatenate(columns, axis=-1), objective.batch, 2)
    moments = jnp.einsum("mkti,mktj->mij", z, z, precision=lax.Precision.HIGHEST)
    if spread is None:
        return moments
    return moments.at[:, :n, :n].add(by_member(spread.sum(-3), objective.batch, 2).sum(1))


def _whole_batch(objective: Objective, model: LinearGaussian) -> tuple[int, ...]:
    y, u = objective.data[:2]
    return jnp.broadcast_shapes(model.batch_shape, y.shape[:-2], () if u is None else u.shape[:-2])


def _series_count(objective: Objective, model: LinearGaussian) -> int:
    return int(np.prod(_whole_batch(objective, model))) // len(objective.readings)


def _joint(Q: Array, R: Array, S: Array) -> Array:
    return jnp.block([[Q, S], [S.T, R]])


def _is_nonzero(field: Any) -> bool:
    return field is not None and (
        not is_concrete(field) or bool(np.any(np.asarray(values_of(field))))
    )


def _refusal(what: str) -> ValueError:
    return ValueError(f'method="em" learns {what}. Otherwise use method="lbfgs".')
