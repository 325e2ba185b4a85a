"""JAX fixes its devices at start-up, so the comparisons run in processes of their own."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxkf as kf

ROOT = Path(__file__).parent.parent


def run_workers(folder, *arguments):
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1", "XLA_FLAGS": ""}
    direct = {"no_proxy": "127.0.0.1", "NO_PROXY": "127.0.0.1"}
    logs, workers = [folder / f"{k}.log" for k in range(len(arguments))], []
    try:
        for log, own in zip(logs, arguments, strict=True):
            command = [sys.executable, "-m", "tests.device_worker", *map(str, own)]
            with log.open("w") as output:
                environment = os.environ | settings | direct
                workers.append(subprocess.Popen(command, cwd=ROOT, env=environment, stderr=output))
        for log, worker in zip(logs, workers, strict=True):
            assert worker.wait(timeout=300) == 0, log.read_text()
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


@pytest.mark.slow
def test_two_devices_give_the_results_of_one(tmp_path):
    run_workers(tmp_path, ())


@pytest.mark.slow
def test_two_processes_give_the_results_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_workers(tmp_path, (port, 0), (port, 1))


@pytest.mark.parametrize("devices", [0, True, "both", [], ["cpu"], "twice"])
def test_bad_devices_are_named(devices):
    devices = jax.devices()[:1] * 2 if devices == "twice" else devices
    with pytest.raises(ValueError, match=r"^devices "):
        kf.filter(kf.LinearGaussian(A=1, C=1, Q=1, R=1), [1, 2], devices=devices)
