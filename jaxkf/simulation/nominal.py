"""A filter on a truth without noise, and the covariance that noise would give its error.

The truth departs from its nominal path by `d`, and `e` is the filter's error, in which `S d` is the
truth. A hat marks the filter's own Jacobians, and `K` and `L` are its gains:

    innovation = (C - C^ S) d - C^ e + v
    filtered e = e + K innovation
    next d     = A d + w
    next e     = (A^ S - next S A) d + A^ e + L innovation - next S w

`d` may grow without bound. It reaches `e` only through differences between the two models.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxkf.filters.base import Wrapper
from jaxkf.filters.forms import form_of
from jaxkf.filters.saved import Saved
from jaxkf.linalg.matrices import Matrix, Vector, diagonal, identity, magnitude, sandwich
from jaxkf.linalg.patterns import matrix_of
from jaxkf.linalg.products import matmul
from jaxkf.manifolds.flat import Flat
from jaxkf.models.systems.gaussian import GaussianSystem, joint_noise
from jaxkf.models.systems.innovation import Innovation
from jaxkf.models.systems.linear import LinearSystem
from jaxkf.simulation.claims import block, placed, taken
from jaxkf.simulation.observing import Observing
from jaxkf.simulation.pairs import Pairs


class State(NamedTuple):
    inner: PyTree
    x: Vector
    joint: PyTree
    """The covariance of `d` and `e`, as the form holds it."""


class Updated(NamedTuple):
    inner: PyTree
    following: State


class Errors(NamedTuple):
    """Of the scored states after an update. They are the `details` of the innovation."""

    cov: Matrix
    claimed: Matrix
    bias: Vector
    terms: Vector
    """The size of the numbers that the variances are made of."""


class Nominal(Wrapper):
    truth: GaussianSystem
    """With the prior and the noises of one source."""
    observing: Observing
    shared: Pairs = eqx.field(static=True)
    """The states that are the same: the number of each in the truth, and in the filter."""
    scored: tuple[int, ...] = eqx.field(static=True)
    """Their entries in the filter's covariance."""

    def update(self, belief: State, system: GaussianSystem) -> tuple[Updated, Innovation]:
        truth, x = self.truth, belief.x
        system = self.observing.visible(system, x, truth.t)
        y, C, R = truth.linearize_h(x)
        following, A, Q = truth.linearize_f(x)
        predicted = self.inner.moments(belief.inner)[0]
        posterior, innovation, K, L = self._gains(belief.inner, system, y, jnp.zeros_like(R[0]))
        mean, claimed = self.inner.moments(posterior)
        own_A, own_C = system.linearize_f(mean).slope, system.linearize_h(predicted).slope
        L = matmul(own_A, K) if L is None else L
        S, next_S = (self._selection(each, mean, system) for each in (x, following))

        own, n = S.shape
        H = jnp.hstack([C - matmul(own_C, S), -own_C])
        H = jnp.where(jnp.any(K != 0, axis=0)[:, None] | jnp.any(L != 0, axis=0)[:, None], H, 0)
        E = taken(identity(n + own, x)[n:] + matmul(K, H), self.scored)
        coupling = matmul(own_A, S) - matmul(next_S, A)
        moves = [jnp.pad(A, [(0, 0), (0, own)]), jnp.hstack([coupling, own_A]) + matmul(L, H)]
        G = jnp.hstack([jnp.vstack([identity(n, x), -next_S]), jnp.pad(L, [(n, 0), (0, 0)])])
        step = LinearSystem(m0=x, A=jnp.vstack(moves), Q=sandwich(G, joint_noise(Q, R, truth.S)))

        form = form_of(system.plan)
        errors = Errors(
            cov=form.image(belief.joint, E) + sandwich(taken(K, self.scored), R),
            claimed=block(claimed, self.scored),
            bias=taken(self._error(x, mean, system), self.scored),
            terms=magnitude(E, diagonal(belief.joint.cov)),
        )
        after = State(
            inner=self.inner.predict(posterior, system.replace(y=y)),
            x=following,
            joint=form.predict(belief.joint, step),
        )
        return Updated(posterior, after), innovation.replace(details=errors, notes=None)

    def _predict(self, belief: Updated, system: GaussianSystem) -> tuple[State, None]:
        return belief.following, None

    def _prepared(self, system: GaussianSystem, prior: Saved | None) -> tuple[Self, GaussianSystem]:
        """The inner filter has been prepared."""
        return self, system

    def _around(self, inner: PyTree, system: GaussianSystem, saved: Saved) -> State:
        x = self.truth.m0
        S = self._selection(x, system.m0, system)
        cov = sandwich(jnp.vstack([identity(S.shape[1], x), -S]), self.truth.P0)
        return State(inner=inner, x=x, joint=form_of(system.plan).start(cov))

    def _gains(
        self, prior: PyTree, system: GaussianSystem, y: Vector, zero: Vector
    ) -> tuple[PyTree, Innovation, Matrix, Matrix | None]:
        """Any filter's gains are the slopes of its means in the reading. `L` is mostly `A^ K`."""

        def means(noise: Vector) -> tuple[list[Vector], tuple]:
            heard = system.replace(y=self.truth.obs_manifold._plus(y, noise))
            posterior, innovation = self.inner.update(prior, heard)
            beliefs = [posterior]
            beliefs += [] if system.S is None else [self.inner.predict(posterior, heard)]
            return [self.inner.moments(each)[0] for each in beliefs], (posterior, innovation)

        values, push, (posterior, innovation) = jax.linearize(means, zero, has_aux=True)

        def gain(k: int) -> Matrix:
            chart = system.manifold._chart(values[k])
            return matrix_of(lambda noise: chart(push(noise)[k]), zero)

        return posterior, innovation, gain(0), None if system.S is None else gain(1)

    def _selection(self, x: Vector, mean: Vector, system: GaussianSystem) -> Matrix:
        embed = self.truth.manifold._embedding(x)
        chart = system.manifold._chart(placed(x, mean, self.shared))
        zero = jnp.zeros_like(mean)
        return matrix_of(lambda d: chart(placed(embed(d), zero, self.shared)), self.truth.P0[0])

    def _error(self, x: Vector, mean: Vector, system: GaussianSystem) -> Vector:
        space = system.manifold
        if space._is_flat:
            wrapped = (
                own for true, own in self.shared if true in (self.truth.manifold._angles or ())
            )
            space = Flat((*(space._angles or ()), *wrapped))
        return -space.local(mean, space.project(placed(x, mean, self.shared)))
