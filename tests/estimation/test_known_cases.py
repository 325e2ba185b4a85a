"""Stored results of other programs, and the awkward cases."""

import json

import jax
import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

import jaxkf as kf
from tests.dense import Case, assert_matches


def as_case(given, dtype=float):
    fields = {name: np.array(value, dtype) for name, value in given.items()}
    return Case(fields, fields.pop("y"))


def check(case, expected, tolerance, wrap=lambda verb: verb):
    for verb, kind in ((kf.filter, "filtered"), (kf.smooth, "smoothed")):
        result = wrap(verb)(*case.args)
        assert result.means.dtype == case.y.dtype
        assert_matches(
            result,
            dict(means=expected[f"{kind}_means"], log_likelihood=expected["loglik"]),
            tolerance,
        )
        covs = np.array(expected[f"{kind}_covs"])
        deviations = np.sqrt(np.einsum("tii->ti", covs))
        assert (
            np.abs(result.covs - covs) <= tolerance * deviations[:, None] * deviations[..., None]
        ).all()


@pytest.mark.parametrize(
    "name",
    [
        "partly_missing",
        "multivariate_loglik",
        "time_varying_and_inputs/irregular_dt",
        "vague_prior/float64",
        "change_of_units",
        "singular_covariances/known_state",
        "prior_timing",
    ],
)
def test_awkward_case(awkward, name):
    case, expected = as_case(awkward[name]["input"]), awkward[name]["expected"]
    check(case, expected, 1e-11)
    if "dloglik_dlog_scale_Q_R" in expected:
        Q, R = case.fields["Q"], case.fields["R"]
        found = jax.grad(lambda s: kf.log_likelihood(case.model(Q=s[0] * Q, R=s[1] * R), case.y))(
            np.ones(2)
        )
        np.testing.assert_allclose(found, expected["dloglik_dlog_scale_Q_R"], rtol=1e-11)


def test_a_vague_prior_in_float32_needs_no_option_even_under_jit(awkward):
    given = awkward["vague_prior/float32"]
    check(as_case(given["input"], np.float32), given["expected"], 1e-5, jax.jit)


@pytest.mark.slow
def test_the_gradient_under_a_vague_prior_in_float32(awkward):
    def gradient(dtype):
        case = as_case(awkward["vague_prior/float32"]["input"], dtype)
        Q, R = case.fields["Q"], case.fields["R"]
        return lambda s: kf.log_likelihood(case.model(Q=s[0] * Q, R=s[1] * R), case.y)

    exact = gradient(np.float64)
    expected = [(exact(1 + h) - exact(1 - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(
        jax.grad(gradient(np.float32))(np.ones(2, np.float32)), expected, rtol=1e-4
    )


@pytest.mark.parametrize("name", ["partial_missing", "var_dense", "diffuse_var_noise"])
def test_kfas(reference, name):
    stored = json.loads((reference / "kfas" / f"{name}.json").read_text())
    fields = {
        key: stored[key] for key in ("A", "C", "Q", "R", "state_offset", "obs_offset", "diffuse")
    }
    model = kf.LinearGaussian(**fields, m0=stored["mean0"], P0=stored["cov0"])
    filtered, smoothed = kf.filter(model, stored["y"]), kf.smooth(model, stored["y"])
    found = vars(filtered) | {"filtered_means": filtered.means, "filtered_covs": filtered.covs}
    found |= {"smoothed_means": smoothed.means, "smoothed_covs": smoothed.covs}
    targets = [
        (key, stored["expected"][key], tolerance) for key, tolerance in stored["tolerance"].items()
    ]
    targets += [(key, value, 1e-11) for key, value in stored["high_precision"].items()]
    for key, value, tolerance in targets:
        wanted = np.array(value, float)
        known = ~np.isnan(wanted)
        if key.endswith("_dets"):
            ours = np.linalg.det(found[key.replace("_dets", "s")])
            np.testing.assert_allclose(ours[known], wanted[known], rtol=tolerance, err_msg=key)
        else:
            error = np.abs(found[key] - wanted)[known].max()
            assert error <= tolerance * np.abs(wanted[known]).max(), key


@pytest.mark.slow
@pytest.mark.parametrize("ma", [-0.3, -0.30867, 0.5])
def test_exact_readings_that_leave_a_singular_covariance_are_not_refused(ma):
    y = np.cumsum(np.random.default_rng(0).normal(size=144))
    model = kf.models.sarimax(
        (0, 1, 1), (0, 1, 1, 12), ma=ma, seasonal_ma=-0.1, innovation_variance=9
    )
    # The differences are a moving average, whose covariance is banded.
    weights = np.convolve([1, ma], np.r_[1, np.zeros(11), -0.1])
    cov = 9 * toeplitz(np.pad(np.correlate(weights, weights, "full")[13:], (0, 117)))
    expected = multivariate_normal.logpdf(np.diff(y[12:] - y[:-12]), cov=cov) - 6.5 * np.log(
        2 * np.pi
    )
    for verb in kf.filter, kf.smooth:
        np.testing.assert_allclose(
            verb(model, y, form="factored").log_likelihood, expected, rtol=1e-10
        )
