import numpy as np
import pytest

from jaxkf.analysis.modes import describe_modes, reachable_subspace, unreachable_modes


def hidden_pair(rng, size, hidden, inputs):
    """A rotated pair with `hidden` unreachable modes, and those modes."""
    A, B = rng.normal(size=(size, size)) / size**0.5, rng.normal(size=(size, inputs))
    A[size - hidden :, : size - hidden] = B[size - hidden :] = 0
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    modes = np.linalg.eigvals(A[size - hidden :, size - hidden :])
    return rotation @ A @ rotation.T, rotation @ B, modes


@pytest.mark.parametrize(
    ("size", "hidden", "inputs"), [(3, 1, 1), (20, 0, 1), (20, 7, 1), (40, 9, 2)]
)
def test_hidden_modes_are_found_in_any_units(size, hidden, inputs):
    rng = np.random.default_rng(size + hidden)
    for _ in range(10):
        A, B, modes = hidden_pair(rng, size, hidden, inputs)
        units, rate = 10 ** rng.uniform(-12, 12, size), 10 ** rng.uniform(-6, 6)
        A = rate * A * units[:, None] / units
        B = B * units[:, None] * 10 ** rng.uniform(-12, 12, inputs)
        found = unreachable_modes(A, B) / rate
        np.testing.assert_allclose(np.sort_complex(found), np.sort_complex(modes), atol=1e-8)


def test_mode_that_the_staircase_alone_would_miss():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    A, B = np.diag([*np.linspace(0.1, 0.5, 19), 3.0]), np.r_[np.ones(19), 0][:, None]
    np.testing.assert_allclose(unreachable_modes(rotation @ A @ rotation.T, rotation @ B), [3])


@pytest.mark.parametrize("driven", range(4))
def test_rotated_jordan_block(driven):
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(4, 4)))[0]
    A = rotation @ (np.eye(4) + np.eye(4, k=1)) @ rotation.T
    assert len(unreachable_modes(A, rotation[:, [driven]])) == 3 - driven


def test_weak_links_count_and_absent_ones_do_not():
    chain = np.eye(30) + 1e-9 * np.eye(30, k=1)
    assert unreachable_modes(chain, np.eye(30)[:, -1:]).size == 0
    assert unreachable_modes(np.diag([2, 0.5]), [[1e-30], [1]]).size == 0
    assert unreachable_modes(np.diag([2, 0.5]), [[0], [1]]).tolist() == [2]
    assert unreachable_modes(np.diag([0.5, 2]), np.zeros((2, 1))).tolist() == [2, 0.5]
    assert unreachable_modes(np.eye(2), [[1], [3]]).tolist() == pytest.approx([1])
    assert unreachable_modes(np.zeros((2, 2)), np.eye(2)).size == 0


def test_float32_round_off_is_not_taken_for_a_link():
    A, B, modes = hidden_pair(np.random.default_rng(2), 6, 2, 1)
    found = unreachable_modes(A.astype(np.float32), B.astype(np.float32))
    np.testing.assert_allclose(np.sort_complex(found), np.sort_complex(modes), atol=1e-4)


def test_subspace_is_invariant_and_holds_the_inputs():
    A, B, _ = hidden_pair(np.random.default_rng(3), 8, 3, 2)
    subspace = reachable_subspace(A, B)
    np.testing.assert_allclose(subspace.annihilator @ np.c_[A @ subspace.basis, B], 0, atol=1e-12)


def test_modes_in_words():
    assert describe_modes(np.array([2, 0.6 + 0.8j, 0.6 - 0.8j])) == "2, 0.6 +/- 0.8i"
