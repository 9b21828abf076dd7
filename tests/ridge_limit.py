"""Inference by its definitions, with explicit matrices in mpmath at a vanishing ridge."""

import mpmath
import numpy as np

from reference import with_ones

precisely = mpmath.workdps(160)
to_mpf = np.vectorize(mpmath.mpf, otypes=[object])
root_of = np.vectorize(mpmath.sqrt, otypes=[object])
ZERO = 1e-60  # far below the ridge, and far above the penalty on the unpenalized columns


class Matrices:
    """A and R, in the live rows scaled by the roots of their weights."""

    @precisely
    def __init__(self, X, *, intercept=False, unpenalized=(), weights=None, ridge=0.0):
        weights = np.ones(len(X)) if weights is None else np.asarray(weights)
        self.live, self.root = weights > 0, to_mpf(np.sqrt(weights[weights > 0]))
        X = self.root[:, None] * to_mpf(with_ones(X, intercept)[self.live])
        penalty = np.full(X.shape[1], ridge + 1e-22)
        penalty[[*unpenalized, *[-1] * intercept]] = 1e-75
        inverse = mpmath.matrix((X.T @ X + np.diag(to_mpf(penalty))).tolist()) ** -1
        self.A = np.array(inverse.tolist()) @ X.T
        H = X @ self.A
        self.R = np.eye(len(X), dtype=int) - H
        self.overdetermined = len(X) > X.shape[1] and not ridge
        if not ridge:  # rounding leaves singular values near 1e-16, which A alone would magnify
            self.A = self.A @ H @ H

    def scaled(self, y):
        return self.root * to_mpf(np.asarray(y)[self.live])


def _power(K, exponent, zero):
    values, V = mpmath.eigsy(mpmath.matrix(K.tolist()))
    V = np.array(V.tolist())
    return (V * np.array([w**exponent if w > zero else 0 for w in values])) @ V.T


@precisely
def directions(m, method, labels=None, contrasts=None):
    """The p_g, by row or cluster, live row and contrast."""
    a = m.A.T if contrasts is None else m.A.T @ to_mpf(contrasts.T)
    labels = np.arange(len(m.R)) if labels is None else labels[m.live]
    p = []
    for g in (labels == label for label in np.unique(labels)):
        if method == "cr2":  # Bell and McCaffrey count what only the ridge lifts as zero
            middle = _power(m.R[g] @ m.R[:, g], -0.5, 1e-26 if m.overdetermined else ZERO**2)
        else:
            middle = _power(m.R[np.ix_(g, g)], {"hc3": -1, "hc2": -0.5}[method], ZERO)
        p.append((m.R[:, g] @ middle @ a[g]).astype(float))
    return np.array(p)


def _rests_on_one(m, labels, contrasts):
    """Whether "cr2" misses over 1% of a variance, for which it is otherwise unbiased."""
    a = m.A.astype(float) if contrasts is None else contrasts @ m.A.astype(float)
    mean = np.sum(directions(m, "cr2", labels, contrasts) ** 2, axis=(0, 1))
    return m.overdetermined & (mean < 0.99 * np.sum(a**2, axis=1))


def sandwich(m, y, method, labels=None, contrasts=None):
    """For each contrast the standard error sqrt(Σ (p_gᵀy)²), and Satterthwaite's df."""
    p = directions(m, method, labels, contrasts)
    errors = np.linalg.norm(np.einsum("gnt,n->gt", p, m.scaled(y).astype(float)), axis=0)
    S = np.einsum("git,gjt->ijt", p, p)
    if method != "hc3":
        errors = np.where(_rests_on_one(m, labels, contrasts), np.nan, errors)
    return errors, np.trace(S) ** 2 / np.maximum(np.sum(S**2, axis=(0, 1)), 1e-300)


def hotelling(m, y, method, labels, contrasts):
    """The test HTZ that the contrasts are zero: F, and its denominator's df."""
    p, y, q = directions(m, method, labels, contrasts), m.scaled(y), len(contrasts)
    gap, pulls = contrasts @ (m.A @ y).astype(float), np.einsum("gnt,n->gt", p, y.astype(float))
    p = p @ np.linalg.inv(np.linalg.cholesky(np.einsum("gns,gnt->st", p, p))).T
    S = np.einsum("gis,gjt->stij", p, p)
    S = (S + S.swapaxes(2, 3)) / 2  # each entry of the covariance is yᵀSy, of variance 2 |S|²
    eta = q * (q + 1) / (2 * np.sum(S**2))
    return gap @ np.linalg.solve(pulls.T @ pulls, gap) * (eta - q + 1) / (eta * q), eta - q + 1


def _bisect(passes):
    """The point at which a test that fails far to the left starts to pass."""
    low, high = mpmath.mpf(-1e8), mpmath.mpf(1e8)
    if passes(low) or not passes(high):
        return -np.inf if passes(low) else np.inf
    for _ in range(70):
        middle = (low + high) / 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return float(high)


def _search(fixed, slope, alpha):
    """The z for which the first of the scores `fixed + z * slope` is in neither tail."""
    fixed, slope = fixed - fixed[0], slope - slope[0]

    def passes(z, side):
        return np.mean(side * (fixed + z * slope) <= 1e-45) > alpha / 2

    return _bisect(lambda z: passes(z, 1)), -_bisect(lambda z: passes(-z, -1))


@precisely
def conformal(X, y, x, alpha, *, weights=None, **options):
    """A search over the new response, in the fit that includes it."""
    weights = None if weights is None else np.append(max(weights), weights)
    m = Matrices(np.vstack([x, X]), weights=weights, **options)
    scale = np.array([1 / mpmath.sqrt(d) if d > ZERO else 0 for d in np.diag(m.R)])
    scores = scale[:, None] * m.R
    return _search(scores @ m.scaled(np.append(0, y)), scores[:, 0] * m.root[0], alpha)


@precisely
def randomization(X, y, treated, assignments, alpha, ridge=0.0):
    """The estimate, a search over the effect, and the p-value."""
    R, D = Matrices(X, intercept=True, ridge=ridge).R, np.vstack([treated, assignments]).astype(int)
    U = D @ R
    lengths = np.sum(U * D, axis=1)
    U = U * np.array([1 / mpmath.sqrt(s) if s > ZERO else 0 for s in lengths])[:, None]
    scores, slopes = U @ to_mpf(y), U @ D[0]
    low, high = _search(scores, slopes, alpha)  # over minus the effect
    tails = np.mean(scores >= scores[0] - 1e-45), np.mean(scores <= scores[0] + 1e-45)
    return float(scores[0] / slopes[0]), -high, -low, min(1, 2 * min(tails))
