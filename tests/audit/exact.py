"""Refits in 800 bits, at a ridge so small that they are its limit. No rank is ever decided."""

import flint
import numpy as np
from flint import arb, arb_mat

flint.ctx.prec = 800
VANISHING, STEP = arb(2) ** -230, arb(2) ** -70
PENALTIES = 1e-6, 1e-2, 10.0
FOLDS, CLUSTER = 4, 3

precise = np.vectorize(lambda x: arb(float(x)), otypes=[object])
root_of = np.vectorize(lambda x: abs(x.mid()).sqrt().mid(), otypes=[object])


def _matrix(a):
    return arb_mat(*a.shape, list(a.ravel()))


def _array(matrix):
    return np.array(matrix.mid().entries(), object).reshape(matrix.nrows(), matrix.ncols())


def _solve(K, B):
    return K.solve(B, algorithm="approx")


def _inverse_root(K):
    """By the iteration of Denman and Beavers, scaled by determinants."""
    Y, eye = _matrix(K), _matrix(precise(np.eye(len(K))))
    Z = eye
    for _ in range(100):
        scale = (abs((Y.det() * Z.det()).mid()) ** (arb(-1) / (2 * len(K)))).mid()
        Y, Z = (((a * scale + _solve(b, eye) / scale) / 2).mid() for a, b in ((Y, Z), (Z, Y)))
        if abs(float(scale) - 1) < 1e-30:
            break
    return _array(Z)


class Refits:
    """Solves the normal equations anew for each deletion."""

    def __init__(self, setup, X, y, weights, ridge):
        self.X = np.column_stack([X, precise(np.ones(len(X)))]) if setup.intercept else X
        self.y, self.weights, self.ridge = y, weights, ridge
        self.live = weights.astype(float) > 0
        self.penalized = [j for j in range(setup.p) if j not in setup.unpenalized]
        self.design, self.pulls = _matrix(self.X), _matrix(self.X.T * weights[None])
        self.gram, self.moments = self.pulls * self.design, self.pulls * _matrix(y[:, None])

    def _penalize(self, gram, ridge=None, column=None):
        gram = arb_mat(gram)
        for j in self.penalized:
            gram[j, j] += (self.ridge if ridge is None else ridge) + VANISHING
        if column is not None:
            gram[column, column] += 1 / VANISHING
        return gram

    def operator(self, **changes):
        """The matrix that maps y to the coefficients."""
        return _solve(self._penalize(self.gram, **changes), self.pulls)

    def without(self, rows):
        pulls = _matrix(self.X[rows].T * self.weights[None, rows])
        gram = self._penalize(self.gram - pulls * _matrix(self.X[rows]))
        return _array(_solve(gram, self.moments - pulls * _matrix(self.y[rows, None])))[:, 0]

    def residual_matrix(self, A):
        R = -_array(self.design * A)
        R[np.diag_indices(len(R))] += 1
        return R

    def loo(self, A):
        """Equal to `without` each row, as a test shows, at a fraction of the time."""
        fitted, rows = _array(self.design * (A * _matrix(self.y[:, None]))), range(len(self.y))
        hat = self.design * A
        return (self.y - fitted[:, 0]) / np.array([1 - hat[i, i].mid() for i in rows])

    def groups(self, labels):
        """The refit without each group, and each row's residual from its group's."""
        coefs = np.array([self.without(np.flatnonzero(labels == g)) for g in np.unique(labels)])
        return coefs, self.y - np.sum(self.X * coefs[labels], axis=1)


def folds(n):
    return np.arange(n) % FOLDS


def clusters(n):
    return np.arange(n) // CLUSTER


def contrasts(X):
    """The sum of the coefficients, and one in which every column counts whatever its units."""
    sizes = abs(X).max(0)
    return sizes[:, None] ** np.arange(2)[None]


def _satterthwaite(a, groups, maps):
    """For each row of a, where a cluster's pull is its part of that times `map @ y`."""
    P = np.stack([a[:, g] @ rows for g, rows in zip(groups, maps, strict=True)], 1).astype(float)
    K = P @ P.swapaxes(1, 2)
    return np.einsum("cgg->c", K) ** 2 / np.sum(K**2, axis=(1, 2))


def _smooth(refits, problem):
    """The statistics whose derivatives are audited too."""
    A = refits.operator()
    loo, coef = refits.loo(A), _array(A * _matrix(refits.y[:, None]))[:, 0]
    kept = refits.without(problem.rows)
    return {
        "coef": coef,
        "loo": loo,
        "press": np.array([refits.weights @ loo**2]),
        "hc3": root_of(_array(A) ** 2 @ loo**2),
        "leave_out": refits.y[problem.rows] - refits.X[problem.rows] @ kept,
        "leave_out.coef": kept,
    }


