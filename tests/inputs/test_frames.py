"""pandas and polars objects go in wherever arrays do."""

import datetime
from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxols
import reference
from designs import TALL, normal
from reference import assert_close

N = TALL[0]
COLUMNS = {
    "dose": normal(0, N),
    "count": np.arange(N) ** 2 % 7,
    "flag": np.arange(N) % 3 == 0,
    # These two are also attributes of a column, and pandas offers columns as attributes.
    "name": normal(1, N),
    "dtype": normal(2, N),
}
X, y = np.column_stack(list(COLUMNS.values())), normal(3, N)
WEIGHTS, TREATED, LABELS = 1 + np.arange(N) % 4, np.arange(N) % 2 == 0, np.arange(N) % 3
DAYS = [datetime.date(2020, 1, 1 + k) for k in LABELS]
WORDS = [["ash", "elm", "oak"][k] for k in LABELS]

FRAMES = {
    "pandas": pd.DataFrame(COLUMNS, index=np.arange(N)[::-1]),
    "nullable": pd.DataFrame(COLUMNS).convert_dtypes(),
    "objects": pd.DataFrame(COLUMNS).astype(object),
    "polars": pl.DataFrame(COLUMNS),
    "decimal": pl.DataFrame(COLUMNS).cast({"count": pl.Decimal(10, 2)}),
    "int128": pl.DataFrame(COLUMNS).cast({"count": pl.Int128}),
}
each_frame = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
each_library = pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])


def beside(frame, values):
    """A column of the frame's own kind."""
    if isinstance(frame, pl.DataFrame):
        return pl.Series(values)
    return pd.Series(values, index=frame.index).convert_dtypes()


def with_column(column):
    if isinstance(column, pl.Series):
        return pl.DataFrame(COLUMNS).with_columns(count=column)
    return pd.DataFrame(COLUMNS).assign(count=column)


@each_frame
def test_fit_and_predict(frame):
    fit = jaxols.fit(frame, beside(frame, y), weights=beside(frame, WEIGHTS))
    assert_close(fit.coef, reference.coef(X, y, weights=WEIGHTS))
    assert_close(jaxols.predict(fit, frame), reference.predict(X, y, X, weights=WEIGHTS))


@each_frame
def test_causal(frame):
    effect = jaxols.causal.regression_adjustment(frame, beside(frame, y), beside(frame, TREATED))
    expected = reference.coef(np.column_stack([TREATED, X]), y, intercept=True)[0]
    assert_close(effect.estimate, expected)


@each_library
def test_a_frame_of_responses(library):
    Y = library.DataFrame({"a": y, "b": TREATED})
    assert_close(jaxols.fit(X, Y).coef, reference.coef(X, np.column_stack([y, TREATED])))


def test_one_row_of_a_frame_with_mixed_types():
    assert_close(
        jaxols.predict(jaxols.fit(X, y), FRAMES["pandas"].iloc[2]), reference.predict(X, y, X[2])
    )


def test_decimals_and_repeated_names_in_pandas():
    frame = with_column(pd.Series([Decimal(int(k)) for k in COLUMNS["count"]]))
    assert_close(jaxols.fit(frame.set_axis(["a"] * 5, axis=1), y).coef, reference.coef(X, y))


@each_library
def test_a_column_of_row_numbers(library):
    out = jaxols.leave_out(jaxols.fit(X, y), library.Series([1, 4]))
    assert_close(out.coef, reference.leave_out(X, y, [1, 4])[0])


@each_library
@pytest.mark.parametrize("x64", [True, False])
def test_integers_and_booleans_take_the_precision_of_the_floats(library, x64):
    single = {k: v.astype(np.float32) if v.dtype == float else v for k, v in COLUMNS.items()}
    with jax.enable_x64(x64):  # and with no warning of truncation
        coef = jaxols.fit(library.DataFrame(single), library.Series(WEIGHTS)).coef
    assert coef.dtype == np.float32
    assert_close(coef, reference.coef(X, WEIGHTS), 1e-3)


def gap(values):
    return [*values[:4], None, *values[5:]]


