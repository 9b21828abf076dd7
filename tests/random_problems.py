"""Seeded random shapes and options, each with a batch of healthy and awkward data.

Run as `python random_problems.py FOLDER`, it sends them through each kernel built in that folder.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxols
import reference
from jaxols._inference.quantiles import largest
from jaxols._jax import elementary, native
from jaxols._linalg.orthogonal import gram_schmidt, principal_rows
from jaxols._linalg.roots import inverse_root
from jaxols._linalg.unpenalized import Span
from lowerings import lowering

KINDS = "healthy", "low rank", "repeated rows", "lone row", "zeros", "NaN", "infinity", "huge"


class Batch(NamedTuple):
    """A problem of each of `KINDS`."""

    X: np.ndarray
    y: np.ndarray
    options: dict  # with a leading axis
    static: dict

    def run(self):
        def one(X, y, options):
            fit = jaxols.fit(X, y, **options, **self.static)
            return {
                "status": fit.status,
                "rank": fit.rank,
                "coef": fit.coef,
                "residuals": fit.residuals,
                "loo": jaxols.loo_residuals(fit),
                "size": fit._loo.norms * fit.ok,
                "factors": fit.design,
            }

        return jax.device_get(jax.jit(jax.vmap(one))(self.X, self.y, self.options))

    def problem(self, i):
        options = {name: value[i].astype(float) for name, value in self.options.items()}
        static = {name: value for name, value in self.static.items() if name != "solver"}
        return self.X[i].astype(float), self.y[i].astype(float), options | static


def draw(seed, shape=None):
    rng, count = np.random.default_rng(seed), len(KINDS)
    n, p = shape or rng.integers(1, rng.choice([4, 14, 40]), 2, endpoint=True)
    dtype = rng.choice([np.float64, np.float64, np.float32])
    X = rng.standard_normal((count, n, p))
    rank = min(n, p) // 2
    X[1] = rng.integers(-2, 3, (n, rank)) @ rng.integers(-2, 3, (rank, p))
    X[2, -1] = X[2, 0]
    X[3, :, -1] = np.arange(n) == n // 2
    X[4] = 0
    X[5, rng.integers(n), rng.integers(p)] = np.nan
    X[6, rng.integers(n), rng.integers(p)] = -np.inf
    X[7] = np.sign(X[7]) * np.finfo(dtype).max
    y = rng.standard_normal((count, n, *[(), (), (1,), (5,), (40,), (0,)][rng.integers(6)]))
    options = {}
    if rng.random() < 0.5:
        options["weights"] = rng.choice([0, 0.25, 1, 4], (count, n)).astype(dtype)
        options["weights"][:, n // 2] = 1
    if rng.random() < 0.4:
        options["ridge"] = rng.choice([0, 0.01, 3], count).astype(dtype)
    static = {
        "intercept": bool(rng.integers(2)),
        "unpenalized": tuple(rng.permutation(p)[: rng.choice([0, 0, 1, 3])].tolist()),
        "solver": str(rng.choice(["auto", "auto", "svd", "cholesky"])),
    }
    return Batch(X.astype(dtype), y.astype(dtype), options, static)


def tolerance(batch, i):
    """The promised accuracy, or what rounding the data allows if that is less."""
    X, _, options = batch.problem(i)
    condition = np.linalg.norm(reference.operator(X, **options)) * np.linalg.norm(X)
    dtype = batch.X.dtype
    return max(1e-8 if dtype == np.float64 else 1e-3, 100 * np.finfo(dtype).eps * condition)


def check_against_refits(batch, *, loo=True):
    found = batch.run()
    assert found["status"][5:7].tolist() == [jaxols.Status.BAD_INPUT] * 2
    assert np.isnan(found["coef"][5:7]).all()
    assert found["status"][7] > jaxols.Status.STABLE or np.isfinite(found["coef"][7]).all()
    assert all(np.isfinite(a[:7]).all() for a in jax.tree.leaves(found["factors"]))
    for i in range(5):
        if batch.static["solver"] == "cholesky" and found["status"][i] == jaxols.Status.UNTRUSTED:
            continue
        (X, y, options), tol = batch.problem(i), tolerance(batch, i)
        assert found["rank"][i] == reference.rank(X, **options), KINDS[i]
        reference.assert_close(found["coef"][i], reference.coef(X, y, **options), tol)
        reference.assert_close(
            found["residuals"][i], reference.residuals(X, y, **options), tol, scale=1
        )
        if loo:
            reference.assert_close(
                found["loo"][i], reference.loo_residuals(X, y, **options), tol, equal_nan=True
            )


def check_other_operations(seed):
    """Those behind deleted sets, order statistics and spiked designs, against NumPy."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(5, 20))
    X, y = rng.standard_normal((n, n + 7))[[*range(n - 1), 0]], rng.standard_normal(n)
    found = jaxols.leave_out(jaxols.fit(X, y), [0, 3])
    reference.assert_close(found.coef, reference.leave_out(X, y, [0, 3])[0])

    values = rng.standard_normal((70, 3 * n + 1))
    for depth in 1, n, 60:
        np.testing.assert_array_equal(largest(values, depth, 70), np.sort(values, 0)[-depth])

    A = rng.standard_normal((n, n + 3))
    reference.assert_close(gram_schmidt(A), np.linalg.solve(np.linalg.cholesky(A @ A.T), A))
    for B in A, A.T:
        rows = np.asarray(principal_rows(B))
        reference.assert_close(rows.T @ rows, B.T @ B)
        reference.assert_close(rows @ rows.T, np.diag((rows**2).sum(1)))
    for B in A, A.T, A[:, :1], A.astype(np.float32):
        tolerance = 1e-12 if B.dtype == float else 1e-5
        reference.assert_close(elementary.product(B, B, turn_right=True), B @ B.T, tolerance)
        reference.assert_close(elementary.product(B, B, turn_left=True), B.T @ B, tolerance)
        reference.assert_close(elementary.product(B, B[0]), B @ B[0], tolerance)
        reference.assert_close(elementary.product(B[:, 0], B), B[:, 0] @ B, tolerance)
        basis = np.eye(len(B), min(len(B), 1 + B.size % 2), dtype=B.dtype)
        with elementary.preferred():
            found = Span(basis, None, None, None).remove(B)
        reference.assert_close(found, B - basis @ (basis.T @ B), tolerance)
        for axis in 0, 1:
            found = elementary.lengths(B, axis=axis, squared=False)
            reference.assert_close(found, np.linalg.norm(B, axis=axis), tolerance)
    B = A[:5]
    root = np.asarray(inverse_root(B @ B.T, np.float64(0), B.T).root)
    reference.assert_close(root @ B @ B.T @ root, np.eye(len(B)) / 2)


# Past each size at which the kernel changes its method.
LARGE = (230, 270), (281, 259), (17_000, 3), (3, 17_000)


def main(folder):
    jax.config.update("jax_enable_x64", True)
    native._HERE = Path(folder)
    names = [*native.supported(), "portable8"]
    native.INSTRUCTION_SETS, native.supported = names, lambda: names
    for turn, name in enumerate(names):
        with lowering(name):
            assert native.load().name == name
            for seed in range(100 * turn, 100 * turn + 80):
                check_against_refits(draw(seed))
            for seed, shape in enumerate(LARGE, 10 * turn):
                check_against_refits(draw(seed, shape), loo=False)
            check_other_operations(turn)
        print(name, "passed")


if __name__ == "__main__":
    main(sys.argv[1])
