"""What people use today. Most assume full rank, and none checks its own accuracy."""

import importlib.util

import jax.numpy as jnp
import lineax
import numpy as np
from jax.scipy.linalg import solve_triangular


def load_torch():
    """PyTorch, which takes seconds to import, or None."""
    return importlib.util.find_spec("torch") and importlib.import_module("torch")


def whitener(K):
    """C with CᵀC the inverse of K."""
    return solve_triangular(jnp.linalg.cholesky(K), jnp.eye(len(K), dtype=K.dtype), lower=True)


def fit_and_loo(X, y):
    """The coefficients and then the LOO residuals, by a Gram matrix and its Cholesky factor."""
    if X.shape[0] <= X.shape[1]:
        C = whitener(X @ X.T)
        Gy = C.T @ (C @ y)
        return jnp.concatenate([X.T @ Gy, Gy / jnp.sum(C * C, axis=0)])
    C = whitener(X.T @ X)
    Q = X @ C.T
    along = Q.T @ y
    return jnp.concatenate([C.T @ along, (y - Q @ along) / (1 - jnp.sum(Q * Q, axis=1))])


def torch_fit_and_loo(X, y):
    """The same for a batch."""
    torch, wide, y = load_torch(), X.shape[1] <= X.shape[2], y[..., None]
    L = torch.linalg.cholesky_ex(X @ X.mT if wide else X.mT @ X).L
    eye = torch.eye(L.shape[1], dtype=L.dtype, device=L.device)
    C = torch.linalg.solve_triangular(L, eye, upper=False)
    if wide:
        Gy = C.mT @ (C @ y)
        return torch.cat([X.mT @ Gy, Gy / (C * C).sum(1)[..., None]], 1)[..., 0]
    Q = X @ C.mT
    along = Q.mT @ y
    return torch.cat([C.mT @ along, (y - Q @ along) / (1 - (Q * Q).sum(2))[..., None]], 1)[..., 0]


def refitted_loo(X, y):
    """The same at any rank, by NumPy's refits."""
    others = ~np.eye(len(y), dtype=bool)
    refits = np.stack([np.linalg.lstsq(X[rows], y[rows], 1e-10)[0] for rows in others])
    return np.concatenate([np.linalg.lstsq(X, y, 1e-10)[0], y - np.sum(X * refits, axis=1)])


def noise_variance(X, y):
    """For a wide X."""
    C = whitener(X @ X.T)
    G = C.T @ C
    M = G / jnp.diag(G)[:, None]
    return jnp.sum((M @ y) ** 2) / jnp.sum(M * M)


def standard_errors(X, y):
    """HC3, for a wide X."""
    C = whitener(X @ X.T)
    G = C.T @ C
    return jnp.sqrt((G @ y / jnp.diag(G)) ** 2 @ (G @ X) ** 2)


def clustered_errors(X, y, size):
    """CR2 with an intercept, for a tall X whose clusters are runs of `size` rows."""
    X = jnp.column_stack([X, jnp.ones_like(y)])
    C = whitener(X.T @ X)
    Q = X @ C.T
    blocks, residuals = Q.reshape(-1, size, len(C)), (y - Q @ (Q.T @ y)).reshape(-1, size, 1)
    values, V = jnp.linalg.eigh(jnp.eye(size, dtype=X.dtype) - blocks @ blocks.mT)
    adjusted = V @ (V.mT @ residuals / jnp.sqrt(values)[..., None])
    return jnp.linalg.norm((blocks.mT @ adjusted)[..., 0] @ C, axis=0)


def ridge_coef(X, y, ridge):
    """For a wide X."""
    return X.T @ jnp.linalg.solve(X @ X.T + ridge * jnp.eye(len(X), dtype=X.dtype), y)


def numpy_ridge_head(X, y):
    """The slopes, in X and in the log of a ridge of one, of the second half's squared error."""
    (old, new), (known, wanted) = np.split(X, 2), np.split(y, 2)
    inverse = np.linalg.inv(old.T @ old + np.eye(X.shape[1]))
    coef = inverse @ old.T @ known
    errors = 2 * (new @ coef - wanted)
    back = inverse @ new.T @ errors
    in_old = np.outer(known - old @ coef, back) - np.outer(old @ back, coef)
    return np.append(np.vstack([in_old, np.outer(errors, coef)]), -back @ coef)


def lstsq(X, y):
    return jnp.linalg.lstsq(X, y)[0]


def lineax_fit(X, y):
    solver = lineax.Normal(lineax.Cholesky())
    return lineax.linear_solve(lineax.MatrixLinearOperator(X), y, solver, throw=False).value


