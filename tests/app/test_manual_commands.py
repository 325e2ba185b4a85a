"""Every command of the manual runs as it is written there, in a folder with the example data."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.app.samples import DATA

ROOT = DATA.parents[1]
PAGE = (ROOT / "docs" / "command-line.md").read_text()
BLOCKS = re.findall(r"^```console\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


@pytest.mark.manual
@pytest.mark.parametrize("block", BLOCKS, ids=lambda block: block.split("\n")[0][8:50])
def test_the_commands_of_a_block_run_in_order(block, tmp_path):
    shutil.copytree(DATA, tmp_path / "examples" / "data")
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "JAXKF_CACHE_DIR": str(ROOT / ".cache" / "command"),
    }
    for entry in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
        line, _, shown = entry.partition("\n")
        line = line.replace("jaxkf", f'"{sys.executable}" -m jaxkf', 1)
        result = subprocess.run(
            line, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        # The last digits, and the count of iterations, depend on the machine.
        assert re.sub(r"[\d ]+", " ", shown) in re.sub(r"[\d ]+", " ", result.stdout)
