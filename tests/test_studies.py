import csv
from itertools import product

import jax
import numpy as np
import pytest
from scipy import stats

from jaxols._cli import main
from jaxols.studies import _coverage


@pytest.mark.parametrize("n", [25, 200])
def test_intervals_equal_the_papers_formula_on_the_first_rows(n):
    rng = np.random.default_rng(0)
    X, noise, x = rng.normal(size=(200, 200)), rng.normal(size=(200, 3)), rng.normal(size=200)
    with jax.enable_x64(True):
        ours = jax.jit(_coverage.intervals)(X, noise, x, n)

    y = (X @ np.full((200, 1), 200**-0.5) + noise)[:n]
    pinv = np.linalg.pinv(X[:n])
    G = pinv.T @ pinv
    M = G / np.diag(G)[:, None]
    variance = np.sum((M @ y) ** 2, axis=0) / np.sum(M**2)
    center = x @ pinv @ y
    half = stats.norm.ppf(0.95) * np.sqrt(variance * np.sum((x @ pinv) ** 2))
    np.testing.assert_allclose(ours, [center, center - half, center + half], rtol=1e-6)


def test_the_coverage_study_reproduces_the_papers_tables(tmp_path, capsys):
    assert main(["run", "coverage", "--out", str(tmp_path)]) == 0
    assert "spiked covariates, uniform noise" in capsys.readouterr().out
    assert (tmp_path / "coverage.png").read_bytes().startswith(b"\x89PNG")
    header, *rows = csv.reader((tmp_path / "coverage.csv").read_text().splitlines())
    assert header == ["covariates", "noise", "n", "measure", "value", "mcse", "count"]
    assert len(rows) == 2 * 2 * 8 * 3
    assert {row[-1] for row in rows} == {"10000"}
    found = {(c, e, int(n), name): (float(v), float(mcse)) for c, e, n, name, v, mcse, _ in rows}

    tables = {"coverage": _coverage.PAPER_COVERAGE, "length": _coverage.PAPER_LENGTH}
    for name, group in product(tables, _coverage.PAPER_COVERAGE):
        for n, paper in zip(_coverage.SIZES, tables[name][group], strict=True):
            if (name, group[0], n) == ("length", "normal", 200):
                continue  # This length has no finite mean.
            value, mcse = found[*group, n, name]
            # Four standard errors of the difference, as the paper's run is the size of ours.
            assert abs(value - paper) < 4 * 2**0.5 * mcse, (name, group, n)
