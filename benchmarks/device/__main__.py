"""Check `fused` against `scan` on the device that JAX finds, then time both beside plain JAX.

Each row is printed as soon as it is known, and added to a file of JSON. Rows are made in processes
of their own, since a faulty kernel spoils its process. Those that time leaves no room for say so.
"""

import argparse
import json
import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.device import tables
from benchmarks.device.calls import Case

_DOUBLE, _SINGLE = "float64", "float32"
# Every kind meets both precisions and small and large models. The cheapest to compile come first.
CHECKS = [
    Case(kind, states, precision, members=70, steps=40)
    for precision, sizes in [
        (_DOUBLE, dict(likelihood=4, gradient=4, smoother=4, study=4, fit=2, ekf=4, dare=4)),
        (_SINGLE, dict(likelihood=2, gradient=8, smoother=2, study=8, fit=4, ekf=8, dare=8)),
        (_DOUBLE, dict(likelihood=24, gradient=16, smoother=12, study=16, ekf=15, dare=24)),
        (_SINGLE, dict(likelihood=16, gradient=24, smoother=16, study=24, ekf=24, dare=2)),
        (_DOUBLE, dict(likelihood=8, gradient=2, smoother=24, study=2, fit=24, ekf=2)),
    ]
    for kind, states in sizes.items()
]
# No members stands for as many as fill the device. The rows that matter most come first.
TIMINGS = [
    Case(kind, states, precision, members, steps=100)
    for kinds, states, precision, batches in [
        (["likelihood", "gradient", "study", "smoother"], 4, _DOUBLE, (4096, 0)),
        (["likelihood"], 15, _DOUBLE, (4096, 0)),
        (["gradient", "smoother", "study", "ekf", "dare"], 15, _DOUBLE, (4096,)),
        (["likelihood"], 32, _DOUBLE, (4096,)),
        (["likelihood"], 8, _DOUBLE, (0,)),
        (["likelihood"], 4, _SINGLE, (0,)),
        (["ekf", "dare"], 4, _DOUBLE, (0,)),
        (["fit"], 2, _DOUBLE, (4096,)),
    ]
    for kind in kinds
    for members in batches
]
_CHECKS_SHARE = 0.3
_MOST_WORKERS = 8


class Worker:
    """A process that makes rows. It is started anew after one that failed."""

    def __init__(self, **environment: str) -> None:
        self.environment = os.environ | environment
        self.process: subprocess.Popen | None = None

    def ask(self, request: dict, deadline: float) -> dict:
        if time.monotonic() >= deadline:
            return {"skipped": "out of time"}
        process = self.process = self.process or subprocess.Popen(
            [sys.executable, "-m", "benchmarks.device.rows"],
            cwd=Path(__file__).parents[2],
            env=self.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        timer = threading.Timer(deadline - time.monotonic(), process.kill)
        timer.start()
        try:
            print(json.dumps(request), file=process.stdin, flush=True)
            line = process.stdout.readline()
        finally:
            timer.cancel()
        if line:
            found = json.loads(line)
        elif time.monotonic() >= deadline:
            found = {"skipped": "out of time"}
        else:
            found = {"error": f"its process ended with the code {process.wait()}"}
        if found.keys() & {"error", "skipped"}:
            self.close()
        return found

    def close(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.communicate()
        self.process = None


def check(cases: Iterable[Case], deadline: float, report: Callable[..., None]) -> None:
    """Several at once, since they spend their time compiling."""
    count = min(_MOST_WORKERS, os.cpu_count() or 1)
    idle = queue.SimpleQueue[Worker]()
    for _ in range(count):
        idle.put(Worker(XLA_PYTHON_CLIENT_PREALLOCATE="false"))

    def one(case: Case) -> None:
        worker = idle.get()
        try:
            report("check", case, worker.ask({"task": "check", "case": case._asdict()}, deadline))
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(count) as pool:
        list(pool.map(one, cases))
    for _ in range(count):
        idle.get().close()


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help="default: all kinds of call")
    parser.add_argument(
        "--json", type=Path, default=Path("device.json"), help="default: %(default)s"
    )
    parser.add_argument("--seconds", type=float, default=600, help="in all; default: %(default)s")
    parser.add_argument("--states", type=int, help="only the rows with so many")
    options = parser.parse_args(arguments)
    known = dict.fromkeys(case.kind for case in CHECKS)
    if unknown := set(options.kinds) - known.keys():
        parser.error(f"no kind {min(unknown)}; choose from {', '.join(known)}")
    start = time.monotonic()
    deadline = start + options.seconds
    rows = []
    lock = threading.Lock()

    def chosen(cases: list[Case]) -> list[Case]:
        kinds = options.kinds or known
        return [c for c in cases if c.kind in kinds and options.states in (None, c.states)]

    def report(task: str, case: Case | None, found: dict) -> None:
        with lock:
            rows.append({"task": task} | (case._asdict() if case else {}) | found)
            options.json.write_text(json.dumps(rows, indent=1))
            print(tables.line(rows[-1]), flush=True)

    worker = Worker()
    report("machine", None, machine := worker.ask({"task": "machine"}, deadline))
    # It holds most of a GPU's memory.
    worker.close()
    if "machine" not in machine:
        return 1
    print(tables.CHECKS, flush=True)
    check(chosen(CHECKS), start + _CHECKS_SHARE * options.seconds, report)
    print(tables.TIMINGS, flush=True)
    for case in chosen(TIMINGS):
        request = {"task": "timing", "case": case._asdict(), "machine": machine["machine"]}
        report("timing", case, worker.ask(request, deadline))
    worker.close()
    failed = sum("error" in row or not row.get("agrees", True) for row in rows)
    skipped = sum("skipped" in row for row in rows)
    print(
        f"\n{failed} rows failed and {skipped} were skipped, in {time.monotonic() - start:.0f} s. "
        f"All are in {options.json}."
    )
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
