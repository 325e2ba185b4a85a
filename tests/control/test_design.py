import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.integrate import solve_ivp

import jaxkf as kf
from tests.control.problems import INPUTS, READINGS, STATES, per_step, random_fields, random_weights

PARTICLE = kf.LinearGaussian(A=1, B=1, C=1, Q=1, R=1)
POSITION = kf.QuadraticCost(state=1, input=0)
DISCOUNTS = np.array([1, 0.8])


def best_causal_cost(fields, weights, discount, information):
    """The least cost over all causal affine policies, by one dense least-squares problem.

    Every signal is written as rows on a one and independent unit normals. Feedback on the readings
    is the same as feedback on what they would be without any input, in which the cost is convex.
    """
    n, m, k, steps = STATES, READINGS, INPUTS, len(fields["A"])
    sources = np.eye(1 + n + steps * (n + m))
    one = sources[:1]
    x = fields["m0"][:, None] * one + np.linalg.cholesky(fields["P0"]) @ sources[1 : 1 + n]
    effect, known, blocks, free = np.zeros((n, steps * k)), [one], [], []
    for t in range(steps):
        f = {
            name: a[t]
            for name, a in (fields | weights).items()
            if name not in ("m0", "P0", "terminal")
        }
        root = np.linalg.cholesky(np.block([[f["Q"], f["S"]], [f["S"].T, f["R"]]]))
        noise = root @ sources[1 + n + t * (n + m) :][: n + m]
        reading = x if information == "state" else f["C"] @ x + noise[n:]
        seen = np.vstack(known if information == "past" else [*known, reading])
        known.append(reading)
        choose = np.eye(steps * k)[t * k :][:k]
        free.append(np.kron(choose.T, seen.T))
        root = np.linalg.cholesky(np.block([[f["state"], f["cross"]], [f["cross"].T, f["input"]]]))
        root = discount ** (t / 2) * root.T
        blocks.append((root[:, :n] @ x, root @ np.vstack([effect, choose])))
        x = f["A"] @ x + f["state_offset"][:, None] * one + noise[:n]
        effect = f["A"] @ effect + f["B"] @ choose
    root = discount ** (steps / 2) * np.linalg.cholesky(weights["terminal"]).T
    base, effects = map(np.vstack, zip(*blocks, (root @ x, root @ effect), strict=True))
    design = np.kron(effects, sources) @ np.hstack(free)
    residual = base.ravel() - design @ np.linalg.lstsq(design, base.ravel())[0]
    return residual @ residual


def test_trapping_a_particle():
    known, current = kf.lqr(PARTICLE, POSITION), kf.lqg(PARTICLE, POSITION)
    past = kf.lqg(PARTICLE, POSITION, information="past")
    assert_allclose([known.gain, current.gain, past.gain], 1)
    costs = [known.expected_cost, current.expected_cost, past.expected_cost]
    assert_allclose(costs, [1, 1.6180340, 2.6180340], rtol=1e-7)
    assert_allclose([current.disturbance_cost, current.estimation_cost], [1, 0.6180340], rtol=1e-7)

    gains = 0.6180340 + np.array([-1e-3, 0, 1e-3])
    raw = kf.expected_cost(PARTICLE, POSITION, kf.LinearController(D=-gains[:, None, None]))
    assert raw.argmin() == 1
    assert_allclose(raw[1], 1.6180340, rtol=1e-7)


@pytest.mark.slow
def test_continuous_lqg():
    model = kf.ContinuousLinearGaussian.from_loadings(
        A=[[0, 1], [-1, 0]], B=[[0], [1]], C=[[1, 0]], G=[[0], [1]], R=1
    )
    controller = kf.lqg(model, kf.QuadraticCost(state=1, input=1))
    assert_allclose(controller.gain, [[0.4142136, 1.3521934]], atol=1e-7)
    assert_allclose(controller.filter_gain, [[0.9101797], [0.4142136]], atol=1e-7)
    assert_allclose(controller.expected_cost, 4.3258854, atol=1e-7)
    slope, u = controller.derivative([1, 0], [3])
    assert_allclose(u, [-0.4142136], atol=1e-7)
    assert_allclose(slope, [2 * 0.9101797, -1 + 0.4142136], atol=1e-6)


