"""The posterior of the Nile's two variances and of its level, with NumPyro.

The filter integrates the level out, so NUTS samples only the two parameters. `sample_posterior`
then draws a path for each of its samples. A grid over the parameters gives the known answer.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from _figures import save
from numpyro.distributions import HalfNormal
from numpyro.infer import MCMC, NUTS

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

years, flow = np.loadtxt(Path(__file__).parent / "data" / "nile.csv", delimiter=",", skiprows=1).T
prior = HalfNormal(200.0)


def level_model(level_sd, noise_sd):
    return kf.models.local_level(level_variance=level_sd**2, noise_variance=noise_sd**2)


def posterior():
    deviations = numpyro.sample("level_sd", prior), numpyro.sample("noise_sd", prior)
    numpyro.factor("flow", kf.log_likelihood(level_model(*deviations), flow))


sampler = MCMC(NUTS(posterior), num_warmup=500, num_samples=2000, progress_bar=False)
sampler.run(jax.random.key(0))
samples = sampler.get_samples()
paths = kf.sample_posterior(jax.random.key(1), level_model(**samples), flow)[..., 0]

grid = dict(zip(samples, jnp.meshgrid(*[jnp.linspace(1, 250, 125)] * 2), strict=True))
density = kf.log_likelihood(level_model(**grid), flow) + sum(map(prior.log_prob, grid.values()))
weights = jax.nn.softmax(density, axis=None)
print(f"{'posterior mean':16}{'NUTS':>8}{'grid':>8}")
for name, values in samples.items():
    print(f"{name:16}{values.mean():8.1f}{jnp.sum(weights * grid[name]):8.1f}")
print(f"P(the level fell from 1895 to 1902) = {np.mean(paths[:, 31] < paths[:, 24]):.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), width_ratios=(1, 2))
left.plot(samples["level_sd"], samples["noise_sd"], ".", markersize=2, alpha=0.4)
left.contour(grid["level_sd"], grid["noise_sd"], weights, 4, colors="k", linewidths=0.8)
left.set(
    xlabel="level_sd", ylabel="noise_sd", xlim=(0, 120), ylim=(70, 180), title="NUTS and the grid"
)
right.plot(years, flow, ".", color="0.4", label="flow")
right.plot(years, paths.mean(axis=0), label="level")
right.fill_between(years, *np.quantile(paths, [0.025, 0.975], axis=0), alpha=0.25, label="95% band")
right.set(xlabel="year", ylabel="flow ($10^8$ m$^3$ a year)", title="With the variances unknown")
right.legend(ncols=3)
save(figure, "bayesian_level")
