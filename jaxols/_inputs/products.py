"""The inner products of rows, by blocks of columns."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxols._inputs.arrays import floats, is_sparse, numbers
from jaxols._inputs.checks import traced
from jaxols._inputs.memory import check_fits
from jaxols._inputs.progress import progress_bar
from jaxols._jax.arithmetic import dot, squares

_BLOCK = 2**21  # entries of X that are held in floats at once
_LEAST_COLUMNS = 256  # or adding to K would take longer than the product
_DENSE = 0.02  # the share of entries from which a dense product is the quicker


def _matrix(name: str, X: Any) -> Any:
    """X in its own type, and not copied if it is an array."""
    if hasattr(X, "tocsc") and X.ndim == 2:
        numbers(name, np.zeros(0, X.dtype))
        return X.tocsc()
    X = numbers(name, X)
    if X.ndim != 2:
        raise ValueError(f"{name} must have shape (n, p), but has shape {X.shape}.")
    return X


def _is_exact_in_float32(blocks: list[Any]) -> bool:
    """Sums of small integers are, and take half the time there."""
    if any(block.dtype.kind not in "biu" or not block.size for block in blocks):
        return False
    top = max(max(int(block.max()), -int(block.min())) for block in blocks)
    return top * top * blocks[0].shape[1] <= 2**24


def _in_floats(name: str, block: Any, dtype: type, start: int) -> Any:
    floating, block = block.dtype.kind not in "biu", block.astype(dtype)
    if floating and not np.isfinite(block.data if is_sparse(block) else block).all():
        dense = block.toarray() if is_sparse(block) else block
        i, j = np.argwhere(~np.isfinite(dense))[0]
        raise ValueError(
            f"{name}[{i}, {start + j}] is {dense[i, j]}, but {name} must be finite. Correct or "
            "drop that value."
        )
    dense_enough = is_sparse(block) and block.nnz > _DENSE * np.prod(block.shape, dtype=float)
    return block.toarray() if dense_enough else block


def _dtype(matrices: list[Any]) -> Any:
    """As in a fit: floats keep their precision, and integers take float64."""
    own = [A.dtype for A in matrices if jnp.issubdtype(A.dtype, jnp.floating)]
    return np.float64 if max((dtype.itemsize for dtype in own), default=8) >= 8 else np.float32


def inner_products(X: Any, against: Any) -> tuple[Any, Any]:
    """X Xᵀ and None; or X againstᵀ and the squared lengths of X's rows."""
    given = {"X": X} if against is None else {"X": X, "against": against}
    matrices = [_matrix(name, A) for name, A in given.items()]
    (t, p), (n, width) = matrices[0].shape, matrices[-1].shape
    if width != p:
        raise ValueError(f"X has {p} columns, but against has {width}.")
    if traced(matrices):
        new, old = floats(X=matrices[0], against=matrices[-1])
        return dot(new, old.T), None if against is None else squares(new, 1)

    matrices = [A if is_sparse(A) else np.asarray(A) for A in matrices]
    check_fits("K", (t, n), np.zeros(0), "the columns themselves, with fewer than rows,")
    K, lengths = np.zeros((t, n)), np.zeros(t)
    size = max(_BLOCK // max(t, n, 1), _LEAST_COLUMNS)
    if all(is_sparse(A) and A.nnz < _DENSE * A.shape[0] * p for A in matrices):
        size = max(size, p // 20)
    with progress_bar(None, p, unit="col") as bar:
        for start in range(0, p, size):
            blocks = [A[:, start : start + size] for A in matrices]
            dtype = np.float32 if _is_exact_in_float32(blocks) else np.float64
            blocks = [_in_floats(*each, dtype, start) for each in zip(given, blocks, strict=True)]
            new, product = blocks[0], blocks[0] @ blocks[-1].T
            K += product.toarray() if is_sparse(product) else product
            if against is not None:
                lengths += np.ravel((new.multiply(new) if is_sparse(new) else new * new).sum(1))
            bar.update(new.shape[1])
    dtype = _dtype(matrices)
    return K.astype(dtype, copy=False), None if against is None else lengths.astype(dtype)
