"""The inner products of rows, by blocks of columns, in float64.

K holds each term only to epsilon times the largest. So a column that dwarfs the others stays out
of it, and so does the direction of the columns' means if that does. These are the heavy columns.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxols._inputs.arrays import floats, is_sparse, numbers
from jaxols._inputs.checks import traced
from jaxols._inputs.memory import check_fits
from jaxols._inputs.progress import progress_bar
from jaxols._jax.arithmetic import dot, nonzero, squares

_BLOCK = 2**21  # entries of X that are held in floats at once
_LEAST_COLUMNS = 256  # or adding to K would take longer than the product
_DENSE = 0.02  # the share of entries from which a dense product is the quicker
_HEAVY = 1e6  # times a small eigenvalue of K, from which a term costs K over six digits


def summed(X: Any) -> Any:
    """A sparse matrix without repeated entries, which stand for their sum."""
    if not is_sparse(X) or X.has_canonical_format:
        return X
    X = X.astype(np.result_type(X.dtype, np.float32), copy=True)
    X.sum_duplicates()
    return X


def _matrix(name: str, X: Any, *, finite: bool) -> Any:
    """X in its own type, and not copied if it is an array."""
    if hasattr(X, "tocsc") and X.ndim == 2:
        numbers(name, np.zeros(0, X.dtype))
        return summed(X.tocsc())
    X = numbers(name, X, finite=finite)
    if X.ndim != 2:
        raise ValueError(f"{name} must have shape (n, p), but has shape {X.shape}.")
    return X if traced(X) else np.asarray(X)


def _dense(block: Any) -> np.ndarray:
    return block.toarray() if is_sparse(block) else block


def _is_missing(block: Any, missing: float) -> Any:
    return (jnp if traced(block) else np).isnan(block) if np.isnan(missing) else block == missing


class _Columns(NamedTuple):
    """A matrix, read `size` columns at a time, with `means` in place of what is `missing`."""

    name: str
    X: Any
    size: int
    missing: float | None
    means: np.ndarray | None = None

    def places(self) -> Iterator[slice]:
        return (slice(j, j + self.size) for j in range(0, self.X.shape[1], self.size))

    def read(self, place: Any, dtype: type = np.float64) -> Any:
        """A copy of these columns in `dtype`, with missing values filled in."""
        block = self.X[:, place].astype(dtype)
        if self.missing is not None:
            gaps = _is_missing(_dense(self.X[:, place]), self.missing)
            block = np.where(gaps, 0, _dense(block))
            own = block.sum(0) / np.maximum(len(block) - gaps.sum(0), 1)
            block += gaps * (own if self.means is None else self.means[place])
        if self.X.dtype.kind not in "biu":
            self._check(block, place)
        dense_enough = is_sparse(block) and block.nnz > _DENSE * np.prod(block.shape, dtype=float)
        return block.toarray() if dense_enough else block

    def _check(self, block: Any, place: Any) -> None:
        if not np.isfinite(block.data if is_sparse(block) else block).all():
            i, j = np.argwhere(~np.isfinite(dense := _dense(block)))[0]
            raise ValueError(
                f"{self.name}[{i}, {np.arange(self.X.shape[1])[place][j]}] is {dense[i, j]}, but "
                f"{self.name} must be finite. Correct or drop that value, or name it as missing."
            )

    def is_exact_in_float32(self, place: slice) -> bool:
        """Whether the block's products are small integers, which float32 adds exactly."""
        if self.X.dtype.kind not in "biu" or self.missing is not None:
            return False
        block = self.X[:, place]
        top = max(int(block.max()), -int(block.min())) if block.size else 0
        return top * top * block.shape[1] <= 2**24

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's mean, and its sum of squares about that."""
        n, (means, spreads) = self.X.shape[0], np.zeros((2, self.X.shape[1]))
        for place in self.places():
            block = self.read(place)
            means[place] = mean = np.ravel(block.sum(0)) / n
            if is_sparse(block):
                counts = np.diff(block.indptr)
                block.data = (block.data - np.repeat(mean, counts)) ** 2
                spreads[place] = np.ravel(block.sum(0)) + (n - counts) * mean**2
            else:
                block -= mean
                spreads[place] = np.einsum("ij,ij->j", block, block)
        return means, spreads


class Split(NamedTuple):
    """Which of X's columns are heavy, and the others' means if their direction is."""

    columns: np.ndarray
    means: np.ndarray | None

    @property
    def direction(self) -> np.ndarray:
        assert self.means is not None
        return self.means / np.linalg.norm(self.means)

    def primal(self, X: Any, dual: np.ndarray, heavy: np.ndarray) -> np.ndarray:
        """The coefficients of X's own columns."""
        coef = X.T @ dual
        if self.means is not None:
            coef += np.multiply.outer(self.direction, heavy[-1] - self.direction @ coef)
        coef[self.columns] = heavy[: len(self.columns)]
        return coef


