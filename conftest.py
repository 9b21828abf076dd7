"""Settings shared by the tests and the doctests."""

import gc
import os
import time
from fnmatch import fnmatchcase
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

# Or the first worker would take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling is most of the suite's time, and its problems are too small to gain from LLVM's passes.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
if jax.__version_info__ < (0, 11):
    # XLA's older code generator takes half as long, and code in one piece takes fewer memory maps.
    # Programs that the tests start keep the defaults.
    quick = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", f"{os.environ.get('XLA_FLAGS', '')} {quick}")
        jax.devices()
gc.set_threshold(100_000)  # tracing makes many objects and few cycles


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if kept := item.get_closest_marker("sample"):
            case = item.name.partition("[")[2].removesuffix("]")
            if not any(fnmatchcase(case, pattern) for pattern in kept.args):
                item.add_marker(pytest.mark.sweep)


@pytest.fixture(autouse=True, scope="session")
def _doctest_names(doctest_namespace):
    import jaxols

    doctest_namespace.update(jax=jax, jaxols=jaxols, jnp=jnp, np=np)


@pytest.fixture(autouse=True)
def _release_compiled_programs():
    """Compiled programs hold memory maps, of which Linux allows a process 65,530 by default."""
    start, maps = time.monotonic(), Path("/proc/self/maps")
    yield
    may_have_compiled = time.monotonic() - start > 0.1
    if may_have_compiled and maps.exists() and maps.read_text().count("\n") > 30_000:
        jax.clear_caches()
        gc.collect()
