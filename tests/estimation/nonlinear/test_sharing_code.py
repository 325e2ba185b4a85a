"""Functions that differ in numbers share compiled code, and those that differ in rules do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf

Y = np.array([1.0, 2, 3])


def model_of(f=lambda x: x, h=lambda x: x):
    return kf.NonlinearGaussian(
        f=lambda x, u, t: f(x), h=lambda x, u, t: h(x), Q=1, R=1, m0=0.3, P0=1
    )


def with_slope(slope):
    rounded = jax.custom_jvp(lambda x: jnp.round(x))
    rounded.defjvp(lambda x, change: (rounded(x[0]), slope * change[0]))
    return rounded


def test_functions_that_differ_only_in_a_derivative_rule():
    for slope in (1.0, 5.0, 3.0):
        found = kf.filter(model_of(h=with_slope(slope)), Y)
        assert found.innovation_covs[0, 0, 0] == slope**2 + 1


@pytest.mark.slow
def test_so_it_is_for_a_reverse_rule():
    def slope_of(factor):
        same = jax.custom_vjp(lambda x: x)
        same.defvjp(lambda x: (x, None), lambda _, pull: (factor * pull,))

        def mean(m0):
            model = model_of(f=same).replace(m0=m0)
            return kf.filter(model, Y * np.nan, approximation=kf.Unscented()).means[1, 0]

        return jax.grad(mean)(0.3)

    assert [slope_of(1.0), slope_of(4.0)] == pytest.approx([1, 4])


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: k * x,
        lambda k: jax.jit(lambda x: k * x),
        lambda k: lambda x: jnp.array([[k]]) @ x,
    ],
)
def test_a_sweep_over_a_closed_over_number_compiles_once(make, caplog):
    for k in (0.3, 0.4, 0.7):
        caplog.clear()
        found = kf.filter(model_of(f=make(k)), Y * np.nan)
        assert found.means[-1, 0] == pytest.approx(0.3 * k**2)
    assert not caplog.records  # each compilation logs its back end


@pytest.mark.slow
def test_a_live_filter_and_a_fit_see_a_number_that_has_changed():
    gain = [0.3]

    def f(x, u, t):
        return gain[0] * x

    y = np.random.default_rng(0).normal(size=30)
    for gain[0] in (0.3, 0.8):
        model = kf.NonlinearGaussian(f=f, h=lambda x, u, t: x, Q=1, R=1, m0=1, P0=1)
        live = kf.LiveFilter(model)
        live.predict()
        assert live.mean[0] == pytest.approx(gain[0])
        model = model.replace(h=_reading)
        exact = kf.LinearGaussian(A=gain[0], C=1, Q=1, R=1, m0=1, P0=1)
        fits = (kf.fit(each, y, learn="R").log_likelihood for each in (model, exact))
        assert next(fits) == pytest.approx(next(fits))


def _reading(x, u, t):
    return x