def _split(n: int, means: np.ndarray, spreads: np.ndarray) -> Split:
    """Find the heavy columns. K's small eigenvalues come from those after the n - 1 largest."""
    ordered = np.sort(spreads[spreads > n * (1e-14 * means) ** 2])[::-1]
    small = max(ordered[:n][-1], ordered[n:].sum() / n) if ordered.size else np.inf
    means = np.where(heavy := spreads > _HEAVY * small, 0, means)
    return Split(np.flatnonzero(heavy), means if n * means @ means > _HEAVY * small else None)


class _Light:
    """A matrix's blocks without its `heavy` columns."""

    def __init__(self, columns: _Columns, split: Split) -> None:
        self.columns, self.split, self.heavy = columns, split, _dense(columns.read(split.columns))
        if split.means is not None:
            self.direction = split.direction
            self.along = sum(self._centered(j) @ self.direction[j] for j in columns.places())
            self.heavy = np.column_stack([self.heavy, np.linalg.norm(split.means) + self.along])

    def _centered(self, place: slice, dtype: type = np.float64) -> Any:
        block = self.columns.read(place, dtype)
        if self.split.columns.size:
            light = ~np.isin(place.start + np.arange(block.shape[1]), self.split.columns)
            block = block.multiply(light[None]).tocsc() if is_sparse(block) else block * light
        return block if self.split.means is None else _dense(block) - self.split.means[place]

    def read(self, place: slice, dtype: type) -> Any:
        block = self._centered(place, dtype)
        if self.split.means is None:
            return block
        return block - np.outer(self.along, self.direction[place])


class Parts(NamedTuple):
    """The rows' `heavy` columns, and the products of their others."""

    K: np.ndarray
    diagonal: np.ndarray
    heavy: np.ndarray
    split: Split


def _traced_products(new: Any, old: Any, missing: float | None) -> tuple[Any, Any]:
    arrays = floats(X=new, against=old)
    if missing is not None:
        gaps = [_is_missing(A, missing) for A in (new, old)]
        count = nonzero(jnp.sum(~gaps[1], axis=0)).astype(arrays[1].dtype)
        means = jnp.where(gaps[1], 0, arrays[1]).sum(0) / count
        arrays = [jnp.where(gap, means[None], A) for gap, A in zip(gaps, arrays, strict=True)]
    return dot(arrays[0], arrays[1].T), squares(arrays[0], 1)


def _parts(given: list[_Columns]) -> Parts:
    """The products of the first matrix's rows with the last's, and the heavy columns of both."""
    (t, p), old = given[0].X.shape, given[-1]
    n, split = old.X.shape[0], Split(np.zeros(0, int), None)
    if n and (old.X.dtype.itemsize > 1 or old.missing is not None):  # a byte dwarfs nothing
        means, spreads = old.moments()
        split, given = _split(n, means, spreads), [each._replace(means=means) for each in given]
    lights, K, lengths = [_Light(each, split) for each in given], np.zeros((t, n)), np.zeros(t)
    with progress_bar(None, p, unit="col") as bar:
        for place in old.places():
            exact = all(each.is_exact_in_float32(place) for each in given)
            blocks = [each.read(place, np.float32 if exact else np.float64) for each in lights]
            K += _dense((new := blocks[0]) @ blocks[-1].T)
            if len(given) > 1:
                lengths += np.ravel((new.multiply(new) if is_sparse(new) else new * new).sum(1))
            bar.update(new.shape[1])
    return Parts(K, lengths, np.vstack([each.heavy for each in lights]), split)


def inner_products(X: Any, against: Any, missing: float | None) -> tuple[Any, Any, Parts | None]:
    """X Xᵀ or X againstᵀ, the squared lengths of X's rows, and their parts if any is heavy."""
    given = {"X": X} if against is None else {"X": X, "against": against}
    matrices = [_matrix(name, A, finite=missing is None) for name, A in given.items()]
    (t, p), (n, width) = matrices[0].shape, matrices[-1].shape
    if width != p:
        raise ValueError(f"X has {p} columns, but against has {width}.")
    if traced(matrices):
        return *_traced_products(matrices[0], matrices[-1], missing), None

    check_fits("K", (t, n), np.zeros(0), "the columns themselves, with fewer than rows,")
    size = max(_BLOCK // max(t, n, 1), _LEAST_COLUMNS)
    if missing is None and all(is_sparse(A) and A.nnz < _DENSE * A.shape[0] * p for A in matrices):
        size = max(size, p // 20)
    parts = _parts([_Columns(*each, size, missing) for each in zip(given, matrices, strict=True)])
    if not parts.heavy.size:
        return parts.K, parts.diagonal, None
    new, old = parts.heavy[:t], parts.heavy[-n:]
    return parts.K + new @ old.T, parts.diagonal + np.sum(new**2, 1), parts._replace(heavy=new)