@pytest.mark.parametrize("information", ["current", "past", "state"])
@pytest.mark.slow
def test_finite_horizon_is_the_best_causal_policy(information):
    fields, weights = random_fields(4), random_weights(4)
    model = kf.LinearGaussian(**per_step(fields))
    cost = kf.QuadraticCost(**per_step(weights), discount=DISCOUNTS)
    controller = kf.lqg(model, cost, horizon=4, information=information)
    best = [best_causal_cost(fields, weights, d, information) for d in DISCOUNTS]
    assert controller.gain.shape == (2, 4, 2, 3) and controller.value.shape == (2, 5, 3, 3)
    assert_allclose(controller.expected_cost, best, rtol=1e-10)
    assert_allclose(kf.expected_cost(model, cost, controller), best, rtol=1e-10)


@pytest.mark.parametrize(
    ("kind", "information"),
    [
        (kf.LinearGaussian, "current"),
        (kf.LinearGaussian, "past"),
        (kf.ContinuousLinearGaussian, "current"),
        (kf.ContinuousLinearGaussian, "state"),
    ],
)
@pytest.mark.slow
def test_infinite_horizon_cost_is_that_of_its_loop_and_cannot_be_lowered(kind, information):
    fields, weights = random_fields(), random_weights()
    model, cost = kind(**fields), kf.QuadraticCost(**weights, discount=DISCOUNTS)
    controller = kf.lqg(model, cost, information=information)
    riccati = (
        linalg.solve_discrete_are if kind is kf.LinearGaussian else linalg.solve_continuous_are
    )
    X = riccati(fields["A"], fields["B"], weights["state"], weights["input"], s=weights["cross"])
    assert_allclose(controller.value[0], X, rtol=1e-10)
    assert_allclose(kf.expected_cost(model, cost, controller), controller.expected_cost, rtol=1e-9)
    for change in (-1e-4, 1e-4):
        moved = jax.tree.map(
            lambda a, change=change: a + change if a is controller.input_offset else a, controller
        )
        assert (kf.expected_cost(model, cost, moved) > controller.expected_cost).all()


@pytest.mark.slow
def test_certainty_equivalence():
    fields = random_fields()
    cost = kf.QuadraticCost(**random_weights(), discount=DISCOUNTS)
    controller = kf.lqg(kf.LinearGaussian(**fields), cost)
    noisier = fields | {name: scale * fields[name] for name, scale in dict(Q=9, R=2, P0=50).items()}
    assert_allclose(kf.lqg(kf.LinearGaussian(**noisier), cost).gain, controller.gain, rtol=1e-13)

    A, B, C = (fields[name] for name in "ABC")
    K, L = np.asarray(controller.gain[0]), np.asarray(controller.predictor_gain[0])
    separate = np.poly(linalg.block_diag(A - B @ K, A - L @ C))
    assert_allclose(np.poly(controller.closed_loop.A[0]), separate, atol=1e-10)
    assert_allclose(np.poly(controller.poles[0]), separate, atol=1e-10)


