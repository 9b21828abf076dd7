"""The slow, obvious computations that the shortcuts must equal. Nothing here uses JAX.

Every function takes the options of `jaxols.fit`. With `precise=True` each fit is solved in
mpmath, for designs whose scales are too far apart for a float64 SVD.
"""

from statistics import NormalDist

import mpmath
import numpy as np

# The test designs have no singular value near this fraction of the largest.
CUTOFF = 1e-11

_to_mpf = np.vectorize(mpmath.mpf, otypes=[object])


def with_ones(X, intercept):
    X = np.asarray(X, float)
    return np.concatenate([X, np.ones((*X.shape[:-1], 1))], axis=-1) if intercept else X


def _weights(n, weights):
    return np.ones(n) if weights is None else np.array(weights, float)


def _is_unpenalized(p, intercept, unpenalized):
    mask = np.zeros(p, bool)
    mask[list(unpenalized)] = True
    return np.append(mask, True) if intercept else mask


def _rank(A):
    if A.size == 0:
        return 0
    norms = np.linalg.norm(A, axis=0)
    return int(np.linalg.matrix_rank(A / np.where(norms > 0, norms, 1), rtol=CUTOFF))


def _solve(X, free, ridge):
    """Fit the penalized columns in the complement of the others, then fit those to the rest."""
    T, W = X[:, free], X[:, ~free]
    basis = np.linalg.svd(T, full_matrices=False)[0][:, : _rank(T)]
    U, s, Vt = np.linalg.svd(W - basis @ (basis.T @ W), full_matrices=False)
    U -= basis @ (basis.T @ U)
    kept = s > CUTOFF * np.linalg.norm(W)
    A = np.zeros(X.T.shape)
    A[~free] = (Vt[kept].T * (s[kept] / (s[kept] ** 2 + ridge))) @ U[:, kept].T
    inverse = np.linalg.pinv(T, rtol=CUTOFF)
    A[free] = inverse - inverse @ W @ A[~free]
    return A


def _solve_precisely(X, free, ridge):
    """Solve the normal equations with vanishing penalties, far smaller on the free columns."""
    with mpmath.workdps(200):
        X = _to_mpf(X)
        penalty = _to_mpf(np.where(free, 1e-100, ridge + 1e-50))
        inverse = mpmath.matrix((X.T @ X + np.diag(penalty)).tolist()) ** -1
        return (np.array(inverse.tolist()) @ X.T).astype(float)


def operator(X, *, intercept=False, unpenalized=(), weights=None, ridge=0.0, precise=False):
    """The matrix that maps y to the coefficients.

    Without `precise`, a slightly negative ridge continues the fit smoothly, so that central
    differences work at zero.
    """
    n, p = np.shape(X)
    root = np.sqrt(_weights(n, weights))
    rows = root > 0
    scaled = (root[:, None] * with_ones(X, intercept))[rows]
    solve = _solve_precisely if precise else _solve
    A = np.zeros((p + intercept, n))
    A[:, rows] = solve(scaled, _is_unpenalized(p, intercept, unpenalized), ridge) * root[rows]
    return A


def coef(X, y, **options):
    return operator(X, **options) @ np.asarray(y, float)


def predict(X, y, X_new, **options):
    return with_ones(X_new, options.get("intercept")) @ coef(X, y, **options)


def residuals(X, y, **options):
    return y - predict(X, y, X, **options)


def leverage(X, **options):
    return np.diag(with_ones(X, options.get("intercept")) @ operator(X, **options))


def rank(X, *, intercept=False, weights=None, **_):
    return _rank(with_ones(X, intercept)[_weights(len(X), weights) > 0])


def leave_out(X, y, rows, *, weights=None, **options):
    """Coefficients and held-out residuals of a refit; NaN if the free columns lose rank."""
    X, y, rows = np.asarray(X, float), np.asarray(y, float), list(rows)
    before = _weights(len(X), weights)
    after = before.copy()
    after[rows] = 0
    intercept = options.get("intercept", False)
    full = with_ones(X, intercept)
    T = full[:, _is_unpenalized(X.shape[1], intercept, options.get("unpenalized", ()))]
    b = coef(X, y, weights=after, **options)
    if _rank(T[after > 0]) < _rank(T[before > 0]):
        b = np.full_like(b, np.nan)
    return b, y[rows] - full[rows] @ b


