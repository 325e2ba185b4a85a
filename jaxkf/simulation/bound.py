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
from jaxkf.linalg.factors import Factors
from jaxkf.linalg.ldl import ldl, whiten
from jaxkf.linalg.matrices import (
    Flag,
    Mask,
    Matrix,
    Vector,
    diagonal,
    epsilon,
    gram,
    identity,
    sandwich,
    symmetrize,
)
from jaxkf.models.systems import timed
from jaxkf.models.systems.base import System
from jaxkf.models.systems.gaussian import GaussianSystem
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.models.systems.nonlinear import NonlinearSystem
from jaxkf.models.systems.switching import SwitchingSystem, mode_in, of_mode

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


class Precisions(NamedTuple):
    """The inverses of a nonlinear truth's noises."""

    Q: Matrix | None
    """None for continuous dynamics, whose noise depends on the state."""
    R: Matrix
    is_exact: Flag
    """Whether a reading has no noise."""

    @classmethod
    def of(cls, truth: NonlinearSystem) -> "Precisions":
        """Found once for all steps and runs, as far as those are alike."""
        truth = lax.stop_gradient(truth)
        used = truth.observed if timed.is_timed(truth.observed) else None
        return cls(
            Q=timed.derived(lambda Q: _inverse(Q)[0], truth.Q) if truth.dt is None else None,
            R=timed.derived(lambda *own: _inverse(*own)[0], truth.R, used),
            is_exact=timed.derived(lambda *own: _inverse(*own)[1], truth.R, used),
        )


def is_known_for(truth: System) -> bool:
    """Whether the noise is Gaussian and additive."""
    return all(
        isinstance(part, GaussianSystem)
        and not any(f.program.has_extra for f in part.functions.values())
        for part in truth.parts
    )


def start(truth: System, x: Vector) -> Factors | Information:
    """For a switching or a nonlinear truth."""
    if isinstance(truth, SwitchingSystem):
        return _FORM.start(of_mode([mode.P0 for mode in truth.modes], mode_in(x)))
    assert isinstance(truth, NonlinearSystem)
    is_linear = truth.dynamics.program.is_affine and truth.manifold._is_flat
    zero = None if is_linear else jnp.zeros_like(truth.P0)
    return Information(slope=jnp.zeros_like(truth.P0), noise=truth.P0, bend=zero, bend_squared=zero)


def step(
    truth: System,
    known: Factors | Information,
    x: Vector,
    following: Vector,
    precisions: Precisions | None,
) -> tuple[Factors | Information, Vector | Information]:
    """What to carry on, and this step's term: the variances, or else what they are made from."""
    truth, x = lax.stop_gradient((truth.planned(differentiable=False), x))
    if isinstance(truth, SwitchingSystem):
        assert isinstance(known, Factors)
        lines = [_line(mode, x[:-1]) for mode in truth.parts]
        now, then = (of_mode(lines, mode_in(state)) for state in (x, following))
        known, found = _FORM.step(known, now.replace(A=then.A, Q=then.Q), True, False)
        return known, diagonal(found.update.cov)  # type: ignore[union-attr]
    assert isinstance(truth, NonlinearSystem) and isinstance(known, Information)
    line = _line(truth, x)
    assert precisions is not None
    reading = jnp.where(precisions.is_exact, jnp.nan, sandwich(line.C.T, precisions.R))
    bend = squared = None
    if known.bend is not None:
        bend = line.A - (_line(truth, truth.m0).A if truth.dt is None else identity(len(line.A), x))
        inverse = _inverse(line.Q)[0] if precisions.Q is None else precisions.Q
        squared = sandwich(bend.T, inverse)
    following_term = Information(slope=line.A, noise=line.Q, bend=bend, bend_squared=squared)
    return following_term, known._replace(reading=reading)


def variances(means: Vector | Information) -> Matrix:
    """From the mean terms of all steps to the bounds on the variances."""
    if not isinstance(means, Information):
        return means

    def advance(state: Factors, now: Information) -> tuple[Factors, Vector]:
        Q = now.noise
        if now.bend is not None and now.bend_squared is not None:
            mean = sandwich(now.bend.T, _inverse(Q)[0])
            state = _informed(state, now.bend_squared - mean)
        state = _FORM.predict(state, LinearSystem(m0=now.slope[0], A=now.slope, Q=Q))
        state = _informed(state, now.reading)
        return state, diagonal(state.cov) + 0 * jnp.sum(now.reading)  # type: ignore[arg-type]

    return lax.scan(advance, _FORM.start(means.noise[0]), lax.stop_gradient(means))[1]


def _line(system: GaussianSystem, x: Vector) -> LinearSystem:
    _, C, R = system.linearize_h(x)
    _, A, Q = system.linearize_f(x)
    return LinearSystem(m0=x, A=A, C=C, Q=Q, R=R, observed=system.observed)


def _inverse(noise: Matrix, used: Mask | None = None) -> tuple[Matrix, Flag]:
    """Also whether a direction without noise had to be left out."""
    used = jnp.ones(len(noise), bool) if used is None else used
    floor = jnp.where(used, 16 * epsilon(noise) * diagonal(noise), jnp.inf)
    W, _, precisions = whiten(noise, floor)
    return gram(W.T, precisions), jnp.any(used & (precisions == 0))


def _informed(state: Factors, information: Any) -> Factors:
    """Add to the inverse of the covariance, by a reading that holds this information."""
    C = ldl(symmetrize(information)).root.T
    unit = identity(len(information), information)
    return _FORM.update(state, LinearSystem(m0=C[0], C=C, R=unit, observed=diagonal(unit) > 0))[0]
