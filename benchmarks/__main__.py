"""Run workloads beside the peers, each in a process of its own, and print a Markdown table."""

import argparse
import importlib
import importlib.metadata
import json
import os
import pkgutil
import platform
import subprocess
import sys

import jax

from benchmarks import workloads
from benchmarks.harness import Workload, measure

PACKAGES = [
    "jax",
    "llvmlite",
    "cuthbert",
    "dynamax",
    "kalman-py",
    "statsmodels",
    "statsforecast",
    "filterpy",
    "scipy",
    "slycot",
    "quantecon",
]
JAX_PEERS = ("cuthbert", "dynamax", "kalman-py")
COLUMNS = (
    "Workload | jaxkf | Fastest peer | Ratio | Target | Aim | First call (peer) | Peak memory"
    " | Other peers"
)


def discover() -> dict[str, Workload]:
    names = (info.name for info in pkgutil.iter_modules(workloads.__path__))
    modules = (importlib.import_module(f"{workloads.__name__}.{name}") for name in names)
    return {each.name: each for module in modules for each in getattr(module, "WORKLOADS", ())}


def duration(seconds: float) -> str:
    scales = (("s", 1), ("ms", 1e-3), ("us", 1e-6))
    unit, scale = next((pair for pair in scales if seconds >= pair[1]), ("ns", 1e-9))
    return f"{seconds / scale:.3g} {unit}"


def row(workload: Workload, result: dict) -> str:
    times, firsts = dict(result["times"]), result["first_calls"]
    ours = times.pop("jaxkf")
    fastest, *others = sorted(times, key=times.get)
    ratio = times[fastest] / ours
    missed = " (missed)" if workload.must and ratio < workload.must else ""
    is_late = fastest in JAX_PEERS and firsts["jaxkf"] > workload.first * firsts[fastest]
    cells = [
        f"`{workload.name}`",
        f"{duration(ours)}/{workload.unit}",
        f"{fastest} {duration(times[fastest])}",
        f"**{ratio:.3g}x**" if all(result["agreed"].values()) else "ANSWERS DIFFER",
        f"{workload.must:.3g}x{missed}" if workload.must else "",
        f"{workload.aim:g}x" if workload.aim else "",
        f"{firsts['jaxkf']:.1f} s ({firsts[fastest]:.1f} s){' (missed)' * is_late}",
        f"{result['peak_bytes'] / 2**20:.0f} MiB",
        ", ".join(f"{name} {duration(times[name])} ({firsts[name]:.1f} s)" for name in others),
    ]
    return f"| {' | '.join(cells)} |"


def environment() -> str:
    installed = {
        d.name.lower().replace("_", "-"): d.version for d in importlib.metadata.distributions()
    }
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    return (
        f"Device: {jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}. "
        f"Python {platform.python_version()}, {versions}."
    )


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
    options = parser.parse_args()
    if unknown := set(options.names) - known.keys():
        parser.error(f"no workload {min(unknown)}; choose from {', '.join(known)}")
    jax.config.update("jax_enable_x64", os.environ.get("JAX_ENABLE_X64") != "0")
    if options.here:
        for name in options.names or known:
            print(json.dumps(measure(known[name], options.seconds)))
        return 0
    print(f"| {COLUMNS} |\n|{' --- |' * (COLUMNS.count('|') + 1)}")
    sound = True
    for name in options.names or known:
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
        print(row(known[name], result) if result else f"| `{name}` | FAILED |", flush=True)
        sound &= bool(result) and all(result["agreed"].values())
    # Last, so that this process holds no GPU memory while the others run.
    print(f"\n{environment()}")
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
