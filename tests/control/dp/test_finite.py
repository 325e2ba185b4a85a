import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf
from jaxkf import dp

SOLVERS = pytest.mark.parametrize("solve", [dp.value_iteration, dp.policy_iteration])


def problem(*batch, states=6, actions=3, seed=0):
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.full(states, 0.2), (*batch, states, actions))
    costs = rng.normal(size=(*batch, states, actions))
    costs[..., ::2, 1] = np.inf
    return transitions, costs


def sparse_problem(states, actions=3, successors=4):
    rng = np.random.default_rng(1)
    lists = rng.integers(states, size=(states, actions, successors))
    probabilities = rng.dirichlet(np.ones(successors), (states, actions))
    return dp.Successors(lists, probabilities), rng.random((states, actions))


def dense(successors):
    states, actions, _ = successors.states.shape
    table = np.zeros((states, actions, states))
    s, a, _ = np.indices(successors.states.shape)
    np.add.at(table, (s, a, successors.states), successors.probabilities)
    return table


def peer(transitions, costs, discount):
    markov = pytest.importorskip("quantecon.markov")
    result = markov.DiscreteDP(-costs, transitions, discount).solve("policy_iteration")
    return -result.v, result.sigma


def policy_value(transitions, costs, discount, actions, xp=np):
    s = np.arange(len(costs))
    return xp.linalg.solve(np.eye(len(s)) - discount * transitions[s, actions], costs[s, actions])


@SOLVERS
@pytest.mark.slow
def test_a_broadcast_batch_agrees_with_quantecon_within_the_bound(solve):
    transitions, costs = problem(5)
    discounts = np.array([[0.0], [0.5], [0.999]])
    result = solve(transitions, costs, discounts)
    for i, j in np.ndindex(3, 5):
        value, policy = peer(transitions[j], costs[j], discounts[i, 0])
        assert_array_equal(result.policy[i, j], policy)
        assert_allclose(result.value[i, j], value, rtol=1e-8)
        slack = 1e-12 * np.abs(value).max()  # the peer's own round-off
        assert np.abs(result.value[i, j] - value).max() <= result.error_bound[i, j] + slack


@SOLVERS
@pytest.mark.parametrize("states", [90, 1100])
@pytest.mark.slow
def test_lists_of_successors_agree_with_quantecon(solve, states):
    successors, costs = sparse_problem(states)
    value, policy = peer(dense(successors), costs, 0.95)
    result = solve(successors, costs, 0.95)
    assert_allclose(result.value, value, rtol=1e-8)
    assert_array_equal(result.policy, policy)


@pytest.mark.slow
def test_a_slowly_mixing_dense_chain_is_solved_to_round_off():
    ring = np.stack([np.roll(np.eye(80), shift, axis=1) for shift in (-1, 1)], axis=1)
    costs = np.random.default_rng(2).random((80, 2))
    result = dp.policy_iteration(ring, costs, 0.999)
    assert_allclose(result.value, peer(ring, costs, 0.999)[0], rtol=1e-11)


@SOLVERS
def test_a_hundred_thousand_states_compile_to_well_under_a_gibibyte(solve):
    lists = jax.ShapeDtypeStruct((100_000, 10, 10), np.int32)
    rows, costs = (jax.ShapeDtypeStruct(lists.shape[:n], np.float64) for n in (3, 2))
    compiled = jax.jit(solve).lower(dp.Successors(lists, rows), costs, 0.95).compile()
    memory = compiled.memory_analysis()
    assert memory.temp_size_in_bytes + memory.argument_size_in_bytes < 2**29


@SOLVERS
def test_units_only_rescale_and_forbidden_rows_are_ignored(solve):
    transitions, costs = problem()
    plain = solve(transitions, costs, 0.9)
    transitions[::2, 1] = np.nan
    for scale in (1e-30, 1e30):
        result = solve(transitions, scale * costs, 0.9)
        assert_allclose(result.value, scale * plain.value, rtol=1e-8)
        assert (result.policy == plain.policy).all()


def test_a_huge_penalty_does_not_loosen_the_other_states():
    transitions, costs = problem()
    transitions[..., 5] = 0
    transitions /= transitions.sum(axis=-1, keepdims=True)
    costs[5] = 1e6
    value = dp.value_iteration(transitions, costs, 0.9).value
    assert_allclose(value, peer(transitions, costs, 0.9)[0], rtol=1e-7)


def test_float32_stops_at_round_off_with_a_true_bound():
    transitions, costs = (part.astype(np.float32) for part in problem())
    result = dp.value_iteration(transitions, costs, 0.99)
    error = np.abs(result.value - peer(*problem(), 0.99)[0]).max()
    assert result.value.dtype == np.float32
    assert error <= result.error_bound < 1e-4 * np.abs(result.value).max()


def test_policy_evaluation_solves_the_linear_system_and_policies_can_be_called():
    transitions, costs = problem()
    actions = [0, 1, 2, 1, 0, 2]
    result = dp.policy_evaluation(transitions, costs, 0.9, actions)
    assert_allclose(result.value, policy_value(transitions, costs, 0.9, actions), rtol=1e-12)
    assert_array_equal(jax.vmap(result.policy)(jnp.arange(-1, 7)), [-1, *actions, -1])
    with pytest.warns(kf.JaxkfWarning, match="forbidden action"):
        assert not dp.policy_evaluation(transitions, costs, 0.9, [1] * 6).ok


