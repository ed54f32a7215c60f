import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which fill the cores
gc.set_threshold(50_000)  # tracing makes so many objects that collecting took 5% of the time
jax.config.update("jax_enable_x64", True)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def shared_compilation(tmp_path_factory):
    """Compiling takes most of the time, so workers and child processes share what they compile."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def line_result():
    from cases import KEY, line_model

    import jaxnest as jn

    return jn.run(KEY, line_model())


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Linux allows a process 65,530 memory maps, and XLA crashes once its programs fill them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
