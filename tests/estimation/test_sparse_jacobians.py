"""The zeros of a Jacobian and the skipped updates change the work, and never the results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.engine import limits
from jaxkf.engine.fused import kernels
from jaxkf.estimation.known import what_is_known

N, STEPS = 9, limits.WRITTEN_STEPS
RNG = np.random.default_rng(0)
MIXING = 0.3 * RNG.normal(size=(N, N))
Y = np.where(np.arange(STEPS)[:, None] % 5 == 2, RNG.normal(size=(STEPS, 2)), np.nan)
Y[7::15, 0] = np.nan
Q, R = np.diag(np.linspace(0.01, 0.02, N)), np.diag([0.5, 0.7])


def chain(x, u, t):
    """At the prior mean, zero, the product leaves no trace in the Jacobian."""
    return 0.8 * x + 0.1 * jnp.roll(x, 1) + 0.1 * jnp.sin(x * x[4])


def dense(x, u, t):
    return jnp.tanh(MIXING @ x)


def ends(x, u, t):
    return jnp.array([x[0] + 0.1 * x[3] ** 2, x[4]])


def model_of(f, h=ends, Q=Q):
    return kf.NonlinearGaussian(f=f, h=h, Q=Q, R=R, m0=np.zeros(N), P0=1)


def textbook(f, y, Q=Q):
    """The likelihood and the last estimate of the extended filter, with dense matrices."""
    line = jax.jit(lambda g, x: (g(x, None, 0), jax.jacfwd(g)(x, None, 0)), static_argnums=0)
    x, P, total = np.zeros(N), np.eye(N), 0.0
    for reading in y:
        seen = ~np.isnan(reading)
        if seen.any():
            expected, C = (np.asarray(a)[seen] for a in line(ends, x))
            v, F = reading[seen] - expected, C @ P @ C.T + R[seen][:, seen]
            K = P @ C.T @ np.linalg.inv(F)
            total -= (np.linalg.slogdet(2 * np.pi * F)[1] + v @ np.linalg.solve(F, v)) / 2
            x, P = x + K @ v, P - K @ F @ K.T
        last = x, P
        x, A = map(np.asarray, line(f, x))
        P = A @ P @ A.T + Q
        P = (P + P.T) / 2
    return total, *last


@pytest.mark.parametrize("f", [chain, pytest.param(dense, marks=pytest.mark.slow)])
def test_a_long_log_has_the_textbooks_results(f):
    total, mean, cov = textbook(f, Y)
    with kf.backend("fused"):
        found = kf.filter(model_of(f), Y)
    assert_allclose(found.log_likelihood, total, rtol=1e-11)
    assert_allclose(found.means[-1], mean, atol=1e-11)
    assert_allclose(found.covs[-1], cov, atol=1e-11)


@pytest.mark.slow
def test_the_order_of_the_states_does_not_matter():
    order = RNG.permutation(N)
    back = np.argsort(order)
    shuffled = model_of(
        lambda x, u, t: chain(x[back], u, t)[order],
        lambda x, u, t: ends(x[back], u, t),
        Q[order][:, order],
    )
    assert_allclose(kf.log_likelihood(shuffled, Y), textbook(chain, Y)[0], rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("state", [0, 7])
def test_a_nan_inside_f_shows_in_ok(state):
    def failing(x, u, t):
        return (0.5 * x).at[state].add(jnp.sqrt(STEPS - 9.0 - t) * 0)

    with pytest.warns(kf.JaxkfWarning):
        assert not kf.filter(model_of(failing), Y).ok


@pytest.mark.slow
def test_a_gradient_keeps_one_belief_for_each_step(monkeypatch):
    layouts, write = [], kernels.Workload.layout
    monkeypatch.setattr(
        kernels.Workload, "layout", lambda *a, **k: layouts.append(write(*a, **k)) or layouts[-1]
    )
    model, change = model_of(chain), RNG.normal(size=(N, N))
    change = 1e-7 * (change + change.T)
    with kf.backend("fused"):
        slope = jax.jit(jax.grad(lambda Q: kf.log_likelihood(model.replace(Q=Q), Y)))(Q)
    # The zeros of Q have derivatives too.
    expected = (textbook(chain, Y, Q + change)[0] - textbook(chain, Y, Q - change)[0]) / 2
    assert_allclose(np.sum(slope * change), expected, rtol=1e-5)
    assert 0 < max(each.scratch.size for each in layouts) < STEPS * 8 * (N * N + N)


def shift_register():
    A = 0.9 * np.eye(N, k=1)
    A[-1, 0] = 0.5
    return kf.LinearGaussian(A=A, C=np.eye(2, N), Q=Q, R=R, P0=1)


def test_the_zeros_of_constant_matrices_outlast_replace_jit_and_a_file(tmp_path):
    built = kf.models.seasonal(10, seasonal_variance=1, noise_variance=1)
    kf.save(tmp_path / "model.toml", shift_register())

    @jax.jit
    def check(model, Q):
        assert "A" in dict(what_is_known(model.replace(Q=Q * model.Q)).patterns)

    for model in shift_register(), built, kf.load(tmp_path / "model.toml"):
        check(model, 2.0)
    other = shift_register().replace(A=MIXING)
    assert jax.tree.structure(other) == jax.tree.structure(shift_register())


@pytest.mark.slow
def test_a_model_whose_zeros_have_changed_is_filtered_as_it_is():
    y, moved = Y[:40], shift_register().replace(A=MIXING)
    with kf.backend("scan"):
        expected = kf.log_likelihood(moved, y)
    traced = jax.jit(lambda A: kf.log_likelihood(shift_register().replace(A=A), y))
    assert_allclose(traced(MIXING), expected, rtol=1e-11)
    # The two are one kind of pytree, so the second call has the code of the first.
    compiled = jax.jit(kf.log_likelihood)
    compiled(shift_register(), y)
    assert_allclose(compiled(moved, y), expected, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.5, 1e-14])
def test_a_study_has_the_statistics_of_its_runs_in_either_form(noise):
    """With the precise sensor the standard form loses its digits, and the runs are made again."""
    model = model_of(chain, lambda x, u, t: x[3:5]).replace(R=noise * np.eye(2))
    study = kf.monte_carlo(jax.random.key(0), model, 70, 64, paths=True, bound=False)
    found = kf.filter(model, study.paths.observations, form="factored")
    errors = np.asarray(found.means - study.paths.states)
    nees = np.sum(errors * np.linalg.solve(found.covs, errors[..., None])[..., 0], axis=-1)
    assert study.diverged == 0
    assert_allclose(study.nees, nees.mean(axis=0), rtol=1e-5)
    assert_allclose(study.filter_covs, found.covs.mean(axis=0), rtol=1e-6, atol=1e-14)
