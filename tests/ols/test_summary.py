"""What people read: the summary table, and the results' reprs."""

from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import jaxols
import reference
from designs import TALL, WIDE, normal
from reference import assert_close

X, y = normal(0, *TALL), normal(1, TALL[0])


@pytest.fixture(scope="module")
def fit():
    return jaxols.fit(X, y, intercept=True)


@pytest.fixture(scope="module")
def huge():
    return jaxols.fit(normal(0, 8, 10_000), normal(1, 8), intercept=True)


def html_rows(table):
    root = ElementTree.fromstring(table._repr_html_().replace("<br>", "<br/>"))
    return [[cell.text or "" for cell in row] for row in root.iter("tr")]


def test_the_docstrings_example_equals_statsmodels():
    design = reference.with_ones([[0], [1], [2], [3]], True)
    peer = sm.OLS([0.0, 2.0, 1.0, 4.0], design).fit(cov_type="HC2")
    shown = " ".join(jaxols.summary.__doc__.split())
    for row in np.column_stack([peer.params, peer.bse]):
        assert " ".join(f"{value:.4g}" for value in row) in shown
    assert f"error: {np.mean(peer.get_influence().resid_press ** 2):.6g} " in shown


@pytest.mark.parametrize(("method", "cov_type"), [("hc3", "HC3"), ("classical", "nonrobust")])
def test_arrays_text_and_html_equal_statsmodels(fit, method, cov_type):
    peer = sm.OLS(y, reference.with_ones(X, True)).fit(cov_type=cov_type, use_t=False)
    expected = np.column_stack([peer.params, peer.bse, peer.conf_int(0.1)])
    table = jaxols.summary(fit, method=method, alpha=0.1)
    assert_close(
        np.stack([table.coef, table.standard_error, table.lower, table.upper], 1), expected
    )
    names = ["x0", "x1", "x2", "x3", "x4", "intercept"]
    rows = [[name, *(f"{v:.4g}" for v in row)] for name, row in zip(names, expected, strict=True)]
    assert [line.split() for line in str(table).splitlines()[-6:]] == rows
    assert html_rows(table) == [["", "coef", "std. error", "90% lower", "90% upper"], *rows]
    for shown in (str(table), table.to_html()):
        assert "n = 12, p = 5 and an intercept, rank 6" in shown
        assert f"Standard errors: {method}" in shown
        assert "true coefficients" not in shown


@pytest.mark.parametrize(
    ("X", "options", "regime"),
    [
        (normal(0, *WIDE), {}, "full row rank: the fit interpolates, with the smallest norm"),
        (X[:, [0, 1, 2, 3, 3]], {}, "rank-deficient, with the smallest norm"),
        (X, {"ridge": 0.5}, "full column rank, with ridge 0.5"),
    ],
    ids=["wide", "collinear", "ridge"],
)
def test_regimes_in_which_coef_is_biased(X, options, regime):
    text = str(jaxols.summary(jaxols.fit(X, y[: len(X)], intercept=True, **options), method="hc3"))
    assert f"Regime: {regime}\n" in text
    assert "not for the true coefficients" in text


def test_weights_and_several_responses():
    Y, weights = normal(1, len(X), 6), np.arange(len(X))
    table = jaxols.summary(jaxols.fit(X, Y, weights=weights))
    assert "n = 11, p = 5, rank 5" in str(table)
    assert "The first 4 of 6 responses" in str(table)
    coef, errors = reference.coef(X, Y, weights=weights), reference.press(X, Y, weights=weights)
    assert_close(table.coef, coef)
    for k in range(4):
        assert f"Response {k}. LOO mean squared error: {errors[k] / 66:.6g}" in str(table)
        assert html_rows(table)[6 * k + 1][1] == f"{coef[0, k]:.4g}"


def test_an_undefined_loo_error_is_explained():
    lonely = np.column_stack([np.arange(len(X)) == 0, X[:, 1:]])
    assert "lose rank" in str(jaxols.summary(jaxols.fit(lonely, y, unpenalized=[0])))


def test_ten_thousand_columns_fit_on_a_screen(huge):
    table = jaxols.summary(huge)
    lines = repr(table).splitlines()
    assert len(lines) <= 40 and max(map(len, lines)) <= 80
    assert lines[-2].split()[:2] == ["x9999", f"{huge.coef[9999]:.4g}"]
    assert "... 9,977 more" in lines
    assert len(html_rows(table)) == 26
    assert len(table.names) == len(table.upper) == 10_001


def test_names_are_escaped(fit):
    names = ["<b>dose</b>", 'R&D "net"', "two\nlines", "\x1b[1m", "long" * 50]
    table = jaxols.summary(fit, names=names)
    shown = [*names[:2], r"two\nlines", r"\x1b[1m", "long" * 9 + "l..."]
    assert [row[0] for row in html_rows(table)[1:6]] == shown
    assert [line[:40].rstrip() for line in str(table).splitlines()[-6:-1]] == shown
    assert table.names == (*names, "intercept")


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_names_from_a_frame(fit, library):
    frame = library.DataFrame(dict(zip("abcde", X.T, strict=True)))
    for names in (frame.columns, frame):
        assert jaxols.summary(fit, names=names).names == (*"abcde", "intercept")
    assert jaxols.summary(fit, names=[*"abcde", "const"]).names[-1] == "const"


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"names": ["a"]}, ValueError, "names has 1 entries, but X has 5"),
        ({"names": "abcde"}, TypeError, "names must be a sequence"),
        ({"names": set("abcde")}, TypeError, "names must be a sequence"),
        ({"names": 5}, TypeError, "names must be a sequence"),
        ({"alpha": 95}, ValueError, "alpha"),
        ({"method": "hc9"}, ValueError, "method"),
    ],
)
def test_bad_options(fit, options, error, message):
    with pytest.raises(error, match=message):
        jaxols.summary(fit, **options)


def test_a_traced_or_failed_fit_is_refused(fit):
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(jaxols.summary)(fit)
    with pytest.raises(ValueError, match="UNTRUSTED"):
        jaxols.summary(jaxols.fit(X[:, [0, 1, 2, 3, 3]], y, intercept=True, solver="cholesky"))


def test_reprs_are_short(huge):
    assert repr(huge) == "Fit(n=8, p=10000, intercept=True, rank=8, status=CHOLESKY, dtype=float64)"
    results = [
        huge.design,
        jaxols.RidgeCV(np.ones(3), np.float64(1), huge),
        jaxols.leave_out(huge, [0]),
        jaxols.online_init(10_000, max_rows=4),
    ]
    for result in results:
        assert len(repr(result)) < 400, repr(result)


def test_the_repr_of_a_fit_without_single_values(fit):
    shown = []
    jax.eval_shape(lambda traced: shown.append(repr(traced)), fit)
    assert shown == ["Fit(coef.shape=(6,))"]
    assert repr(jax.tree.map(lambda a: np.stack([a, a]), fit)) == "Fit(coef.shape=(2, 6))"
