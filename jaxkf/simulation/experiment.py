"""Work through the runs of a study, on any number of devices, for any kind of model.

The engine's member is a share of the runs of one model. It makes them in turn and adds them up, so
memory does not grow with their number.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, UInt32

from jaxkf.engine import cards, limits
from jaxkf.engine.batch import over_batch
from jaxkf.engine.devices import AnyMesh, map_devices, replicate
from jaxkf.engine.each import is_on_cpu
from jaxkf.engine.fused import cpu
from jaxkf.engine.stacks import Stack
from jaxkf.linalg.matrices import Flag, Scalar, row
from jaxkf.linalg.sums import Sum
from jaxkf.models.systems.draws import Draws
from jaxkf.simulation.kept import Paths, scores_of
from jaxkf.simulation.labels import Labels
from jaxkf.simulation.request import Request
from jaxkf.simulation.tally import Claimed, Scores, Tally, merged, of_one, pooled, with_claims
from jaxkf.support.random import Word


class Footprint(NamedTuple):
    """What decides the memory that a study needs."""

    batch: tuple[int, ...]
    steps: int
    states: int
    readings: int
    inputs: int
    dtype: np.dtype
    parameters: int = 0
    """The numbers that a run draws."""
    summed_matrices: int = 7
    """Those that a share sums for each step: the error's square, and any covariance and terms of
    the bound that differ between runs."""

    @property
    def path_bytes(self) -> int:
        return self.steps * (3 * self.states + self.readings + self.inputs) * self.dtype.itemsize

    @property
    def score_bytes(self) -> int:
        return (2 * self.states + self.parameters + 4) * self.dtype.itemsize

    @property
    def covariance_bytes(self) -> int:
        """The working memory of one step of a filter."""
        return 24 * (self.states + self.readings) ** 2 * self.dtype.itemsize

    @property
    def tally_bytes(self) -> int:
        return Footprint(*self[:-1]).share_bytes

    @property
    def share_bytes(self) -> int:
        entries = self.summed_matrices * self.states**2 + self.states + 8
        return self.steps * entries * self.dtype.itemsize


class Run(NamedTuple):
    scores: Scores
    cost: Scalar | None
    on_track: Flag | None
    """False for a run that has diverged, and is left out. None if no run is."""
    path: tuple
    """The arrays of `Paths`, less the cost and the errors."""
    accurate: Flag
    parameters: dict[str, Array] | None = None


class Kept(NamedTuple):
    """Single runs, or as booleans which of them are wanted."""

    paths: Any
    scores: Any


class Experiment(Protocol):
    """Simulates, filters and scores runs. A pytree; leaves that are not arrays are static."""

    @property
    def footprint(self) -> Footprint: ...

    @property
    def request(self) -> Request: ...

    @property
    def labels(self) -> Labels: ...

    @property
    def has_tails(self) -> bool:
        """Whether the errors may be far from Gaussian."""

    def stacks(self) -> PyTree[Stack]:
        """All the arrays that have batch axes."""

    def quick(self) -> "Experiment | None":
        """The same in the standard form, if it has one. Runs that are not `accurate` need this."""

    def prepare(self, arrays: PyTree) -> tuple[Any, Claimed | None]:
        """What one model's runs share, and the filter's claims if those are part of it."""

    def run(self, prepared: Any, draws: Draws) -> Run: ...


@dataclasses.dataclass(frozen=True)
class Layout:
    """How one call of the kernel cuts its work."""

    shares: int
    """Of each model's runs."""
    turns: int
    """The runs in a share."""
    keep: Kept
    mesh: AnyMesh | None

    @property
    def runs(self) -> int:
        return self.shares * self.turns


