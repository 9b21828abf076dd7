"""`Fit`, and the view of it that the statistics work on."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxols import _inputs
from jaxols._linalg.arithmetic import dot, finite, nan_unless
from jaxols._linalg.design import Design, Status
from jaxols._linalg.leave_one import leave_one
from jaxols._linalg.operators import Operators
from jaxols._ols.options import with_ones


class Loo(NamedTuple):
    """Finite leave-one-out residuals in scaled rows, and the rows where they are defined."""

    residuals: Array
    defined: Array
    size: Array  # the squared Frobenius norm of the matrix that maps y to them


def scaled_loo(design: Design, scaled_y: Array) -> Loo:
    found = leave_one(design, scaled_y)
    return Loo(found.residuals, found.defined, jnp.sum(found.norms))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A least-squares fit, as `fit` returns it. Unless `ok`, its numbers are NaN.

    Attributes:
        coef: One coefficient for each column of X, then the intercept if there is one.
        intercept: The last coefficient, or zero without an intercept.
        residuals: y minus its fitted values, in y's units.
        rank: The rank of the whole design, intercept included.
        ok: Whether the fit succeeded.
        status: A `Status`, as an integer array.
        design: The factored X, ready for other responses.
    """

    coef: Array
    intercept: Array
    residuals: Array
    status: Array
    design: Design
    _y: Array
    _loo: Loo

    @property
    def rank(self) -> Array:
        return self.design.rank

    @property
    def ok(self) -> Array:
        return self.status <= int(Status.STABLE)

    def __repr__(self) -> str:
        if _inputs.traced(self) or getattr(self.status, "shape", None) != ():
            return f"Fit(coef.shape={getattr(self.coef, 'shape', None)})"
        n, p = self.design._X.shape
        intercept = self.design._options.intercept
        return (
            f"Fit(n={n}, p={p - intercept}, intercept={intercept}, rank={self.rank}, "
            f"status={Status(int(self.status)).name}, dtype={self.coef.dtype})"
        )


def as_matrix(y: Array) -> Array:
    return y[:, None] if y.ndim == 1 else y


class View(Operators):
    """A fit's operators and data: finite even if it failed, and with an axis of responses."""

    def __init__(self, fit: Fit) -> None:
        check_fit(fit)
        super().__init__(fit.design)
        self.ok, self.single = fit.ok, fit._y.ndim == 1
        self.y, self.coef = as_matrix(fit._y), as_matrix(jnp.where(fit.ok, fit.coef, 0))
        self.scaled_y, self.loo = self.weigh(self.y), fit._loo

    def errors(self) -> Array:
        """y minus its prediction, computed as written."""
        return self.y - dot(self.X, self.coef)

    def result(self, a: Array, ok: ArrayLike = True) -> Array:
        """`a` as users get it: NaN on failure, and without a last axis if y had none."""
        a = nan_unless(self.ok & ok, a)
        return a[..., 0] if self.single else a

    def new_rows(self, X_new: Array) -> tuple[Array, Array]:
        """Finite test rows with their ones, and a column that says which were finite."""
        rows = jnp.atleast_2d(X_new)
        good = jnp.all(jnp.isfinite(rows), axis=1, keepdims=True)
        return with_ones(finite(rows), self.design._options.intercept), good


def check_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of jaxols.fit; got {type(fit).__name__}.")
    design_of(fit)


def design_of(value: Any) -> Design:
    """The design of a `Fit`, or a `Design` itself."""
    design = value.design if isinstance(value, Fit) else value
    if not isinstance(design, Design):
        raise TypeError(f"expected a result of jaxols.factor or fit; got {type(value).__name__}.")
    if value.status.ndim:
        raise ValueError(
            f"got a batch of shape {value.status.shape}: apply this function under jax.vmap too."
        )
    return design


def check_new_rows(fit: Fit, X_new: Any) -> Array:
    """`X_new` in the fit's dtype, once its shape and values are known to be right."""
    check_fit(fit)
    rows = _inputs.like("X_new", X_new, fit.coef)
    p = len(fit.coef) - fit.design._options.intercept
    if rows.ndim not in (1, 2) or rows.shape[-1] != p:
        raise ValueError(
            f"X_new must have shape (t, {p}) or ({p},), like X and without a column of ones, "
            f"but has shape {rows.shape}. Use jax.vmap for a batch."
        )
    _inputs.check_values("X_new", rows)
    return rows


def per_row(a: Array, X_new: Array) -> Array:
    """Drop the axis of test rows if `X_new` had none."""
    return a[0] if X_new.ndim == 1 else a
