"""What only a process of its own shows: its standard streams, Ctrl-C and a cap on memory."""

import os
import re
import signal
import subprocess
import sys
import time

import jax
import pytest

from jaxkf.app.command import verbs
from tests.app.samples import DATA

COMMAND = [sys.executable, "-m", "jaxkf"]
# A test run in the background inherits an ignored Ctrl-C, which the command respects.
INTERRUPTIBLE = (
    "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    "runpy.run_module('jaxkf', run_name='__main__')"
)
SMOOTH = '"$@" smooth nile.csv --model level.toml --quiet'
ENVIRONMENT = os.environ | {"PYTHONPATH": str(DATA.parents[1]), "JAXKF_CACHE_DIR": ""}


def shell(line):
    command = ["bash", "-c", line, "bash", *COMMAND]
    environment = ENVIRONMENT | {"PYTHONUNBUFFERED": "1"}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and ulimit")
class TestProcess:
    @pytest.mark.parametrize(
        "line",
        [
            f"{SMOOTH} > /dev/full",
            f"ulimit -f 2; {SMOOTH} > cut.csv",
            '"$@" --version >&-',
            'set -o pipefail; "$@" --help | true',
        ],
    )
    def test_lost_output_gives_one_line_and_a_failure(self, jaxkf, line):
        result = shell(line)
        assert result.returncode in (2, 141)
        assert result.stderr.startswith("jaxkf: error: standard output: ")
        assert result.stderr.count("\n") == 1

    def test_a_cap_on_memory_counts(self, jaxkf):
        result = shell('ulimit -v 3500000; "$@" fit nile.csv --model seasonal:4090 --quiet')
        assert result.returncode == 2
        assert "does not fit this machine. A model of 4,089 states" in result.stderr

    def test_a_long_fit_shows_its_progress_and_stops_at_once(self, jaxkf):
        line = "--model local-linear-trend+seasonal:52 --progress --out m.toml"
        with subprocess.Popen(
            [sys.executable, "-c", INTERRUPTIBLE, "fit", DATA / "co2_weekly.csv", *line.split()],
            env=ENVIRONMENT,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            assert any(
                re.search(r"\| [1-9]\d? of at most 1,000 steps", line) for line in process.stderr
            )
            start = time.monotonic()
            process.send_signal(signal.SIGINT)
            assert "Traceback" not in process.stderr.read()
        assert time.monotonic() - start < 2
        assert process.returncode == -signal.SIGINT and not os.path.exists("m.toml")


@pytest.mark.parametrize(
    ("cause", "code", "is_memory"),
    [("RESOURCE_EXHAUSTED: Out of memory", 2, True), ("INTERNAL: no\nkernel", 1, False)],
)
def test_only_a_lack_of_memory_does_not_fit(jaxkf, monkeypatch, cause, code, is_memory):
    def fail(_):
        raise jax.errors.JaxRuntimeError(cause)

    monkeypatch.setitem(verbs.VERBS, "lqg", fail)
    jaxkf("lqg plant.toml", code=code)
    assert ("does not fit this machine" in jaxkf.said) == is_memory
    assert jaxkf.said.count("\n") == 1
