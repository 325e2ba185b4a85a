"""Nodes for integrating a cost over a finite horizon in continuous time."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

_GAUSS_NODES, _FEWEST_PIECES = 5, 100
_END_SPACING, _END_REACH = 1 / 16, 3.125


class Nodes(NamedTuple):
    """A rule on `[0, 1]` that is symmetric about the middle and includes an even grid."""

    fractions: np.ndarray
    weights: np.ndarray
    interval: np.ndarray
    """Which interval of the grid each node begins or lies in."""
    grid: np.ndarray
    """The indices of the nodes that make up the grid."""

    def spread(self, tree: PyTree) -> PyTree:
        """Matrices with an entry for each interval, or just one, as those for each node."""
        return jax.tree.map(lambda a: a if a.shape[-3] == 1 else a[..., self.interval, :, :], tree)


def nodes(intervals: int, matrices: PyTree) -> Nodes:
    """Gauss's rule on each piece, but the tanh-sinh rule where the integrand may have a layer.

    A vague prior or a heavy terminal weight gives a layer of any thinness at its end, and so does
    every jump of `matrices` that change with time.
    """
    jumps = any(a.shape[-3] > 1 for a in jax.tree.leaves(matrices))
    each = 1 if jumps else math.ceil(_FEWEST_PIECES / intervals)
    pieces = each * intervals
    points, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    smooth = np.append(0, (points + 1) / 2), np.append(0, weights / 2)
    s = np.arange(-_END_REACH, _END_REACH + _END_SPACING / 2, _END_SPACING)
    points = 1 / (1 + np.exp(-np.pi * np.sinh(s)))
    weights = _END_SPACING * np.pi * np.cosh(s) * points * points[::-1]
    layered = np.append(0, points), np.append(0, weights)
    rules = [layered if jumps or k in (0, pieces - 1) else smooth for k in range(pieces)]
    counts = [len(rule[0]) for rule in rules]
    return Nodes(
        np.concatenate([*(k + rule[0] for k, rule in enumerate(rules)), [pieces]]) / pieces,
        np.concatenate([*(rule[1] for rule in rules), [0]]) / pieces,
        np.append(np.repeat(np.arange(pieces) // each, counts), intervals - 1),
        np.cumsum([0, *counts])[::each],
    )
