import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkf.engine.stacks import Stack
from jaxkf.kernels.algebra import matmul
from jaxkf.kernels.ldl import ldl
from jaxkf.kernels.recursion import Outcome
from jaxkf.kernels.settling import Settling, recur
from jaxkf.kernels.tiling import map_shared_tiles
from jaxkf.kernels.whitening import is_semidefinite, whiten

RNG = np.random.default_rng(0)


def lanes_last(array):
    return np.moveaxis(array, 0, -1)


def lanes_first(array):
    return np.moveaxis(np.asarray(array), -1, 0)


def covariances(size, ranks):
    """One matrix of each rank, in wildly different units, and those units."""
    roots = RNG.normal(size=(len(ranks), size, size)) * (
        np.arange(size) < np.array(ranks)[:, None, None]
    )
    units = 10.0 ** RNG.integers(-9, 9, size=(len(ranks), size, 1))
    return units * (roots @ roots.mT) * units.mT, units


@pytest.mark.parametrize(("size", "lanes"), [(1, 2), (3, 2), (3, 9), (13, 2), (13, 9)])
def test_every_way_of_multiplying_agrees_with_numpy(size, lanes):
    a, b = RNG.normal(size=(2, lanes, size, size))
    np.testing.assert_allclose(
        lanes_first(jax.jit(matmul)(lanes_last(a), lanes_last(b))), a @ b, atol=1e-13
    )


def test_ldl_finds_the_rank_in_any_units():
    ranks = [0, 1, 2, 3, 4, 5] * 5
    matrices, units = covariances(5, ranks)
    factors = jax.jit(ldl)(lanes_last(matrices))
    root = lanes_first(factors.root)
    np.testing.assert_allclose((root @ root.mT - matrices) / units / units.mT, 0, atol=1e-13)
    assert (factors.weights > 0).sum(axis=(0, 1)).tolist() == ranks and factors.semidefinite.all()


@pytest.mark.parametrize("size", [3, 6])
def test_whitening_is_the_inverse_cholesky_factor(size):
    matrices, _ = covariances(size, [size] * 4)
    found = jax.jit(whiten)(lanes_last(matrices), np.zeros((size, 1, 4)))
    root = np.linalg.cholesky(matrices)
    np.testing.assert_allclose(
        lanes_first(found.variances)[..., 0], np.einsum("bii->bi", root) ** 2
    )


def test_semidefinite_is_judged_in_any_units():
    good, units = covariances(3, [0, 1, 2, 3])
    bad = [
        np.diag([1, 1, -1e-30]),
        [[0, 1e-9, 0], [1e-9, 1, 0], [0, 0, 1]],
        1.001 - np.eye(3) / 1000,
    ]
    matrices = np.concatenate(
        [good, units[0] * np.array(bad) * units[0].T, np.full((1, 3, 3), np.nan)]
    )
    assert jax.jit(is_semidefinite)(lanes_last(matrices)).tolist() == [True] * 4 + [False] * 4


@pytest.mark.parametrize("tile", [(3, 6), (100, 100)])
def test_tiles_cover_a_broadcast_batch(tile):
    shared, own = RNG.normal(size=(7, 1, 2)), RNG.normal(size=(3, 1, 5, 2))
    found = map_shared_tiles(jnp.square, jnp.add, Stack(shared, 1), Stack(own, 1), tile)
    np.testing.assert_allclose(found, shared**2 + own)


@pytest.mark.parametrize("reverse", [False, True])
def test_settled_steps_are_skipped_and_still_counted(reverse):
    targets = np.repeat([3.0, 0.0, 9.0], 60)

    def step(x, target):
        new = x + jnp.sign(target - x)
        return Outcome(new, x, x)

    order = slice(None, None, -1 if reverse else 1)
    repeats = np.append(False, np.diff(targets[order]) == 0)[order]
    inputs = targets.reshape(-1, 1, 1, 1, 1)
    settling = Settling(repeats, lambda old, new: (old == new)[0, 0])
    _, held, total = recur(step, jnp.zeros((1, 1, 1, 1)), inputs, settling, reverse=reverse)
    expected = [0.0]
    for target in targets[order][:-1]:
        expected.append(expected[-1] + np.sign(target - expected[-1]))
    assert held.full().ravel().tolist() == expected[order] and total.item() == sum(expected)
    assert len(set(held.source.tolist())) < 90
