"""The scikit-learn face of jaxols. It needs the `sklearn` extra."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Self

import jax
import numpy as np

import jaxols
from jaxols import _inputs
from jaxols._inputs import frames, names
from jaxols._inputs.missing import gaps, holds_masks
from jaxols._inputs.rounding import half_dtype

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data
except ImportError as error:
    raise ImportError(
        "jaxols.sklearn needs scikit-learn 1.6 or later: install jaxols[sklearn]."
    ) from error

__all__ = ["MinNormRegressor"]


def _dtype() -> type:
    return np.float32 if jax.default_backend() == "tpu" else np.float64


def _widest() -> AbstractContextManager[Any]:
    """Float64 for this thread and this block alone, so that the user's settings stand."""
    return jax.enable_x64(_dtype() is np.float64)


def _hides_gaps(value: Any) -> bool:
    array = np.asarray(value) if isinstance(value, list | tuple) else value
    return isinstance(array, np.ndarray) and array.dtype.kind in "mO" and bool(gaps(array).any())


def _plain(name: str, value: Any) -> Any:
    """An array, where scikit-learn would read hidden values or not name the column at fault."""
    if frames.is_labeled(value) or holds_masks(value) or _hides_gaps(value):
        value = _inputs.numbers(name, value)
        _inputs.check_values(name, value)
    return value


def _weights(sample_weight: Any, n: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = np.full(n, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = _plain("sample_weight", weights)
    weights = check_array(weights, ensure_2d=False, dtype=_dtype(), input_name="sample_weight")
    _inputs.check_vector("sample_weight", weights, n)
    _inputs.check_values("sample_weight", weights, nonnegative=True)
    return weights


class MinNormRegressor(RegressorMixin, BaseEstimator):
    """Minimum-norm least squares, with exact leave-one-out residuals and prediction intervals.

    It minimizes `sum(w * (y - X b)**2) + ridge * |b_penalized|**2` as `jaxols.fit` does, in
    float64 (float32 on a TPU). The fitted estimator keeps the training data, which its
    leave-one-out methods need. As everywhere in scikit-learn, rows are paired by position whatever
    their index, and new columns must have the names of the old in the same order.

    Args:
        fit_intercept: Whether to fit an unpenalized intercept.
        ridge: The penalty; zero gives the least-squares fit of smallest norm.
        unpenalized: Indices or names of the columns that are left out of the norm and the ridge.
        solver: As in `jaxols.factor`.
        rtol: As in `jaxols.factor`.

    Attributes:
        coef_: Shape `(n_features,)`, or `(n_targets, n_features)`.
        intercept_: A number, or one for each target.
        rank_: The rank of the design, intercept included.
        n_features_in_: The number of columns seen by `fit`.
        feature_names_in_: Their names, if X had string column names.

    Example:
        >>> from jaxols.sklearn import MinNormRegressor
        >>> model = MinNormRegressor().fit([[1, 0, 0], [0, 1, 0]], [1, 3])
        >>> print(model.coef_.round(3) + 0, model.loo_residuals().round(3))
        [-1.  1.  0.] [-2.  2.]
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        ridge: float = 0.0,
        unpenalized: Sequence[int | str] = (),
        solver: str = "auto",
        rtol: float | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.ridge = ridge
        self.unpenalized = unpenalized
        self.solver = solver
        self.rtol = rtol

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to `y` of shape `(n,)` or `(n, n_targets)`. A weight of zero deletes its row."""
        given, checks = X, {"multi_output": True, "y_numeric": True, "estimator": self}
        X, y = check_X_y(_plain("X", X), _plain("y", y), dtype=_dtype(), **checks)
        validate_data(self, given, skip_check_array=True)
        codes, half = names.of_columns(given, X.shape[1]), half_dtype(given)
        with _widest():
            fit = jaxols.fit(
                X if half is None else X.astype(half),
                _inputs.numbers("y", y).astype(X.dtype),
                intercept=self.fit_intercept,
                unpenalized=names.positions("unpenalized", self.unpenalized, codes),
                weights=_weights(sample_weight, len(X)),
                ridge=self.ridge,
                solver=self.solver,
                rtol=self.rtol,
            )
            if not fit.ok:
                status = jaxols.Status(int(fit.status)).name
                raise ValueError(f"The fit failed with status {status}; see jaxols.Status.")
        # As NumPy arrays, or unpickling with x64 off would round them to float32.
        self._fit = jax.tree.map(np.array, fit)
        self.coef_ = self._fit.coef[: X.shape[1]].T.copy()
        self.intercept_ = self._fit.intercept.copy()[()]
        self.rank_ = int(self._fit.rank)
        return self

    def _rows(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        rows = check_array(_plain("X", X), dtype=_dtype(), estimator=self, input_name="X")
        validate_data(self, X, skip_check_array=True, reset=False)
        return rows

    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_.T + intercept_`."""
        return self._rows(X) @ self.coef_.T + self.intercept_

    def loo_residuals(self) -> np.ndarray:
        """Each training y minus its prediction from the other rows.

        In a pipeline, the earlier steps are not refitted without the row.
        """
        check_is_fitted(self, "coef_")
        with _widest():
            return np.array(jaxols.loo_residuals(self._fit))

    def prediction_interval(
        self, X: Any, *, alpha: float = 0.05, method: str = "jackknife+", folds: Any = None
    ) -> jaxols.Interval:
        """The `lower` and `upper` of `jaxols.prediction_interval`, as NumPy arrays."""
        X = self._rows(X)
        with _widest():
            ends = jaxols.prediction_interval(self._fit, X, alpha=alpha, method=method, folds=folds)
        return jax.tree.map(np.array, ends)
