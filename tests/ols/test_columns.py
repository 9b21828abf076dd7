"""Omitting columns, against refits without them."""

import numpy as np
import pytest

import jaxols
import reference
from designs import DESIGNS, every_design, fitted, normal
from reference import assert_close


def without(X, options, omit):
    kept = np.setdiff1d(np.arange(X.shape[1]), omit)
    free = np.flatnonzero(np.isin(kept, options.get("unpenalized", ())))
    return X[:, kept], {**options, "unpenalized": free}


def check_loco(X, y, fit, options, columns):
    coefs, press = jaxols.loco_coefs(fit), jaxols.loco_press(fit)
    assert len(coefs) == len(press) == X.shape[1]
    for j in columns:
        rest, settings = without(X, options, [j])
        assert_close(coefs[j], np.insert(reference.coef(rest, y, **settings), j, 0))
        assert_close(press[j], reference.press(rest, y, **settings), 1e-7, equal_nan=True)


@every_design
def test_leaving_out_each_column(name):
    d, fit = fitted(name)
    p = d.X.shape[1]
    check_loco(d.X, d.y, fit, d.reference_options, [0, p - 1] if d.precise else range(p))


@pytest.mark.parametrize("ridge", [1e-13, 0.5])
@pytest.mark.parametrize("shape", [(12, 5), (8, 14)], ids=["tall", "wide"])
def test_columns_that_alone_determine_a_row(shape, ridge):
    """Dummies for single rows, penalized and not, with rows and columns dependent as well."""
    n, p = shape
    X, y = normal(0, n, 2) @ normal(1, 2, p), normal(2, n)
    X[:, 1], X[:, 3] = np.arange(n) == 4, np.arange(n) == 2
    for free in (0, 2), (0, 1):
        options = {"intercept": True, "unpenalized": free, "weights": np.ones(n), "ridge": ridge}
        check_loco(X, y, jaxols.fit(X, y, **options), options, range(p))


@pytest.mark.parametrize("name", ["wide-plain", "wide-low-rank", "wide-T", "tall-collinear"])
def test_loco_weights_average_back_to_the_fit(name):
    _, fit = fitted(name)
    weights = jaxols.loco_weights(fit)
    assert (weights >= 0).all()
    assert_close(weights.sum(), 1)
    assert_close(weights @ jaxols.loco_coefs(fit), fit.coef)


@pytest.mark.parametrize("name", ["tall-plain", "square-plain", "wide-ridge"])
def test_loco_weights_need_a_null_space_and_no_ridge(name):
    with pytest.raises(ValueError, match="loco_weights"):
        jaxols.loco_weights(fitted(name)[1])


@pytest.mark.parametrize("name", [n for n in DESIGNS if "everything" in n or "low-rank" in n])
def test_omitted_variable_bias(name):
    d, omit = DESIGNS[name], [3, 0]
    rest, options = without(d.X, d.options, omit)
    out = jaxols.omitted_variable_bias(d.X, d.y, omit, **d.options)
    assert_close(out.long, reference.coef(d.X, d.y, **d.options))
    assert_close(out.short, reference.coef(rest, d.y, **options))
    assert_close(out.delta, reference.coef(rest, d.X[:, omit], **options))
    assert_close(out.bias, out.delta @ out.long[np.array(omit)])
    if "deficient" not in name:  # or a dependent unpenalized column takes the omitted one's share
        assert_close(out.short, np.delete(out.long, omit) + out.bias)


@pytest.mark.parametrize("name", ["tall-plain", "tall-low-rank", "wide-low-rank"])
def test_partial_out(name):
    T = DESIGNS[name].X
    A = normal(5, len(T), 2)
    assert_close(jaxols.partial_out(T, A), reference.residuals(T, A))
