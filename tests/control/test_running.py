import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import jaxkf as kf
from tests.control.problems import per_step, random_fields, random_weights

DISCOUNTS = np.array([1, 0.8])


def finite_problem():
    cost = kf.QuadraticCost(**per_step(random_weights(4)), discount=DISCOUNTS)
    return kf.LinearGaussian(**per_step(random_fields(4))), cost


@pytest.mark.parametrize("information", ["current", "state"])
def test_live_steps_incur_the_expected_cost(information):
    model, cost = finite_problem()
    controller, fields = kf.lqg(model, cost, horizon=4, information=information), random_fields(4)
    # Runs with plus and minus each source of noise have the exact first two moments.
    sources = np.sqrt(23) * np.vstack([np.eye(23), -np.eye(23)])[:, None]
    x = fields["m0"] + sources[..., :3] @ np.linalg.cholesky(fields["P0"]).T + np.zeros((2, 1))
    state, total = controller.start((46, 2)), 0
    for t in range(4):
        A, B, C, D, Q, R, S = (fields[name][t] for name in "ABCDQRS")
        noise = (
            sources[..., 3 + 5 * t :][..., :5] @ np.linalg.cholesky(np.block([[Q, S], [S.T, R]])).T
        )
        planned = np.asarray(controller.planned(state))
        y = x @ C.T + planned @ D.T + fields["obs_offset"][t] + noise[..., 3:]
        state, u = controller.step(state, x if information == "state" else y)
        total += np.asarray(cost.stage(x, u, t))
        x = x @ A.T + np.asarray(u) @ B.T + fields["state_offset"][t] + noise[..., :3]
    total += np.asarray(cost.final(x, 4))
    assert_allclose(total.mean(axis=0), controller.expected_cost, rtol=1e-11)
    with pytest.raises(ValueError, match="gains for 4 steps"):
        controller.step(state, x if information == "state" else y)


def test_vmap_cuts_a_controller_and_missing_readings_are_predicted():
    controller = kf.lqg(*finite_problem(), horizon=4)
    y = np.array([[1.0, 2.0], [np.nan, np.nan]])
    state, u = controller.step(controller.start(), y)
    mapped, inputs = jax.jit(jax.vmap(lambda c, y: c.step(c.start(), y)))(controller, y)
    assert_allclose(inputs, u)
    assert_allclose(mapped.mean, state.mean)
    assert_allclose(u[1], controller.planned(controller.start())[1])


def test_dynamic_controller_in_an_algebraic_loop():
    a, b, d, q, r, gain, pole, output = 0.9, 0.5, 0.3, 1.0, 2.0, -0.4, 0.2, -0.1
    model = kf.LinearGaussian(A=a, B=b, C=1, D=d, Q=q, R=r)
    controller = kf.LinearController(A=pole, B=1, C=output, D=gain)
    x, z, w, v = np.eye(4)
    u = (output * z + gain * (x + v)) / (1 - gain * d)
    rows = np.array([a * x + b * u + w, pole * z + x + d * u + v])
    noise = np.diag([q, r])
    P = linalg.solve_discrete_lyapunov(rows[:, :2], rows[:, 2:] @ noise @ rows[:, 2:].T)
    known = P[0, 0] + 3 * u @ linalg.block_diag(P, noise) @ u
    assert_allclose(kf.expected_cost(model, kf.QuadraticCost(state=1, input=3), controller), known)
    assert_allclose(kf.closed_loop(model, controller).A, rows[:, :2])

    state, first = controller.step(controller.start(), 2)
    assert_allclose([first[0], controller.step(state, 0)[1][0]], [2 * gain, 2 * output])


def test_static_gain_over_a_continuous_horizon():
    model = kf.ContinuousLinearGaussian(A=0, B=1, C=1, Q=2, R=1, P0=3)
    cost = kf.QuadraticCost(state=1, input=1, terminal=5)
    found = kf.expected_cost(
        model, cost, kf.LinearController(D=-2, information="state"), horizon=1.5
    )
    integral = 0.5 * 1.5 + 2.5 * -np.expm1(-6) / 4
    assert_allclose(found, 5 * integral + 5 * (0.5 + 2.5 * np.exp(-6)), rtol=1e-12)
    assert kf.expected_cost(model, cost, kf.LinearController(D=-2)) == np.inf


def test_unstable_loop_is_reported():
    model, cost = kf.LinearGaussian(A=1, B=1, C=1, Q=1, R=1), kf.QuadraticCost(state=1, input=0)
    with pytest.warns(kf.JaxkfWarning, match="1 of 3 .* modes -2,"):
        costs = kf.expected_cost(
            model, cost, kf.LinearController(D=-np.array([1.0, 3, 0.5])[:, None, None])
        )
    assert_allclose(costs, [2, np.nan, 5 / 3])


def test_bad_controllers_are_named():
    model, cost = kf.LinearGaussian(**random_fields()), kf.QuadraticCost(state=1, input=1)
    with pytest.raises(TypeError, match="LinearController"):
        kf.expected_cost(model, cost, np.ones((2, 3)))
    with pytest.raises(ValueError, match="information='state'"):
        kf.expected_cost(model, cost, kf.LinearController(D=np.ones((2, 3))))
    with pytest.raises(ValueError, match="all of A, B and C"):
        kf.LinearController(A=1, D=1)
