"""The filter on LDL' factors. No variance is ever subtracted.

The prediction error is `basis z`, where the entries of `z` are uncorrelated. A step writes

    [ y[t]   ]   [ C basis   noise of y ] [ z       ]
    [ x[t+1] ] = [ A basis   noise of x ] [ sources ]
    [ z      ]   [ I         0          ]

and orthogonalizes the rows in that order. The rows of `y` give `e` and the gains, and those of
`x[t+1]` the next `z` and its basis. The last rows then say what the smoother needs:

    z[t] = from_reading e[t] + from_next z[t+1] + residual

Loadings can still cancel. A pivot whose terms are `k` times its own variance is off by about
`epsilon sqrt(k)`, which matters only under a prior far wider than the noise.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxkf.filters.form import Gains, Link, Smoothing, Step, Update, unless_unread
from jaxkf.filters.recursion import tolerance
from jaxkf.linalg.factors import Factors, added, compress, factor, image, refactor
from jaxkf.linalg.gram_schmidt import Orthogonal, Sources, orthogonalize, purified
from jaxkf.linalg.ldl import Root, cholesky, invert_unit_lower
from jaxkf.linalg.matrices import (
    Flag,
    Mask,
    Matrix,
    Vector,
    diagonal,
    divide,
    identity,
    input_rounding,
    larger,
    magnitude,
)
from jaxkf.linalg.products import matmul
from jaxkf.models.systems.gaussian import joint_noise
from jaxkf.models.systems.innovation import log_normalizer
from jaxkf.models.systems.linear import LinearSystem

# The largest `k` in float64, if states are estimated and if only the likelihood is read. In float32
# a series is repeated in float64 instead.
_MOST_LOSS = 1e16, 1e20
_VAGUE = 1e10


class Memory(NamedTuple):
    link: Link
    residual: Factors
    following: Sources


def step_of(read: Orthogonal, observed: Mask, size: int) -> Step:
    """From rows that start with the readings. The predictor is for the `size` rows after those."""
    m = len(observed)
    informative = read.variances != 0
    whitener = invert_unit_lower(read.coefficients[:m])
    predictor = read.coefficients[m : m + size]
    gains = Gains(whitener, divide(1.0, read.variances), predictor)
    return Step(
        gains=gains,
        exact=observed & ~informative,
        log_normalizer=log_normalizer(read.variances, informative),
        update=None,
        memory=None,
    )


def _keeps_digits(
    read: Orthogonal, states: Orthogonal, system: LinearSystem, of_states: bool
) -> Flag | None:
    if read.variances.dtype != jnp.float64:
        return None
    # The bounds of float32 results are 1e5 times as wide.
    most = _MOST_LOSS[not of_states] * (1e10 if input_rounding() else 1)

    def cancels(pivots: Orthogonal) -> Flag:
        return jnp.any(divide(pivots.terms, lax.stop_gradient(pivots.variances)) > most)

    # Where a covariance is singular, as after exact readings, a state's pivot is all round-off too.
    # That does no harm unless its terms dwarf the noise of a reading.
    noise = diagonal(system.R) + magnitude(system.C, diagonal(system.Q))
    widths = divide(magnitude(system.C, states.terms), lax.stop_gradient(noise))
    return ~(cancels(read) | (cancels(states) & jnp.any(widths > _VAGUE)))


@dataclasses.dataclass(frozen=True)
class Factored:
    """The `Form`. Its coordinates are `z`, and its spread is their factors."""

    differentiable: bool

    def prepare(self, system: LinearSystem) -> LinearSystem:
        if system.varies("QRS"):
            return system
        return system.replace(noise_factors=self._noise(system))

    def _noise(self, system: LinearSystem) -> Factors:
        return system.noise_factors or self.start(joint_noise(system.Q, system.R, system.S))

    def start(self, cov: Matrix) -> Factors:
        return factor(cov, self.differentiable)

    def step(
        self, state: Factors, system: LinearSystem, updates: bool, links: bool
    ) -> tuple[Factors, Step]:
        m, n = system.C.shape
        noise = self._noise(system)
        both = lax.concatenate([system.C, system.A], 0)
        moved = image(both, state)
        own = lax.concatenate([noise.basis[n:], noise.basis[:n]], 0)
        rows, sources = added(Factors(moved, state.sources), Factors(own, noise.sources))
        others = [identity(n, rows)] * links + [state.basis] * updates
        rows = lax.concatenate(
            [rows, *(jnp.pad(other, [(0, 0), (0, n + m)]) for other in others)], 0
        )

        sizes = matmul(*(lax.abs(lax.stop_gradient(a)) for a in (both, state.basis)))
        sizes = jnp.pad(sizes, [(0, len(rows) - m - n), (0, n + m)])
        sizes = larger(sizes, lax.abs(lax.stop_gradient(rows)))
        read = orthogonalize(
            rows, sources, m, system.observed, sizes=sizes, rounding=input_rounding()
        )
        carried = m + n + n * links
        following, found = compress(read.rest[m:carried], sources, n, read.sizes[m:carried])
        kept_digits = _keeps_digits(read, found, system, of_states=updates or links)

        gain = read.coefficients
        update = None
        memory = None
        if updates:
            update = Update(
                gain=gain[carried:],
                innovation_cov=sources.covariance(rows[:m]),
                cov=sources.covariance(read.rest[carried:]),
            )
        if links:
            link = Link(state.basis, gain[m + n : carried], found.coefficients[n:], following.basis)
            residual = purified(purified(found.rest[n:], sources, read), sources, found)
            memory = Memory(link, Factors(residual, sources), following.sources)
        step = step_of(read, system.observed, n)
        return following, step._replace(update=update, memory=memory, kept_digits=kept_digits)

    def update(self, state: Factors, system: LinearSystem) -> tuple[Factors, Step]:
        return unless_unread(lambda: self._update(state, system), state, system)

    def _update(self, state: Factors, system: LinearSystem) -> tuple[Factors, Step]:
        m, n = system.C.shape
        rows, sources = added(state._replace(basis=image(system.C, state)), self.start(system.R))
        itself = jnp.pad(state.basis, [(0, 0), (0, m)])
        read = orthogonalize(jnp.vstack([rows, itself]), sources, m, system.observed)
        filtered = compress(read.rest[m:], sources, n)[0]
        step = step_of(read, system.observed, n)
        update = Update(
            gain=step.gains.predictor, innovation_cov=sources.covariance(rows), cov=filtered.cov
        )
        return filtered, step._replace(update=update)

    def predict(self, state: Factors, system: LinearSystem) -> Factors:
        moved = state._replace(basis=image(system.A, state))
        return compress(*added(moved, self.start(system.Q)), len(system.A))[0]

    def image(self, state: Factors, matrix: Matrix) -> Matrix:
        return state.sources.covariance(image(matrix, state))

    def widen(self, state: Factors, loadings: Matrix, variances: Vector) -> Factors:
        more = Factors(loadings, Sources.of(variances, self.differentiable))
        return compress(*added(state, more), len(loadings))[0]

    def average(self, states: Sequence[Factors], weights: Vector) -> Factors:
        pairs = zip(states, weights, strict=True)
        return functools.reduce(added, (Factors(s.basis, s.sources.times(w)) for s, w in pairs))

    def factors(self, state: Factors) -> tuple[Matrix, Matrix]:
        return state.basis, state.sources.matrix

    def from_factors(self, basis: Matrix, weights: Matrix) -> Factors:
        """They are made triangular, so that every form has the same sigma points."""
        return compress(*refactor(basis, weights, self.differentiable), len(basis))[0]

    def root(self, state: Factors) -> Root:
        """For a basis that is triangular, as every step leaves it."""
        own = cholesky(state.sources.matrix)
        return Root(
            matmul(state.basis, own.factor), matmul(own.inverse, invert_unit_lower(state.basis))
        )

    def is_accurate(self, state: Factors) -> Flag:
        return jnp.ones((), bool)

    def is_same(self, old: Factors, new: Factors) -> Flag:
        weights = new.sources.weights
        margin = tolerance(new.basis)
        moved = magnitude((new.basis - old.basis) / margin, weights)
        same = lax.abs(weights - old.sources.weights) <= margin * weights
        return jnp.all(same & (moved <= magnitude(new.basis, weights)))

    is_same_spread = is_same

    def link(self, step: Step, system: LinearSystem) -> Link:
        return step.memory.link

    def unseen(self, step: Step) -> Factors:
        link, _, following = step.memory
        return Factors(identity(len(link.basis), link.basis), following)

    def step_back(
        self, spread: Factors, step: Step, system: LinearSystem
    ) -> tuple[Factors, Smoothing]:
        link, residual, _ = step.memory
        n = len(spread.basis)
        z = added(spread._replace(basis=matmul(link.from_next, spread.basis)), residual)
        x = matmul(link.basis, z.basis)
        lag_one = matmul(link.next_basis, spread.basis, spread.sources.weigh(x[:, :n].T))
        return compress(*z, n)[0], Smoothing(z.sources.covariance(x), lag_one, jnp.ones((), bool))
