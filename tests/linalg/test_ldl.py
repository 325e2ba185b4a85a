import jax
import numpy as np
import pytest

from jaxkf.linalg.ldl import cholesky, is_semidefinite, ldl

RNG = np.random.default_rng(0)


def covariances(size, ranks):
    """One matrix of each rank, in wildly different units, and those units."""
    roots = RNG.normal(size=(len(ranks), size, size)) * (
        np.arange(size) < np.array(ranks)[:, None, None]
    )
    units = 10.0 ** RNG.integers(-9, 9, size=(len(ranks), size, 1))
    return units * (roots @ roots.mT) * units.mT, units


def test_ldl_finds_the_rank_in_any_units():
    ranks = [0, 1, 2, 3, 4, 5] * 5
    matrices, units = covariances(5, ranks)

    def parts(matrix):
        factors = ldl(matrix)
        return factors.root, factors.weights, factors.semidefinite

    root, weights, semidefinite = jax.jit(jax.vmap(parts))(matrices)
    np.testing.assert_allclose((root @ root.mT - matrices) / units / units.mT, 0, atol=1e-13)
    assert (weights > 0).sum(axis=1).tolist() == ranks and semidefinite.all()


@pytest.mark.parametrize("size", [3, 6])
def test_the_cholesky_factor_and_its_inverse(size):
    matrices, units = covariances(size, [size] * 4)
    found, root = jax.jit(jax.vmap(cholesky))(matrices), np.linalg.cholesky(matrices)
    np.testing.assert_allclose(found.factor / units, root / units, atol=1e-10)
    np.testing.assert_allclose(found.inverse * units.mT, np.linalg.inv(root / units), atol=1e-8)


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
    assert jax.vmap(is_semidefinite)(matrices).tolist() == [True] * 4 + [False] * 4
