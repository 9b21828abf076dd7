"""`Gram`: rows that are known only by their inner products."""

import dataclasses
import sys
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._inputs import frames, index, names
from jaxols._inputs.arrays import data_like, numbers
from jaxols._inputs.checks import Host, check_matrix, check_values, traced
from jaxols._inputs.products import Parts, inner_products


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Gram:
    """Rows that are known by their inner products. It stands wherever X or `X_new` does.

    Every result about rows is that of a fit to any features W with `K = W Wᵀ`. `coef` holds a dual
    coefficient for each row, then the covariates', then the intercept. A prediction is
    `K_new @ dual` plus the rest. What is about W's own columns is an error.

    K must be symmetric and positive semidefinite, to rounding. Its rank is judged on its own
    eigenvalues, so it sees W's singular values only down to the root of `rtol`. A ridge that stands
    above K's rounding counts as full rank, and one under it is an error.

    Attributes:
        K: `(n, n)` to fit. For new rows it is `(t, n)`, or `(n,)` for one: their products with the
            fit's rows. A frame's columns are matched to those rows by their labels.
        covariates: Unpenalized columns, one row for each of K's.
        diagonal: For new rows, each one's product with itself. Conformal prediction needs it,
            and so does `confidence_interval`, by default or with `bound=`.

    Example:
        >>> x = np.array([0.0, 1.0, 2.0])
        >>> fit = jaxols.fit(jaxols.Gram(np.exp(-((x[:, None] - x) ** 2))), [1.0, 3.0, 2.0])
        >>> print(f"{jaxols.predict(fit, jaxols.Gram(np.exp(-((1.0 - x) ** 2)))):.1f}")
        3.0
    """

    K: Any
    covariates: Any = None
    diagonal: Any = None
    # It is no field, so that a copy, whose K may differ, has none.
    _parts: ClassVar[Parts | None] = None

    @classmethod
    def from_columns(
        cls, X: Any, covariates: Any = None, *, against: Any = None, missing: float | None = None
    ) -> "Gram":
        """`X Xᵀ` in float64, added up by blocks of columns, so that X is never held in floats.

        X may be an array of any real type, a memory map, a frame or a SciPy sparse matrix. For new
        rows, pass the fit's X as `against`: K is then `X againstᵀ`, with its `diagonal`. Entries
        equal to `missing`, which may be NaN, count as their column's mean in the fit's X. Long work
        shows a progress bar.

        A column or a mean a thousand times the others would cost K its digits, so a fit keeps it
        apart. `coef` then has an entry for each such, right after the dual ones. That needs this
        very `Gram`, and not a copy or an argument of `jit`.

        Example:
            >>> X = np.array([[0, 1, 2], [1, 0, 1]], np.int8)
            >>> print(jaxols.Gram.from_columns(X).K)
            [[5. 2.]
             [2. 2.]]
            >>> print(jaxols.Gram.from_columns([[1, 1, 1]], against=X).K)
            [[3. 2.]]
        """
        index.check_aligned(X=X, covariates=covariates)
        if frames.is_frame(X) and frames.is_frame(against):
            wanted = names.encode(frames.column_names(against))
            X = names.in_order_of("X", X, wanted)
        if not (missing is None or isinstance(missing, int | float | np.number)):
            raise TypeError(f"missing must be one number, such as -127; got {missing!r}.")
        K, diagonal, parts = inner_products(X, against, missing)
        if frames.is_a(X, "pandas", "DataFrame") and not traced(K):
            old = X if against is None else against
            columns = old.index if frames.has_index(old) else None
            K = sys.modules["pandas"].DataFrame(K, X.index, columns)
        gram = cls(K, covariates, None if against is None else diagonal)
        vars(gram).update({"_parts": parts} if parts else {})
        return gram


def heavy_count(gram: Gram) -> int:
    return 0 if gram._parts is None else gram._parts.heavy.shape[1]


def rows_of(X: Any) -> Any:
    """The object that carries X's row labels: X itself, or a `Gram`'s matrix."""
    if not isinstance(X, Gram):
        return X
    index.check_aligned(K=X.K, covariates=X.covariates)
    return X.K if frames.has_index(X.K) else X.covariates


def parts(gram: Gram) -> dict[str, Any]:
    """The arrays to fit, with a frame's columns in the order of its rows."""
    K = gram.K
    if frames.is_a(K, "pandas", "DataFrame") and K.shape[0] == K.shape[1]:
        K = names.in_order_of("K", K, names.encode(K.index))
    found = {"K": K} if gram._parts is None else {"K": gram._parts.K, "heavy": gram._parts.heavy}
    return found if gram.covariates is None else found | {"covariates": gram.covariates}


