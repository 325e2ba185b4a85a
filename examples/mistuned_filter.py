"""Sweep a filter's Q and R around the truth, and watch its NEES leave the band."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _figures import save

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

Q = 0.1 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
truth = kf.LinearGaussian(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=Q, R=1, P0=1)
factors = 2.0 ** np.arange(-3, 4)
tunings = truth.replace(Q=factors[:, None, None, None] * Q, R=factors[:, None, None])
study = kf.monte_carlo(jax.random.key(0), truth, 50, 2000, assumed=tunings)
nees, bounds = np.asarray(study.nees), np.asarray(study.nees_bounds)[3, 3]

# Scaling Q and R alike leaves the steady gain as it is, and divides the NEES by the factor.
print("Q and R times   late NEES  (known)   consistent")
for k, factor in enumerate(factors):
    late = nees[k, k, 25:].mean()
    print(f"{factor:13g}   {late:9.3f}  ({2 / factor:6.3f})  {study.consistent[k, k]}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.3), layout="constrained")
left.fill_between(np.arange(50), *bounds.T, color="0.85", label="band of a right filter")
for index, label in [
    ((3, 3), "true Q and R"),
    ((1, 3), "Q / 4"),
    ((3, 2), "R / 2"),
    ((3, 5), "4 R"),
]:
    left.plot(nees[index], label=label)
left.set(xlabel="step", ylabel="NEES, mean of 2,000 runs", ylim=(0, 7))
left.set_title("Above the band a filter is overconfident")
left.legend(ncols=3, loc="upper center")

ratios = nees[..., 25:].mean(axis=-1) / 2
image = right.imshow(np.log2(ratios), origin="lower", cmap="RdBu_r", vmin=-4, vmax=4)
for (row, column), ratio in np.ndenumerate(ratios):
    color = "w" if abs(np.log2(ratio)) > 2.3 else "k"
    right.text(column, row, f"{ratio:.2f}", ha="center", va="center", fontsize=8, color=color)
right.scatter(*np.nonzero(study.consistent)[::-1], s=900, marker="s", fc="none", ec="k")
labels = [f"{factor:g}" for factor in factors]
right.set_xticks(range(7), labels)
right.set_yticks(range(7), labels)
right.set(xlabel="assumed R / true R", ylabel="assumed Q / true Q")
right.set_title("NEES over its expectation; boxed: consistent")
save(figure, "mistuned_filter")
