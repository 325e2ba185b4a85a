"""The gradient of the log-likelihood, by the backward recursion of Durbin and Koopman.

`r[t]` and `q[t]` are the derivatives with respect to a push on `x[t+1]` and on the prediction of
`y[t]`. The derivative with respect to a covariance is half the excess of their outer product over
its expectation, which does not depend on the readings. No covariance is inverted.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxkf.estimation.covariances import Track
from jaxkf.estimation.joint import Joint, Run
from jaxkf.estimation.means import Likelihood, Moment, mean_pass
from jaxkf.estimation.smoothing import mean_step, no_correction
from jaxkf.estimation.standard import closed_loop
from jaxkf.estimation.step import Step, System, Wants
from jaxkf.estimation.tile import COVARIANCE_FIELDS, VECTORS, Drive, Plan, Series
from jaxkf.kernels.algebra import (
    Matrix,
    everywhere,
    is_settled,
    matmul,
    mirror,
    plus,
    transpose,
    zeros,
)
from jaxkf.kernels.recursion import Outcome, sweep
from jaxkf.kernels.settling import Settling, recur
from jaxkf.kernels.sums import Sum
from jaxkf.models.fields import COVARIANCES

Terms = dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Score:
    """The task whose values are the derivatives with respect to the named fields or data."""

    names: frozenset[str]
    timed: frozenset[str]
    """Those of `names` that have a time axis. Their derivatives have `T` rows."""
    can_join, is_one_way = True, False

    @property
    def wants(self) -> Wants:
        return Wants(link=bool(self.names & {"A", "C"}))

    def prepare(self, track: Track, plan: Plan) -> tuple[Track, Terms]:
        """The expectations of the outer products."""
        if self.names.isdisjoint(COVARIANCE_FIELDS):
            return track, {}
        P0, link = track.models.P0, track.steps.values.link
        has_coordinates = link is not None and link.next_cov is not None
        M = zeros(len(P0), link.basis.shape[2], P0) if has_coordinates else None
        (N, _), held, sums = recur(
            self._expect,
            (jnp.zeros_like(P0), M),
            (track.models.system, track.steps),
            Settling(track.steps.repeats_backward(), _is_same),
            reverse=True,
            style=plan.style,
        )
        return track, {"P0": N, **held.full(), **sums}

    def _expect(self, carry: tuple[Matrix, Matrix | None], inputs: tuple[System, Step]) -> Outcome:
        """`N` is the covariance of `r`, and `M` its covariance with the smoother's coordinates."""
        (N, M), (system, (gains, _, _, link)) = carry, inputs
        N = mirror(N)
        W, (seen, loop) = gains.whitener, closed_loop(gains, system)
        K = matmul(gains.predictor, W)
        NK, N_loop = matmul(N, K), matmul(N, loop)
        own = matmul(transpose(W), gains.precisions * W)
        terms = {"Q": N, "R": mirror(own + matmul(transpose(K), NK)), "S": -NK}
        earlier = matmul(transpose(seen), gains.precisions * seen) + matmul(transpose(loop), N_loop)
        earlier = mirror(earlier)
        if link is not None:
            carried = N_loop if M is None else matmul(M, transpose(link.from_next))
            terms["A"] = matmul(carried, transpose(link.basis))
            gain = matmul(matmul(link.basis, link.from_reading), W)
            terms["C"] = transpose(gain) - matmul(transpose(K), terms["A"])
            if M is not None:
                M = transpose(matmul(link.from_reading, seen)) + matmul(transpose(loop), carried)
        return Outcome((earlier, M), *self._split(terms))

    def finish(
        self, track: Track, expected: Terms, series: Series, plan: Plan
    ) -> tuple[Likelihood, PyTree]:
        linked = self.wants.link
        likelihood, kept = mean_pass(
            track, series, lambda now: (now.predicted if linked else None, now.whitened), plan
        )

        def advance(carry: tuple, inputs: tuple) -> tuple[tuple, Terms]:
            pull, (record, summand) = self._observe(carry[0], *inputs)
            return (pull, carry[1].add(summand)), record

        inputs = (track.models.system, track.steps, series.drive, *kept)
        s = no_correction(track, series) if linked else None
        start = ((jnp.zeros_like(series.m0), s), self._no_sums(series))
        ((r, _), sums), records = sweep(advance, start, inputs, reverse=True, style=plan.style)
        return likelihood, self._derivatives(r, records | sums.value, expected)

    def jointly(self, joint: Joint) -> Run:
        def retreat(carry: tuple, now: Moment, system: System, drive: Drive) -> tuple[tuple, Terms]:
            pull, found = self._observe(
                carry[0], system, now.step, drive, now.predicted, now.whitened
            )
            spread, *expected = self._expect(carry[1], (system, now.step))
            record, summand = map(_excess, found, expected)
            return (pull, spread, carry[2].add(summand)), record

        zero, P0 = jnp.zeros_like(joint.series.m0), joint.models.P0
        pull = zero, zero if self.wants.link else None
        start = pull, (jnp.zeros_like(P0), None), self._no_sums(joint.series)
        run = joint.there_and_back(self.wants, retreat, start)
        ((r, _), (N, _), sums), records = run.values
        return run._replace(values=self._derivatives(r, records | sums.value, {"P0": N}))

    def _observe(
        self,
        pull: tuple[Matrix, Matrix | None],
        system: System,
        step: Step,
        drive: Drive,
        predicted: Matrix,
        e: Matrix,
    ) -> tuple[tuple, tuple[Terms, Terms]]:
        """One step back for `r` and the smoother's coordinates, with the outer products found."""
        (r, s), gains, x = pull, step.gains, None
        push = gains.precisions * e - matmul(transpose(gains.predictor), r)
        q = matmul(transpose(gains.whitener), push)
        if s is not None and step.link is not None:
            s, x = mean_step(s, (step.link, predicted, e))
        terms = {"state_offset": r, "obs_offset": q, "y": -q}
        pairs: dict[str, Any] = {"Q": (r, r), "R": (q, q), "S": (r, q), "A": (r, x), "C": (q, x)}
        pairs |= {"B": (r, drive.u), "D": (q, drive.u)}
        terms |= {k: a * transpose(b) for k, (a, b) in pairs.items() if k in self.names}
        if "u" in self.names:
            paths = ((drive.B, r), (drive.D, q))
            terms["u"] = plus(*(matmul(transpose(a), b) for a, b in paths if a is not None))
        earlier = matmul(transpose(system.A), r) + matmul(transpose(system.C), q)
        return (earlier, s), self._split(terms)

    def _derivatives(self, r: Matrix, found: Terms, expected: Terms) -> Terms:
        excess = _excess({"m0": r, "P0": r * transpose(r), **found}, expected)
        return {name: _derivative(name, excess[name]) for name in self.names}

    def _split(self, terms: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The wanted terms that are kept for each step, and those that are added up."""
        wanted = {name: term for name, term in terms.items() if name in self.names}
        return (
            {name: term for name, term in wanted.items() if name in self.timed},
            {name: term for name, term in wanted.items() if name not in self.timed},
        )

    def _no_sums(self, series: Series) -> Sum:
        n, m, u = len(series.m0), series.y.shape[1], series.drive.u
        k = 0 if u is None else u.shape[1]
        shapes: dict[str, Any] = {"A": (n, n), "Q": (n, n), "S": (n, m), "B": (n, k)}
        shapes |= {
            "C": (m, n),
            "R": (m, m),
            "D": (m, k),
            "state_offset": (n, 1),
            "obs_offset": (m, 1),
        }
        return Sum.empty(
            {k: zeros(a, b, series.m0) for k, (a, b) in self._split(shapes)[1].items()}
        )


def _is_same(old: tuple[Matrix, Matrix | None], new: tuple[Matrix, Matrix | None]) -> Array:
    settled = is_settled(old[0], new[0])
    return settled if old[1] is None or new[1] is None else settled & everywhere(old[1] == new[1])


def _excess(found: Terms, expected: Terms) -> Terms:
    return {
        name: term - expected[name] if name in expected else term for name, term in found.items()
    }


def _derivative(name: str, excess: Array) -> Array:
    if name in VECTORS:
        return jnp.squeeze(excess, -3)
    return excess / 2 if name in COVARIANCES else excess
