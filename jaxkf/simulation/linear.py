"""The runs of a linear model: plant, filter, controller and scores in one loop over time."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxkf.control.loop import Feedback
from jaxkf.engine.stacks import Stack
from jaxkf.estimation.runner import Stacks
from jaxkf.estimation.step import Mask, joint_noise
from jaxkf.estimation.tile import Drive, Models, Plan, as_matrices, as_models, as_system
from jaxkf.kernels.algebra import Lanes, Matrix, matmul, plus, symmetrize
from jaxkf.kernels.platform import Platform
from jaxkf.kernels.random import Words
from jaxkf.kernels.recursion import each_step, is_timed, sweep
from jaxkf.simulation import feedback
from jaxkf.simulation.claims import Claims, claims, degrees_of_freedom, squared_norm
from jaxkf.simulation.experiment import Footprint, Paths
from jaxkf.simulation.feedback import Law
from jaxkf.simulation.noise import Chance, noise_root
from jaxkf.simulation.request import Request
from jaxkf.simulation.tally import Counted, Scores, Tally, step_sums, tally


class Side(NamedTuple):
    """How the means of the plant, or of the filter's model of it, move and are read."""

    A: Matrix
    C: Matrix
    m0: Matrix
    drive: Drive


class Shared(NamedTuple):
    """What the runs of a tile of models have in common."""

    truth: Side
    assumed: Side
    prior_root: Matrix | None
    noise_root: Matrix
    law: Law | None
    weights: dict[str, Array] | None
    dropout: Matrix | None
    models: Models
    filter: tuple[Claims, Bool[Array, "*lanes"]] | None
    """None if readings drop out, which gives each run a filter of its own."""


class Now(NamedTuple):
    x: Matrix
    predicted: Matrix
    peak: Matrix
    """The largest that each state has been. Round-off in its error is relative to this."""
    z: Matrix | None
    cost: Lanes | None
    t: Array


class LinearExperiment(eqx.Module):
    """An `Experiment` on a `LinearGaussian`."""

    request: Request
    truth: Stacks
    assumed: Stacks
    footprint: Footprint = eqx.field(static=True)
    diffuse: tuple[bool, ...] = eqx.field(static=True)
    sources: int = eqx.field(static=True)
    """No member's noise has a higher rank."""
    differentiable: bool = eqx.field(static=True)
    """Whether derivatives could reach the filter's covariances."""

    def stacks(self) -> PyTree[Stack]:
        return study_stacks(self.truth, self.assumed, self.request, self.footprint)

    def prepare(self, arrays: PyTree, platform: Platform) -> Shared:
        (truth, assumed, law, weights, dropout), size = arrays, self.footprint
        observed = jnp.ones((size.steps, size.readings, *truth["m0"].shape[1:]), bool)
        models = as_models(assumed | {"observed": observed})
        plant = as_matrices(truth, size.steps)
        system = as_system(plant, size.steps)
        if "S" in plant and all(len(truth[k]) == size.steps for k in "QS" if is_timed(truth[k])):
            system = system._replace(S=plant["S"])  # a terminal cost sees the last disturbance
        in_order = self.request.noise is not None
        roots = each_step(lambda now: noise_root(joint_noise(now), in_order), system.noise)
        return Shared(
            _side(plant),
            _side(as_matrices(assumed, size.steps)),
            noise_root(symmetrize(plant["P0"])) if "P0" in plant else None,
            roots[..., : self.sources, :, :],
            law,
            weights,
            dropout,
            models,
            claims(models, self._plan(platform)) if dropout is None else None,
        )

    def run(
        self, shared: Shared, numbers: Words, wanted: Counted, keep: bool, platform: Platform
    ) -> tuple[Tally, Paths | None]:
        request, size = self.request, self.footprint
        chance = Chance.of(request.key, numbers, size.dtype)
        observed, (filter, valid) = self._filter(shared, chance, platform)

        def advance(now: Now, inputs: tuple) -> tuple[Now, tuple]:
            count = size.states + size.readings
            sources = chance.disturbances(now.t, self.sources, count, request.noise)
            now, scores, path = self._step(now, sources, *inputs)
            return now, (step_sums(scores, wanted), path if keep else None)

        parts = shared.truth, shared.assumed, shared.noise_root, shared.law, shared.weights
        start = _start(shared, chance, valid)
        end, (sums, paths) = sweep(advance, start, (*parts, filter, observed))
        costs = end.cost
        if shared.weights is not None and request.cost.terminal is not None:
            final = feedback.quadratic(shared.weights["terminal"], end.x)
            costs = costs + shared.weights["discount"] ** size.steps * final
        return tally(sums, costs, wanted), Paths(*paths, costs) if keep else None  # type: ignore[call-arg]

    def _plan(self, platform: Platform) -> Plan:
        return Plan("factored", self.diffuse, platform, self.differentiable, trial=False)

    def _filter(self, shared: Shared, chance: Chance, platform: Platform) -> tuple:
        """Which readings arrive, or None for all, and the filter that results."""
        if shared.dropout is None:
            return None, shared.filter
        observed = chance.arrivals(self.footprint.steps, shared.dropout)
        lanes = observed.shape[-2:]
        models = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-2], *lanes)), shared.models)
        return observed, claims(models._replace(observed=observed), self._plan(platform))

    def _step(
        self,
        now: Now,
        sources: Matrix,
        truth: Side,
        assumed: Side,
        root: Matrix,
        law: Law | None,
        weights: dict[str, Array] | None,
        filter: Claims,
        observed: Mask | None,
    ) -> tuple[Now, Scores, tuple]:
        controller, x = self.request.controller, now.x
        w, v = jnp.split(matmul(root, sources), [len(x)])
        y = truth.drive._replace(u=None).reading(truth.C, x) + v
        z, u, in_force = self._act(now, y, observed, truth, assumed, law)
        if truth.drive.D is not None:
            y = y + matmul(truth.drive.D, in_force)

        innovation = y - assumed.drive._replace(u=in_force).reading(assumed.C, now.predicted)
        e = matmul(filter.whitener, _where_observed(observed, innovation, 0))
        mean = now.predicted + matmul(filter.filter_gain, e)
        if controller is not None and law is None:
            u = self._decide(mean, now.t)

        peak = jnp.maximum(now.peak, lax.stop_gradient(jnp.abs(x)))
        scores, cost = _score(mean - x, e, peak, filter), None
        if weights is not None and now.cost is not None:
            stage = feedback.stage_cost(weights, x, u)
            horizon = self.footprint.steps, self.request.burn_in
            cost = now.cost + feedback.step_weight(weights["discount"], now.t, *horizon) * stage
            scores = scores._replace(cost=stage)
        predicted = assumed.drive._replace(u=u).next_state(assumed.A, now.predicted)
        following = truth.drive._replace(u=u).next_state(truth.A, x) + w
        after = Now(following, predicted + matmul(filter.predictor, e), peak, z, cost, now.t + 1)
        path = x, _where_observed(observed, y, jnp.nan), mean, None if controller is None else u
        return after, scores, jax.tree.map(lambda column: column[:, 0], path)

    def _act(
        self, now: Now, y: Matrix, observed: Mask | None, truth: Side, assumed: Side, law: Any
    ) -> tuple:
        """The controller's next state, its input, and the input in force while `y` is read.

        A policy's input is still None here, since it follows the filter's update.
        """
        controller, D = self.request.controller, truth.drive.D
        if controller is None:
            return None, truth.drive.u, truth.drive.u
        if law is None:
            is_heard = D is not None or assumed.drive.D is not None
            return None, None, self._decide(now.predicted, now.t) if is_heard else None
        if feedback.reads_state(controller):
            z, u, _ = law.respond(now.z, now.x, None, None)
            return z, u, u
        z, u, in_force = law.respond(now.z, y, observed, D)
        return z, u, u if in_force is None else in_force

    def _decide(self, estimate: Matrix, t: Array) -> Matrix:
        return feedback.apply_policy(self.request.controller, estimate, t, self.footprint.inputs)


