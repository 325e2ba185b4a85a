"""The posterior Cramer-Rao bound: the least mean square error that any filter can have.

With the Jacobians `A` and `C` at the true states, and means over the runs, the recursion of
Tichavsky, Muravchik and Nehorai (1998) is that of a Kalman filter:

    P^-1 += mean(C' R^-1 C)                                 at a reading
    P^-1 += mean((A - mean A)' Q^-1 (A - mean A))           before a move
    P     = mean(A) P mean(A)' + Q

For a linear model it is the covariance of that model's own Kalman filter. For a switching model it
is that of a filter which is told the modes, averaged over the runs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxkf.filters.factored import Factored
from jaxkf.filters.linearized import Linearized
from jaxkf.filters.plant import GaussianPlant, Plant
from jaxkf.filters.problem import Given, Problem
from jaxkf.linalg.factors import Factors
from jaxkf.linalg.ldl import ldl, whiten
from jaxkf.linalg.matrices import (
    Mask,
    Matrix,
    Vector,
    diagonal,
    epsilon,
    gram,
    identity,
    symmetrize,
)
from jaxkf.linalg.products import matmul
from jaxkf.simulation.truth import SwitchingPlant, mode_in, of_mode

_FORM = Factored(differentiable=False)


class Information(NamedTuple):
    """What the move into one step and its reading say about the state, in one run or on average."""

    slope: Matrix
    noise: Matrix
    bend: Matrix | None
    """`A` less a reference that all runs share, which keeps the digits of its spread."""
    bend_squared: Matrix | None
    """`bend' Q^-1 bend`."""
    reading: Matrix | None = None


def is_known_for(plant: Plant) -> bool:
    """Whether the noise is Gaussian and additive."""
    modes: Any = plant.modes if isinstance(plant, SwitchingPlant) else [plant]
    return all(
        isinstance(mode, GaussianPlant)
        and not mode.in_order
        and not any(f and f.has_extra for f in (mode.method.f, mode.method.h))
        for mode in modes
    )


def start(plant: Any, problem: Problem, x: Vector) -> Factors | Information:
    if isinstance(plant, SwitchingPlant):
        return _FORM.start(of_mode([part.P0 for part in problem.parts], mode_in(x)))
    if plant.method.f is None:
        return _FORM.start(problem.P0)
    zero = None if plant.method.f.is_affine else jnp.zeros_like(problem.P0)
    return Information(jnp.zeros_like(problem.P0), problem.P0, zero, zero)


def step(
    plant: Any, known: Any, given: Given, m0: Vector, x: Vector, following: Vector
) -> tuple[Any, Vector | Information]:
    """What to carry on, and this step's term: the variances, or else what they are made from."""
    given, x = lax.stop_gradient((given, x))
    if isinstance(plant, SwitchingPlant):
        lines = [
            _line(m.method, own, x[:-1]) for m, own in zip(plant.modes, given.modes, strict=True)
        ]
        now, then = (of_mode(lines, mode_in(state)) for state in (x, following))
        line = now._replace(A=then.A, Q=then.Q)
    else:
        line = _line(plant.method, given, x)
    if not isinstance(known, Information):
        known, found = _FORM.step(known, line, True, False)
        return known, diagonal(found.update.cov)  # type: ignore[union-attr]
    reading, is_exact = _information(line.C, line.R, given.observed)
    term = known._replace(reading=jnp.where(is_exact, jnp.nan, reading))
    if known.bend is None:
        return Information(line.A, line.Q, None, None), term
    is_discrete = given.dt is None
    bend = line.A - (_line(plant.method, given, m0).A if is_discrete else identity(len(x), x))
    return Information(
        line.A, line.Q, bend, _information(bend, line.Q, jnp.ones(len(x), bool))[0]
    ), term


def variances(means: Vector | Information) -> Matrix:
    """From the mean terms of all steps to the bounds on the variances."""
    if not isinstance(means, Information):
        return means

    def advance(state: Factors, now: Information) -> tuple[Factors, Vector]:
        if now.bend is not None and now.bend_squared is not None:
            mean = _information(now.bend, now.noise, jnp.ones(len(now.noise), bool))[0]
            state = _informed(state, now.bend_squared - mean)
        state = _FORM.predict(state, Given.of({"A": now.slope, "Q": now.noise}))
        state = _informed(state, now.reading)
        return state, diagonal(state.cov) + 0 * jnp.sum(now.reading)  # type: ignore[arg-type]

    return lax.scan(advance, _FORM.start(means.noise[0]), lax.stop_gradient(means))[1]


def _line(method: Linearized, given: Given, x: Vector) -> Given:
    _, C, R = method.sensor(given).tangent(x)  # type: ignore[union-attr]
    _, A, Q = method.motion(given, jnp.zeros_like(x), False).tangent(x)  # type: ignore[union-attr]
    return Given(A, C, Q, R, given.y, given.observed, given.S)


def _information(slope: Matrix, noise: Matrix, used: Mask) -> tuple[Matrix, Any]:
    """`slope' noise^-1 slope`, and whether a direction without noise had to be left out."""
    floor = jnp.where(used, 16 * epsilon(noise) * diagonal(noise), jnp.inf)
    W, _, precisions = whiten(noise, floor)
    return gram(matmul(W, slope).T, precisions), jnp.any(used & (precisions == 0))


def _informed(state: Factors, information: Any) -> Factors:
    """Add to the inverse of the covariance, by a reading that holds this information."""
    C, unit = ldl(symmetrize(information)).root.T, identity(len(information), information)
    return _FORM.update(state, Given.of({"C": C, "R": unit, "observed": diagonal(unit) > 0}))[0]
