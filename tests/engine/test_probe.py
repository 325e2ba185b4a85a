"""The trial of a GPU. There is none here, so the card is a stand-in and so are most programs."""

import json
import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.engine import agreement, cards, probe, trial
from jaxkf.engine.fused import cpu, elementary
from tests.ptx import emulated_gpu, machine

pytestmark = pytest.mark.usefixtures("on_cpu")
FOOTNOTE = "For simplicity, JAX has removed its internal frames from the traceback"


def card(kind="H100", number=0):
    return SimpleNamespace(
        device_kind=kind,
        local_hardware_id=number,
        client=SimpleNamespace(platform_version="cuda 13000"),
        memory_stats=lambda: {"bytes_limit": 60 << 30},
    )


@pytest.fixture(autouse=True)
def with_a_gpu(monkeypatch, tmp_path):
    monkeypatch.setattr(cards, "local", lambda: [card()])
    monkeypatch.setenv("JAXKF_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    probe.fault.cache_clear()
    yield
    probe.fault.cache_clear()


@pytest.fixture
def runs(monkeypatch, tmp_path):
    """The trial passes at once. This gives the environment of each time that it has run."""
    log = tmp_path / "runs"
    log.touch()
    program = f"import json, os; print(json.dumps(dict(os.environ)), file=open({str(log)!r}, 'a'))"
    monkeypatch.setattr(probe, "COMMAND", [sys.executable, "-c", program])
    return lambda: list(map(json.loads, log.read_text().splitlines()))


def in_a_new_process():
    probe.fault.cache_clear()
    return probe.fault()


def lowered_for_cuda(steps):
    """Each test has lengths of its own, so that JAX has not kept the program."""
    model = kf.LinearGaussian(A=0.5, C=1, Q=1, R=1, P0=1)
    traced = jax.jit(lambda y: kf.log_likelihood(model, y, form="standard")).trace(np.zeros(steps))
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_probe_that_passes_lets_kernels_serve(runs):
    assert "xla.gpu.ptx" in lowered_for_cuda(4) and len(runs()) == 1


def test_a_probe_that_dies_gives_one_warning_and_the_scan_back_end(monkeypatch):
    program = "import os; os.write(2, b'illegal address \\xff'); os._exit(134)"
    monkeypatch.setattr(probe, "COMMAND", [sys.executable, "-c", program])
    with pytest.warns(kf.JaxkfWarning, match="illegal address") as caught:
        assert "xla.gpu.ptx" not in lowered_for_cuda(5) + lowered_for_cuda(6)
    assert len(caught) == 1
    with kf.backend("fused"), pytest.raises(NotImplementedError, match="trial kernel failed"):
        lowered_for_cuda(5)


def test_if_only_teams_fail_each_member_gets_a_thread(monkeypatch):
    program = f"print({probe.THREADS_PASSED!r}); 1 / 0"
    monkeypatch.setattr(probe, "COMMAND", [sys.executable, "-c", program])
    model = kf.LinearGaussian(A=np.full((15, 15), 0.03), C=np.ones((1, 15)), Q=1, R=1, P0=1)
    traced = jax.jit(lambda y: kf.log_likelihood(model, y, form="standard")).trace(np.zeros(7))
    with pytest.warns(kf.JaxkfWarning, match="for teams of threads failed.*ZeroDivisionError"):
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert set(re.findall(r"teams_of_(\d+)", text)) == {"1"}


def test_the_real_trial_fails_without_a_gpu_and_runs_nothing_from_the_working_folder(
    monkeypatch, tmp_path
):
    for name in ("jax", "jaxkf", "numpy", "llvmlite", "sitecustomize"):
        (tmp_path / f"{name}.py").write_text("open('ran', 'w')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", ["", ".", str(tmp_path), Path("elsewhere"), *sys.path])
    monkeypatch.setenv("PYTHONPATH", ".")
    monkeypatch.setattr(cards, "local", lambda: [card(number=99)])
    with pytest.warns(kf.JaxkfWarning, match=r"\(RuntimeError: .*cuda"):
        assert probe.fault()
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        (f"e = OSError('no kernel\\nimage'); e.add_note('---\\n{FOOTNOTE}'); raise e", "no kernel"),
        ("try: 1 / 0\nexcept Exception: raise KeyError('later')", "KeyError: 'later'"),
        ("import os; os.kill(os.getpid(), 9)", "Killed"),
        ("raise SystemExit(3)", "exit code 3"),
    ],
)
def test_the_warning_gives_the_cause(program, cause, monkeypatch):
    monkeypatch.setattr(probe, "COMMAND", [sys.executable, "-c", program])
    with pytest.warns(kf.JaxkfWarning):
        assert cause in probe.fault().reason and FOOTNOTE not in probe.fault().reason


