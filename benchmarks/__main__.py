"""Run workloads beside the peers, each in a process of its own, and print a Markdown table."""

import argparse
import importlib
import json
import os
import pkgutil
import subprocess
import sys

import jax

from benchmarks import chart, roofline, workloads
from benchmarks.harness import Workload, measure
from benchmarks.words import digits, duration, environment

JAX_PEERS = ("cuthbert", "dynamax", "kalman-py")
COLUMNS = "Workload", "jaxkf", "Limit", "Fastest peer", "Ratio", "First call (peer)", "Peak memory"


def discover() -> dict[str, Workload]:
    names = (info.name for info in pkgutil.iter_modules(workloads.__path__))
    modules = (importlib.import_module(f"{workloads.__name__}.{name}") for name in names)
    return {each.name: each for module in modules for each in getattr(module, "WORKLOADS", ())}


def ratio_of(result: dict) -> tuple[float, str]:
    """The fastest peer's time over ours, and its name."""
    times = dict(result["times"])
    ours, fastest = times.pop("jaxkf"), min(times, key=times.get)
    return times[fastest] / ours, fastest


def row(workload: Workload, result: dict, machine: roofline.Machine) -> str:
    (ratio, fastest), times, firsts = ratio_of(result), result["times"], result["first_calls"]
    least, cause = machine.limit(cost) if (cost := roofline.costs().get(workload.name)) else (0, "")
    cells = [
        f"`{workload.name}`",
        f"{duration(times['jaxkf'])}/{workload.unit}",
        f"{duration(least)}, {cause}" if cost else "",
        f"{fastest} {duration(times[fastest])}",
        f"**{digits(ratio)}x**" if all(result["agreed"].values()) else "ANSWERS DIFFER",
        f"{firsts['jaxkf']:.1f} s ({firsts[fastest]:.1f} s)",
        f"{result['peak_bytes'] / 2**20:.0f} MiB",
    ]
    return f"| {' | '.join(cells)} |"


def misses(workload: Workload, result: dict) -> list[str]:
    """Where the result falls short of what the project asks of itself."""
    (ratio, fastest), firsts, found = ratio_of(result), result["first_calls"], []
    if workload.must and ratio < workload.must:
        found.append(f"{workload.name}: {digits(ratio)}x, below its target of {workload.must:.3g}x")
    elif workload.aim and ratio < workload.aim:
        found.append(
            f"{workload.name}: {digits(ratio)}x, short only of its aim of {workload.aim:g}x"
        )
    if fastest in JAX_PEERS and (late := firsts["jaxkf"] / firsts[fastest]) > workload.first:
        found.append(
            f"{workload.name}: a first call of {late:.2g} times the peer's, over {workload.first}"
        )
    return found


def main() -> int:
    known = discover()
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="\n".join(f"{each.name}: {each.summary}" for each in known.values()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help="default: all of them")
    parser.add_argument("--seconds", type=float, default=1.0, help="spent timing each entry")
    parser.add_argument("--here", action="store_true", help="run in this process and print JSON")
    parser.add_argument("--chart", metavar="FILE", help="also draw the ratios, as in the README")
    options = parser.parse_args()
    if unknown := set(options.names) - known.keys():
        parser.error(f"no workload {min(unknown)}; choose from {', '.join(known)}")
    jax.config.update("jax_enable_x64", os.environ.get("JAX_ENABLE_X64") != "0")
    if options.here:
        for name in options.names or known:
            print(json.dumps(measure(known[name], options.seconds)))
        return 0
    probe = subprocess.check_output([sys.executable, "-m", "benchmarks.roofline"], text=True)
    machine, sound, ratios, missed = roofline.Machine(*json.loads(probe)), True, {}, []
    print(f"| {' | '.join(COLUMNS)} |\n|{' --- |' * len(COLUMNS)}")
    for name in options.names or known:
        if lacking := known[name].lacks():
            print(f"| `{name}` | skipped: it needs {lacking} |")
            continue
        command = [
            sys.executable,
            "-m",
            "benchmarks",
            name,
            "--here",
            f"--seconds={options.seconds}",
        ]
        variables = os.environ | known[name].environment
        child = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=variables)
        result = None if child.returncode else json.loads(child.stdout.splitlines()[-1])
        print(row(known[name], result, machine) if result else f"| `{name}` | FAILED |", flush=True)
        sound &= bool(result) and all(result["agreed"].values())
        if result:
            ratios[name], missed = ratio_of(result), missed + misses(known[name], result)
    # Last, so that this process holds no GPU memory while the others run.
    print(f"\n{environment()}")
    print(
        f"Peak: {machine.operations / 1e9:.0f} GFLOP/s. Bandwidth: {machine.bytes / 1e9:.0f} GB/s."
    )
    print(*missed, sep="\n")
    if options.chart:
        chart.draw(ratios, options.chart)
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
