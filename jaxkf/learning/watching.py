"""Any method of search, which also keeps its best point so far and may stop early."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxkf.learning.objective import Objective, Points
from jaxkf.learning.search import CONVERGED, FAILED, RUNNING, Method, Search, choose


class Best(NamedTuple):
    point: Points
    loss: Float[Array, " members"]
    iterations: Int[Array, " members"]


class Record(NamedTuple):
    inner: PyTree
    best: Best
    since: Int[Array, " members"]
    """How many other points have been judged after the best."""
    judged: Points
    """The last of them."""
    losses: Float[Array, "members steps sets"]


class Watched(eqx.Module):
    inner: Method
    sets: tuple[Objective, ...]
    """The data that are tuned on, and any that are held out."""
    patience: int = eqx.field(static=True)
    every: int = eqx.field(static=True)
    """With minibatches, the steps between two looks at all the data."""
    limit: int = eqx.field(static=True)

    def begin(self, points: Points) -> Record:
        count = jnp.zeros(len(points), jnp.int32)
        best = Best(points, jnp.full(len(points), jnp.inf, points.dtype), count)
        losses = jnp.full((len(points), self.limit, len(self.sets)), jnp.nan, points.dtype)
        return Record(self.inner.begin(points), best, count, points * jnp.nan, losses)

    def step(self, objective: Objective, search: Search) -> Search:
        old: Record = search.memory
        new = self.inner.step(objective, search._replace(memory=old.inner))
        step = jnp.max(search.iterations)
        is_due = (step % self.every == 0) | (step == self.limit - 1)
        is_new = is_due & jnp.any(new.point != old.judged, axis=1) & (new.status != FAILED)

        def measured() -> tuple[Array, Array]:
            assert objective.loss is not None
            found = [each.figures(new.point) for each in self.sets]
            losses = jnp.stack([each.loss for each in found], axis=1)
            return losses, objective.loss.judged(found[-1].loss, found[0].nees)

        last = old.losses[:, jnp.maximum(step - 1, 0)]
        losses, verdict = lax.cond(jnp.any(is_new), measured, lambda: (last, new.loss))
        losses = choose(is_new, losses, last)
        # Without data that are held out, the penalties count too, if the search knows them exactly.
        is_exact = getattr(self.inner, "batch_size", None) is None
        loss = new.loss if len(self.sets) == 1 and is_exact else verdict
        is_better = is_new & (loss <= old.best.loss)
        record = Record(
            inner=new.memory,
            best=choose(is_better, Best(new.point, loss, search.iterations + 1), old.best),
            since=jnp.where(is_better, 0, old.since + is_new),
            judged=choose(is_new, new.point, old.judged),
            losses=old.losses.at[:, step].set(losses),
        )
        stops = (record.since >= self.patience) & (new.status == RUNNING) & (len(self.sets) > 1)
        return new._replace(status=jnp.where(stops, CONVERGED, new.status), memory=record)
