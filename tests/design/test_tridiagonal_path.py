"""PRESS along a ridge path without eigenvectors: right, or else known not to be."""

import jax
import numpy as np
import pytest

import jaxols
import reference
from jaxols._fit.result import View
from jaxols._leave_out.tridiagonal_path import press_path

N, P, RIDGES = 9, 14, np.array([0, 1e-6, 1, 1e4, 1e12])


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-7), ("float32", 1e-3)])
@pytest.mark.parametrize("free", [(), (1,)])
def test_generated_designs_against_refits(dtype, tol, free):
    options, trusted = {"intercept": bool(free), "unpenalized": free}, 0

    @jax.jit
    def path(X, y, weights):
        view = View(jaxols.fit(X, y, weights=weights, **options))
        return press_path(view, view.scaled_y, RIDGES.astype(dtype))

    for seed in range(24):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(N, P)) * 10 ** rng.uniform(0, [0, 0, 0, 1, 3, 6][seed % 6], P)
        X[0] = X[1] + 10.0 ** -rng.integers(10) * X[0] if seed % 4 == 3 else X[0]
        weights = rng.uniform(0.5, 2, N) * (np.arange(N) != rng.integers(2 * N))
        X, y, weights = (a.astype(dtype) for a in (X, 5 + rng.normal(size=(N, 2)), weights))
        found, accurate = path(X, y, weights)
        trusted += accurate
        for ridge, each in zip(RIDGES, found, strict=True) if accurate else ():
            given = X.astype(float), y[:, 1].astype(float)
            e = reference.loo_residuals(
                *given, weights=weights.astype(float), ridge=ridge, **options
            )
            np.testing.assert_allclose(each[1], weights @ e**2, rtol=tol)
    assert 4 <= trusted < 24