def _as_columns(covariates: Array | None, like: Array) -> Array:
    if covariates is None:
        return like[..., :0]
    columns = covariates[..., None] if covariates.shape == like.shape[:-1] else covariates
    if columns.shape[:-1] != like.shape[:-1]:
        raise ValueError(
            f"covariates must have a row for each of K's, which has shape {like.shape}, but has "
            f"shape {covariates.shape}."
        )
    return columns


def design_of_parts(K: Array, heavy: Array | None, covariates: Array | None) -> Array:
    """K and the covariates, joined into one matrix."""
    if K.ndim != 2 or K.shape[0] != K.shape[1]:
        remedy = (
            "Use jax.vmap for a batch." if K.ndim > 2 else "For features, use Gram.from_columns."
        )
        raise ValueError(f"K must be square to fit, but has shape {K.shape}. {remedy}")
    check_matrix("K", K)
    others = [_as_columns(a, K) for a in (heavy, covariates) if a is not None]
    return jnp.hstack([K, *others]) if others else K


def column_codes(gram: Gram, p: int) -> np.ndarray:
    """The names of the design's p columns: the labels of K's rows, then the covariates' names."""
    K, n, heavy = gram.K, np.shape(gram.K)[0], np.zeros((heavy_count(gram), 2), np.uint32)
    own = names.encode(K.index) if frames.has_index(K) else np.zeros((n, 2), np.uint32)
    if names.decode(own) is None and names.decode(header := names.of_columns(K, n)):
        own = header
    return np.vstack([own, heavy, names.of_columns(gram.covariates, p - n - len(heavy))])


def _in_parts(X_new: Gram, count: int) -> tuple[Gram, Any]:
    """Split new rows as the fit's were: into their heavy columns, and products of the rest."""
    if not count:
        return X_new, np.zeros(0)
    if X_new._parts is None or heavy_count(X_new) != count:
        raise ValueError(
            "The fit keeps X's largest columns out of K, so X_new must come straight from "
            "Gram.from_columns(X_new, against=X)."
        )
    K, diagonal, heavy, _ = X_new._parts
    return Gram(K, X_new.covariates, diagonal), heavy


def new_rows(X_new: Any, n: int, k: int, codes: Host, like: Array, needs: str | None) -> Array:
    """[K, heavy columns, covariates, diagonal], for a fit to n rows with k penalized columns.

    `needs` names what needs the diagonal.
    """
    if not isinstance(X_new, Gram):
        raise TypeError(
            "The fit is to a Gram, so X_new must be one too: Gram(K_new), where K_new holds the "
            "new rows' products with the fit's, or Gram.from_columns(X_new, against=X)."
        )
    if frames.is_frame(X_new.K):
        index.check_aligned(K=X_new.K, covariates=X_new.covariates, diagonal=X_new.diagonal)
    X_new, heavy = _in_parts(X_new, k - n)
    K, covariates = names.rows_like("K", X_new.K, codes[:n], like), X_new.covariates
    if K.ndim not in (1, 2) or K.shape[-1] != n:
        raise ValueError(
            f"K must have shape (t, {n}) or ({n},) for new rows, a product with each of the fit's, "
            f"but has shape {K.shape}."
        )
    if covariates is not None:
        by_row = K.ndim == 2 and numbers("covariates", covariates, finite=False).ndim == 1
        covariates = names.rows_like(
            "covariates", covariates, codes[k:][: 0 if by_row else None], like
        )
    covariates = _as_columns(covariates, K)
    if covariates.shape[-1] != len(codes) - k:
        raise ValueError(
            f"The fit has {len(codes) - k} covariates, but new rows have {covariates.shape[-1]}."
        )
    if X_new.diagonal is None and needs:
        raise ValueError(f"{needs} needs each new row's product with itself: pass Gram(diagonal=).")
    diagonal = data_like("diagonal", 0.0 if X_new.diagonal is None else X_new.diagonal, like)
    if diagonal.shape not in ((), K.shape[:-1]):
        raise ValueError(f"diagonal must have shape {K.shape[:-1]}, but has {diagonal.shape}.")
    check_values("K", K)
    check_values("covariates", covariates)
    check_values("diagonal", diagonal, nonnegative=True)
    heavy = data_like("X_new", heavy, like) if k > n else K[..., :0]
    diagonal = jnp.broadcast_to(diagonal, K.shape[:-1])[..., None]
    return jnp.concatenate([K, heavy, covariates, diagonal], -1)
