import jax
import numpy as np
import pytest

import jaxkf as kf
from tests.dense import Dense, assert_matches, batched, random_case
from tests.estimation.test_filter import PARTLY, mixed
from tests.estimation.test_gradients import difference, direction


@pytest.mark.parametrize("diffuse", [None, PARTLY])
@pytest.mark.slow
def test_steps_give_the_numbers_of_the_batch_filter(diffuse):
    cases = mixed(diffuse=diffuse)
    model, y, u = batched(cases)
    expected = jax.tree.map(lambda *parts: np.stack(parts), *(Dense(c).filtered() for c in cases))
    belief = model.prior
    for t in range(7):
        assert_matches(
            belief,
            dict(mean=expected["predicted_means"][:, t], cov=expected["predicted_covs"][:, t]),
        )
        belief = kf.update(model, belief, y[:, t], u[:, t], t=t)
        assert_matches(belief, dict(mean=expected["means"][:, t], cov=expected["covs"][:, t]))
        belief = kf.predict(model, belief, u[:, t], t=t)


@pytest.mark.slow
def test_steps_in_a_scan_are_differentiable():
    case = random_case(2, timed=False, rank=4)

    def last(S):
        model = case.model(S=S)

        def step(belief, data):
            belief = kf.update(model, belief, *data)
            return kf.predict(model, belief, data[1]), belief.mean

        return jax.lax.scan(step, model.prior, (case.y, case.u))[1].sum()

    change = direction(case, "S")
    expected = difference(lambda dense: dense.filtered()["means"].sum(), case, {"S": change})
    np.testing.assert_allclose(
        np.sum(jax.grad(last)(case.fields["S"]) * change), expected, rtol=1e-7
    )


def test_a_vague_prior_in_float32(awkward):
    case = awkward["vague_prior/float32"]
    fields = {name: np.float32(value) for name, value in case["input"].items()}
    y = fields.pop("y")
    model = kf.LinearGaussian(**fields)
    belief = kf.update(model, model.prior, y[0].item())
    for reading in y[1:]:
        belief = kf.update(model, kf.predict(model, belief), reading.item())
    assert belief.mean.dtype == np.float32
    expected = case["expected"]
    assert_matches(
        belief, dict(mean=expected["filtered_means"][-1], cov=expected["filtered_covs"][-1]), 1e-5
    )


def test_mistakes_are_named():
    model = random_case(0).model()
    belief = model.prior
    with pytest.raises(ValueError, match="pass t="):
        kf.update(model, belief, [1, 2], [0, 0])
    with pytest.raises(ValueError, match="t must be below 7"):
        kf.predict(model, belief, [0, 0], t=7)
    with pytest.raises(ValueError, match="u is missing"):
        kf.predict(model, belief, t=0)
    with pytest.raises(ValueError, match=r"y must have shape \(..., 2\)"):
        kf.update(model, belief, [1], [0, 0], t=0)
    with pytest.raises(ValueError, match="belief has 1 states"):
        kf.predict(model, kf.Gaussian(0, 1), [0, 0], t=0)
