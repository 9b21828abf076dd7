"""The scikit-learn face of jaxols. It needs the `sklearn` extra."""

from typing import Any, Self

import jax
import numpy as np

import jaxols
from jaxols import _inputs
from jaxols._inputs.arrays import is_sparse
from jaxols._inputs.labels import check_complete

try:
    from sklearn.base import ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import column_or_1d

    from jaxols._estimator import Estimator, plain, row_weights, widest
except ImportError as error:
    raise ImportError(
        "jaxols.sklearn needs scikit-learn 1.6 or later: install jaxols[sklearn]."
    ) from error

__all__ = ["MinNormClassifier", "MinNormRegressor"]


class MinNormRegressor(RegressorMixin, Estimator):
    """Minimum-norm least squares, with exact leave-one-out residuals and prediction intervals.

    It minimizes `sum(w * (y - X b)**2) + ridge * |b_penalized|**2` as `jaxols.fit` does, in
    float64 (float32 on a TPU). The fitted estimator keeps the training data, which its
    leave-one-out methods need. As everywhere in scikit-learn, rows are paired by position whatever
    their index, and new columns must have the names of the old in the same order. A sparse X is
    made dense, unless it is large and wide: then it is fitted by its `jaxols.Gram`.

    Args:
        fit_intercept: Whether to fit an unpenalized intercept.
        ridge: The penalty; zero gives the least-squares fit of smallest norm. From a sequence, the
            one with the least exact leave-one-out error is chosen.
        ridge_per_target: Choose it for each target apart. There is then no `prediction_interval`.
        unpenalized: Indices or names of the columns that are left out of the norm and the ridge.
            They stay out of a kernel too, and enter linearly.
        solver: As in `jaxols.factor`.
        rtol: As in `jaxols.factor`.
        kernel: `"linear"`, `"precomputed"`, or a name or a callable as for scikit-learn's
            `pairwise_kernels`. It must be positive semidefinite, which `"sigmoid"` seldom is.
        kernel_params: Keywords for the kernel, such as `{"gamma": 0.1}`.

    Attributes:
        coef_: With the linear kernel, of shape `(n_features,)`, or `(n_targets, n_features)`.
        dual_coef_: With any other, of shape `(n_samples,)`, or `(n_samples, n_targets)`.
        intercept_: A number, or one for each target.
        ridge_: The penalty that was used, or one for each target.
        rank_: The rank of the design, intercept included.
        n_features_in_: The number of columns seen by `fit`.
        feature_names_in_: Their names, if X had string column names.

    Example:
        >>> from jaxols.sklearn import MinNormRegressor
        >>> model = MinNormRegressor().fit([[1, 0, 0], [0, 1, 0]], [1, 3])
        >>> print(model.coef_.round(3) + 0, model.loo_residuals().round(3))
        [-1.  1.  0.] [-2.  2.]
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to `y` of shape `(n,)` or `(n, n_targets)`. A weight of zero deletes its row."""
        rows, y = self._checked(X, plain("y", y), numeric=True)
        self._solve(X, rows, np.asarray(_inputs.numbers("y", y), rows.dtype), sample_weight)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_.T + intercept_`, or the same in the kernel's features."""
        return self._predict(X)

    def loo_residuals(self) -> np.ndarray:
        """Each training y minus its prediction from the other rows.

        In a pipeline, the earlier steps are not refitted without the row.
        """
        return self._loo_residuals()

    def prediction_interval(
        self, X: Any, *, alpha: float = 0.05, method: str = "jackknife+", folds: Any = None
    ) -> jaxols.Interval:
        """The `lower` and `upper` of `jaxols.prediction_interval`, as NumPy arrays.

        `"conformal"` needs each new row's product with itself, which a precomputed kernel lacks.
        """
        X = self._new_rows(X, diagonal=method == "conformal")
        with widest():
            ends = jaxols.prediction_interval(self._fit, X, alpha=alpha, method=method, folds=folds)
        return jax.tree.map(np.array, ends)


class MinNormClassifier(ClassifierMixin, Estimator):
    """Classification by least squares on labels coded as ±1, with exact leave-one-out predictions.

    It has the options and the attributes of `MinNormRegressor`, with a target for each class, or
    one for two classes. With a ridge it is scikit-learn's `RidgeClassifier`, and with a sequence of
    them `RidgeClassifierCV`: the choice is by squared error, and not by accuracy.

    Attributes:
        classes_: The labels of the rows of positive weight.

    Example:
        >>> from jaxols.sklearn import MinNormClassifier
        >>> model = MinNormClassifier().fit([[0], [1], [4], [5]], ["low", "low", "high", "high"])
        >>> print(model.predict([[4.5]]), model.loo_score())
        ['high'] 1.0
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to labels, or to a matrix of indicators. A weight of zero deletes its row."""
        y = y.toarray() if is_sparse(y) else y
        if y is not None:  # for which scikit-learn has its own words
            check_complete("y", y)
        rows, y = self._checked(X, y, numeric=False)
        check_classification_targets(y)
        self._multilabel = type_of_target(y) == "multilabel-indicator"
        weights = row_weights(sample_weight, len(y))
        if self._multilabel:
            classes, members = np.arange(y.shape[1]), y > 0
        else:
            y = column_or_1d(y, warn=True)
            classes = np.unique(y if weights is None or not weights.any() else y[weights > 0])
            members = y[:, None] == classes if len(classes) > 2 else y == classes[-1]
        self._solve(X, rows, np.where(members, 1, -1).astype(rows.dtype), weights)
        self.classes_ = classes
        self.intercept_ = np.atleast_1d(self.intercept_) if self.fit_intercept else 0.0
        return self

    def _labels(self, scores: np.ndarray) -> np.ndarray:
        if self._multilabel:
            return (scores > 0).astype(int)
        return self.classes_[np.where(scores > 0, -1, 0) if scores.ndim == 1 else scores.argmax(1)]

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each class; for two, one that is positive for the second."""
        return self._predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest score."""
        return self._labels(self.decision_function(X))

    def loo_decision_function(self) -> np.ndarray:
        """Each training row's scores from the other rows; NaN as in `jaxols.loo_residuals`."""
        return -self._loo_residuals() + self._fit._y

    def loo_predict(self) -> np.ndarray:
        """Each training row's class, as the other rows predict it."""
        scores = self.loo_decision_function()
        if np.isnan(scores).any():
            raise ValueError("The unpenalized columns lose rank without a row, so it has no class.")
        return self._labels(scores)

    def loo_score(self) -> float:
        """The accuracy of `loo_predict`, weighted as the fit is."""
        right = self.loo_predict() == self._labels(self._fit._y)
        root = self._fit.design._factors.root
        right = right.all(1) if self._multilabel else right
        return float(np.average(right, weights=None if root is None else root**2))
