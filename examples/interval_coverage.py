"""Recover a known Q and R from 1,000 simulated data sets, and count how often intervals cover."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _figures import save

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

RUNS, STEPS, TRUTH = 1000, 300, {"Q": 0.5, "R": 2.0}

truth = kf.LinearGaussian(A=1, C=1, **TRUTH)
y = kf.simulate(jax.random.key(0), truth, STEPS, runs=RUNS).observations
fit = kf.fit(truth.replace(Q=1, R=1), y, pool=False)
intervals = fit.confidence_intervals(0.95)

print(f"{np.sum(fit.converged)} of {RUNS} fits converged")
print("    known  mean estimate  spread  mean std. error  95% intervals that cover")
figure, axes = plt.subplots(2, 2, figsize=(10, 6), width_ratios=(1, 2), layout="constrained")
for (name, known), (left, right) in zip(TRUTH.items(), axes, strict=True):
    estimates, errors = np.ravel(fit.params[name]), np.ravel(fit.standard_errors[name])
    lower, upper = map(np.ravel, intervals[name])
    covers = (lower <= known) & (known <= upper)
    print(
        f"{name}{known:8.3f}{estimates.mean():15.3f}{estimates.std():8.3f}{errors.mean():17.3f}"
        f"{covers.mean():26.1%}"
    )
    left.hist(estimates, bins=40)
    left.axvline(known, color="k")
    left.set(xlabel=f"estimate of {name}", ylabel="data sets")
    shown = np.arange(100)
    right.vlines(shown, lower[shown], upper[shown], np.where(covers[shown], "C0", "C3"))
    right.axhline(known, color="k")
    right.set(xlabel="the first 100 data sets (red: missed)", ylabel=f"95% interval for {name}")
    right.set_title(f"{covers.mean():.1%} of all {RUNS:,} intervals cover {name} = {known:g}")
save(figure, "interval_coverage")
