"""Running a test on a lowering other than the default."""

import contextlib
import functools
import os

import jax
import pytest

from jaxols._jax import native, primitive

# Undoes conftest.py's choice of a quicker code generator.
USUAL_COMPILER = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}

# A failed build must not pass for a test of the kernel in CI.
needs_kernel = pytest.mark.skipif(
    native.load().target is None and not os.environ.get("CI"), reason="there is no native kernel"
)

# JAX keys its caches by this, so each lowering keeps its own programs and none need be dropped.
_chosen = jax.make_user_context("default")


@contextlib.contextmanager
def lowering(name):
    """`name` is a value of JAXOLS_KERNEL, or "accelerator" for the branches that those take."""
    with pytest.MonkeyPatch.context() as patch, _chosen(name):
        if name == "accelerator":
            plain = functools.partial(primitive._lower_plain, platform="gpu")
            patch.setattr(primitive, "_lower_plain", lambda *a, platform, **k: plain(*a, **k))
        if name != "default":
            patch.setenv("JAXOLS_KERNEL", "none" if name == "accelerator" else name)
        yield
