import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxkf as kf
from tests.analysis.systems import fields_of, joint_readings, spectrum, transfer

POINTS = np.exp(1j * np.linspace(0, np.pi, 40))
TRUE = {
    "A": np.array([[0.8, 0.4, 0], [-0.4, 0.8, 0], [0, 0, -0.6]]),
    "B": np.array([[1.0], [0], [1]]),
    "C": np.array([[1, 0, 1], [0, 1, -0.5]]),
    "D": np.array([[0.5], [0]]),
    "Q": np.eye(3),
    "S": np.zeros((3, 2)),
    "R": 0.5 * np.eye(2),
}


def record(seed, steps, u=None, noise=1.0):
    rng = np.random.default_rng(seed)
    drive = noise * rng.normal(size=(steps, 3)) + (0 if u is None else u @ TRUE["B"].T)
    modes, basis = np.linalg.eig(TRUE["A"])
    parts = zip(modes, np.linalg.solve(basis, drive.T), strict=True)
    x = (basis @ [signal.lfilter([0, 1], [1, -mode], part) for mode, part in parts]).real.T
    y = x @ TRUE["C"].T + noise * 0.5**0.5 * rng.normal(size=(steps, 2))
    return y if u is None else y + u @ TRUE["D"].T


def coloured_input(steps):
    return signal.lfilter([1], [1, -0.7], np.random.default_rng(9).normal(size=(steps, 1)), axis=0)


def assert_recovered(found, atol=0.02, rtol=0.1):
    assert found.order == 3
    f = fields_of(found.model)
    assert_allclose(*(np.sort_complex(np.linalg.eigvals(g["A"])) for g in (f, TRUE)), atol=atol)
    ratio = np.linalg.eigvals(np.linalg.solve(spectrum(TRUE, POINTS), spectrum(f, POINTS)))
    assert_allclose(ratio, 1, atol=rtol)