def loo_coefs(X, y, **options):
    return np.stack([leave_out(X, y, [i], **options)[0] for i in range(len(X))])


def loo_residuals(X, y, **options):
    return np.stack([leave_out(X, y, [i], **options)[1][0] for i in range(len(X))])


def cv_residuals(X, y, labels, **options):
    out = np.empty(np.shape(y))
    for label in np.unique(labels):
        out[labels == label] = leave_out(X, y, np.flatnonzero(labels == label), **options)[1]
    return out


def loo_predict(X, y, X_new, **options):
    X_new = with_ones(X_new, options.get("intercept"))
    return np.einsum("tp,np...->tn...", X_new, loo_coefs(X, y, **options))


def press(X, y, **options):
    return _weights(len(X), options.get("weights")) @ loo_residuals(X, y, **options) ** 2


def noise_variance(X, y, *, method="loo", **options):
    """The variance of the noise in a row of weight one."""
    w = _weights(len(X), options.get("weights"))
    rows = w > 0
    if method == "naive":
        return w @ y**2 / rows.sum()
    if method == "residual":
        return w @ residuals(X, y, **options) ** 2 / (rows.sum() - rank(X, **options))
    M = loo_residuals(X, np.eye(len(X)), **options)
    told = rows & np.isfinite(M).all(1)
    if not options.get("ridge") and rows.sum() > X.shape[1] + options.get("intercept", False):
        told &= leverage(X, **options) < 1 - 1e-9
    M = M[np.ix_(told, rows)]
    return w[told] @ (M @ y[rows]) ** 2 / np.sum(M**2 * np.outer(w[told], 1 / w[rows]))


def confidence_interval(X, y, X_new, *, alpha=0.05, **options):
    w = _weights(len(X), options.get("weights"))
    influence = with_ones(X_new, options.get("intercept")) @ operator(X, **options)
    spread = influence[..., w > 0] ** 2 @ (1 / w[w > 0])
    variance = np.multiply.outer(spread, noise_variance(X, y, **options))
    half = NormalDist().inv_cdf(1 - alpha / 2) * np.sqrt(variance)
    return influence @ y - half, influence @ y + half


def precise_wide_loo_residuals(X, y):
    """Exact refits for an X of full row rank, where p×p equations would be too slow."""
    import flint  # which a machine that runs only the tests for a device may lack

    exact = np.vectorize(lambda x: flint.fmpq(*float(x).as_integer_ratio()), otypes=[object])
    X, y = exact(X), exact(y)
    K, errors = X @ X.T, []
    for i in range(len(y)):
        rest = np.arange(len(y)) != i
        others = flint.fmpq_mat(K[np.ix_(rest, rest)].tolist())
        dual = others.solve(flint.fmpq_mat(y[rest, None].tolist())).entries()
        errors.append(float(y[i] - K[i, rest] @ np.array(dual)))
    return np.array(errors)


def derivatives(f, step=1e-3):
    """The first and second derivatives of `f` at zero, from five-point stencils."""
    a, b, c, d, e = (np.asarray(f(k * step)) for k in range(-2, 3))
    return (a - 8 * b + 8 * d - e) / (12 * step), (16 * (b + d) - a - e - 30 * c) / (12 * step**2)


def assert_close(actual, expected, tol=1e-8, *, scale=0.0, equal_nan=False):
    """Same shape, and an error within `tol` of the largest expected entry.

    Where that may be zero but for rounding, `scale` is the size of what it was computed from.
    """
    actual, expected = np.asarray(actual), np.asarray(expected, float)
    assert actual.shape == expected.shape, f"shape {actual.shape}, expected {expected.shape}"
    assert equal_nan or not np.isnan(expected).any(), "the expected value has NaN"
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=scale)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * scale)
