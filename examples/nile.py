"""Learn the noise of the Nile's annual flow, check the model, and smooth its level.

The data are the flows at Aswan from 1871 to 1970 (Cobb, 1978, Biometrika 65; public domain).
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from _figures import save

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

years, flow = np.loadtxt(Path(__file__).parent / "data" / "nile.csv", delimiter=",", skiprows=1).T
fit = kf.fit(kf.LinearGaussian(A=1, C=1, Q=1, R=1), flow)

print(f"{'':20}{'computed':>14}{'known':>14}")
for name, value, known in [
    ("R", fit.model.R, "15098.52"),
    ("Q", fit.model.Q, "1469.18"),
    ("log-likelihood", fit.log_likelihood, "-633.464564"),
    ("standard error of R", fit.standard_errors["R"], "3145.5"),
    ("standard error of Q", fit.standard_errors["Q"], "1280.4"),
]:
    print(f"{name:20}{value.item():14.{len(known.split('.')[1])}f}{known:>14}")
checks = kf.diagnose(kf.filter(fit.model, flow))
print(f"\n{fit.summary()}\n\n{checks.summary()}")

smoothed = kf.smooth(fit.model, flow)
level, reach = smoothed.means[:, 0], 1.96 * np.sqrt(smoothed.covs[:, 0, 0])
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5.5), height_ratios=(2, 1))
top.plot(years, flow, ".", color="0.4", label="flow")
top.plot(years, level, label="smoothed level")
top.fill_between(years, level - reach, level + reach, alpha=0.25, label="95% band")
top.set(ylabel="flow ($10^8$ m$^3$ a year)", title="The Nile at Aswan")
top.legend(ncols=3)
bottom.axhspan(-1.96, 1.96, color="0.92")
bottom.plot(years, checks.standardized[:, 0], ".-", linewidth=0.6)
bottom.set(xlabel="year", ylabel="standardized\ninnovation")
save(figure, "nile")
