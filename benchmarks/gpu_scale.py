"""Launches, threads and temporary memory of large calls on a GPU, for models of several sizes."""

import re
from typing import NamedTuple

import jax

import jaxkf as kf
from benchmarks import gpu_compiler
from benchmarks.workloads import filtering
from benchmarks.workloads.filtering import Inputs, Size, model_of

STATES = (2, 4, 8, 16, 32)
FEWEST_THREADS = 16_384
MOST_TEMPORARIES = 0.3
# The results of `filter` for 16 states then take 17 GiB. Larger models get fewer members.
MEMBERS, STEPS = 20_000, 200
CALLS = {
    "likelihood": filtering.ours,
    "gradient": filtering.score_of(filtering.ours),
    "filter": lambda p: kf.filter(model_of(p), p.y),
    "smoother": lambda p: kf.smooth(model_of(p), p.y),
    "study": lambda p: kf.monte_carlo(jax.random.key(0), model_of(p), p.y.shape[1], len(p.y)),
}


class Scale(NamedTuple):
    work: gpu_compiler.Work
    threads: list[int]
    """Of each kernel, in the order of their launches."""
    temporary_bytes: int
    result_bytes: int

    @property
    def temporaries(self) -> float:
        return self.temporary_bytes / self.result_bytes


def shapes(size: Size) -> Inputs:
    n, m = size.states, size.readings
    lead = () if size.models is None else (size.models,)
    matrices = [(*lead, *shape) for shape in [(n, n), (m, n), (n, n), (m, m), (n, n)]]
    arrays = [*matrices, (size.series, size.steps, m)]
    return Inputs(*(jax.ShapeDtypeStruct(shape, size.dtype) for shape in arrays))


def size_of(name: str, states: int, members: int = MEMBERS, steps: int = STEPS) -> Size:
    members //= max(1, states // 16) ** 2
    return Size(None if name == "study" else members, members, steps, states, min(4, states // 2))


def scale(function, size: Size) -> Scale:
    program = gpu_compiler.compiled(function, shapes(size))
    text = program.as_text()
    memory = program.memory_analysis()
    grids = re.findall(r"grid_x = (\d+), .*?block_x = (\d+)", text)
    return Scale(
        work=gpu_compiler.count(text),
        threads=[int(blocks) * int(each) for blocks, each in grids],
        temporary_bytes=memory.temp_size_in_bytes,
        result_bytes=memory.output_size_in_bytes,
    )


def cell(name: str, states: int) -> str:
    found = scale(CALLS[name], size_of(name, states))
    text = f"{found.work.launches}; {max(found.threads):,}"
    return f"{text}; {found.temporaries:.2f}" if name in ("filter", "smoother") else text


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"| States | {' | '.join(CALLS)} |\n|{' --- |' * (1 + len(CALLS))}")
    for states in STATES:
        print(f"| {states} | {' | '.join(cell(name, states) for name in CALLS)} |", flush=True)


if __name__ == "__main__":
    main()
