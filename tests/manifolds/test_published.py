import csv

import numpy as np
import pytest

from tests.manifolds.published import scores

RUNS = 200


@pytest.mark.slow
@pytest.mark.parametrize("row", range(10))
@pytest.mark.heavy
def test_the_tables_of_ukf_m_within_the_sampling_error_of_their_100_runs(reference, row):
    text = (reference / "navigation" / "ukfm_known_answers.csv").read_text()
    problem, name, *published = list(csv.reader(text.splitlines()))[1 + row]
    each = scores(problem, name, RUNS, as_published=True)
    samples = each[np.random.default_rng(0).integers(RUNS, size=(2000, 100))].mean(axis=1)
    # An inconsistent filter has heavy tails, so the figures are compared by their logarithms.
    logs = np.log(samples) * [0.5, 0.5, 1, 1]
    error = logs.std(axis=0) * np.sqrt(1 + 100 / RUNS)
    rounding = 0.005 / np.array(published, float)
    assert (abs(np.log(np.array(published, float)) - logs.mean(0)) < 3 * error + rounding).all()


@pytest.mark.slow
def test_the_invariant_filter_is_consistent_where_the_plain_one_is_not():
    plain, invariant = (scores("planar", k, RUNS, False)[:, 2:] for k in ("EKF", "invariant EKF"))
    assert (plain.mean(axis=0) > 5).all()
    assert (abs(invariant.mean(axis=0) - 1) < 0.25).all()
