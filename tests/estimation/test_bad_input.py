import jax
import numpy as np
import pandas as pd
import pytest

import jaxkf as kf
from tests.estimation.test_known_cases import as_case

LEVEL = dict(A=1, C=1, Q=1, R=2, P0=3)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("negative_R", "R must be positive semidefinite"),
        ("indefinite_Q", "Q must be positive semidefinite"),
        ("asymmetric_Q", "Q must be symmetric"),
        ("narrow_y", r"y must have shape \(..., T, 2\)"),
        ("short_F", "A has 2 steps, but needs 4 or 3"),
    ],
)
def test_awkward_input_is_named(awkward, name, message):
    with pytest.raises(ValueError, match=message):
        kf.filter(*as_case(awkward[f"bad_input/{name}"]["input"]).args)


def test_a_scalar_covariance_is_a_multiple_of_the_identity(awkward):
    given = dict(awkward["bad_input/scalar_R"]["input"])
    y = given.pop("y")
    result = kf.filter(kf.LinearGaussian(A=np.eye(2), Q=0, **given), y)
    np.testing.assert_allclose(result.means, [[0.5, -0.5]])


@pytest.mark.parametrize(
    ("fields", "y", "u", "message"),
    [
        ({}, [], None, "y is empty"),
        ({}, np.zeros((0, 4, 1)), None, "batch is empty"),
        ({}, 1.0, None, "y must have shape"),
        ({}, np.zeros((5, 4)), None, r"y\[..., None\]"),
        ({}, [1, np.inf, 2, 3], None, r"y is infinite at index \[1, 0\]"),
        ({}, [[1], [2, 3]], None, "y must be a rectangular array"),
        ({}, ["a", "b"], None, "y must hold real numbers"),
        ({}, [1j], None, "y must hold real numbers"),
        ({}, [1, 2], [1, 2], "neither B nor D"),
        ({"B": 1}, [1, 2], None, "u is missing"),
        ({"D": 1}, [1, 2, 3], [1, 2], "u has 2 steps, but needs 3"),
        ({"B": 1}, [1, 2], [np.inf, 0], "u must be finite"),
        ({"Q": np.ones((3, 1, 1))}, np.ones((2, 5, 1)), None, r"Q has \(3,\), y has \(2,\)"),
    ],
)
def test_bad_data_is_named(fields, y, u, message):
    with pytest.raises(ValueError, match=message):
        kf.filter(kf.LinearGaussian(**LEVEL | fields), y, u)


def test_bad_options_are_named():
    model, y = kf.LinearGaussian(**LEVEL), [1, 2]
    with pytest.raises(ValueError, match="form must be one of"):
        kf.filter(model, y, form="sqrt")
    with pytest.raises(ValueError, match="lag must be a whole number"):
        kf.smooth(model, y, lag=-1)
    with pytest.raises(ValueError, match="steps must be a whole number"):
        kf.forecast(model, y, steps=1.5)
    with pytest.raises(ValueError, match="key must be one JAX random key"):
        kf.sample_posterior(0, model, y)
    with pytest.raises(TypeError, match="model must be"):
        kf.filter(y, model)


def test_lists_integers_and_pandas_give_the_same_answer():
    model, floats = kf.LinearGaussian(**LEVEL), np.array([1, np.nan, 2, 3])
    expected = kf.filter(model, floats).means
    series = pd.Series([1, None, 2, 3], dtype="Int64")
    for y in ([1, None, 2, 3], series, series.to_frame(), np.ma.masked_equal([1, 0, 2, 3], 0)):
        np.testing.assert_array_equal(kf.filter(model, y).means, expected)
    whole = kf.filter(model, np.arange(4)).means
    np.testing.assert_array_equal(whole, kf.filter(model, np.arange(4.0)).means)


def test_a_batch_as_long_as_the_series_draws_a_warning():
    with pytest.warns(kf.JaxkfWarning, match="A=PerStep"):
        result = kf.log_likelihood(
            kf.LinearGaussian(**LEVEL | {"A": np.ones((3, 1, 1))}), [1, 2, 3, 4]
        )
    assert result.shape == (3,)


def test_precision_follows_the_inputs_and_a_cut_is_announced():
    assert kf.log_likelihood(kf.LinearGaussian(**LEVEL), np.ones(4, np.float32)).dtype == np.float32
    with jax.enable_x64(False):
        model = kf.LinearGaussian(**LEVEL)
        assert kf.log_likelihood(model, [1.0, 1.0, 1.0, 1.0]).dtype == np.float32
        with pytest.warns(kf.JaxkfWarning, match="y is float64.*jax_enable_x64"):
            kf.log_likelihood(model, np.ones(4))
        with pytest.warns(kf.JaxkfWarning, match="y is float64.*jax_enable_x64"):
            kf.LiveFilter(model).update(np.ones(1))
        # Python's numbers ask for no precision.
        for y in (1.0, [1.0]):
            live = kf.LiveFilter(model)
            live.update(y)
            assert live.mean.dtype == np.float32
