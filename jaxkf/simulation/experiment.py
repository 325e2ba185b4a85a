"""Work through the runs of a study in tiles, on any number of devices, for any kind of model.

To add a kind of model, write an `Experiment` and register it with `study.set_up`.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxkf.engine.devices import AnyMesh, map_devices, replicate
from jaxkf.engine.stacks import Stack
from jaxkf.kernels.platform import Platform
from jaxkf.kernels.random import Words
from jaxkf.kernels.tiling import map_tiles
from jaxkf.linalg.sums import Sum
from jaxkf.simulation.tally import Counted, Tally, pooled
from jaxkf.support.reporting import Result

# Sums over the runs keep a study's loop from being inlined, so its tiles are longer than a
# filter's, to spread the cost of launching each operation.
_LONGER = 8
_FEWEST_RUNS = 64
_FEWEST_MODELS = 8


class Paths(Result):
    """Single runs of a study. A reading that dropped out is NaN."""

    states: Float[Array, "runs *batch time n"]
    observations: Float[Array, "runs *batch time m"]
    means: Float[Array, "runs *batch time n"]
    """The filter's estimates."""
    inputs: Float[Array, "runs *batch time k"] | None = None
    """What the controller did."""
    costs: Float[Array, "runs *batch"] | None = None


class Footprint(NamedTuple):
    """What decides the memory that a study needs."""

    batch: tuple[int, ...]
    steps: int
    states: int
    readings: int
    inputs: int
    dtype: np.dtype
    own_covariances: bool
    """Whether each run holds covariances of its own for all steps."""

    @property
    def path_bytes(self) -> int:
        return self.steps * (2 * self.states + self.readings + self.inputs) * self.dtype.itemsize

    @property
    def covariance_bytes(self) -> int:
        """The working memory of one step of a filter."""
        return 24 * (self.states + self.readings) ** 2 * self.dtype.itemsize

    @property
    def tally_bytes(self) -> int:
        return self.steps * (2 * self.states**2 + self.states + 8) * self.dtype.itemsize


class Experiment(Protocol):
    """Simulates, filters and scores runs. A pytree; leaves that are not arrays are static."""

    @property
    def footprint(self) -> Footprint: ...

    def stacks(self) -> PyTree[Stack]:
        """All the arrays that have batch axes."""

    def prepare(self, arrays: PyTree, platform: Platform) -> Any:
        """Do the work that the runs share, on a tile of the stacks: `(*core, 1, models)`."""

    def run(
        self, prepared: Any, numbers: Words, wanted: Counted, keep: bool, platform: Platform
    ) -> tuple[Tally, Paths | None]:
        """Make the runs with these numbers, `(runs, 1)`, and tally those that are `wanted`.

        A run may depend on its number but not on its place. With `keep`, also return the paths,
        as `(time, size, runs, models)`.
        """


@dataclasses.dataclass(frozen=True)
class Layout:
    """How one call of the kernel cuts its work."""

    width: int
    """The models in a tile."""
    height: int
    """The runs in a tile."""
    tiles: int
    """The tiles of runs in a share."""
    shares: int
    """Into how many parts the devices split the runs. With one, they split the models."""
    keep: bool
    platform: Platform
    mesh: AnyMesh | None

    @property
    def runs(self) -> int:
        return self.height * self.tiles * self.shares


