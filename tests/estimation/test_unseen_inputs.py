"""An input whose coefficient the readings cannot have told."""

import numpy as np
import pandas as pd
import pytest

import jaxkf as kf
from jaxkf.estimation.unseen import warn_of_idle_inputs, warn_of_new_inputs

RNG = np.random.default_rng(0)
Y = np.r_[RNG.normal(size=40).cumsum(), np.nan, np.nan][:, None]
PRICE = RNG.normal(size=42)
LATE = np.arange(42) == 40


@pytest.mark.parametrize(
    ("promo", "named"),
    [(LATE, "'promo'"), (1.0 - LATE, "'promo'"), (2 * PRICE + LATE, "'price' and 'promo'")],
)
def test_a_future_outside_the_past_is_named(promo, named):
    with pytest.warns(kf.JaxkfWarning, match=f"effect of {named} was fitted"):
        warn_of_new_inputs(Y, np.c_[PRICE, promo], ["price", "promo"], True, True)


def test_inputs_that_go_on_as_before_are_no_news(recwarn):
    usual = np.c_[
        PRICE, 2 * PRICE, np.zeros(42), np.ones(42), 1.7e9 + np.arange(42), np.arange(42) % 40 == 0
    ]
    warn_of_new_inputs(Y, usual, None, True, True)
    warn_of_new_inputs(Y, np.stack([LATE, PRICE])[..., None], None, True, is_pooled=True)
    warn_of_idle_inputs(Y, np.c_[PRICE, np.ones(42)], None, True)
    assert not recwarn.list


@pytest.mark.slow
def test_a_forecast_and_a_fit_warn(recwarn):
    u = pd.DataFrame({"price": PRICE, "promo": 1.0 * LATE})
    fit = kf.fit(kf.models.local_level() + kf.models.regression(2), Y[:40], u[:40])
    assert "not identified" in fit.summary() and not recwarn.list
    with pytest.warns(kf.JaxkfWarning, match="effect of 'promo' was fitted"):
        kf.forecast(fit.model, Y[:40], u, steps=2)
    with pytest.warns(kf.JaxkfWarning, match=r"cannot tell the effect of u\[..., 1\]"):
        kf.fit(fit.model.replace(), Y[:40], u.to_numpy()[:40], learn="D")