def lay_out(size: Footprint, runs: int, keep: Kept, mesh: AnyMesh | None) -> Layout:
    """Enough shares to keep the devices busy, as far as their sums fit."""
    models = math.prod(size.batch)
    devices = 1 if mesh is None else mesh.size
    fewest, most = limits.SHARES[not is_on_cpu()]
    busy = min(max(runs * models // limits.RUNS_IN_A_SHARE, fewest), most) * devices
    if is_on_cpu():
        few, most = (room * devices // size.share_bytes for room in limits.CPU_SHARES_BYTES)
        fitting = min(max(few, cpu.lanes(size.dtype.itemsize) * cpu.cores()), most)
        turns = math.ceil(runs / max(1, min(busy, fitting) // models))
    else:
        # Each device gets the sums of all shares, and its threads hold a running copy of their own.
        room = cards.memory() * 2 // 3
        wanted = min(busy, limits.threads_that_fit(size.share_bytes, room) * devices)
        fitting = max(1, room // 2 // size.share_bytes // models)
        turns = max(runs // math.ceil(wanted / models), math.ceil(runs / fitting))
    return Layout(math.ceil(runs / turns), turns, keep, mesh)


@eqx.filter_jit
def carry_out(
    experiment: Experiment, span: UInt32[Array, "2"], layout: Layout
) -> tuple[Tally, Kept]:
    """The runs from `span[0]` up to `span[1]`, at most `layout.runs` of them, batch axes first."""
    size = experiment.footprint
    request = experiment.request
    draws = Draws.of(request.key, size.dtype, request.noise)
    firsts = span[0] + layout.turns * jnp.arange(layout.shares, dtype=span.dtype)

    def share(experiment: Experiment, arrays: PyTree, first: Word) -> tuple:
        """The tally, any claims and single runs, and whether all the runs were accurate."""
        prepared, claimed = experiment.prepare(arrays)

        # A gradient makes each run again, instead of holding them all in memory.
        @jax.jit
        @jax.checkpoint
        def one(number: Word) -> tuple[Tally, Kept, Flag]:
            index = number
            if request.indices is not None:
                index = row(request.indices, jnp.minimum(number, len(request.indices) - 1))
            run = experiment.run(prepared, draws.replace(run=index))
            wanted = number < span[1]
            on_track = jnp.ones((), bool) if run.on_track is None else run.on_track
            lost = None if run.on_track is None else wanted & ~on_track
            tally = of_one(run.scores, run.cost, wanted & on_track, lost, experiment.has_tails)
            paths = scores = None
            if layout.keep.paths:
                paths = Paths(*run.path, run.cost, run.scores.error)  # type: ignore[call-arg]
            if layout.keep.scores:
                scores = scores_of(index, run.scores, on_track, run.cost, run.parameters)
            return tally, Kept(paths, scores), run.accurate | ~wanted

        def add(total: Sum, turn: Word) -> tuple[Sum, list]:
            tally, *rest = one(first + turn)
            return pooled(total, tally), rest

        empty = Sum.empty(jax.eval_shape(one, first)[0])
        turns = jnp.arange(layout.turns, dtype=first.dtype)
        (tally, _), (kept, accurate) = lax.scan(add, empty, turns)
        return (tally, claimed, kept), jnp.all(accurate)

    def here(stacks: tuple) -> tuple:
        """Only the shares that need it are made again in the factored form."""
        careful, quick, firsts = stacks

        def over(own: Experiment, arrays: PyTree, **options: Any) -> tuple:
            def member(given: tuple) -> tuple:
                found, accurate = share(own, *given)
                return (found, accurate) if own is trial else found

            return over_batch(member, (arrays, firsts), shared=arrays, remember=False, **options)

        if trial is None:
            return over(experiment, careful)
        found, accurate = over(trial, quick)
        return over(experiment, careful, where=~accurate, otherwise=found, rare=True)

    def runs_first(array: Array) -> Array:
        array = jnp.moveaxis(array, 1 + len(size.batch), 1)
        return array.reshape(-1, *array.shape[2:])

    trial = experiment.quick()
    firsts = Stack(firsts.reshape(-1, *(1 for _ in size.batch)), 0)  # type: ignore[assignment]
    stacks = experiment.stacks(), trial and trial.stacks(), firsts
    shares, claimed, kept = map_devices(here, stacks, layout.mesh)
    tally = merged(replicate(shares, layout.mesh))
    if claimed is not None:
        tally = with_claims(tally, replicate(jax.tree.map(lambda a: a[0], claimed), layout.mesh))
    return tally, jax.tree.map(runs_first, kept)
