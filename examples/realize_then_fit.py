"""From a bare record to a model: `realize` for a start, `fit` for the optimum, then a check."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _figures import save
from scipy import signal, stats

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

# A resonance, read through a noisy sensor. From here on only `y` is used, except to compare.
truth = kf.LinearGaussian(A=[[1.6, -0.89], [1, 0]], C=[[1, 0]], Q=np.diag([1, 0]), R=4, P0=30)
shocks, errors = np.random.default_rng(0).normal(size=(2, 2000))
y = signal.lfilter([1], [1, -1.6, 0.89], shocks) + 2 * errors

start = kf.realize(y)
fitted = kf.fit(start.model, y, learn=dict.fromkeys(["A", "Q", "R", "S"], "full"))

filtered = kf.filter(fitted.model, y)
innovations = filtered.innovations[:, 0] / np.sqrt(filtered.innovation_covs[:, 0, 0])
lags = np.arange(1, 31)


def correlations(series):
    covs = np.ravel(kf.realization.sample_autocovariance(series, len(lags)))
    return covs[1:] / covs[0]


def pole(model):
    return max(np.linalg.eigvals(model.A), key=np.imag)


ljung_box = len(y) * (len(y) + 2) * np.sum(correlations(innovations) ** 2 / (len(y) - lags))
p_value = stats.chi2.sf(ljung_box, len(lags) - 2 * start.order)
print(f"Order: {start.order} (true: 2)")
for name, model in (("realized", start.model), ("fitted", fitted.model), ("true", truth)):
    variance = kf.steady_state(model).innovation_cov.item()
    print(f"{name:>8}: pole {pole(model):.4f}, innovation variance {variance:.3f}")
print(f"Log-likelihood: {kf.log_likelihood(start.model, y):.2f} -> {fitted.log_likelihood:.2f}")
print(f"Ljung-Box p-value of the innovations: {p_value:.2f} (white if above 0.05)")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
left.semilogy(np.arange(1, len(start.singular_values) + 1), start.singular_values, "o")
left.axhline(start.noise_floor, color="gray", linestyle="--", label="noise floor")
left.set(title="Canonical correlations", xlabel="index")

frequencies = np.linspace(0, np.pi, 300)
for name, model, style in (("true", truth, "k"), ("fitted", fitted.model, "C1--")):
    spectrum = kf.analysis.spectral_density(model, frequencies)[:, 0, 0].real
    middle.semilogy(frequencies, spectrum, style, label=name)
middle.set(title="Spectral density", xlabel="radians per step")

right.plot(lags, correlations(y), ".-", label="record")
right.plot(lags, correlations(innovations), ".-", label="innovations")
right.axhspan(*(1.96 / np.sqrt(len(y)) * np.array([-1, 1])), color="0.85", label="95% if white")
right.set(title="Autocorrelation", xlabel="lag")
for axes in (left, middle, right):
    axes.legend()
save(figure, "realize_then_fit")
