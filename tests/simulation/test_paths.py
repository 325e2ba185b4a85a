import jax
import numpy as np
import pytest

import jaxkf as kf
from tests.dense import Dense, random_case


@pytest.mark.slow
def test_paths_have_the_joint_distribution_of_the_model():
    case, runs = random_case(0, rank=3), 40_000
    found = kf.simulate(jax.random.key(1), case.model(), 7, case.u, runs=runs)
    dense = Dense(case)
    mean, cov, _ = dense.given(np.concatenate([*dense.states, *dense.readings]), 0)
    paths = np.column_stack([found.states.reshape(runs, -1), found.observations.reshape(runs, -1)])
    scale = np.sqrt(np.diag(cov))
    assert np.abs((paths.mean(axis=0) - mean) / scale).max() < 4 / runs**0.5
    assert np.abs((np.cov(paths.T) - cov) / np.outer(scale, scale)).max() < 6 / runs**0.5


@pytest.mark.slow
def test_a_run_depends_on_its_number_alone_and_members_are_independent():
    model = kf.LinearGaussian(A=0.5, C=1, Q=np.ones((2, 1, 1)), R=1, m0=4)
    many = kf.simulate(jax.random.key(0), model, 5, runs=300).states
    one = kf.simulate(jax.random.PRNGKey(0), model, 5).states
    assert many.shape == (300, 2, 5, 1) and (many[:, :, 0] == 4).all()
    np.testing.assert_allclose(many[0], one, rtol=1e-14)
    assert abs(np.corrcoef(many[:, :, 1, 0].T)[0, 1]) < 0.2


def test_paths_are_differentiable_in_a_singular_noise():
    def last(scale):
        model = kf.LinearGaussian(A=np.eye(2), C=[[1, 1]], Q=scale**2 * np.ones((2, 2)), R=0, P0=0)
        return kf.simulate(jax.random.key(0), model, 5).observations[-1, 0]

    value, slope = jax.value_and_grad(last)(1.0)
    np.testing.assert_allclose(slope, value, rtol=1e-12)


def test_mistakes_are_named():
    model = kf.LinearGaussian(A=1, B=1, C=1, Q=1, R=1)
    with pytest.raises(ValueError, match="u is missing"):
        kf.simulate(jax.random.key(0), model, 5)
    with pytest.raises(ValueError, match="steps must be a whole number, 1 or more"):
        kf.simulate(jax.random.key(0), model, 0)