def test_settings_that_change_a_program_are_not_inherited(runs, monkeypatch):
    names = "JAX_DEBUG_NANS", "JAX_DISABLE_JIT", "JAXKF_BACKEND", "PYTHONWARNINGS"
    for name in (*names, "JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "LD_LIBRARY_PATH"):
        monkeypatch.setenv(name, os.environ.get(name, "1"))
    assert probe.fault() is None
    assert runs()[0].keys().isdisjoint(names)
    assert {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "LD_LIBRARY_PATH"} <= runs()[0].keys()


@pytest.mark.parametrize(("visible", "expected"), [(None, "2"), ("4,5,GPU-f0,7", "GPU-f0")])
def test_the_trial_sees_only_the_card_of_this_process(visible, expected, runs, monkeypatch):
    monkeypatch.setattr(cards, "local", lambda: [card(number=2), card(number=3)])
    if visible:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert probe.fault() is None and runs()[0]["CUDA_VISIBLE_DEVICES"] == expected


@pytest.mark.parametrize(
    ("name", "value"), [("frozen", True), ("executable", "/opt/host"), ("executable", None)]
)
def test_a_program_that_is_not_python_is_not_started_again(name, value, runs, monkeypatch):
    monkeypatch.setattr(sys, name, value, raising=False)
    with pytest.warns(kf.JaxkfWarning, match="no Python interpreter.*JAXKF_SKIP_TRIAL=1"):
        assert probe.fault()
    monkeypatch.setenv("JAXKF_SKIP_TRIAL", "1")
    assert in_a_new_process() is None and not runs()


def test_a_pass_is_kept_for_the_card_the_driver_and_the_versions(runs, monkeypatch):
    changes = [
        (cards, "local", lambda: [card("T4")]),
        (probe, "_driver", lambda: ("580.1", 13000)),
        (jax, "__version__", "9"),
        (kf, "__version__", "9"),
    ]
    assert in_a_new_process() is in_a_new_process() is None and len(runs()) == 1
    for count, change in enumerate(changes, 2):
        monkeypatch.setattr(*change)
        assert in_a_new_process() is in_a_new_process() is None and len(runs()) == count
    monkeypatch.setenv("JAXKF_CACHE_DIR", "")
    assert in_a_new_process() is in_a_new_process() is None and len(runs()) == count + 2


def test_a_failure_is_not_kept(runs, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(kf.JaxkfWarning):
        patch.setattr(probe, "COMMAND", [sys.executable, "-c", "1 / 0"])
        assert probe.fault()
    assert in_a_new_process() is None and len(runs()) == 1


def test_the_ptx_of_the_trial_passes_it(monkeypatch):
    monkeypatch.setenv(probe.SKIP, "1")
    cpus = jax.devices()
    monkeypatch.setattr(jax, "devices", lambda backend=None: cpus)
    with emulated_gpu() as launches:
        trial.main()
    assert [launch.wanted for launch in launches] == [None, 190] * 4
    assert [launch.team for launch in launches[::2]] == [1, 1, 16, 16]


def test_the_trial_notices_results_that_are_not_kept(monkeypatch):
    def forgetful(self, operands, results, *rest):
        launch(self, operands, results, *rest)
        if operands[0].dtype == bool:
            results[0][~operands[0]] = 0

    launch = machine.Program.launch
    monkeypatch.setenv(probe.SKIP, "1")
    monkeypatch.setattr(machine.Program, "launch", forgetful)
    with emulated_gpu(), pytest.raises(AssertionError, match="different numbers"):
        agreement.check()


def test_the_probe_notices_a_wrong_number(monkeypatch):
    agreement.check()
    monkeypatch.setitem(elementary.FUNCTIONS, "log", lambda x: x)
    monkeypatch.setattr(cpu, "kernel", cpu.kernel.__wrapped__)
    with pytest.raises(AssertionError, match="different numbers"):
        agreement.check()
