"""What the two scikit-learn estimators share: their options, their checks and their fit."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator
from sklearn.metrics.pairwise import PAIRWISE_KERNEL_FUNCTIONS, pairwise_kernels, rbf_kernel
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

import jaxols
from jaxols import _inputs
from jaxols._fit.deferring import at_once
from jaxols._fit.options import unpenalized_columns
from jaxols._fit.released import completed_estimator
from jaxols._inputs import frames
from jaxols._inputs.arrays import is_sparse
from jaxols._inputs.gram import heavy_count
from jaxols._inputs.missing import gaps, holds_masks
from jaxols._inputs.products import summed
from jaxols._inputs.rounding import half_dtype
from jaxols._jax.devices import platform

_SMALL = 2**22  # entries, up to which a sparse X is made dense whatever its shape
_BLOCK = 256  # new rows, whose products with themselves are found at once
_FAR = 1e3  # bandwidths, squared


def dtype() -> type:
    return np.float32 if platform() == "tpu" else np.float64


def widest() -> AbstractContextManager[Any]:
    """Float64 for this thread and this block alone, so that the user's settings stand."""
    return jax.enable_x64(dtype() is np.float64)


def _hides_gaps(value: Any) -> bool:
    array = np.asarray(value) if isinstance(value, list | tuple) else value
    return isinstance(array, np.ndarray) and array.dtype.kind in "mO" and bool(gaps(array).any())


def plain(name: str, value: Any) -> Any:
    """An array, where scikit-learn would read hidden values or not name the column at fault."""
    if frames.is_labeled(value) or holds_masks(value) or _hides_gaps(value):
        value = _inputs.numbers(name, value)
        _inputs.check_values(name, value)
    return value


