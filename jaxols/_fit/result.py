"""`Fit`, and the view of it that the statistics work on."""

import copy
import dataclasses
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxols import _inputs
from jaxols._fit import centering, released, storage
from jaxols._fit.design import Design, in_outline, with_labels
from jaxols._fit.labeling import Labeling, unpack
from jaxols._fit.operators import Operators
from jaxols._fit.solution import HeldOut, Solution, as_matrix, solve
from jaxols._inputs import gram, names
from jaxols._inputs.precision import for_user
from jaxols._jax.arithmetic import finite, nan_unless
from jaxols._jax.compiling import program
from jaxols._linalg.problem import Status, with_ones

# What a pickle calls the fields of `HeldOut`.
_STORED_LOO = "residuals", "weighted", "defined", "norms", "one", "refitted"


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
    _loo: HeldOut
    _leaks: Array  # see `centering`
    # For `blockwise`. It is no field, so that a copy, whose arrays may differ, has none.
    _source: ClassVar[Any] = None

    @property
    def rank(self) -> Array:
        return self.design.rank

    @property
    def ok(self) -> Array:
        return self.status <= int(Status.STABLE)

    def __repr__(self) -> str:
        if _inputs.traced(self.status, self.coef) or getattr(self.status, "shape", None) != ():
            return f"Fit(coef.shape={getattr(self.coef, 'shape', None)})"
        ops = Operators(in_outline(self.design))
        n, p, intercept = ops.n, ops.p - ops.intercept, ops.intercept
        columns = f"Gram, covariates={len(ops.free) - intercept}" if ops.dual else f"{p=}"
        return (
            f"Fit({n=}, {columns}, {intercept=}, rank={self.rank}, "
            f"status={Status(int(self.status)).name}, dtype={self.coef.dtype})"
        )

    def __getstate__(self) -> dict[str, Any]:
        solution = Solution(self.coef, self.intercept, self.residuals, self.status, self._y, None)  # type: ignore[arg-type]
        arrays = {**solution._asdict(), "loo": dict(zip(_STORED_LOO, self._loo, strict=True))}
        return {"design": self.design, **storage.to_host(arrays | {"leaks": self._leaks})}

    def __setstate__(self, state: dict[str, Any]) -> None:
        design = state["design"]
        status = state["status"]
        if "norms" in state.get("loo", ()):
            arrays = {name: state[name] for name in Solution._fields}
            solution = Solution(**{**arrays, "loo": HeldOut(*map(state["loo"].get, _STORED_LOO))})
        else:
            solution = released.solved_again(state, solve)
        f, leaks = design._factors, state.get("leaks")
        if leaks is None:
            leaks = storage.recompute(centering.leaks, status, f.X, f, solution, f.X)
        parts = storage.placed((solution, leaks), on_host=isinstance(design.status, np.ndarray))
        vars(self).update(vars(for_user(fit_from(design, *parts))))

    # Copies need not factor again, as a pickle does.
    def __copy__(self) -> Self:
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)


def fit_from(design: Design, s: Solution, leaks: Array) -> Fit:
    return Fit(s.coef, s.intercept, s.residuals, s.status, design, s.y, s.loo, leaks)


def _hides_undefined(design: Design) -> bool:
    """Whether the user has left columns unpenalized, which a single row may hold up."""
    columns = in_outline(design)._factors.columns
    return len(columns.free) > columns.intercept


def _mark_undefined(loo: HeldOut, mark: float) -> Array:
    defined = loo.defined if loo.residuals.ndim == 1 else loo.defined[:, None]
    return jnp.where(defined, loo.residuals, mark)


def solved(design: Design, s: Solution, X: Array) -> Fit:
    """A new fit. If healthy it stores no NaN, at which `jax.debug_nans` would stop.

    X is the design's own, given apart so that `jit` need not store the copy among its factors.
    """
    if _hides_undefined(design):
        s = s._replace(loo=s.loo._replace(residuals=_mark_undefined(s.loo, 0)))
    return fit_from(design, s, centering.leaks(design._factors, s, X))


@program
def _with_undefined(loo: HeldOut) -> Array:
    return _mark_undefined(loo, jnp.nan)


def held_out_residuals(fit: Fit) -> Array:
    """The leave-one-out residuals, with NaN where they are undefined."""
    loo = fit._loo
    found = _with_undefined(loo) if _hides_undefined(fit.design) else jnp.asarray(loo.residuals)
    return nan_unless(~fit._leaks, found) if _inputs.traced(fit._leaks) else found


Result = TypeVar("Result", bound=Design | Fit)


