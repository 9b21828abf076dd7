"""From X to its `Design`."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._linalg.arithmetic import norms
from jaxols._linalg.decomposition import decompose
from jaxols._linalg.design import Design, Options, Status
from jaxols._linalg.factors import Scale
from jaxols._linalg.fast import Known
from jaxols._linalg.operators import Operators
from jaxols._linalg.unpenalized import block, partial


def _take(X: Array, columns: np.ndarray) -> Array:
    """A slice where that will do, as a gather is slower."""
    if columns.size and np.all(np.diff(columns) == 1):
        return X[:, columns[0] : columns[-1] + 1]
    return X[:, columns]


def build(
    X: Array, root: Array | None, ridge: Array | None, rtol: Array, options: Options, solver: str
) -> Design:
    """Factor a finite X that already has its column of ones; `root` scales its rows."""
    n, p = X.shape
    rows = jnp.ones(n, X.dtype) if root is None else root
    scaled = X if root is None else root[:, None] * X
    free = np.array(options.free, dtype=int)
    T, W = _take(scaled, free), _take(scaled, np.setdiff1d(np.arange(p), free))
    factored = block(T, rows, rtol, solver)
    Z, slopes, size = partial(T, factored, W)
    reach = norms(factored.basis, 1)

    if n <= p and W.shape[1]:
        known = None
        if root is not None or free.size:
            known = Known(factored.basis, rows == 0)
        scale = Scale(size, reach, None)
        found = decompose(Z.T, scale, rtol, solver=solver, ridge=ridge, known=known)
    else:
        found = decompose(Z, Scale(reach, size, rows), rtol, solver=solver, ridge=ridge)

    otherwise = Status.UNTRUSTED if solver == "cholesky" else Status.STABLE
    status = jnp.where(found.fast & factored.fast, int(Status.CHOLESKY), int(otherwise))
    rank = factored.rank + found.rank
    return Design(
        rank, status.astype(jnp.int32), X, root, ridge, rtol, factored, slopes, found, options
    )


def penalized_part(design: Design) -> Array:
    """The matrix that `build` decomposed: Z, or its transpose when wide."""
    ops = Operators(design)
    Z = ops.block.remove(_take(ops.weigh(ops.X), ops.penalized))
    return Z.T if ops.wide else Z
