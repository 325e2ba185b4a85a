import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jaxkf as kf
from tests.estimation.nonlinear.problems import assert_same

NOISE = dict(acceleration_intensity=0.3, noise_variance=4.0, dt=0.5)
PRIOR = dict(m0=[100, -20, 3, 4], P0=1)


def exact(rate):
    return expm(0.5 * np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, -rate], [0, 0, rate, 0]]))


@pytest.mark.parametrize("rate", [0, 1e-9, -0.39, 0.41, 7])
def test_a_turn_is_the_flow_of_its_equation_with_smooth_derivatives(rate):
    assert_same(kf.models.coordinated_turn(turn_rate=rate, **NOISE).A, exact(rate), 1e-13)
    model = kf.models.coordinated_turn(turn_intensity=0.1, m0=np.zeros(5), P0=1, **NOISE)
    x = np.array([*PRIOR["m0"], rate], float)
    assert_same(model.f(x, None, 0), np.append(exact(rate) @ x[:4], rate), 1e-13)
    slope = (exact(rate + 1e-5) - exact(rate - 1e-5)) @ x[:4] / 2e-5
    assert_same(jax.jacrev(model.f)(x, None, 0)[:4, 4], slope, 1e-7)


def test_no_turn_is_constant_velocity_and_parameters_take_batches():
    straight = kf.models.constant_velocity(2, **NOISE)
    found = kf.models.coordinated_turn(turn_rate=np.array([0, 0.1]), **NOISE)
    assert found.state_names == straight.state_names and found.batch_shape == (2,)
    assert_same(
        (found.A[0], found.C, found.Q, found.R), (straight.A, straight.C, straight.Q, straight.R)
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_radar_reads_range_and_bearing_from_its_place_in_the_datas_precision(dtype):
    motion = kf.models.coordinated_turn(turn_rate=0.1, **NOISE, **PRIOR)
    model = kf.models.range_bearing(
        motion, range_variance=4, bearing_variance=1e-4, sensor=(130, -20)
    )
    found = kf.filter(model, np.array([[30, 3.14], [np.nan, np.nan]], dtype))
    assert found.means.dtype == dtype and model.state_names == motion.state_names
    assert_same(found.innovations[0], np.array([0, 3.14 - np.pi]), 1e-5)
    assert_same(found.innovation_covs[0], np.diag([5, 1e-4 + 1 / 900]), 1e-5)
    assert_same(found.means[1], exact(0.1) @ found.means[0], 1e-5)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("either turn_rate", lambda: kf.models.coordinated_turn(**NOISE)),
        ("P0 is needed", lambda: kf.models.coordinated_turn(turn_intensity=1, **NOISE)),
        (
            "zero or more",
            lambda: kf.models.coordinated_turn(turn_rate=1, acceleration_intensity=-1),
        ),
        (
            "needs a prior",
            lambda: kf.models.range_bearing(
                kf.models.constant_velocity(2, **NOISE), range_variance=1, bearing_variance=1
            ),
        ),
    ],
)
def test_mistakes_are_named(message, call):
    with pytest.raises(ValueError, match=message):
        call()