@pytest.mark.slow
def test_continuous_finite_horizon_matches_an_ode_solver():
    fields, weights, discount, n = random_fields(10), random_weights(10), 0.8, STATES
    fields["P0"] = 1e6 * fields["P0"]
    model = kf.ContinuousLinearGaussian(**per_step(fields))
    controller = kf.lqg(
        model, kf.QuadraticCost(**per_step(weights), discount=discount), horizon=0.5
    )

    def matrices(k):
        return [
            (fields | weights)[name][k]
            for name in (*"ABCQRS", "state_offset", "state", "input", "cross")
        ]

    def backward(_, v, k):
        A, B, _, Q, _, _, b, state, input, cross = matrices(k)
        X, p, c = v[: n * n].reshape(n, n), v[n * n : -1], v[-1]
        K, feed = np.linalg.solve(input, B.T @ X + cross.T), np.linalg.solve(input, B.T @ p)
        dX = A.T @ X + X @ A + state - K.T @ input @ K
        dc = np.trace(X @ Q) + 2 * p @ b - feed @ input @ feed
        return (
            -np.r_[dX.ravel(), (A - B @ K).T @ p + X @ b, dc]
            - np.log(discount) * np.r_[X.ravel(), p, c]
        )

    def forward(t, v, k):
        A, B, C, Q, R, S, _, _, input, cross = matrices(k)
        P, X = v[:-1].reshape(n, n), values[k](t)[: n * n].reshape(n, n)
        K, L = np.linalg.solve(input, B.T @ X + cross.T), np.linalg.solve(R, C @ P + S.T).T
        dP = A @ P + P @ A.T + Q - L @ R @ L.T
        return np.r_[dP.ravel(), discount**t * np.trace(K.T @ input @ K @ P)]

    options = dict(method="DOP853", rtol=1e-11, atol=1e-12, dense_output=True)
    values, v, times = (
        {},
        np.r_[weights["terminal"].ravel(), np.zeros(n + 1)],
        np.linspace(0, 0.5, 11),
    )
    for k in reversed(range(10)):
        values[k] = solve_ivp(backward, times[[k + 1, k]], v, args=(k,), **options).sol
        v = values[k](times[k])
    found = np.r_[
        controller.value[0].ravel(), controller.value_linear[0], controller.value_constant[0]
    ]
    assert_allclose(found, v, rtol=1e-7)
    v = np.r_[fields["P0"].ravel(), 0]
    for k in range(10):
        v = solve_ivp(forward, times[[k, k + 1]], v, args=(k,), **options).y[:, -1]
    assert_allclose(controller.predicted_cov[-1].ravel(), v[:-1], rtol=1e-6)
    assert_allclose(controller.estimation_cost, v[-1], rtol=1e-6)
    halfway = -(controller.gain[0] + controller.gain[1])[:, 0] + controller.input_offset[:2].sum(0)
    assert_allclose(controller.policy([1, 0, 0], 0.025), halfway / 2)


@pytest.mark.slow
def test_cost_is_differentiable_in_plant_noise_and_weights():
    def found(p):
        model = kf.LinearGaussian(A=p[0], B=1, C=1, Q=p[1], R=p[2])
        return kf.lqg(model, kf.QuadraticCost(state=1, input=p[3])).expected_cost

    def known(p):
        a, q, r, price = p

        def root(q, r):
            half = (q + (a**2 - 1) * r) / 2
            return half + jnp.sqrt(half**2 + q * r)

        X, P = root(1, price), root(q, r)
        return X * q + (a * X) ** 2 / (price + X) * P * r / (P + r)

    point = jnp.array([1.2, 0.5, 2.0, 0.3])
    assert_allclose(*(jax.jit(jax.grad(f))(point) for f in (found, known)), rtol=1e-10)


@pytest.mark.parametrize(
    ("fields", "state", "message"),
    [
        ({"B": [[1], [0]]}, [1, 1], "not stabilizable: B does not reach the modes 1.5,"),
        ({"C": [[1, 0]]}, [1, 1], "not detectable: C does not see the modes 1.5,"),
        ({}, [0, 1], "cost does not see the modes 1,"),
    ],
)
@pytest.mark.slow
def test_failure_says_which(fields, state, message):
    given = dict(A=[[1, 0], [0, 1.5]], B=[[1], [1]], C=[[1, 1]], Q=1, R=1) | fields
    with pytest.warns(kf.JaxkfWarning, match=message) as caught:
        controller = kf.lqg(
            kf.LinearGaussian(**given), kf.QuadraticCost(state=np.diag(state), input=1)
        )
    assert len(caught) == 1 and not controller.ok and np.isnan(controller.expected_cost)


def test_minimum_variance_over_a_horizon_from_a_diffuse_prior():
    regulator = kf.lqr(PARTICLE, POSITION, horizon=3)
    assert_allclose(regulator.gain[:, 0, 0], [1, 1, 0])
    assert_allclose([regulator.cost_to_go(2, t) for t in range(4)], [6, 5, 4, 0])
    assert regulator.expected_cost == np.inf


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        ({"B": None}, {}, "needs a model with B"),
        ({}, {"information": "future"}, "information must be"),
        ({}, {"horizon": 2.5}, "whole number"),
        ({}, {"horizon": 3}, "Give P0"),
        ({}, {"steps": 3}, "continuous time"),
        ({"A": kf.PerStep([1, 2])}, {}, "finite horizon"),
        ({"A": kf.PerStep([1, 2])}, {"horizon": 3}, "A has 2 steps"),
    ],
)
def test_bad_input_is_named(fields, options, message):
    with pytest.raises(ValueError, match=message):
        kf.lqg(PARTICLE.replace(**fields), POSITION, **options)
