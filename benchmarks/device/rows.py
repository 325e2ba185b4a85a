"""Make one row of the report. As a program it answers each line of JSON with another."""

import importlib.util
import json
import logging
import logging.handlers
import statistics
import sys
import time
import traceback
import warnings

import jax
import numpy as np

import jaxkf as kf
from benchmarks import roofline, words
from benchmarks.device import calls, plain
from benchmarks.device.calls import Case
from benchmarks.workloads import filtering
from jaxkf.engine import cards

_TIMED_SECONDS = 0.3
_MOST_MEMBERS = {"cpu": 1 << 14, "gpu": 1 << 20}


def machine() -> dict:
    return {"environment": words.environment(), "machine": roofline.measure()}


def check(case: Case) -> dict:
    """`fused` against `scan`, by the public call."""
    is_vague = case.kind in calls.WITH_FALLBACK
    problem = calls.problem(case, is_vague)
    choices = logging.handlers.BufferingHandler(sys.maxsize)
    logger = logging.getLogger("jaxkf")
    logger.setLevel(logging.INFO)
    logger.addHandler(choices)
    with kf.backend("fused"):
        found, seconds = _timed(calls.call(case), problem)
    logger.removeHandler(choices)
    with kf.backend("scan"):
        difference = calls.difference(found, calls.call(case)(problem))
    if is_vague and not any("factored" in record.getMessage() for record in choices.buffer):
        raise AssertionError("the member with a very wide prior did not get the factored form")
    return {
        "difference": difference,
        "agrees": difference <= calls.tolerance(case),
        "fallback": is_vague,
        "first_call": seconds,
    }


def timing(case: Case, machine: list) -> dict:
    """Seconds for each step of a member, or for each member of a fit or of `dare`."""
    case = case._replace(members=case.members or _filling(case))
    problem = calls.problem(case)
    units = case.members * (1 if case.kind in ("fit", "dare") else case.steps)
    # `fit` and `monte_carlo` compile themselves, and come back to Python to finish sooner.
    ours = calls.call(case) if case.kind in ("fit", "study") else jax.jit(calls.call(case))
    entries = {"fused": ours, "scan": ours} | {k: jax.jit(f) for k, f in _peers(case).items()}
    times, notes, answer = {}, {}, None
    for name, function in entries.items():
        try:
            with kf.backend(name if name in ("fused", "scan") else "auto"):
                found, seconds = _median(function, problem)
        except jax.errors.JaxRuntimeError as error:
            if name == "fused" or "RESOURCE_EXHAUSTED" not in str(error):
                raise
            notes[name] = "out of memory"
            continue
        found = jax.tree.map(lambda array: np.asarray(array[:256]), found)
        answer = found if answer is None else answer
        times[name] = seconds / units
        if not calls.difference(found, answer) <= _tolerance(case, name):
            notes[name] = "ANSWERS DIFFER"
    return {
        "members": case.members,
        "times": times,
        "notes": notes,
        "agrees": "ANSWERS DIFFER" not in notes.values(),
        "limit": roofline.Machine(*machine).limit(_cost(case)),
    }


def _peers(case: Case) -> dict:
    found = {"plain": function} if (function := plain.call(case)) else {}
    for name in ("dynamax", "kalman_py"):
        if case.kind in ("likelihood", "gradient", "smoother") and importlib.util.find_spec(name):
            one = getattr(filtering, name + "_smoother" * (case.kind == "smoother"))
            mapped = jax.vmap(one)
            found[name] = filtering.score_of(mapped) if case.kind == "gradient" else mapped
    return found


def _tolerance(case: Case, name: str) -> float:
    if case.kind == "study" and name != "scan":
        # Other random numbers: two means of chi-squares, at six standard errors.
        return 6 * (4 / case.states / case.members) ** 0.5
    # dynamax adds a jitter.
    return max(calls.tolerance(case), 1e-6 * (name == "dynamax"))


def _filling(case: Case) -> int:
    """As many members as fill the device, and leave the plain code room for what it stores."""
    most = _MOST_MEMBERS.get(jax.default_backend(), 1 << 16) >> 4 * (case.states > 8)
    stored = {"gradient": 16, "smoother": 8}.get(case.kind, 1) * case.states**2
    room = cards.memory() // 2 // (8 * stored * case.steps)
    return min(most, 1 << room.bit_length() - 1)


def _cost(case: Case) -> roofline.Cost:
    cost = roofline.cost_of(case.kind, case.states, case.readings, case.steps)
    share = np.dtype(case.precision).itemsize / 8
    return roofline.Cost(share * cost.operations, share * cost.bytes)


def _timed(function, problem) -> tuple:
    start = time.perf_counter()
    return jax.block_until_ready(function(problem)), time.perf_counter() - start


def _median(function, problem) -> tuple:
    found = _timed(function, problem)[0]
    samples = []
    while sum(samples) < _TIMED_SECONDS:
        samples.append(_timed(function, problem)[1])
    return found, statistics.median(samples)


def answer(request: dict) -> dict:
    case = request.get("case") and Case(**request["case"])
    is_double = not case or case.precision == "float64"
    with jax.enable_x64(is_double), jax.default_matmul_precision("highest"):
        if not case:
            return machine()
        return check(case) if request["task"] == "check" else timing(case, request["machine"])


def main() -> None:
    # Whatever the libraries print must not be taken for an answer.
    answers, sys.stdout = sys.stdout, sys.stderr
    warnings.filterwarnings("ignore", ".*did not converge", kf.JaxkfWarning)
    for line in sys.stdin:
        try:
            found = answer(json.loads(line))
        except Exception as error:
            traceback.print_exc()
            found = {"error": f"{type(error).__name__}: {error}".splitlines()[0]}
        print(json.dumps(found), file=answers, flush=True)


if __name__ == "__main__":
    main()
