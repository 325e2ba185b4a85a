"""The interacting multiple model filter (Blom and Bar-Shalom, 1988), and a smoother for it.

Each mode `j` has a Kalman filter and a probability `p[j]`. With the transitions `T`:

    update      p[j] is multiplied by the likelihood of the reading in mode j
    mix         mode j starts from the Gaussian closest to the mixture with the weights p[i] T[i, j]
    predict     by the dynamics of mode j

Probabilities are held as logarithms, so that a mode can come back from any depth.

Going back, the smoothed Gaussian of mode `j` over its mixed one is the likelihood of the later
readings. That updates the filtered Gaussian and the probability of each earlier mode `i`. Kim's
smoother leaves out the second part, and on turning targets does worse than the filter.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxkf.filters import passes
from jaxkf.filters.base import BuiltIn, Filter, Pass, Smoothed
from jaxkf.filters.forms import form_of
from jaxkf.filters.linearized import Linearized, Normal
from jaxkf.filters.outliers import Rule, Verdict
from jaxkf.filters.saved import Moments, Saved
from jaxkf.linalg.ldl import Root, whiten
from jaxkf.linalg.matrices import (
    Matrix,
    Scalar,
    Vector,
    epsilon,
    gram,
    identity,
    sandwich,
    symmetrize,
)
from jaxkf.linalg.products import matmul
from jaxkf.linalg.solve import solve_with_log_determinant
from jaxkf.linalg.sums import Sum
from jaxkf.manifolds import Manifold
from jaxkf.models.beliefs import Mixture
from jaxkf.models.systems import mixtures
from jaxkf.models.systems.base import System
from jaxkf.models.systems.innovation import ChiSquare, Innovation
from jaxkf.models.systems.switching import SwitchingSystem
from jaxkf.models.systems.timed import Node, static

Matrices = Float[Array, "modes n n"]


class Modes(Node):
    log_probabilities: Vector
    beliefs: tuple[Normal, ...]
    manifold: Manifold = static()

    def moments(self) -> tuple[Vector, Matrix]:
        means, covs = _stacked([belief.moments() for belief in self.beliefs])
        return mixtures.moments(jnp.exp(self.log_probabilities), means, self.manifold, covs)


class Record(NamedTuple):
    """What the smoother needs of one step: the filtered modes, and the links to the next."""

    probabilities: Vector
    means: Matrix
    roots: Matrices
    links: "Link"


class Link(NamedTuple):
    """What the smoother needs of the step into one mode."""

    weights: Vector
    """Of the modes that it comes from."""
    mixed: Vector
    root: Root
    A: Matrix
    Q: Matrix
    predicted: Vector
    whitener: Matrix
    """The inverse root of the predicted covariance."""


class Later(NamedTuple):
    """The smoothed belief. A mode's covariance is `within + between`, where the second part comes
    from merging the paths that follow. Unlike their sum, the first never exceeds the filter's."""

    probabilities: Vector
    means: Matrix
    within: Matrices
    between: Matrices
    lag_one_cov: Matrix