def pinv_loo(X, y):
    A = jnp.linalg.pinv(X)
    if X.shape[0] <= X.shape[1]:
        return A.T @ (A @ y) / jnp.sum(A**2, axis=0)
    return (y - X @ (A @ y)) / (1 - jnp.sum(X * A.T, axis=1))


def pinv_any_rank_loo(X, y):
    A = jnp.linalg.pinv(X, rtol=1e-10)
    left = 1 - jnp.sum(X * A.T, axis=1)
    return jnp.where(left < 1e-8, A.T @ (A @ y) / jnp.sum(A**2, axis=0), (y - X @ (A @ y)) / left)


def pinv_press(X, y):
    return (pinv_loo(X, y) ** 2).sum()


def numpy_fit(X, y):
    if X.shape[1] <= X.shape[2]:
        return (X.mT @ np.linalg.solve(X @ X.mT, y[..., None]))[..., 0]
    return np.linalg.solve(X.mT @ X, X.mT @ y[..., None])[..., 0]


def numpy_loo(X, y):
    if X.shape[1] <= X.shape[2]:
        G = np.linalg.inv(X @ X.mT)
        return (G @ y[..., None])[..., 0] / np.diagonal(G, axis1=1, axis2=2)
    B = X @ np.linalg.inv(X.mT @ X)
    residuals = y - (B @ (X.mT @ y[..., None]))[..., 0]
    return residuals / (1 - np.einsum("bnp,bnp->bn", B, X))


def numpy_standard_errors(X, y):
    if X.shape[1] <= X.shape[2]:
        G = np.linalg.inv(X @ X.mT)
        A, e = G @ X, (G @ y[..., None])[..., 0] / np.diagonal(G, axis1=1, axis2=2)
    else:
        A = X @ np.linalg.inv(X.mT @ X)
        e = (y - (X @ (A.mT @ y[..., None]))[..., 0]) / (1 - np.einsum("bnp,bnp->bn", A, X))
    return np.sqrt((e * e)[:, None] @ (A * A))[:, 0]


def numpy_intercept_loo(X, y):
    """With an intercept, for wide X. Weights would not move an interpolating fit."""
    n = X.shape[1]
    bordered = np.ones((len(X), n + 1, n + 1))
    bordered[:, :n, :n], bordered[:, n, n] = X @ X.mT, 0
    G = np.linalg.inv(bordered)[:, :n, :n]
    return (G @ y[..., None])[..., 0] / np.diagonal(G, axis1=1, axis2=2)


def lstsq_effect(X, y, treated):
    """The treatment's coefficient, with it and the intercept out of the norm."""
    T = np.column_stack([treated, np.ones(len(y))])
    on_T = np.linalg.lstsq(T, np.column_stack([X, y]))[0]
    slopes = np.linalg.lstsq(X - T @ on_T[:, :-1], y - T @ on_T[:, -1], rcond=1e-10)[0]
    return on_T[0, -1] - on_T[0, :-1] @ slopes


def solve_effect(X, y, treated):
    """The same by the normal equations of a wide X."""
    T = np.column_stack([treated, np.ones(len(y))])
    GT = np.linalg.solve(X @ X.T, T)
    return np.linalg.solve(T.T @ GT, GT.T @ y)[0]


def numpy_randomization(X, y, draws):
    """The estimate and the 95% interval, for a wide X and the first of the draws."""
    G = np.linalg.inv(X @ X.T)
    U = draws @ (G - np.outer(G.sum(1), G.sum(0)) / G.sum())
    U /= np.sqrt(np.sum(U * draws, axis=1, keepdims=True))
    t, k = np.sort((U[0] - U[1:]) @ y / ((U[0] - U[1:]) @ draws[0])), len(draws) // 40
    return np.array([U[0] @ y / (U[0] @ draws[0]), t[k - 1], t[-k]])


def torch_fit(X, y):
    torch = load_torch()
    if X.shape[1] <= X.shape[2]:
        return (X.mT @ torch.cholesky_solve(y[..., None], torch.linalg.cholesky(X @ X.mT)))[..., 0]
    return torch.cholesky_solve(X.mT @ y[..., None], torch.linalg.cholesky(X.mT @ X))[..., 0]


def torch_loo(X, y):
    torch = load_torch()
    if X.shape[1] <= X.shape[2]:
        G = torch.cholesky_inverse(torch.linalg.cholesky(X @ X.mT))
        return (G @ y[..., None])[..., 0] / G.diagonal(dim1=1, dim2=2)
    B = X @ torch.cholesky_inverse(torch.linalg.cholesky(X.mT @ X))
    residuals = y - (B @ (X.mT @ y[..., None]))[..., 0]
    return residuals / (1 - (B * X).sum(-1))