def test_derivatives_are_those_of_the_optimal_policy():
    arguments = (*problem(), 0.9)
    actions = peer(*arguments)[1]
    ours = jax.grad(lambda *a: dp.value_iteration(*a).value[0], (0, 1, 2))(*arguments)
    known = jax.jit(jax.grad(lambda *a: policy_value(*a, actions, jnp)[0], (0, 1, 2)))(*arguments)
    for a, b in zip(ours, known, strict=True):
        assert_allclose(a, b, rtol=1e-6, atol=1e-12)


@pytest.mark.slow
def test_a_large_sparse_problem_has_derivatives():
    successors, costs = sparse_problem(1100)
    table = dense(successors)
    actions, s = peer(table, costs, 0.95)[1], np.arange(1100)
    gradient = jax.grad(lambda c: dp.value_iteration(successors, c, 0.95).value[0])(costs)
    visits = np.linalg.inv(np.eye(1100) - 0.95 * table[s, actions])[0]
    assert_allclose(gradient[s, actions], visits, atol=1e-10)


def test_backward_induction_agrees_with_a_plain_loop_on_per_step_data():
    transitions, costs = problem(4)
    terminal = np.random.default_rng(3).normal(size=(2, 6))
    result = dp.backward_induction(
        kf.PerStep(transitions), kf.PerStep(costs), terminal=terminal, discount=0.9
    )
    for member, value in enumerate(terminal):
        for t in reversed(range(4)):
            totals = costs[t] + 0.9 * transitions[t] @ value
            value = totals.min(axis=1)
            assert_allclose(result.value[member, t], value, rtol=1e-12)
            assert_array_equal(result.policy(np.arange(6), t)[member], totals.argmin(axis=1))


def test_an_infinite_terminal_cost_bars_only_what_must_reach_it():
    moves = np.array([[0, 1], [1, 2], [2, 3], [3, 3]])[..., None]
    stay_or_go = dp.Successors(moves, np.ones((4, 2, 1)))
    result = dp.backward_induction(stay_or_go, [[0, 1]] * 4, 2, terminal=[np.inf] * 3 + [0])
    assert_array_equal(result.value[0], [np.inf, 2, 1, 0])
    assert_array_equal(result.policy[0], [-1, 1, 0, 0])


def test_average_cost_is_the_least_over_all_policies():
    transitions, costs = problem(states=4)

    def long_run(actions):
        chain = transitions[np.arange(4), actions]
        shares = np.linalg.solve((np.eye(4) - chain + 1).T, np.ones(4))
        return shares @ costs[np.arange(4), actions], actions, shares

    cost, actions, shares = min(map(long_run, itertools.product(range(3), repeat=4)))
    gradient, result = jax.grad(
        lambda c: ((r := dp.average_cost(transitions, c)).cost, r), has_aux=True
    )(costs)
    assert_allclose(result.cost, cost, rtol=1e-8)
    assert_array_equal(result.policy, actions)
    assert_allclose(gradient.sum(axis=1), shares, rtol=1e-8)


@pytest.mark.slow
def test_average_cost_of_long_and_of_many_periodic_chains():
    costs = np.random.default_rng(4).random((500, 1))
    ring = np.roll(np.eye(500), 1, axis=1)[:, None]
    result = dp.average_cost(ring, costs)
    assert_allclose(result.cost, costs.mean(), rtol=1e-8)
    assert_allclose(np.diff(result.value), costs.mean() - costs[:-1, 0], atol=1e-8)
    swaps = dp.Successors((np.arange(1100) ^ 1)[:, None, None], np.ones((1100, 1, 1)))
    assert_allclose(dp.average_cost(swaps, np.tile([[1], [4]], (550, 1))).cost, 2.5, rtol=1e-8)


def test_failures_are_flagged_for_their_member_alone():
    with pytest.warns(kf.JaxkfWarning, match="1 of 2 .* depends on the starting state"):
        result = dp.average_cost(np.eye(2)[:, None], [[[1], [2]], [[3], [3]]], max_iterations=50)
    assert_allclose(result.cost, [np.nan, 3])
    with pytest.warns(kf.JaxkfWarning, match="max_iterations"):
        assert np.isnan(dp.value_iteration(*problem(), 0.9, max_iterations=2).value).all()


def test_bad_input_is_located():
    transitions, costs = problem()
    bad = transitions.copy()
    bad[3, 2] *= 0.9
    with pytest.raises(ValueError, match=r"state 3, action 2\) must sum to one, but sums to 0.9"):
        dp.value_iteration(bad, costs, 0.9)
    bad[3, 2] = [1.5, -0.5, 0, 0, 0, 0]
    with pytest.raises(ValueError, match=r"state 3, action 2\) has the probability -0.5"):
        dp.policy_iteration(bad, costs, 0.9)
    with pytest.raises(ValueError, match=r"below 1, but is 1 at index \[1\]"):
        dp.value_iteration(transitions, costs, [0.5, 1])
    with pytest.raises(ValueError, match=r"must have shape \(..., 6, 3, 6\)"):
        dp.value_iteration(transitions.swapaxes(0, 1), costs, 0.9)
    with pytest.raises(ValueError, match="numbers of steps disagree"):
        dp.backward_induction(transitions, kf.PerStep(np.stack([costs] * 3)), 4)
    costs[4] = np.inf
    with pytest.raises(ValueError, match="forbids every action of state 4"):
        dp.value_iteration(transitions, costs, 0.9)
    successors, costs = sparse_problem(90)
    successors.states[7, 1, 0] = 90
    with pytest.raises(ValueError, match=r"state 7, action 1\) lists a successor outside"):
        dp.value_iteration(successors, costs, 0.95)