def lay_out(
    size: Footprint, runs: int, keep: bool, eager: bool, platform: Platform, mesh: AnyMesh | None
) -> Layout:
    """The tiles for `runs` runs of each model."""
    models, devices = math.prod(size.batch), 1 if mesh is None else mesh.size
    shares = 1 if models >= max(runs, devices) else devices
    runs, square = math.ceil(runs / shares), size.covariance_bytes
    per_run = size.steps * square if size.own_covariances else square
    # Inside a trace a derivative may be taken, which keeps every step of one tile.
    per_run += 4 * size.path_bytes * (keep or not eager)
    most_models, members = platform.tile(size.states, size.steps * square, _LONGER * per_run)
    lanes = _LONGER * members
    width = max(1, min(models, most_models, lanes // min(runs, _FEWEST_RUNS)))
    if models < _FEWEST_MODELS and runs >= lanes:
        width = 1
    tiles = math.ceil(runs / max(1, lanes // width))
    height = math.ceil(runs / tiles)
    unit = _FEWEST_RUNS if height > _FEWEST_RUNS else 8 if height > 8 else 1
    platform = dataclasses.replace(platform, inline_loops=platform.inline_loops and eager)
    height = unit * math.ceil(height / unit)
    return Layout(width, height, math.ceil(runs / height), shares, keep, platform, mesh)


@eqx.filter_jit
def carry_out(experiment: Experiment, span: Words, layout: Layout) -> tuple[Tally, Paths | None]:
    """The runs from `span[0]` up to `span[1]`, at most `layout.runs` of them, batch axes first."""
    batch = experiment.footprint.batch
    firsts = span[0] + layout.height * layout.tiles * jnp.arange(layout.shares, dtype=span.dtype)
    stacks = Stack(firsts.reshape(-1, *(1 for _ in batch)), 0), experiment.stacks()

    def on_tile(arrays: tuple[Array, PyTree]) -> tuple[Tally, Paths | None]:
        prepared = experiment.prepare(arrays[1], layout.platform)
        return _all_runs(experiment, prepared, arrays[0], span[1], layout)

    def on_device(stacks: PyTree[Stack]) -> PyTree:
        return map_tiles(on_tile, stacks, layout.width)

    shares, paths = map_devices(on_device, stacks, layout.mesh, 0 if layout.shares > 1 else None)

    def runs_first(array: Array) -> Array:
        array = jnp.moveaxis(array, 1 + len(batch), 1)
        return array.reshape(-1, *array.shape[2:])

    return merge(replicate(shares, layout.mesh)), jax.tree.map(runs_first, paths)


def merge(parts: Tally) -> Tally:
    """One tally from those along the first axis."""
    first = jax.tree.map(lambda array: array[0], parts)
    if len(parts.runs) == 1:
        return first
    return lax.scan(lambda total, part: (pooled(total, part), None), Sum.empty(first), parts)[
        0
    ].value


def _all_runs(
    experiment: Experiment, prepared: Any, first: Words, end: Words, layout: Layout
) -> tuple[Tally, Paths | None]:
    """A share of the runs for a tile of models. `first` is `(1, models)`, alike in all lanes."""

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def some_runs(prepared: Any, start: Words) -> tuple[Tally, Paths | None]:
        numbers = start + jnp.arange(layout.height, dtype=start.dtype)[:, None]
        found = experiment.run(prepared, numbers, numbers < end, layout.keep, layout.platform)
        paths = jax.tree.map(
            lambda array: _with_lanes(array, (layout.height, first.shape[1])), found[1]
        )
        return jax.tree.map(lambda array: _with_lanes(array, first.shape), found[0]), paths

    def add(total: Sum, start: Words) -> tuple[Sum, Paths | None]:
        # A gradient repeats each tile instead of holding all the runs in memory.
        tally, paths = jax.checkpoint(some_runs, prevent_cse=False)(prepared, start)
        return pooled(total, tally), paths

    def join(array: Array) -> Array:
        array = jnp.moveaxis(array, -2, 1)
        return array.reshape(-1, *array.shape[2:])[..., None, :]

    starts = first[0, 0] + layout.height * jnp.arange(layout.tiles, dtype=first.dtype)
    empty = Sum.empty(jax.eval_shape(some_runs, prepared, starts[0])[0])
    total, paths = lax.scan(add, empty, starts)
    return total.value, jax.tree.map(join, paths)


def _with_lanes(array: Array, lanes: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(array, (*array.shape[:-2], *lanes))
