"""The kernel borrows SciPy's LAPACK only where the two agree on the arguments' types."""

import functools
import types

import pytest
import scipy

import jaxols
import reference
from designs import low_rank, normal
from jaxols._jax import native
from lowerings import needs_kernel
from reference import assert_close


@pytest.fixture(autouse=True)
def _asked_anew(monkeypatch):
    """The kernel keeps a pointer into what `_lapack` gives, so the cached one is lent again."""
    monkeypatch.setattr(native, "_lapack", functools.cache(native._lapack.__wrapped__))
    yield
    monkeypatch.undo()
    jaxols.load_kernel()


def pretend(monkeypatch, old, new):
    real = scipy.LowLevelCallable.from_cython

    def from_cython(module, name):
        signature = real(module, name).signature.replace(old, new)
        return types.SimpleNamespace(signature=signature, function=None)

    monkeypatch.setattr(scipy.LowLevelCallable, "from_cython", from_cython)


@needs_kernel
def test_the_installed_scipy_is_used():
    assert all(native._lapack())


@pytest.mark.parametrize("integer", ["int64_t", "long", "__pyx_t_5scipy_6linalg_blas_int"])
def test_other_integers_are_refused(monkeypatch, integer):
    pretend(monkeypatch, "int *", f"{integer} *")
    assert native._lapack() is None


@needs_kernel
def test_the_kernel_then_uses_its_own_loops(monkeypatch):
    pretend(monkeypatch, "int *", "int64_t *")
    X, y = low_rank(0, 261, 259, 258), normal(1, 261)
    assert_close(jaxols.fit(X, y).coef, reference.coef(X, y))
