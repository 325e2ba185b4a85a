"""A particle must end at +1 or -1. With time to spare it waits between them; later it commits.

    dx = u dt + noise of intensity 2 D,   cost r u^2 / 2,   u = (tanh(x / (2 D s)) - x) / s

where s is the time left. The cost-to-go has one minimum for s > 1 / (2 D), and two after.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _figures import save

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

D, r, T = 0.5, 1.0, 2.0
LAST = 0.05  # "exactly +1 or -1" is an infinite cost, so the solvers start this long before the end
TIMES_LEFT = (2.0, 1.0, 0.4)


def known_value(x, s):
    return -2 * r * D * jnp.logaddexp(*(-((x - end) ** 2) / (4 * D * s) for end in (1, -1)))


def known_control(x, s):
    return (np.tanh(x / (2 * D * s)) - x) / s


def drift(x, u, t):
    return u


def cost(x, u, t):
    return r * u**2 / 2


noise = (2 * D) ** 0.5
problem = {"diffusion": noise, "horizon": T - LAST, "terminal": lambda x: known_value(x, LAST)}
grid, inputs = kf.hjb.Grid(-4, 4, 241), kf.hjb.Grid(-25, 25, 11)
on_grid = kf.hjb.solve(drift, cost, grid, inputs, intervals=39, **problem)
# With no drift and no cost on the state, one step of a free path is exact.
sampled = kf.hjb.path_integral(jax.random.key(0), drift, cost, steps=1, samples=50_000, **problem)

figure, (values, policies, runs) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
line, points = np.linspace(-1.5, 1.5, 151), np.linspace(-1.5, 1.5, 13)
between = points[:-1] + 0.125
print("time left   minima   u(0.5): known     grid   path integral")
for s, colour in zip(TIMES_LEFT, ("C0", "C1", "C2"), strict=True):
    t, estimate = T - s, sampled.estimate(points[:, None], T - s)
    shift = r * D * np.log(s / LAST)  # the part of the cost-to-go that is the same for every x
    values.plot(line, known_value(line, s) + shift, colour, label=f"{s} left")
    values.plot(between, on_grid.value_at(between[:, None], t), colour + "o", mfc="none")
    values.plot(points, estimate.value, colour + "x")
    policies.plot(line, known_control(line, s), colour)
    policies.plot(between, on_grid.policy(between[:, None], t), colour + "o", mfc="none")
    policies.plot(points, estimate.input, colour + "x")
    slopes = np.sign(np.diff(on_grid.value_at(points[:, None], t)))
    print(
        f"{s:9.1f} {np.sum(np.diff(slopes) > 0):8d} {known_control(0.5, s):15.4f} "
        f"{on_grid.policy(0.5, t)[0]:8.4f} {estimate.input[8, 0]:8.4f} "
        f"+- {estimate.input_error[8, 0]:.4f}"
    )

times = np.linspace(0, T - LAST, 391)
paths = kf.sde.simulate(jax.random.key(1), drift, noise, 0, times, runs=12, policy=on_grid.policy)
runs.plot(times, paths.states[..., 0].T, color="0.75", linewidth=0.6)
# The cost-to-go is least where x = tanh(x / (2 D s)).
fork = np.linspace(-0.999999, 0.999999, 400)
runs.plot(T - fork / np.arctanh(fork) / (2 * D), fork, "k", label="least cost: closed form")
runs.plot([0, T - 1 / (2 * D)], [0, 0], "k")
least = np.abs(grid.axes[0][np.argmin(on_grid.value, axis=1)])
runs.plot(np.tile(on_grid.times, 2), np.append(least, -least), "C3o", mfc="none", label="grid")

for style, label in (("k-", "closed form"), ("ko", "grid"), ("kx", "path integral")):
    policies.plot([], [], style, mfc="none", label=label)
values.set(xlabel="x", ylabel="cost-to-go", title="One minimum becomes two")
policies.set(
    xlabel="x", ylabel="u", ylim=(-1.7, 1.4), title="Steer to the middle, then to a target"
)
runs.set(xlabel="t", ylabel="x", title="Controlled paths")
for axes, place in ((values, "lower center"), (policies, "lower center"), (runs, "upper left")):
    axes.legend(loc=place)
save(figure, "delayed_choice")
