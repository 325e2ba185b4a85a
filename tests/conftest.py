import gc
import json
import logging
import os
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent

# Tracing makes millions of small objects, which Python would otherwise keep searching for cycles.
gc.set_threshold(100_000, 20, 100)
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


@pytest.fixture(autouse=True)
def optimized_if_heavy(request):
    """Most slow tests are quicker without optimizers, but not those that run long."""
    name = "jax_disable_most_optimizations"
    usual = jax.config.values[name]
    jax.config.update(name, usual and not request.node.get_closest_marker("heavy"))
    yield
    jax.config.update(name, usual)


@pytest.fixture(autouse=True)
def failed_kernels():
    """A kernel that cannot be built fails a test, even one that expects or ignores warnings."""
    failures = []
    handler = logging.Handler()
    handler.emit = lambda record: record.exc_info and failures.append(record.getMessage())
    logger = logging.getLogger("jaxkf")
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    yield failures
    logger.removeHandler(handler)
    assert not failures


@pytest.fixture
def on_cpu():
    """For the tests of what only a CPU does, on a machine with a GPU."""
    with jax.default_device(None if jax.default_backend() == "cpu" else "cpu"):
        yield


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