def row_weights(sample_weight: Any, n: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = np.full(n, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = plain("sample_weight", weights)
    weights = check_array(weights, ensure_2d=False, dtype=dtype(), input_name="sample_weight")
    _inputs.check_vector("sample_weight", weights, n)
    _inputs.check_values("sample_weight", weights, nonnegative=True)
    return weights


def _dense(X: Any) -> np.ndarray:
    return X.toarray() if is_sparse(X) else X


def _rbf(A: Any, B: Any, gamma: float | None = None) -> np.ndarray:
    """scikit-learn expands each square, which cancels in a column far from zero: subtract there."""
    gamma = 1 / A.shape[1] if gamma is None else gamma
    sizes = np.maximum(*(np.ravel(_dense(abs(X).max(0))) for X in (A, B)))
    far = gamma * sizes**2 > _FAR
    K = np.exp(-gamma * cdist(_dense(A[:, far]), _dense(B[:, far]), "sqeuclidean"))
    if far.all():
        return K
    near = A[:, ~far]
    return K * rbf_kernel(near, None if B is A else B[:, ~far], gamma=gamma)


class Estimator(BaseEstimator):
    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        ridge: float | Sequence[float] = 0.0,
        ridge_per_target: bool = False,
        unpenalized: Sequence[int | str] | None = None,
        solver: str = "auto",
        rtol: float | None = None,
        kernel: str | Callable[..., float] = "linear",
        kernel_params: dict[str, Any] | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.ridge = ridge
        self.ridge_per_target = ridge_per_target
        self.unpenalized = unpenalized
        self.solver = solver
        self.rtol = rtol
        self.kernel = kernel
        self.kernel_params = kernel_params

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.pairwise = True, self.kernel == "precomputed"
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(completed_estimator(state))

    def _checked(self, X: Any, y: Any, *, numeric: bool) -> tuple[Any, Any]:
        checks = {"multi_output": True, "y_numeric": numeric, "accept_sparse": "csr"}
        rows, y = check_X_y(plain("X", X), y, dtype=dtype(), estimator=self, **checks)
        validate_data(self, X, skip_check_array=True)
        return summed(rows), y

    def _design(self, X: Any, given: Any) -> tuple[Any, "_Kernel | None", dict[str, Any]]:
        """What to fit, how to turn new rows into the like of it, and the options that it takes."""
        if not callable(self.kernel):
            choices = "precomputed", *sorted(PAIRWISE_KERNEL_FUNCTIONS)
            _inputs.check_choice("kernel", self.kernel, choices)
        (n, p), half = X.shape, half_dtype(given)
        free = unpenalized_columns(given, p, self.unpenalized, self.fit_intercept)
        if self.kernel == "linear" and not (is_sparse(X) and p > n and n * p > _SMALL):
            return _dense(X) if half is None else X.astype(half), None, {"unpenalized": free}
        if self.kernel == "precomputed" and free:
            raise ValueError(
                "unpenalized names X's own columns, and a precomputed kernel has none."
            )
        if self.kernel == "precomputed":
            stored = (given if is_sparse(given) else _inputs.numbers("X", given)).dtype
            # K's own type says how much of it is rounding.
            gram = jaxols.Gram(
                _dense(X).astype(stored)
                if stored.itemsize < 8 and stored.kind == "f"
                else _dense(X)
            )
            return gram, _Kernel(self.kernel, {}, None, []), {}
        kernel = _Kernel(self.kernel, self.kernel_params or {}, X.copy(), sorted(free))
        rows, covariates = kernel.split(X)
        if self.kernel == "linear":
            return jaxols.Gram.from_columns(rows, covariates), kernel, {}
        return jaxols.Gram(kernel.products(rows), covariates), kernel, {}

    def _solve(self, given: Any, X: Any, y: np.ndarray, sample_weight: Any) -> None:
        for stale in "_fit", "coef_", "dual_coef_":
            if hasattr(self, stale):
                delattr(self, stale)
        with widest(), at_once():
            design, kernel, options = self._design(X, given)
            options |= {"intercept": self.fit_intercept, "solver": self.solver, "rtol": self.rtol}
            options |= {"weights": row_weights(sample_weight, len(y))}
            ridge: Any = self.ridge
            if np.ndim(ridge):
                _, ridge, fit = jaxols.ridge_cv(
                    design, y, ridge, per_response=self.ridge_per_target, **options
                )
            else:
                fit = jaxols.fit(design, y, ridge=ridge, **options)
            if not fit.ok:
                status = jaxols.Status(int(fit.status)).name
                raise ValueError(f"The fit failed with status {status}; see jaxols.Status.")
        # As NumPy arrays, or unpickling with x64 off would round them to float32.
        self._fit = jax.tree.map(np.array, fit)
        self._kernel: Any = kernel and tuple(kernel)
        coef = self._fit.coef[: len(fit.coef) - self.fit_intercept]
        if self.kernel == "linear":
            self.coef_ = (coef if kernel is None else kernel.primal(design, coef)).T.copy()
        else:
            self.dual_coef_ = coef[: len(y)].copy()
        self.intercept_ = self._fit.intercept.copy()[()]
        self.rank_, self.ridge_ = (
            int(self._fit.rank),
            np.array(ridge, float) if np.ndim(ridge) else float(ridge),
        )

    def _rows(self, X: Any) -> Any:
        check_is_fitted(self, "_fit")
        checks = {"dtype": dtype(), "accept_sparse": "csr", "input_name": "X"}
        rows = check_array(plain("X", X), estimator=self, **checks)
        validate_data(self, X, skip_check_array=True, reset=False)
        return summed(rows)

    def _new_rows(self, X: Any, *, diagonal: bool = False) -> Any:
        rows = self._rows(X)
        return _dense(rows) if self._kernel is None else _Kernel(*self._kernel).gram(rows, diagonal)

    def _predict(self, X: Any) -> np.ndarray:
        if hasattr(self, "coef_"):
            return self._rows(X) @ self.coef_.T + self.intercept_
        gram = self._new_rows(X)
        rows = gram.K if gram.covariates is None else np.hstack([gram.K, gram.covariates])
        return rows @ self._fit.coef[: rows.shape[1]] + self.intercept_

    def _loo_residuals(self) -> np.ndarray:
        check_is_fitted(self, "_fit")
        with widest():
            return np.array(jaxols.loo_residuals(self._fit))


class _Kernel(NamedTuple):
    """A kernel on the training rows X, less their `free` columns. It is stored as a plain tuple."""

    metric: Any
    params: dict[str, Any]
    X: Any
    free: list[int]

    def others(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.X.shape[1]), self.free)

    def split(self, X: Any) -> tuple[Any, np.ndarray | None]:
        return (X[:, self.others()], _dense(X[:, self.free])) if self.free else (X, None)

    def products(self, A: Any, B: Any = None) -> np.ndarray:
        if self.metric == "rbf":
            return _rbf(A, A if B is None else B, **self.params)
        return pairwise_kernels(A, B, metric=self.metric, **self.params)

    def gram(self, X_new: Any, diagonal: bool) -> jaxols.Gram:
        if self.metric == "precomputed":
            return jaxols.Gram(_dense(X_new))
        rows, covariates = self.split(X_new)
        if self.metric == "linear":
            return jaxols.Gram.from_columns(rows, covariates, against=self.split(self.X)[0])
        blocks = (rows[i : i + _BLOCK] for i in range(0, rows.shape[0], _BLOCK))
        own = np.concatenate([np.diag(self.products(a)) for a in blocks]) if diagonal else None
        return jaxols.Gram(self.products(rows, self.split(self.X)[0]), covariates, own)

    def primal(self, gram: jaxols.Gram, coef: np.ndarray) -> np.ndarray:
        """The columns' coefficients, for the linear kernel."""
        X, n = self.split(self.X)[0], self.X.shape[0]
        dual, heavy, free = np.split(coef, [n, n + heavy_count(gram)])
        penalized = X.T @ dual if gram._parts is None else gram._parts.split.primal(X, dual, heavy)
        stacked = np.concatenate([penalized, free])
        return stacked[np.argsort(np.concatenate([self.others(), self.free]))]
