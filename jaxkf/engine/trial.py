"""The program that `probe.py` starts: it fails unless kernels give right numbers on a GPU."""

import jax

from jaxkf.engine import agreement, probe


def main() -> None:
    # This raises if JAX finds no GPU here, where it would otherwise go on with the CPU.
    with jax.default_device(jax.devices("cuda")[0]):
        _in_both_precisions(agreement.THREAD_STATES)
        print(probe.THREADS_PASSED, flush=True)
        _in_both_precisions(agreement.TEAM_STATES)


def _in_both_precisions(states: int) -> None:
    for x64 in (False, True):
        with jax.enable_x64(x64):
            agreement.check(states)
