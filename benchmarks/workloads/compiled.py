"""Dense systems beside C++, on series too short for any covariance to settle."""

import functools

import numpy as np

from benchmarks import peers
from benchmarks.harness import Entry, Workload
from benchmarks.workloads.filtering import Size, count, make, native

SIZES = [Size(4096, 4096, 60, 4, 2), Size(2048, 2048, 60, 8, 4), Size(512, 512, 60, 15, 3)]


def in_cpp(function: str, size: Size) -> Entry:
    p = make(size)
    arrays = [np.asarray(a) for a in (p.A, p.C, p.Q, p.R, p.AAt + p.Q, p.y)]
    run = peers.compiled("systems.cpp", function, N=size.states, M=size.readings)
    return Entry(functools.partial(run, size.models, size.steps, *arrays), count(size))


WORKLOADS = [
    Workload(
        name=f"systems-{size.states}-{name.lower()}",
        summary=f"{size.models:,} systems of {size.states} states and 60 steps, beside {words}",
        unit="step",
        ours=functools.partial(native, size),
        peers={name: functools.partial(in_cpp, f"with_{name.lower()}", size)},
        must=must,
        aim=aim,
        lacks=peers.missing,
    )
    for name, words, must, aim in [
        ("Eigen", "Eigen with fixed sizes", 2, 6),
        ("SIMD", "C++ with a model in each SIMD lane", 1, 1.3),
    ]
    for size in SIZES
]