class Interacting(BuiltIn):
    each: Linearized
    """The filter of every mode."""

    _HAS_FORMS = True

    def start(self, system: SwitchingSystem) -> Modes:
        return self._resume(Saved(state=Mixture.first(system)), system)

    def update(self, belief: Modes, system: SwitchingSystem) -> tuple[Modes, Innovation]:
        pairs = zip(belief.beliefs, system.parts, strict=True)
        return _merged(belief, system, [self.each.update(*pair) for pair in pairs], 1)

    def _predict(self, belief: Modes, system: SwitchingSystem) -> tuple[Modes, Record | None]:
        form = form_of(system.plan)
        weights, logs = jax.vmap(_reweighted, (1, None))(
            system.transitions, belief.log_probabilities
        )
        means = jnp.stack([each.mean for each in belief.beliefs])
        states = [each.state for each in belief.beliefs]
        beliefs = []
        links = []
        for mode, w in zip(system.parts, weights, strict=True):
            mean, offsets = mixtures.centred(w, means, belief.manifold)
            mixed = Normal(mean=mean, state=form.widen(form.average(states, w), offsets.T, w))
            moved, line = self.each._predict(mixed, mode)
            beliefs.append(moved)
            if system.plan.links:
                link = Link(
                    weights=w,
                    mixed=mean,
                    root=form.root(mixed.state),
                    A=line.slope,
                    Q=line.noise,
                    predicted=moved.mean,
                    whitener=form.root(moved.state).inverse,
                )
                links.append(link)
        following = belief.replace(log_probabilities=logs, beliefs=tuple(beliefs))
        if not system.plan.links:
            return following, None
        return following, Record(
            probabilities=jnp.exp(belief.log_probabilities),
            means=means,
            roots=jnp.stack([form.root(state).factor for state in states]),
            # The step after the last reading is not used, and need not even be finite.
            links=jax.tree.map(lambda array: jnp.where(system.is_last, 0, array), _stacked(links)),
        )

    def _judged(self, prior: Modes, innovation: Innovation) -> ChiSquare:
        """A reading is an outlier only as far as it is one in every mode."""
        found = [each.chi_square for each in innovation.details]
        nis = jnp.stack([each.nis for each in found])
        return found[0]._replace(
            nis=jnp.min(jnp.where(prior.log_probabilities == -jnp.inf, jnp.inf, nis))
        )

    def _reweighed(
        self, prior: Modes, system: SwitchingSystem, plain: Innovation, rule: Rule, verdict: Verdict
    ) -> tuple[Modes, Innovation]:
        triples = zip(prior.beliefs, system.parts, plain.details, strict=True)
        updates = [self.each._reweighed(*triple, rule, verdict) for triple in triples]
        return _merged(prior, system, updates, verdict.share)

    def _posed(self, system: SwitchingSystem) -> tuple[Self, SwitchingSystem]:
        for mode in system.modes:
            self.each._posed(mode)
        return self, system

    def _save(self, belief: Modes, system: SwitchingSystem) -> Saved:
        modes = _stacked([self.each._save(each, system).state for each in belief.beliefs])  # type: ignore[arg-type]
        mixture = Mixture(
            log_probabilities=belief.log_probabilities,
            means=modes.mean,
            bases=modes.basis,
            weights=modes.weights,
            manifold=belief.manifold,
        )
        return Saved(state=mixture)

    def _resume(self, saved: Saved, system: SwitchingSystem) -> Modes:
        """From one Gaussian, every mode starts the same."""
        state = saved.state
        logs = mixtures.log(system.initial)
        modes = [state] * len(system.modes)
        if isinstance(state, Mixture):
            logs = state.log_probabilities
            triples = zip(state.means, state.bases, state.weights, strict=True)
            modes = [Moments.of(Sum(mean, None), *factors) for mean, *factors in triples]
        pairs = zip(modes, system.parts, strict=True)
        beliefs = tuple(self.each._resume(Saved(state=own), mode) for own, mode in pairs)
        return Modes(log_probabilities=logs, beliefs=beliefs, manifold=system.manifold)

    def _state_type(self) -> type:
        return Mixture

    def _smoothed(
        self, whole: Filter, system: SwitchingSystem, lag: int | None
    ) -> tuple[Pass, Smoothed]:
        run = passes.forward(whole, system.planned(links=True), lambda _, row: row.memory)
        smoother = _Smoother(system.manifold)
        probabilities, smoothed = passes.backward(smoother, system, run.kept, lag)[0]
        ok = run.ok & jnp.isfinite(jnp.sum(smoothed.covs))
        return run._replace(ok=ok, notes=run.notes | {"probabilities": probabilities}), smoothed


def _merged(
    prior: Modes,
    system: SwitchingSystem,
    updates: list[tuple[Normal, Innovation]],
    share: Scalar | int,
) -> tuple[Modes, Innovation]:
    """From the updates of the modes. The reading counts by its `share` as evidence between them."""
    beliefs, each = zip(*updates, strict=True)
    logs = prior.log_probabilities
    likelihoods, means, covs = _stacked([(a.log_likelihood, a.expected, a.cov) for a in each])
    after, log_likelihood = _bayes(logs, likelihoods)
    if not isinstance(share, int):
        after = _bayes(logs, share * likelihoods)[0]
    expected, cov = mixtures.moments(jnp.exp(logs), means, system.obs_manifold, covs)
    innovation = system.replace(observed=each[0].observed).compared(expected, cov)
    return prior.replace(log_probabilities=after, beliefs=beliefs), innovation.replace(
        log_likelihood=log_likelihood,
        ok=functools.reduce(jnp.logical_and, (a.ok for a in each)),
        accurate=functools.reduce(jnp.logical_and, (a.accurate for a in each)),
        notes={"probabilities": jnp.exp(after)},
        details=each,
    )