def assert_valid(found):
    f, K = fields_of(found.model.replace()), np.asarray(found.predictor_gain)
    assert np.abs(np.linalg.eigvals(f["A"])).max() < 1
    assert np.abs(np.linalg.eigvals(f["A"] - K @ f["C"])).max() < 1
    assert_allclose(f["Q"], K @ f["R"] @ K.T, atol=1e-12)
    assert_allclose(f["S"], K @ f["R"], atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_order_poles_and_spectrum_without_inputs(seed):
    found = kf.realize(record(seed, 50_000) + np.array([100, -3]))
    assert_recovered(found)
    assert_valid(found)
    assert_allclose(found.model.obs_offset, [100, -3], atol=0.1)


def test_order_poles_spectrum_and_response_with_inputs():
    u = coloured_input(50_000) + 2
    found = kf.realize(record(0, 50_000, u), u)
    assert_recovered(found)
    assert_valid(found)
    f = fields_of(found.model)
    # Over repeated records, the response at its peak of 6 has a standard deviation of 0.06.
    responses = (transfer(*(g[k] for k in "ABCD"), POINTS) for g in (f, TRUE))
    assert_allclose(*responses, rtol=0.03, atol=0.04)
    assert_allclose(joint_readings(f, np.zeros((100, 1)))[0][-2:], 0, atol=0.1)


def test_noise_free_record_is_reproduced_exactly():
    u = coloured_input(500)
    y = record(0, 500, u, noise=0)
    found = kf.realize(y, u)
    assert found.order == 3
    f = fields_of(found.model)
    assert_allclose(*(transfer(*(g[k] for k in "ABCD"), POINTS) for g in (f, TRUE)), atol=1e-8)
    with pytest.raises(ValueError, match="order=4 is too high"):
        kf.realize(y, u, order=4)


def test_units_only_rescale_the_answer():
    y, units = record(0, 3000), np.array([1e-8, 1e7])
    plain, scaled = (spectrum(fields_of(kf.realize(z).model), POINTS) for z in (y, y * units))
    assert_allclose(scaled / np.outer(units, units), plain, rtol=1e-7)
    assert kf.realize(y.astype(np.float32)).model.A.dtype == np.float32


@pytest.mark.slow
def test_covariances_that_are_not_positive_real_still_give_a_valid_model():
    noise = np.random.default_rng(0).normal(size=(20, 201))
    results = [kf.realize(np.diff(e), order=1) for e in noise]
    assert any("not positive real" in note for found in results for note in found.notes)
    for found in results:
        assert_valid(found)
        assert 0.7 < found.innovation_cov.item() < 1.5


def test_growing_record_gives_a_stationary_model_and_says_so():
    y = 1.02 ** np.arange(300) + np.random.default_rng(0).normal(size=300)
    found = kf.realize(y, order=1)
    assert_valid(found)
    assert "moved inside the unit circle" in found.notes[-1]


def test_white_noise_is_called_so():
    found = kf.realize(np.random.default_rng(0).normal(size=2000))
    assert "no more than chance" in found.notes[0]
    assert_allclose(spectrum(fields_of(found.model), POINTS).real, 1, atol=0.2)


def test_batches_pooled_records_and_gaps():
    y = np.stack([record(seed, 20_000) for seed in range(3)])
    y[np.random.default_rng(0).random(y.shape) < 0.01] = np.nan
    y[2, 15_000:] = np.nan
    assert_recovered(kf.realize(y, pool=True), rtol=0.15)
    each = kf.realize(y, horizon=6)
    assert each.model.batch_shape == (3,)
    assert_allclose(each.innovation_cov[2], kf.realize(y[2, :15_000], horizon=6).innovation_cov)


@pytest.mark.slow
def test_memory_is_in_proportion_to_the_data():
    y = record(0, 1_000_000)
    kf.realize(y[:5000], order=3)
    tracemalloc.start()
    found = kf.realize(y, horizon=12)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * y.nbytes
    # Four standard deviations of the real pole, which is the least well determined.
    assert_recovered(found, atol=0.009, rtol=0.03)


def test_errors_name_the_cause():
    y = record(0, 100)
    for arguments, options, message in [
        ((y[:10],), {}, "too short for any model"),
        ((y,), {"order": 40}, "too short for order=40"),
        ((y,), {"order": 9, "horizon": 3}, "too high for horizon=3"),
        ((y,), {"order": 0}, "order must be"),
        ((np.ones(100),), {}, "Column 0 of y is constant"),
        ((y, np.ones(99)), {}, "u has 99"),
        ((y, np.sin(np.arange(100))), {"order": 3}, "u varies too little"),
    ]:
        with pytest.raises(ValueError, match=message):
            kf.realize(*arguments, **options)


@pytest.mark.slow
def test_pure_cycle_can_be_filtered():
    y = np.sin(0.3 * np.arange(500))
    found = kf.realize(y)
    assert_allclose(np.abs(np.angle(np.linalg.eigvals(found.model.A))), [0.3, 0.3])
    assert np.abs(kf.filter(found.model, y).innovations[10:]).max() < 0.01


@pytest.mark.parametrize("order", [4, 6, 10])
def test_a_quiet_lightly_damped_plant_is_predicted_as_well_as_by_arx(order):
    rng, steps, split = np.random.default_rng(0), 1200, 800
    poles = np.array([0.995, 0.99, 0.98]) * np.exp(1j * np.array([0.3, 0.8, 1.5]))
    u = signal.lfilter(*signal.butter(6, 0.4), rng.normal(size=steps))
    y = signal.lfilter([0, 1, -1.2, 0.9], np.poly([*poles, *poles.conj()]).real, u)
    y += 1e-2 * u**3 + 1e-5 * rng.normal(size=steps)

    lagged = [x[order - k : steps - k] for x in (y, u) for k in range(1, order + 1)]
    X = np.column_stack([np.ones(steps - order), u[order:], *lagged])
    weights = np.linalg.lstsq(X[: split - order], y[order:split])[0]
    by_arx = (y[order:] - X @ weights)[split - order :]

    found = kf.realize(y[:split], u[:split], order=order)
    f, x, errors = fields_of(found.model), np.zeros(order), []
    offsets = np.asarray(found.model.state_offset), np.asarray(found.model.obs_offset)
    for reading, given in zip(y[:, None], u[:, None], strict=True):
        errors.append(reading - f["C"] @ x - f["D"] @ given - offsets[1])
        x = f["A"] @ x + f["B"] @ given + offsets[0] + np.asarray(found.predictor_gain) @ errors[-1]
    assert np.mean(np.square(errors[split:])) < 1.5**2 * np.mean(by_arx**2)