def labeled(result: Result, labeling: Labeling) -> Result:
    if isinstance(result, Fit):
        return dataclasses.replace(result, design=labeled(result.design, labeling))  # type: ignore[return-value]
    return with_labels(result, labeling.packed())  # type: ignore[return-value]


def without_factors(fit: Fit) -> Fit:
    """For code that reads neither X nor its inverse, which a large fit has not yet stored."""
    check_fit(fit)
    return dataclasses.replace(fit, design=in_outline(fit.design))


def labels_of(value: Design | Fit) -> Labeling:
    return unpack(design_of(value)._labels)


class View(Operators):
    """A fit's operators and data: finite even if it failed, and with an axis of responses.

    For a statistic that `holds_out` rows, a fit to data that was centered beforehand has failed.
    """

    def __init__(self, fit: Fit, holds_out: bool = False) -> None:
        check_fit(fit)
        super().__init__(fit.design)
        self.fit, self.single, self.loo = fit, fit._y.ndim == 1, fit._loo
        self._holds_out = holds_out

    @property
    def ok(self) -> Array:
        return self.fit.ok & ~self.fit._leaks if self._holds_out else self.fit.ok

    @property
    def y(self) -> Array:
        return as_matrix(self.fit._y)

    @property
    def scaled_y(self) -> Array:
        return self.weigh(self.y)

    @property
    def scaled_residuals(self) -> Array:
        return self.weigh(as_matrix(jnp.where(self.ok, self.fit.residuals, 0)))

    @property
    def coef(self) -> Array:
        return as_matrix(jnp.where(self.ok, self.fit.coef, 0))

    def result(self, a: Array, ok: ArrayLike = True) -> Array:
        """`a` as users get it: NaN on failure, and without a last axis if y had none."""
        a = nan_unless(self.ok & ok, a)
        return a[..., 0] if self.single else a

    def new_rows(self, X_new: Array) -> tuple[Array, Array]:
        """Finite test rows with their ones, and a column that says which were finite."""
        rows = jnp.atleast_2d(X_new)
        good = jnp.all(jnp.isfinite(rows), axis=1, keepdims=True)
        return with_ones(finite(rows[:, :-1] if self.dual else rows), self.intercept), good

    def new_diagonal(self, X_new: Array) -> Array:
        """The test rows' products with themselves. Only a Gram matrix has or needs them."""
        rows = jnp.atleast_2d(X_new)
        return finite(rows[:, -1]) if self.dual else jnp.zeros(len(rows), rows.dtype)


def check_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of jaxols.fit; got {type(fit).__name__}.")
    design_of(fit)


def check_leak(fit: Fit) -> None:
    """Check the fit, and that no row can be read off from the others."""
    check_fit(fit)
    if not _inputs.traced(fit._leaks) and fit._leaks:
        raise ValueError(centering.MESSAGE)


def design_of(value: Any) -> Design:
    """The design of a `Fit`, or a `Design` itself."""
    design = value.design if isinstance(value, Fit) else value
    if not isinstance(design, Design):
        raise TypeError(f"expected a result of jaxols.factor or fit; got {type(value).__name__}.")
    if value.status.ndim:
        raise ValueError(
            f"got a batch of shape {value.status.shape}: apply this function under jax.vmap too."
        )
    if design._ridges is not None:
        raise TypeError(
            "This fit has a ridge for each response, and serves only predict, loo_residuals and "
            "press. For anything else, fit the responses that share a ridge at that ridge."
        )
    return design


def at_any_ridges(fit: Fit) -> Fit:
    """For code that reads only the solution, which may have a ridge for each response."""
    if not isinstance(fit, Fit) or fit.design._ridges is None:
        return fit
    return dataclasses.replace(fit, design=dataclasses.replace(fit.design, _ridges=None))


def needs_columns(value: Design | Fit, name: str) -> None:
    if Operators(design_of(value)).dual:
        raise TypeError(f"{name} is about X's own columns, which a fit to a Gram does not have.")


def check_new_rows(fit: Fit, X_new: Any, needs_diagonal: str | None = None) -> Array:
    """`X_new` in the fit's dtype and order of columns, with its shape and values checked."""
    if (view := View(without_factors(fit))).dual:
        sizes = len(fit._y), len(view.penalized)
        return gram.new_rows(X_new, *sizes, labels_of(fit).columns, fit.coef, needs_diagonal)
    rows = names.rows_like("X_new", X_new, labels_of(fit).columns, fit.coef)
    p = len(fit.coef) - view.intercept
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
