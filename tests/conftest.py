import gc
import json
import os
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_compilation_cache_dir", str(ROOT / ".cache" / f"jax-{sys.version_info[1]}"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """Each compiled kernel holds memory maps. XLA aborts at Linux's limit, by default 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def reference():
    """The folder of outside reference data, which is not part of the project."""
    folder = os.environ.get("JAXKF_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JAXKF_REFERENCE_DATA does not name the folder of reference data")
    return Path(folder)


@pytest.fixture(scope="session")
def awkward():
    return json.loads((ROOT / "tests" / "data" / "awkward_cases.json").read_text())