MISSING = {
    "pandas-float": pd.Series(gap(y.tolist())),
    "pandas-Float32": pd.Series(gap(y.tolist()), dtype="Float32"),
    "pandas-Int64": pd.Series(gap(LABELS.tolist()), dtype="Int64"),
    "pandas-boolean": pd.Series(gap(TREATED.tolist()), dtype="boolean"),
    "pandas-object": pd.Series(gap(TREATED.tolist())),
    "polars-float": pl.Series(gap(y.tolist())),
    "polars-nan": pl.Series(gap(y.tolist())).fill_null(np.nan),
    "polars-int": pl.Series(gap(LABELS.tolist())),
    "polars-boolean": pl.Series(gap(TREATED.tolist())),
}
NOT_NUMBERS = {
    "pandas-text": pd.Series(WORDS),
    "pandas-digits": pd.Series(LABELS.astype(str), dtype=object),
    "pandas-category": pd.Series(LABELS, dtype="category"),
    "pandas-date": pd.Series(DAYS),
    "pandas-time": pd.Series(pd.to_datetime(DAYS)),
    "pandas-zoned": pd.Series(pd.to_datetime(DAYS, utc=True)),
    "pandas-duration": pd.Series(pd.to_timedelta(LABELS, unit="D")),
    "polars-text": pl.Series(WORDS),
    "polars-category": pl.Series(WORDS, dtype=pl.Categorical),
    "polars-date": pl.Series(DAYS),
}
TAKES_A_FRAME = {
    "X": lambda frame: jaxols.fit(frame, y),
    "X_new": lambda frame: jaxols.predict(jaxols.fit(X, y), frame),
    "instruments": lambda frame: jaxols.causal.two_stage_least_squares(None, y, TREATED, frame),
}
TAKES_A_COLUMN = {
    "y": lambda column: jaxols.fit(X, column),
    "weights": lambda column: jaxols.fit(X, y, weights=column),
    "treated": lambda column: jaxols.causal.lin(X, y, column),
}


@pytest.mark.parametrize("column", MISSING.values(), ids=MISSING)
def test_a_missing_value_is_named(column):
    for name, call in TAKES_A_FRAME.items():
        with pytest.raises(ValueError, match=f"'count' of {name} has a missing .* position 4"):
            call(with_column(column))
    for name, call in TAKES_A_COLUMN.items():
        with pytest.raises(ValueError, match=f"^{name} has a missing .* position 4"):
            call(column)


@pytest.mark.parametrize("column", NOT_NUMBERS.values(), ids=NOT_NUMBERS)
def test_a_column_that_is_not_numbers_is_named(column):
    for name, call in TAKES_A_FRAME.items():
        with pytest.raises(TypeError, match=f"'count' of {name} has type"):
            call(with_column(column))
    for name, call in TAKES_A_COLUMN.items():
        with pytest.raises(TypeError, match=f"^{name} has type"):
            call(column)


@each_library
def test_an_infinity_is_named(library):
    with pytest.raises(ValueError, match="'count' of X has an infinity at position 1"):
        jaxols.fit(with_column(library.Series(np.where(LABELS == 1, np.inf, 0))), y)


@each_library
def test_an_empty_frame(library):
    with pytest.raises(ValueError, match="X has no rows"):
        jaxols.fit(library.DataFrame(COLUMNS).head(0), [])
    with pytest.raises(ValueError, match="X has no rows"):
        jaxols.fit(library.DataFrame(), [])


def test_a_lazy_frame_is_refused():
    with pytest.raises(TypeError, match=r"X\.collect"):
        jaxols.fit(FRAMES["polars"].lazy(), y)


@pytest.mark.parametrize("labels", NOT_NUMBERS.values(), ids=NOT_NUMBERS)
def test_folds_and_clusters_take_labels_of_any_type(labels):
    fit = jaxols.fit(X, y)
    assert_close(jaxols.cv_residuals(fit, labels), reference.cv_residuals(X, y, LABELS))
    shifts = [reference.coef(X[k != LABELS], y[k != LABELS]) - fit.coef for k in range(3)]
    assert_close(
        jaxols.standard_errors(fit, clusters=labels, method="hc3"), np.linalg.norm(shifts, axis=0)
    )


@pytest.mark.parametrize("kind", [*NOT_NUMBERS, *MISSING])
def test_a_missing_label_is_named(kind):
    labels = {**NOT_NUMBERS, **MISSING}[kind]
    if kind in NOT_NUMBERS:
        pandas = isinstance(labels, pd.Series)
        labels = labels.mask(labels.index == 4) if pandas else labels[pl.Series(gap(range(N)))]
    fit = jaxols.fit(X, y)
    with pytest.raises(ValueError, match=r"folds\[4\]"):
        jaxols.cv_residuals(fit, labels)
    with pytest.raises(ValueError, match=r"clusters\[4\]"):
        jaxols.standard_errors(fit, clusters=labels, method="hc3")


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("y", lambda X, other: jaxols.fit(X, other)),
        ("weights", lambda X, other: jaxols.fit(X, y, weights=other)),
        ("weights", lambda X, other: jaxols.factor(X, weights=other)),
        ("noise_cov", lambda X, other: jaxols.gls(X, y, other)),
        ("folds", lambda X, other: jaxols.ridge_cv(X, y, [1.0], folds=other)),
        ("A", lambda X, other: jaxols.partial_out(X, other)),
        ("y", lambda X, other: jaxols.omitted_variable_bias(X, other, [0])),
        ("treated", lambda X, other: jaxols.causal.lin(X, y, other > 2)),
        ("treated", lambda X, other: jaxols.causal.difference_in_means(X["dose"], other > 2)),
        ("instruments", lambda X, other: jaxols.causal.two_stage_least_squares(X, y, y, other)),
    ],
)
def test_indexes_that_differ_are_refused(name, call):
    with pytest.raises(ValueError, match=f"and {name} have different indexes"):
        call(FRAMES["pandas"], pd.Series(WEIGHTS))