def study_stacks(
    truth: Stacks, assumed: Stacks, request: Request, size: Footprint
) -> PyTree[Stack]:
    """Both models with the control law, the cost weights and the dropout, in one precision."""
    law = weights = dropout = None
    if isinstance(request.controller, Feedback):
        law = feedback.law_stacks(request.controller, size.steps, size.dtype)
    if request.cost is not None:
        weights = request.cost._stacks(size.states, size.inputs or 1)
    if request.dropout is not None:
        dropout = Stack(request.dropout[..., None], 2)
    stacks = truth, assumed, law, weights, dropout
    return jax.tree.map(lambda array: array.astype(size.dtype), stacks)


def _side(arrays: dict[str, Array]) -> Side:
    drive = Drive._make(arrays.get(name) for name in Drive._fields)
    return Side(arrays["A"], arrays["C"], arrays["m0"], drive)


def _start(shared: Shared, chance: Chance, valid: Bool[Array, "*lanes"]) -> Now:
    m0, root = shared.truth.m0, shared.prior_root
    lanes = (len(chance.numbers), m0.shape[-1])

    def each_run(column: Matrix) -> Matrix:
        return jnp.broadcast_to(column, (len(column), 1, *lanes))

    x = each_run(plus(m0, None if root is None else matmul(root, chance.first_state(len(m0)))))
    predicted = each_run(jnp.where(valid[None, None], shared.assumed.m0, jnp.nan))
    z = None if shared.law is None else each_run(shared.law.initial)
    cost = None if shared.weights is None else jnp.zeros(lanes, x.dtype)
    return Now(x, predicted, jnp.zeros_like(x), z, cost, jnp.zeros((), jnp.int32))


def _where_observed(observed: Mask | None, column: Matrix, otherwise: Any) -> Matrix:
    return column if observed is None else jnp.where(observed, column, otherwise)


def _score(error: Matrix, whitened: Matrix, peak: Matrix, filter: Claims) -> Scores:
    return Scores(
        error,
        filter.cov,
        filter.yardstick.squared(error, peak),
        degrees_of_freedom(filter.yardstick.precisions),
        squared_norm(whitened, filter.precisions),
        degrees_of_freedom(filter.precisions),
    )
