"""Inference at many rows, where an n×n array could not be held."""

import math
import re

import jax
import numpy as np
import pytest

import jaxols
from designs import normal
from jaxols import causal
from reference import assert_close


def remedies(X, y, groups):
    fit, treated, x = jaxols.fit(X, y, intercept=True), X[:, 0] > 0, X[:3]
    return [
        *(
            jaxols.confidence_interval(fit, x, method=m, dist="t")
            for m in ("homoskedastic", "cr2", "kss")
        ),
        jaxols.confidence_interval(fit, x, method="cr2", clusters=groups, dist="t"),
        jaxols.confidence_interval(fit, x, bound=1.0),
        jaxols.prediction_interval(fit, x, method="conformal"),
        jaxols.wald_test(fit, np.eye(2, 5)).statistic,
        jaxols.influence(fit),
        causal.randomization_interval(X, y, treated, (X > 0.1).T, alpha=0.5)[:3],
        causal.loop(X, y, treated, 0.5)[:4],
        causal.jackknife_iv(X[:, :1], y, X.sum(1) + y / 9, X[:, 1:3])[:4],
        causal.first_stage_f(X[:, :1], X.sum(1), X[:, 1:3]),
    ]


@pytest.mark.long
def test_nothing_is_n_by_n():
    n = 100_000
    groups = np.minimum(np.arange(n) // 2, n // 4)  # many small clusters, and one of half the rows
    shapes = (jax.ShapeDtypeStruct(shape, np.float64) for shape in ((n, 4), (n,)))
    text = jax.jit(lambda X, y: remedies(X, y, groups)).lower(*shapes).as_text()
    sizes = [math.prod(map(int, s.split("x"))) for s in re.findall(r"tensor<([\dx]+)x", text)]
    assert max(sizes) <= 16 * n


@pytest.mark.long
def test_float32_agrees_with_float64():
    n = 20_000
    X, groups = normal(0, n, 4).astype(np.float32), np.arange(n) % 50
    y = (X[:, 0] / 50 + normal(1, n)).astype(np.float32)
    with jax.enable_x64(False):
        single = remedies(X, y, groups)
    double = remedies(X.astype(float), y.astype(float), groups)
    for found, expected in zip(*map(jax.tree.leaves, (single, double)), strict=True):
        assert found.dtype == np.float32
        assert_close(found / np.abs(expected).max(), expected / np.abs(expected).max(), 1e-3)
