"""Settings shared by the tests and the doctests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="session")
def _doctest_names(doctest_namespace):
    import jaxols

    doctest_namespace.update(jax=jax, jaxols=jaxols, jnp=jnp, np=np)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Compiled programs hold memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
