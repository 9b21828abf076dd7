"""Settings shared by the tests and the doctests."""

import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling is most of the suite's time, and its problems are too small to gain from LLVM's passes.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="session")
def _doctest_names(doctest_namespace):
    import jaxols

    doctest_namespace.update(jax=jax, jaxols=jaxols, jnp=jnp, np=np)


@pytest.fixture(autouse=True)
def _release_compiled_programs():
    """Compiled programs hold memory maps, of which Linux allows a process 65,530 by default."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 30_000:
        jax.clear_caches()
        gc.collect()
