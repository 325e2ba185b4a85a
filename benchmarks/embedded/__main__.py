"""Run the exported test on the emulated board, and print sizes and counts of instructions.

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm. The exit code is 1
if a test fails, or the car's default filter is over a limit.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxkf as kf
from benchmarks.workloads import inertial

MOST_FLASH, MOST_STACK = 48 << 10, 4 << 10
_HERE = Path(__file__).parent
_CC = "arm-none-eabi-gcc"
_CFLAGS = "-std=c99 -O2 -Wall -Wextra -pedantic -Werror -Wdouble-promotion -ffp-contract=fast"
_CFLAGS += " -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
_LDFLAGS = f"--specs=rdimon.specs -T '{_HERE}/board.ld' '{_HERE}/start.c'"
_RUN = "qemu-system-arm -M mps2-an386 -nographic -semihosting -icount shift=0 -kernel"


def _shell(command: str, folder: str) -> str:
    options = dict(cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    done = subprocess.run(command, shell=True, timeout=300, **options)
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def measured(model, **options) -> list[int]:
    """Flash, stack and struct in bytes, and the instructions of a prediction and an update."""
    with tempfile.TemporaryDirectory() as folder:
        kf.export_c(model, folder, precision="float32", **options)
        _shell(f'make test CC={_CC} CFLAGS="{_CFLAGS}" LDFLAGS="{_LDFLAGS}" RUN="{_RUN}"', folder)
        # Every function, with what it needs of the C library.
        _shell(f"{_CC} {_CFLAGS} -nostartfiles -e kalman_init kalman.o -lm -o alone", folder)
        text, data = map(int, _shell("arm-none-eabi-size alone", folder).split()[6:8])
        if re.search(r"__aeabi_(d|\w+2d)", _shell("arm-none-eabi-nm -u kalman.o", folder)):
            sys.exit("The float32 code computes with doubles.")
        _shell(f"{_CC} {_CFLAGS} {_LDFLAGS} -I. '{_HERE}/measure.c' kalman.o -lm -o timed", folder)
        predicting, updating, stack, struct = map(int, _shell(f"{_RUN} timed", folder).split())
    return [text + data, stack, struct, predicting, updating]


def main() -> int:
    if not (shutil.which(_CC) and shutil.which("qemu-system-arm")):
        sys.exit("Install gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.")
    jax.config.update("jax_enable_x64", True)
    u, y, m0 = inertial.drive()
    car = inertial.car(m0)
    run = {"y": y, "u": u}
    built = kf.models.inertial(position_noise=0.03, P0=np.diag(inertial.PRIOR))
    rows = {
        "the car, factored": measured(car, **run),
        "the car, standard": measured(car, form="standard", **run),
        "`models.inertial`, factored": measured(built),
        "`models.inertial`, standard": measured(built, form="standard"),
    }
    print(f"| Filter and form | Flash | Stack | Struct | Prediction | Update |\n|{' --- |' * 6}")
    for name, row in rows.items():
        print(f"| {name} | {' | '.join(f'{k:,}' for k in row)} |")
    flash, stack, *_ = rows["the car, factored"]
    return int(flash > MOST_FLASH or stack > MOST_STACK)


if __name__ == "__main__":
    sys.exit(main())
