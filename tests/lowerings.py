"""Running a test on a lowering other than the default."""

import contextlib
import functools

import jax
import pytest

from jaxols._runtime import primitive

# Undoes conftest.py's choice of a quicker code generator.
USUAL_COMPILER = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}


@contextlib.contextmanager
def lowering(name):
    """`name` is a value of JAXOLS_KERNEL, or "accelerator" for the branches that those take."""
    with pytest.MonkeyPatch.context() as patch:
        if name == "accelerator":
            plain = functools.partial(primitive._lower_plain, cpu=False)
            patch.setattr(primitive, "_lower_plain", lambda *a, cpu, **k: plain(*a, **k))
        if name != "default":
            patch.setenv("JAXOLS_KERNEL", "none" if name == "accelerator" else name)
            jax.clear_caches()
        try:
            yield
        finally:
            if name != "default":
                jax.clear_caches()
