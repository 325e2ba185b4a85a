"""The least time that a workload could take here: its arithmetic at the peak, or its bytes at the
memory's bandwidth. The counts are those of the textbook algorithm, with symmetry used."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.engine.each import over_each
from jaxkf.engine.fused.cpu import cores
from jaxkf.engine.fused.native import host
from jaxkf.engine.stacks import Stack

# What a logarithm, an exponential or an arctangent is counted as, and one standard normal.
FUNCTION, NORMAL = 20, 60


class Cost(NamedTuple):
    """Of one unit of a workload. A multiply-add is two operations."""

    operations: float
    bytes: float = 0
    is_one_chain: bool = False
    """Whether each step waits for the last, so that one lane of one core does all the work."""


class Machine(NamedTuple):
    operations: float
    """A second, in float64 on all cores."""
    bytes: float
    lanes: int

    def limit(self, cost: Cost) -> tuple[float, str]:
        arithmetic = cost.operations / self.operations * (self.lanes if cost.is_one_chain else 1)
        return max((arithmetic, "arithmetic"), (cost.bytes / self.bytes, "memory"))


def mean_step(n: int, m: int) -> float:
    return 2 * (n * n + 2 * m * n + m * (m + 3) / 2)


def covariance_step(n: int, m: int) -> float:
    return 2 * (1.5 * n**3 + 1.5 * m * n * n + m * m * n + m**3 / 3) + m * FUNCTION


def full_step(n: int, m: int) -> float:
    return mean_step(n, m) + covariance_step(n, m)


def cost_of(kind: str, n: int, m: int, steps: int) -> Cost:
    """Of a step with `n` states and `m` readings, or of a whole fit or equation. A pass backward
    counts as much as the one forward, and a fit 15 gradients."""
    step = full_step(n, m)
    y = 8 * m
    return {
        "likelihood": Cost(step, y),
        "gradient": Cost(2 * step, y),
        "smoother": Cost(2 * step + 2 * 1.5 * n**3, y + 8 * (n + n * n)),
        "study": Cost(2 * mean_step(n, m) + (n + m) * NORMAL + 2 * (13 + n * (n + 1))),
        "ekf": Cost(step + (n + m) * FUNCTION, y),
        "fit": Cost(15 * steps * 2 * step),
        "dare": Cost(8 * 2 * 7 * n**3, 8 * 5 * n * n),
    }[kind]


def costs() -> dict[str, Cost]:
    """Where a fit has several starts by default, it counts so many times. From 8 states on, the
    covariance is taken to settle after a quarter of the steps."""
    step, mean, y = full_step(4, 2), mean_step(4, 2), 16
    # A seasonal transition only shifts and sums, so a step costs a few operations for each entry.
    sparse = {n: 2 * 2 * 3 * n * n / 2 for n in (13, 27, 53)}
    return {
        **dict.fromkeys(
            ("systems", "systems-jit", "systems-vmap", "systems-missing"), Cost(step, y)
        ),
        **dict.fromkeys(("systems-batch", "gated"), Cost(step, y)),
        "systems-grad": cost_of("gradient", 4, 2, 200),
        "systems-smooth": cost_of("smoother", 4, 2, 200),
        **dict.fromkeys(("runs", "runs-jit", "systems-steps"), Cost(mean, y)),
        "runs-grad": Cost(2 * mean + 4 * 5 + 2 * 3, y),
        "long": Cost(mean, y, is_one_chain=True),
        "long-grad": Cost(2 * mean + 4 * 5 + 2 * 3, y, is_one_chain=True),
        **{
            f"systems-{n}": Cost(mean_step(n, m) + covariance_step(n, m) / 4, 8 * m)
            for n, m in [(8, 4), (16, 4), (64, 16)]
        },
        "systems-float32": Cost(step / 2, y / 2),
        "monte-carlo": cost_of("study", 4, 2, 200),
        "dare": cost_of("dare", 4, 2, 1),
        "fits": cost_of("fit", 1, 1, 100),
        "seasonal-fits": Cost(3 * 15 * 144 * sparse[13]),
        "sarima-fits": Cost(15 * 144 * sparse[27]),
        "seasonal-52": Cost(520 * sparse[53], is_one_chain=True),
        "ekf": Cost(step + 2 * FUNCTION, y + 8 * 4),
        "ukf": Cost(step + 9 * 2 * FUNCTION + 2 * (4**3 / 3 + 9 * 11), y + 8 * 4),
        "imm": Cost(2 * step + 2 * 4 * (10 + 14) + 8 * FUNCTION, y + 8 * 6),
        "particles": Cost(10_000 * (NORMAL + 2 * FUNCTION + 12)),
        "live": Cost(step, is_one_chain=True),
    }


def measure() -> Machine:
    """The peak of a kernel of nothing but multiply-adds, and the speed of reading 512 MiB."""
    on_cpu, chains, turns = jax.default_backend() == "cpu", 20, 20_000
    x = jnp.ones((1 << 10 if on_cpu else 1 << 17, chains))

    def spin(x):
        return jax.lax.fori_loop(0, turns, lambda _, y: y * x[0] + 1e-9, x)

    spinning = jax.jit(lambda x: over_each(spin, Stack(x, 1)))
    peak, count = 2 * x.size * turns / _best(lambda: spinning(x)), 1 << 26
    if not on_cpu:
        return Machine(peak, 8 * count / _best(jnp.ones(count).sum), 1 << 13)
    parts = np.array_split(np.ones(count), cores())
    with ThreadPoolExecutor(len(parts)) as pool:
        reading = _best(lambda: list(pool.map(np.max, parts)))
    return Machine(peak, 8 * count / reading, (8 if "+avx512f" in host()[1] else 4) * len(parts))


def _best(run) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(measure()))