@dataclasses.dataclass(frozen=True)
class _Smoother(passes.Smoother):
    manifold: Manifold
    covers_last = True

    def unseen(self, record: Record) -> Later:
        zeros = jnp.zeros_like(record.roots)
        return Later(
            probabilities=record.probabilities,
            means=record.means,
            within=matmul(record.roots, record.roots.mT),
            between=zeros,
            lag_one_cov=zeros[0],
        )

    def retreat(self, later: Later, system: System, record: Record) -> Later:
        _, means, roots, links = record
        manifold = self.manifold

        def into(link: Link, mean: Vector, within: Matrix, between: Matrix) -> tuple:
            """The states from which one mode is reached, given all readings."""
            a, S, excess, gain = _step_back(
                link, manifold.local(link.predicted, mean), within, between
            )
            factor, inverse = link.root

            def out_of(mean: Vector, root: Matrix) -> tuple[Vector, Matrix, Scalar]:
                offset = matmul(inverse, manifold.local(link.mixed, mean))
                root = matmul(inverse, root)
                shift, cov, evidence = _exchange_prior(a, S, offset, matmul(root, root.T))
                return (
                    manifold.retract(mean, matmul(factor, shift)),
                    sandwich(factor, cov),
                    evidence,
                )

            found, covs, evidence = jax.vmap(out_of)(means, roots)
            weights = _reweighted(link.weights, evidence)[0]
            return weights, found, covs, sandwich(factor, excess), matmul(within + between, gain.T)

        def merge(joint: Vector, means: Matrix, covs: Matrices) -> tuple[Vector, Matrix, Matrix]:
            weights = _reweighted(joint, jnp.zeros_like(joint))[0]
            mean, between = mixtures.moments(weights, means, manifold, excess)
            return mean, mixtures.average(weights, covs), between

        weights, found, covs, excess, crosses = jax.vmap(into)(links, *later[1:4])
        joint = later.probabilities[:, None] * weights
        earlier = jax.vmap(lambda w, x: mixtures.centred(w, x, manifold)[0])(weights, found)
        now, then = (
            mixtures.centred(later.probabilities, x, manifold)[1] for x in (earlier, later.means)
        )
        lag_one = mixtures.average(later.probabilities, crosses) + gram(
            then.T, later.probabilities, now.T
        )
        return Later(jnp.sum(joint, axis=0), *jax.vmap(merge, 1)(joint, found, covs), lag_one)

    def summary(self, later: Later) -> tuple[Vector, Smoothed]:
        covs = later.within + later.between
        mean, cov = mixtures.moments(later.probabilities, later.means, self.manifold, covs)
        return later.probabilities, Smoothed(mean, cov, later.lag_one_cov)


def _step_back(
    link: Link, change: Vector, within: Matrix, between: Matrix
) -> tuple[Vector, Matrix, Matrix, Matrix]:
    """Rauch, Tung and Striebel's step, in coordinates in which the mixed belief is `N(0, I)`.

    Gives the mean `a` and the covariance `S + excess`, where `S` is at most `I` as it is after any
    reading, and the gain in the state's own coordinates.
    """
    U = matmul(link.whitener, link.A, link.root.factor)
    gain = matmul(U.T, link.whitener)
    unit = identity(len(U), U)
    rest = unit - matmul(U.T, U)
    S = matmul(rest, rest.T) + sandwich(gain, link.Q + within)
    B = sandwich(gain, between)
    W, _, precisions = whiten(unit - S + B, jnp.full_like(change, epsilon(B) ** 0.5))
    excess = gram(matmul(B, W.T), precisions)
    return matmul(gain, change), S + B - excess, excess, matmul(link.root.factor, gain)


def _exchange_prior(a: Vector, S: Matrix, mean: Vector, P: Matrix) -> tuple[Vector, Matrix, Scalar]:
    """Readings took `N(0, I)` to `N(a, S)`. What do they make of `N(mean, P)`?

    Gives the shift of the mean, the covariance, and the logarithm of how much likelier they are.
    """
    G = identity(len(S), S) - S
    pull = a - matmul(G, mean)
    found, log_determinant = solve_with_log_determinant(
        S + matmul(G, P), jnp.column_stack([pull, S])
    )
    shift = matmul(P, found[:, 0])
    squares = jnp.sum((a + pull) * mean + pull * (shift - found[:, 0]))
    return shift, symmetrize(matmul(P, found[:, 1:])), (squares - log_determinant) / 2


def _bayes(logs: Vector, log_likelihoods: Vector) -> tuple[Vector, Scalar]:
    """The log-probabilities after a reading, and its log-likelihood. Large terms cancel first."""
    best = lax.stop_gradient(jnp.max(jnp.where(logs == -jnp.inf, logs, log_likelihoods)))
    joint = logs + (log_likelihoods - best)
    top = lax.stop_gradient(jnp.max(joint))
    total = jnp.log(jnp.sum(jnp.exp(joint - top)))
    return joint - top - total, best + top + total


def _reweighted(weights: Vector, logs: Vector) -> tuple[Vector, Scalar]:
    """`weights exp(logs)` over their sum, or equal shares if that is zero, and its logarithm."""
    top = lax.stop_gradient(jnp.max(jnp.where(weights > 0, logs, -jnp.inf)))
    top = jnp.where(top == -jnp.inf, 0, top)
    terms = weights * jnp.exp(jnp.minimum(logs - top, 30))
    total = jnp.sum(terms)
    shares = jnp.where(total == 0, 1 / len(terms), terms / jnp.where(total == 0, 1, total))
    return shares, top + mixtures.log(total)


def _stacked(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *trees)
