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
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxkf.filters import mixtures, stepwise
from jaxkf.filters.estimates import Estimates
from jaxkf.filters.forward import Pass, Plan
from jaxkf.filters.linearized import Belief, Linearized
from jaxkf.filters.maps import wrap
from jaxkf.filters.outliers import Surprise
from jaxkf.filters.problem import Given, Problem
from jaxkf.filters.smoother import Smoothed
from jaxkf.filters.stepwise import Update
from jaxkf.filters.widening import widened_arrays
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
from jaxkf.support.random import Word

Matrices = Float[Array, "modes n n"]


class Modes(NamedTuple):
    log_probabilities: Vector
    beliefs: tuple[Belief, ...]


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


@dataclasses.dataclass(frozen=True)
class Interacting:
    """The `Method`, and `Stepwise`. The arrays of mode 0 are named "0 A", "0 Q" and so on."""

    modes: tuple[Linearized, ...]

    @property
    def state_angles(self) -> tuple[int, ...]:
        return self.modes[0].state_angles

    def pose(self, arrays: dict[str, Array]) -> Problem:
        common = {name: arrays[name] for name in ("y", "u") if name in arrays}
        own = [
            {k.removeprefix(f"{j} "): a for k, a in arrays.items() if k.startswith(f"{j} ")}
            for j in range(len(self.modes))
        ]
        pairs = zip(self.modes, widened_arrays(own), strict=True)
        chain = {name: _normalized(arrays[name]) for name in ("transitions", "initial")}
        problem = Problem.with_functions(common | {"m0": arrays["m0"]}, "", **chain)
        return problem.with_parts([mode.pose(each | common) for mode, each in pairs])

    def filter(self, problem: Problem, plan: Plan) -> Pass:
        return stepwise.forward(self, problem, plan)[0]

    def smooth(self, problem: Problem, plan: Plan, lag: int | None) -> tuple[Pass, Smoothed]:
        run, memories = stepwise.forward(self, problem, dataclasses.replace(plan, links=True))
        probabilities, smoothed = stepwise.backward(
            problem, memories, lag, self._last, self._retreat, self._summary
        )
        ok = run.ok & jnp.isfinite(jnp.sum(smoothed.covs))
        notes = run.notes | {"probabilities": probabilities}
        return run._replace(ok=ok, notes=notes), smoothed

    def start(self, problem: Problem, plan: Plan, run: Word | None = None) -> Modes:
        pairs = zip(self.modes, problem.parts, strict=True)
        beliefs = tuple(mode.start(part, plan) for mode, part in pairs)
        return Modes(_log(problem.fixed["parameters"]["initial"]), beliefs)

    def update(self, belief: Modes, given: Given, plan: Plan) -> Update:
        logs, verdict = belief.log_probabilities, None
        each = list(zip(self.modes, belief.beliefs, strict=True))
        expected = [m.expect(b, g, plan) for (m, b), g in zip(each, given.modes, strict=True)]
        updates = [m.correct(b, e, plan) for (m, b), e in zip(each, expected, strict=True)]
        if (rule := plan.outliers) is not None:
            # A reading is an outlier only as far as it is one in every mode.
            nis = jnp.where(logs == -jnp.inf, jnp.inf, jnp.stack([u.surprise.nis for u in updates]))
            verdict = rule._judge(updates[0].surprise._replace(nis=jnp.min(nis)))
            triples = zip(each, expected, updates, strict=True)
            updates = [m.reweigh(b, e, plan, u, rule, verdict) for (m, b), e, u in triples]

        likelihoods = jnp.stack([update.log_likelihood for update in updates])
        after, log_likelihood = _bayes(logs, likelihoods)
        if verdict is not None:
            after = _bayes(logs, verdict.share * likelihoods)[0]
        belief, probabilities = Modes(after, tuple(u.belief for u in updates)), jnp.exp(after)
        estimates = self._merged(jnp.exp(logs), probabilities, updates, given)
        v = estimates.innovations
        return Update(
            belief,
            estimates,
            Surprise.between(v, estimates.innovation_covs, ~jnp.isnan(v)),
            log_likelihood,
            jnp.all(jnp.stack([update.is_finite for update in updates])),
            jnp.all(jnp.stack([update.is_accurate for update in updates])),
            {"probabilities": probabilities},
            verdict,
            (probabilities, *self._roots(belief, plan)) if plan.links else None,
        )

    def predict(self, belief: Modes, given: Given, plan: Plan) -> tuple[Modes, Link | None]:
        form, transitions = plan.form, given.parameters["transitions"]
        weights, logs = jax.vmap(_reweighted, (1, None))(transitions, belief.log_probabilities)
        means, states = (
            jnp.stack([b.mean for b in belief.beliefs]),
            [b.state for b in belief.beliefs],
        )
        beliefs, links = [], []
        for mode, own, w in zip(self.modes, given.modes, weights, strict=True):
            mean, offsets = mixtures.centred(w, means, self.state_angles)
            mixed = Belief(mean, form.widen(form.average(states, w), offsets.T, w))
            moved, line = mode.predict(mixed, own, plan)
            beliefs.append(moved)
            if plan.links:
                before, after = form.root(mixed.state), form.root(moved.state)
                links.append(Link(w, mean, before, *line[1:], moved.mean, after.inverse))
        return Modes(logs, tuple(beliefs)), _stacked(links) if plan.links else None

    def moments(self, belief: Modes, plan: Plan) -> tuple[Vector, Matrix]:
        means, covs = _stacked([(b.mean, plan.form.cov(b.state)) for b in belief.beliefs])
        return mixtures.moments(jnp.exp(belief.log_probabilities), means, self.state_angles, covs)

    def _merged(self, before: Vector, after: Vector, updates: list, given: Given) -> Estimates:
        each, obs_angles = _stacked([u.estimates for u in updates]), self.modes[0].obs_angles
        angles = self.state_angles
        predicted = mixtures.moments(before, each.predicted_means, angles, each.predicted_covs)
        reading = mixtures.moments(before, each.obs_means, obs_angles, each.innovation_covs)
        filtered = mixtures.moments(after, each.means, angles, each.covs)
        is_used = ~jnp.isnan(each.innovations[0])
        v = wrap(jnp.where(is_used, given.y - reading[0], 0), obs_angles)
        return Estimates(*predicted, *reading, *filtered, jnp.where(is_used, v, jnp.nan))

    def _roots(self, belief: Modes, plan: Plan) -> tuple[Matrix, Matrices]:
        return _stacked([(b.mean, plan.form.root(b.state).factor) for b in belief.beliefs])

    def _last(self, memory: tuple) -> Later:
        (probabilities, means, roots), zeros = memory[0], jnp.zeros_like(memory[0][2])
        return Later(probabilities, means, matmul(roots, roots.mT), zeros, zeros[0])

    def _retreat(self, later: Later, memory: tuple, given: Given) -> Later:
        ((_, means, roots), links), angles = memory, self.state_angles

        def into(link: Link, mean: Vector, within: Matrix, between: Matrix) -> tuple:
            """The states from which one mode is reached, given all readings."""
            a, S, excess, gain = _step_back(
                link, wrap(mean - link.predicted, angles), within, between
            )
            factor, inverse = link.root

            def out_of(mean: Vector, root: Matrix) -> tuple[Vector, Matrix, Scalar]:
                offset, root = (
                    matmul(inverse, wrap(mean - link.mixed, angles)),
                    matmul(inverse, root),
                )
                shift, cov, evidence = _exchange_prior(a, S, offset, matmul(root, root.T))
                return wrap(mean + matmul(factor, shift), angles), sandwich(factor, cov), evidence

            found, covs, evidence = jax.vmap(out_of)(means, roots)
            weights = _reweighted(link.weights, evidence)[0]
            return weights, found, covs, sandwich(factor, excess), matmul(within + between, gain.T)

        def merge(joint: Vector, means: Matrix, covs: Matrices) -> tuple[Vector, Matrix, Matrix]:
            weights = _reweighted(joint, jnp.zeros_like(joint))[0]
            mean, between = mixtures.moments(weights, means, angles, excess)
            return mean, mixtures.average(weights, covs), between

        weights, found, covs, excess, crosses = jax.vmap(into)(links, *later[1:4])
        joint = later.probabilities[:, None] * weights
        earlier = jax.vmap(lambda w, x: mixtures.centred(w, x, angles)[0])(weights, found)
        now, then = (
            mixtures.centred(later.probabilities, x, angles)[1] for x in (earlier, later.means)
        )
        lag_one = mixtures.average(later.probabilities, crosses) + gram(
            then.T, later.probabilities, now.T
        )
        return Later(jnp.sum(joint, axis=0), *jax.vmap(merge, 1)(joint, found, covs), lag_one)

    def _summary(self, later: Later) -> tuple[Vector, Smoothed]:
        covs = later.within + later.between
        mean, cov = mixtures.moments(later.probabilities, later.means, self.state_angles, covs)
        return later.probabilities, Smoothed(mean, cov, later.lag_one_cov)


def _step_back(
    link: Link, change: Vector, within: Matrix, between: Matrix
) -> tuple[Vector, Matrix, Matrix, Matrix]:
    """Rauch, Tung and Striebel's step, in coordinates in which the mixed belief is `N(0, I)`.

    Gives the mean `a` and the covariance `S + excess`, where `S` is at most `I` as it is after any
    reading, and the gain in the state's own coordinates.
    """
    U = matmul(link.whitener, link.A, link.root.factor)
    gain, unit = matmul(U.T, link.whitener), identity(len(U), U)
    rest = unit - matmul(U.T, U)
    S, B = matmul(rest, rest.T) + sandwich(gain, link.Q + within), sandwich(gain, between)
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
    return shares, top + _log(total)


def _log(x: Array) -> Array:
    """With a finite derivative at zero."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def _normalized(rows: Array) -> Array:
    """Probabilities that were traced could not be checked. Wrong ones give NaN."""
    total = jnp.sum(rows, axis=-1, keepdims=True)
    return jnp.where((rows >= 0) & (jnp.abs(total - 1) < 1e-3), rows / total, jnp.nan)


def _stacked(trees: list) -> Any:
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *trees)