def _variances(refits):
    """In the live rows, scaled by the roots of their weights."""
    A, live, root = refits.operator(), refits.live, root_of(refits.weights[refits.live])
    R = refits.residual_matrix(A)[np.ix_(live, live)] * root[:, None] / root[None]
    a, y, labels = _array(A)[:, live] / root[None], root * refits.y[live], clusters(len(live))[live]
    M = (R / np.diag(R)[:, None]).astype(float)
    loo, norms = (R @ y / np.diag(R)).astype(float), np.linalg.norm(M, axis=1)
    # The noise's estimate leaves out the rows of leverage one among more rows than columns.
    spare = len(y) > len(a) and float(refits.ridge) == 0
    told = np.diag(R).astype(float) > 1e-36 * spare
    # So does CR2 with whatever a cluster's block of R owes to the vanishing ridge.
    groups = [labels == label for label in np.unique(labels)]
    adjusted = [
        _inverse_root(R[g] @ R[g].T + precise(1e-56 * spare * np.eye(g.sum()))) @ R[g]
        for g in groups
    ]
    pulls = [a[:, g] @ (rows @ y) for g, rows in zip(groups, adjusted, strict=True)]
    held_out = [_array(_solve(_matrix(R[np.ix_(g, g)]), _matrix(R[g]))) for g in groups]
    c = precise(contrasts(refits.X.astype(float))).T @ a
    total = np.maximum(np.sum(a.astype(float) ** 2, axis=1), 1e-300)
    checked = sum(
        np.sum((a[:, g] @ rows).astype(float) ** 2, axis=1)
        for g, rows in zip(groups, adjusted, strict=True)
    )
    a, cosines = a.astype(float) * told[None], M @ M.T / np.outer(norms, norms)
    shares = a.sum(0) ** 2 / max(np.sum(a.sum(0) ** 2), 1e-300)
    return {
        "noise": np.array([np.sum(loo[told] ** 2) / np.sum(norms[told] ** 2)]),
        "cr2": np.sqrt(a**2 @ (loo / norms) ** 2),
        "cr2.seen": np.where(total > 1e-60, np.sum(a**2, axis=1) / total, 1),
        "cr2.clusters.seen": np.where(total > 1e-60, checked / total, 1),
        "cr2.df": np.array([1 / (shares @ cosines**2 @ shares)]),
        "cr2.clusters": np.linalg.norm(np.array(pulls).astype(float), axis=0),
        "cr2.clusters.df": _satterthwaite(c, groups, adjusted),
        "hc3.clusters.df": _satterthwaite(c, groups, held_out),
    }


def _deletions(refits, problem):
    n, y, w = len(refits.y), _matrix(refits.y[:, None]), refits.weights
    A = refits.operator()
    coef, by_column = _array(A * y)[:, 0], [refits.operator(column=int(j)) for j in problem.columns]
    shifts = refits.groups(clusters(n))[0] - coef[None]
    path = (refits.loo(refits.operator(ridge=arb(penalty))) for penalty in PENALTIES)
    return {
        "loo_coefs": coef[None] - _array(A).T * refits.loo(A)[:, None],
        "folds": refits.groups(folds(n))[1],
        "hc3.clusters": np.linalg.norm(shifts.astype(float), axis=0),
        "loco_coefs": np.array([_array(B * y)[:, 0] for B in by_column]),
        "loco_press": np.array([w @ refits.loo(B) ** 2 for B in by_column]),
        "ridge_path": np.array([w @ e**2 / w.sum() for e in path]),
    }


def answers(setup, problem, nudges=(0, 0, 0)):
    """Every audited result in float64, once X, y and the weights are moved by relative `nudges`."""
    X, y, weights = (precise(a) * (1 + precise(b)) for a, b in zip(problem, nudges, strict=False))
    ridge = arb(float(problem.ridge))
    refits = Refits(setup, X, y, weights, ridge)
    moved = Refits(
        setup,
        X * np.outer(1 + STEP * precise(problem.by_row), 1 + STEP * precise(problem.by_column)),
        y + STEP * precise(problem.dy),
        weights * (1 + STEP * precise(problem.reweigh)),
        ridge,
    )
    here, there = _smooth(refits, problem), _smooth(moved, problem)
    slopes = {f"d.{name}": (there[name] - here[name]) / STEP for name in here}
    found = here | slopes | _variances(refits) | _deletions(refits, problem)
    return {name: value.astype(float) for name, value in found.items()}
