"""Count what a GPU would be asked to do, beside the peers, and print Markdown tables."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxkf as kf
from benchmarks import gpu_compiler
from benchmarks.gpu_compiler import Work
from benchmarks.workloads import filtering, inertial, mixtures, riccati, tracking
from benchmarks.workloads.filtering import RUNS, SYSTEMS, Inputs, Size

VERBS = ("likelihood", "gradient", "smoother")
BATCHES = {"systems": SYSTEMS, "runs": RUNS}
MOST = Work(launches=60, waits=0)
MOST_A_STEP_ON_SCAN = 8


def ours(verb: str, prior: bool = True) -> Callable[[Inputs], Any]:
    def call(p: Inputs) -> Any:
        model = kf.LinearGaussian(A=p.A, C=p.C, Q=p.Q, R=p.R, P0=p.AAt + p.Q if prior else None)
        return (filtering.our_smoother if verb == "smoother" else kf.log_likelihood)(model, p.y)

    return filtering.score_of(call) if verb == "gradient" else call


def peer(name: str, verb: str, size: Size) -> Callable[[Inputs], Any]:
    call = filtering.mapped(getattr(filtering, name + "_smoother" * (verb == "smoother")), size)
    return filtering.score_of(call) if verb == "gradient" else call


def work(function: Callable[[Inputs], Any], size: Size) -> Work:
    return gpu_compiler.count(gpu_compiler.compiled_text(function, filtering.make(size)))


def _study(p: Inputs) -> Any:
    return kf.monte_carlo(jax.random.key(0), filtering.model_of(p), 200, 100_000)


def _closed_loop(p: Inputs) -> Any:
    model, cost = filtering.model_of(p).replace(B=p.C.T), kf.QuadraticCost(state=1, input=1)
    options: dict[str, Any] = {"controller": lambda x, t: -jax.numpy.tanh(x[:2]), "cost": cost}
    return kf.monte_carlo(jax.random.key(0), model, 200, 100_000, **options)


def _dispersed(p: Inputs) -> Any:
    model = filtering.model_of(p)
    truth = kf.Dispersed(lambda key: model.replace(A=p.A * jax.random.uniform(key)))
    options: dict[str, Any] = {"assumed": model, "observed": lambda x, t: x[:2] > 0, "scores": True}
    return kf.monte_carlo(jax.random.key(0), truth, 200, 100_000, **options)


def _mission() -> tuple:
    scenario, observed = inertial.mission()

    def study(key: Any) -> Any:
        return kf.monte_carlo(key, scenario, len(observed), 20_000, observed=observed, scores=True)

    return study, jax.random.key(0)


def _tracks(rule: Any) -> tuple:
    y = np.zeros((tracking.RUNS, tracking.STEPS, 2))
    return lambda y: kf.filter(tracking.model(), y, approximation=rule), y


def _gated(p: Inputs) -> Any:
    return kf.log_likelihood(filtering.model_of(p), p.y, outliers=kf.Gate())


def fits(steps: int) -> tuple:
    """Whole searches, to convergence."""
    model = kf.LinearGaussian(A=1, C=1, Q=1, R=1)
    return lambda y: kf.fit(model, y, pool=False).model, np.zeros((1000, steps, 1))


# Each gives a function and its arguments.
OTHERS: dict[str, Callable[[], tuple]] = {
    "a study of 100,000 runs": lambda: (_study, filtering.make(Size(None, None))),
    "the same under a policy": lambda: (_closed_loop, filtering.make(Size(None, None))),
    "the same, dispersed, with visibility and scores": lambda: (
        _dispersed,
        filtering.make(Size(None, None)),
    ),
    "`ins-mission` with 20,000 runs": _mission,
    "`dare`": lambda: (kf.dare, *riccati.problems()),
    "`ekf`": lambda: _tracks(kf.Extended()),
    "`ukf`": lambda: _tracks(kf.Unscented()),
    "`gated`": lambda: (_gated, filtering.make(SYSTEMS)),
    "`imm`": lambda: (kf.filter, *mixtures.switching()),
}


def count(call: tuple) -> Work:
    return gpu_compiler.count(gpu_compiler.compiled_text(*call))


def launches_a_step_on_scan() -> float:
    with kf.backend("scan"):
        short, long = (work(ours("likelihood"), SYSTEMS._replace(steps=n)) for n in (100, 200))
    return (long.launches - short.launches) / 100


def _cell(found: Work) -> str:
    return f"{found.launches:,} ({found.waits})"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(
        "| Launches (waits) | jaxkf | jaxkf, no `P0` | kalman-py | dynamax |\n" + "| --- " * 5 + "|"
    )
    kernels = {}
    for (batch, size), verb in itertools.product(BATCHES.items(), VERBS):
        with gpu_compiler.kernels_written() as kernels[batch, verb]:
            own = [work(ours(verb), size)]
        own.append(work(ours(verb, prior=False), size))
        cells = [
            _cell(w) + " (missed)" * (w.launches > MOST.launches or w.waits > MOST.waits)
            for w in own
        ]
        cells += [_cell(work(peer(name, verb, size), size)) for name in ("kalman_py", "dynamax")]
        print(f"| `{batch}`, {verb} | {' | '.join(cells)} |", flush=True)
    launches = launches_a_step_on_scan()
    print(f"\nOn `scan`, the likelihood of `systems` takes {launches:g} launches a step.\n")
    print("| Call | Launches (waits) |\n| --- | --- |")
    for name, call in OTHERS.items():
        print(f"| {name} | {_cell(count(call()))} |", flush=True)
    short, long = (_cell(count(fits(steps))) for steps in (100, 1000))
    print(f"| `fits`, whole: 100 steps, and 1,000 | {short}, {long} |\n")

    names = gpu_compiler.ARCHITECTURES
    print(
        f"| Registers (spilled bytes) | {' | '.join(names)} |\n" + "| --- " * (len(names) + 1) + "|"
    )
    for verb in VERBS:
        for form, kernel in zip(("standard", "factored"), kernels["systems", verb], strict=True):
            cells = ("{} ({})".format(*gpu_compiler.assemble(kernel.ptx, name)) for name in names)
            print(f"| {verb}, {form} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
