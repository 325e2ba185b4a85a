import jax
import numpy as np
import pytest

import jaxkf as kf
from tests.dense import Dense, batched, random_case
from tests.estimation.test_filter import PARTLY, settling_case


def inputs(case):
    return case.fields | {"y": case.y} | ({} if case.u is None else {"u": case.u})


def direction(case, name, seed=0):
    change = np.random.default_rng(seed).normal(size=inputs(case)[name].shape)
    return change + change.mT if name in ("Q", "R", "P0") else change


def difference(function, case, changes, h=1e-4):
    """A fourth-order central difference of a function of the dense Gaussian."""

    def at(s):
        return function(
            Dense(case.replace(**{k: inputs(case)[k] + s * v for k, v in changes.items()}))
        )

    return (8 * (at(h) - at(-h)) - at(2 * h) + at(-2 * h)) / (12 * h)


def call(verb, case, values, **options):
    fields = {name: value for name, value in values.items() if name not in ("y", "u")}
    return verb(case.model(**fields), values.get("y", case.y), values.get("u", case.u), **options)


def assert_gradient(case, gradient):
    for name, found in gradient.items():
        change = direction(case, name)
        expected = difference(Dense.log_likelihood, case, {name: change}, h=2e-5)
        np.testing.assert_allclose(
            np.sum(found * change), expected, rtol=2e-7, atol=1e-8, err_msg=name
        )


@pytest.mark.parametrize(("timed", "diffuse"), [(True, None), (False, None), (True, PARTLY)])
def test_gradient_in_every_field_and_the_data(timed, diffuse):
    gradient = None
    for seed, rank in [(0, None), (1, 3), (2, 4)]:
        case = random_case(seed, timed=timed, rank=rank, diffuse=diffuse)
        gradient = jax.grad(lambda v, case=case: call(kf.log_likelihood, case, v))(inputs(case))
        assert_gradient(case, gradient)


@pytest.mark.parametrize(("names", "diffuse"), [("QRS", PARTLY), ("ACQ", None), ("AC", PARTLY)])
@pytest.mark.slow
def test_gradient_over_settled_stretches(names, diffuse):
    case = settling_case().replace(diffuse=diffuse)
    values = {name: case.fields[name] for name in names}
    assert_gradient(case, jax.grad(lambda v: call(kf.log_likelihood, case, v))(values))


@pytest.mark.parametrize(("rank", "diffuse"), [(None, None), (3, PARTLY)])
@pytest.mark.slow
def test_second_derivatives(rank, diffuse):
    case = random_case(1, timed=False, rank=rank, diffuse=diffuse)
    moves = [{name: direction(case, name)} for name in ("A", "Q", "R")]

    def along(s):
        values = {
            k: case.fields[k] + s[i] * v for i, move in enumerate(moves) for k, v in move.items()
        }
        return call(kf.log_likelihood, case, values)

    def curvature(first, second):
        def slope(s):
            moved = case.replace(**{k: case.fields[k] + s * v for k, v in first.items()})
            return difference(Dense.log_likelihood, moved, second)

        return (8 * (slope(1e-4) - slope(-1e-4)) - slope(2e-4) + slope(-2e-4)) / 12e-4

    expected = np.array([[curvature(a, b) for b in moves] for a in moves])
    found = jax.jit(jax.hessian(along))(np.zeros(3))
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_forward_mode_on_a_batch_with_a_shared_field():
    cases = [random_case(seed, timed=False, full=False) for seed in range(3)]
    model, y, _ = batched(cases)
    R = cases[0].fields["R"]
    found = jax.jacfwd(lambda s: kf.log_likelihood(model.replace(R=s * R), y))(1.0)
    expected = [difference(Dense.log_likelihood, case.replace(R=R), {"R": R}) for case in cases]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow
def test_a_failed_member_leaves_the_shared_gradient_finite():
    case = random_case(0, timed=False, full=False, gaps=0)
    y = np.stack([case.y, np.full_like(case.y, np.inf)])

    def total(Q, y):
        return jax.numpy.nansum(kf.log_likelihood(case.model(Q=Q), y, form="standard"))

    assert_gradient(case, {"Q": jax.jit(jax.grad(total))(case.fields["Q"], y)})


@pytest.mark.parametrize(
    ("verb", "reference", "diffuse"),
    [(kf.filter, Dense.filtered, None), (kf.smooth, Dense.smoothed, PARTLY)],
)
@pytest.mark.slow
def test_estimates_are_differentiable(verb, reference, diffuse):
    case = random_case(2, timed=False, rank=4, diffuse=diffuse)

    def summary(means, covs):
        return (means**2).sum() + covs[:, 0].sum()

    def found(values):
        result = call(verb, case, values)
        return summary(result.means, result.covs)

    def expected(dense):
        result = reference(dense)
        return summary(result["means"], result["covs"])

    gradient = jax.grad(found)({name: inputs(case)[name] for name in ("A", "Q", "S", "y")})
    for name, value in gradient.items():
        change = direction(case, name)
        wanted = difference(expected, case, {name: change})
        np.testing.assert_allclose(np.sum(value * change), wanted, rtol=1e-7, err_msg=name)
