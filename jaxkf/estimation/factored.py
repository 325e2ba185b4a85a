"""One step on LDL' factors, with exactly diffuse states.

The prediction error is `basis z + diffuse d`, where the entries of `z` are uncorrelated and `d` is
wholly unknown. A step writes the readings and the next state as loadings on `z`, `d` and the noise,
and orthogonalizes them. No variance is ever subtracted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxkf.estimation.step import (
    Covariances,
    Gains,
    Link,
    Mask,
    Noise,
    Step,
    System,
    Wants,
    joint_noise,
    log_normalizer,
)
from jaxkf.kernels.algebra import (
    SETTLED,
    Lanes,
    Matrix,
    block,
    divide,
    epsilon,
    everywhere,
    identity,
    magnitude,
    sandwich,
    tangent_only,
    transpose,
    zeros,
)
from jaxkf.kernels.ldl import ldl
from jaxkf.kernels.recursion import Outcome
from jaxkf.kernels.spread import Rows, Sources, eliminate, exact_product
from jaxkf.kernels.whitening import invert_unit_lower, unit_lower


class State(NamedTuple):
    basis: Matrix
    sources: Sources
    diffuse: Matrix | None = None

    @property
    def finite_cov(self) -> Matrix:
        return self.sources.covariance(self.basis)


class Conditioned(NamedTuple):
    """Variables after a reading: `gain e + rest`."""

    whitener: Matrix
    precisions: Matrix
    exact: Mask
    log_normalizer: Lanes
    gain: Matrix
    rest: Rows


def factor(cov: Matrix, differentiable: bool, scale: Matrix | None = None) -> State:
    """The factors of a covariance, which may be singular."""
    basis, weights, inverse, _ = ldl(lax.stop_gradient(cov), scale)
    slack = sandwich(inverse, tangent_only(cov)) if differentiable else None
    return State(basis, Sources(weights, slack))


def start(cov: Matrix, diffuse: tuple[bool, ...], differentiable: bool) -> State:
    marks = jnp.asarray(diffuse, cov.dtype).reshape(-1, *(1 for _ in cov.shape[1:]))
    loadings = marks * identity(len(cov), cov) if any(diffuse) else None
    return factor(cov, differentiable)._replace(diffuse=loadings)


def factor_noise(noise: Noise, differentiable: bool) -> State:
    """The state noise stacked on the reading noise, as loadings on uncorrelated sources."""
    return factor(joint_noise(noise), differentiable)


def join(first: Sources, second: Sources) -> Sources:
    """Two independent sets of sources as one."""
    weights = jnp.concatenate([first.weights, second.weights])
    if first.slack is None or second.slack is None:
        return Sources(weights, None)
    corner = zeros(len(first.weights), len(second.weights), weights)
    return Sources(weights, block([[first.slack, corner], [transpose(corner), second.slack]]))


def image(state: State, matrix: Matrix, noise: Matrix) -> Rows:
    """`matrix x` plus noise, as loadings on the state's sources and then the noise's."""
    finite = jnp.concatenate([exact_product(matrix, state.basis), noise], axis=1)
    if state.diffuse is None:
        return Rows(finite, None)
    return Rows(finite, exact_product(matrix, state.diffuse, diffuse=True))


def itself(state: State, noise_size: int) -> Rows:
    padding = zeros(len(state.basis), noise_size, state.basis)
    return Rows(jnp.concatenate([state.basis, padding], axis=1), state.diffuse)


def stack(*parts: Rows) -> Rows:
    diffuse = [part.diffuse for part in parts if part.diffuse is not None]
    finite = jnp.concatenate([part.finite for part in parts])
    return Rows(finite, jnp.concatenate(diffuse) if diffuse else None)


def condition(readings: Rows, others: Rows, sources: Sources, observed: Mask) -> Conditioned:
    """The measurement update."""
    size = len(observed)
    found = eliminate(stack(readings, others), sources, size, observed)
    informative = found.variances != 0
    precisions = divide(jnp.ones_like(found.variances), found.variances)
    return Conditioned(
        invert_unit_lower(found.coefficients[:size]),
        jnp.where(found.is_diffuse, 0, precisions),
        observed & ~informative,
        log_normalizer(found.variances, informative),
        found.coefficients[size:],
        found.rest.part(size, None),
    )


def compress(rows: Rows, sources: Sources, size: int) -> tuple[State, Matrix, Matrix]:
    """Write the first `size` rows on as many new sources.

    Also returns the loadings of the other rows on the new sources, and what is left of those rows.
    """
    found = eliminate(Rows(rows.finite, None), sources, size)
    slack = None if sources.slack is None else tangent_only(sources.covariance(found.pivots))
    state = State(
        unit_lower(found.coefficients[:size]),
        Sources(lax.stop_gradient(found.variances), slack),
        rows.part(0, size).diffuse,
    )
    return state, found.coefficients[size:], found.rest.finite[size:]


def step(state: State, system: System, noise: State, observed: Mask, wants: Wants) -> Outcome:
    """From the factors of `x[t]` before `y[t]` to those of `x[t+1]`."""
    n, noise_size = len(state.basis), len(noise.basis)
    sources = join(state.sources, noise.sources)
    readings, now = image(state, system.C, noise.basis[n:]), itself(state, noise_size)
    parts = [image(state, system.A, noise.basis[:n])]
    if wants.link:
        parts.append(itself(_coordinates(state), noise_size))
    carried = sum(len(part.finite) for part in parts)
    if wants.filter_gain or wants.covariances:
        parts.append(now)
    after = condition(readings, stack(*parts), sources, observed)
    following, from_next, residual = compress(after.rest.part(0, carried), sources, n)

    covariances = link = None
    if wants.covariances:
        each = (now, after.rest.part(carried, None), readings)
        covariances = Covariances(*(rows.covariance(sources) for rows in each))
    if wants.link:
        link = Link(
            _full_basis(state),
            after.gain[n:carried],
            _full_basis(State(from_next, sources, after.rest.part(n, carried).diffuse)),
            sources.covariance(residual),
            _full_basis(following),
            _coordinate_cov(following),
            (residual, sources) if residual.dtype == jnp.float32 else None,
        )
    gains = Gains(after.whitener, after.precisions, after.gain[:n], after.exact)
    record = Step(gains, after.gain[carried:] if wants.filter_gain else None, covariances, link)
    return Outcome(following, record, after.log_normalizer)


def _coordinates(state: State) -> State:
    """The sources themselves as variables, the finite ones first."""
    n = len(state.basis)
    if state.diffuse is None:
        return state._replace(basis=identity(n, state.basis))
    both = identity(2 * n, state.basis)
    return State(both[:, :n], state.sources, both[:, n:])


def _coordinate_cov(state: State) -> Matrix:
    cov = state.sources.matrix
    if state.diffuse is None:
        return cov
    zero = jnp.zeros_like(cov)
    return block([[cov, zero], [zero, zero]])


def _full_basis(state: State) -> Matrix:
    return state.basis if state.diffuse is None else block([[state.basis, state.diffuse]])


def is_same(old: State, new: State) -> Array:
    """Whether two states differ by round-off only, and neither is diffuse."""
    weights, tolerance = new.sources.weights, SETTLED * epsilon(new.basis)
    moved = magnitude((new.basis - old.basis) / tolerance, weights)
    same = jnp.abs(weights - old.sources.weights) <= tolerance * weights
    settled = everywhere(same & (moved <= magnitude(new.basis, weights)))
    return settled if old.diffuse is None else settled & everywhere(old.diffuse == 0)
