import jax
import numpy as np
import pytest

import jaxkf as kf

PLAIN = dict(A=np.eye(2), C=[[1, 0]], Q=1, R=1)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"A": [[1, np.inf], [0, 1]]}, r"A must be finite.*\[0, 1\]"),
        ({"C": [[1, 0, 0]]}, r"C must have shape \(..., m, 2\), since A has 2 states"),
        ({"Q": [1, 2]}, r"np.diag\(Q\)"),
        ({"Q": [[1e-20, 2e-10], [2e-10, 1]]}, "Q must be positive semidefinite"),
        ({"P0": np.inf}, "diffuse="),
        ({"P0": kf.PerStep([1, 2])}, "cannot be PerStep"),
        ({"S": [[2], [0]]}, "joint noise covariance"),
        ({"diffuse": [True, False]}, "P0 is needed"),
        ({"P0": 1, "diffuse": [0, 1, 0]}, "diffuse must be"),
        ({"Q": kf.PerStep([1, 2]), "R": kf.PerStep([1, 2, 3, 4])}, "Q has 2, R has 4"),
        ({"Q": np.ones((2, 2, 2)), "R": np.ones((3, 1, 1))}, "do not broadcast"),
        ({"state_names": ["a", "a"]}, "state_names"),
    ],
)
def test_a_bad_field_is_named(fields, message):
    with pytest.raises(ValueError, match=message):
        kf.LinearGaussian(**PLAIN | fields)


def test_round_off_asymmetry_is_accepted():
    model = kf.LinearGaussian(**PLAIN | {"Q": [[4, 1], [1.0000000000000009, 3]]})
    np.testing.assert_allclose(model.Q, [[4, 1], [1, 3]])


def test_noise_from_loadings():
    G, H, M, N = (
        np.array([[1.0], [2]]),
        np.array([[3.0, 1]]),
        np.array([[1.0], [-1]]),
        np.array([[2.0]]),
    )
    model = kf.LinearGaussian.from_loadings(A=np.eye(2), C=[[1, 0]], G=G, Q=4, H=H, M=M, N=N)
    np.testing.assert_allclose(model.Q, 4 * G @ G.T + M @ M.T)
    np.testing.assert_allclose(model.R, H @ H.T + N @ N.T)
    np.testing.assert_allclose(model.S, M @ N.T)
    timed = kf.LinearGaussian.from_loadings(**PLAIN | {"G": kf.PerStep([G, 2 * G])})
    np.testing.assert_allclose(timed.Q.values, [G @ G.T, 4 * G @ G.T])
    with pytest.raises(ValueError, match="give both"):
        kf.LinearGaussian.from_loadings(**PLAIN, M=M)


def test_replace_checks_and_a_first_prior_ends_the_diffuse_one():
    model = kf.LinearGaussian(**PLAIN)
    assert model.diffuse == (True, True) and np.isinf(np.diag(model.prior.cov)).all()
    np.testing.assert_array_equal(model.replace(P0=3).prior.cov, 3 * np.eye(2))
    with pytest.raises(ValueError, match="R must be positive semidefinite"):
        model.replace(R=-1)
    with pytest.raises(TypeError, match="no field 'F'"):
        model.replace(F=1)


def test_a_model_made_under_vmap_is_a_batch():
    model = jax.vmap(lambda q: kf.LinearGaussian(**PLAIN | {"Q": q}))(np.array([1.0, 2, 3]))
    assert model.batch_shape == (3,)
    np.testing.assert_array_equal(model.Q[2], 3 * np.eye(2))
