"""Live steps of the Kalman filter with correlated noise, on factors.

A reading whose noise is correlated with the next disturbance `w` tells something about that. So a
belief is about the state stacked on the part of `w` that the readings explain.
"""

import jax.numpy as jnp

from jaxkf.filters.factored import step_of
from jaxkf.filters.form import Step, Update
from jaxkf.filters.kalman import LinearFilter, innovation_of
from jaxkf.filters.saved import KnownNoise, Moments, Saved, plain_moments
from jaxkf.linalg.factors import Factors, added, compress, factor, image, refactor
from jaxkf.linalg.gram_schmidt import Sources, orthogonalize
from jaxkf.linalg.matrices import Matrix, Vector, diagonal
from jaxkf.linalg.products import matmul
from jaxkf.linalg.sums import Sum
from jaxkf.models.systems.gaussian import joint_noise
from jaxkf.models.systems.innovation import Innovation
from jaxkf.models.systems.linear import LinearSystem


class CorrelatedKalman(LinearFilter):
    def start(self, system: LinearSystem) -> Moments:
        return self._resume(Saved(state=plain_moments(system.m0, system.P0)), system)

    def update(self, belief: Moments, system: LinearSystem) -> tuple[Moments, Innovation]:
        m, n = system.C.shape
        known, joint = _opened(belief, system)
        cov = whole = system.R
        if system.S is not None:
            whole = joint_noise(system.Q, system.R, system.S)
            cov = joint_noise(system.Q - known.explained, system.R, system.S)
        noise = factor(cov, system.plan.differentiable, diagonal(whole))
        # The rows are the readings, the state and w.
        on_state = jnp.vstack([image(system.C, joint._replace(basis=joint.basis[:n])), joint.basis])
        of_w = jnp.pad(noise.basis[:-m], [(2 * n + m - len(cov), 0), (0, 0)])
        on_noise = jnp.vstack([noise.basis[-m:], of_w])
        rows, sources = added(Factors(on_state, joint.sources), Factors(on_noise, noise.sources))
        read = orthogonalize(rows, sources, m, system.observed)

        step = step_of(read, system.observed, 2 * n)
        after = Factors(read.rest[m:], sources)
        update = Update(
            gain=step.gains.predictor[:n],
            innovation_cov=sources.covariance(rows[:m]),
            cov=sources.covariance(after.basis[:n]),
        )
        innovation = innovation_of(belief.sum, step._replace(update=update), system)
        shift = matmul(step.gains.predictor, innovation.details.e)
        explained = known.explained if system.S is None else system.Q
        return _closed(
            belief.sum.add(shift[:n]), known.mean + shift[n:], after, explained
        ), innovation

    def _predict(self, belief: Moments, system: LinearSystem) -> tuple[Moments, None]:
        n = len(belief.mean)
        known, joint = _opened(belief, system)
        moved = image(system.A, joint._replace(basis=joint.basis[:n])) + joint.basis[n:]
        noise = factor(system.Q - known.explained, system.plan.differentiable, diagonal(system.Q))
        state = compress(*added(Factors(moved, joint.sources), noise), n)[0]
        following = Moments.of(
            system.moved(belief.sum, known.mean), state.basis, state.sources.matrix
        )
        return following._replace(noise=KnownNoise.nothing(state.basis)), None

    def _gains(self, step: Step, system: LinearSystem) -> tuple[Matrix, Matrix]:
        gain, noise_gain = jnp.split(step.gains.predictor, 2)
        return gain, noise_gain

    def _widened(
        self,
        belief: Moments,
        system: LinearSystem,
        shift: Vector,
        columns: Matrix,
        variances: Vector,
    ) -> Moments:
        known, joint = _opened(belief, system)
        on_state = jnp.pad(columns, [(0, len(columns)), (0, 0)])
        more = Factors(on_state, Sources.of(variances, system.plan.differentiable))
        return _closed(belief.sum.add(shift), known.mean, added(joint, more), known.explained)

    def _save(self, belief: Moments, system: LinearSystem) -> Saved:
        return Saved(state=belief)

    def _resume(self, saved: Saved, system: LinearSystem) -> Moments:
        return saved.state._replace(
            noise=saved.state.noise or KnownNoise.nothing(saved.state.basis)
        )


def _opened(belief: Moments, system: LinearSystem) -> tuple[KnownNoise, Factors]:
    """Also gives the loadings of the state and of `w` on uncorrelated sources."""
    assert belief.noise is not None
    loadings = jnp.vstack([belief.basis, belief.noise.coupling])
    return belief.noise, refactor(loadings, belief.weights, system.plan.differentiable)


def _closed(mean: Sum, noise_mean: Vector, joint: Factors, explained: Matrix) -> Moments:
    """Keep as many sources as the state needs. What they leave of `w` is not explained."""
    n = len(explained)
    state, found = compress(*joint, n)
    noise = KnownNoise(
        mean=noise_mean,
        coupling=found.coefficients[n:],
        explained=explained - joint.sources.covariance(found.rest[n:]),
    )
    return Moments.of(mean, state.basis, state.sources.matrix)._replace(noise=noise)
