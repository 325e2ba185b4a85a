from pathlib import Path

import pytest

from jaxkf.app.command.main import run
from tests.app.samples import LEVEL, NILE, PLANT


@pytest.fixture
def jaxkf(tmp_path, monkeypatch, capsys):
    """Run a command line in a scratch folder; give its output, and keep its messages in `.said`."""
    monkeypatch.chdir(tmp_path)
    Path("nile.csv").write_bytes(NILE.read_bytes())
    Path("level.toml").write_text(LEVEL)
    Path("plant.toml").write_text(PLANT)

    def call(line, *more, code=0):
        found = run([*line.split(), *more])
        out, call.said = capsys.readouterr()
        assert found == code, call.said
        return out

    return call
