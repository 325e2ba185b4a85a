"""The choices that depend on the kind of device."""

import dataclasses
from typing import NamedTuple

import jax

from jaxkf.kernels.algebra import UNROLL_LIMIT
from jaxkf.kernels.loops import INLINING_WORKS, Style

# The lanes of a loop that is written out fill one cache line, and stay in vector registers.
_ENTRY_BYTES = 64


class Effort(NamedTuple):
    """The loops for which a longer compilation pays."""

    most_rows: int
    fewest_steps: int
    """Over all members."""

    def pays(self, rows: int, steps: int) -> bool:
        return INLINING_WORKS and rows <= self.most_rows and steps >= self.fewest_steps


_NEVER = Effort(most_rows=0, fewest_steps=0)


@dataclasses.dataclass(frozen=True)
class Platform:
    """How to cut a batch for one kind of device. A static argument of every batched kernel."""

    models: int
    """Most members with 1x1 matrices of their own in one tile. Larger matrices get fewer."""
    members: int
    """Most members in one tile."""
    large_models: int
    """`models`, where the matrices are large enough for real matrix products."""
    tile_bytes: int
    """Most working memory for one tile."""
    inline_loops: bool
    """Whether to compile a loop over small arrays into a single function."""
    open_loops: bool = False
    """Whether a loop whose length depends on the data is as cheap as one of fixed length."""
    entrywise: Effort = _NEVER
    """Which loops to write out entry by entry. Their compile time grows as the cube of the size."""

    def style(self, differentiable: bool) -> Style:
        """That of a loop over small arrays, if it is not written out."""
        return Style.INLINED if self.inline_loops and not differentiable else Style.PLAIN

    def entrywise_tile(self, size: int, itemsize: int, bytes_per_member: int) -> int:
        """Most members in a tile whose loops are written out, for matrices with `size` rows."""
        # A scalar step is one chain of operations, so a second vector fills its waits.
        lanes = _ENTRY_BYTES // itemsize * (2 if size == 1 else 1)
        return max(1, min(lanes, self.tile_bytes // bytes_per_member))

    def tile(self, size: int, bytes_per_model: int, bytes_per_member: int) -> tuple[int, int]:
        """Most models and most members in a tile, for matrices with `size` rows."""
        models = self.models // min(size, 4) if size <= UNROLL_LIMIT else self.large_models
        return (
            max(1, min(models, self.tile_bytes // max(1, bytes_per_model))),
            max(1, min(self.members, self.tile_bytes // max(1, bytes_per_member))),
        )


# A CPU wants a tile that stays in its cache; a GPU wants as much as fits, at once.
CPU = Platform(
    models=128,
    members=64,
    large_models=1,
    tile_bytes=2**27,
    inline_loops=True,
    open_loops=True,
    entrywise=Effort(most_rows=6, fewest_steps=2**12),
)
GPU = Platform(
    models=2**20, members=2**20, large_models=2**20, tile_bytes=2**30, inline_loops=False
)


def current() -> Platform:
    """The choices for JAX's default device."""
    device = jax.default_device.value
    name = getattr(device, "platform", device) or jax.default_backend()
    return CPU if name == "cpu" else GPU
