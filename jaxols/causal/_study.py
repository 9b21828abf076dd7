"""A study's data: its checks, and the faults that it shows before any fit."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols import _inputs
from jaxols._fit.dual import is_gram
from jaxols._fit.fitting import fit
from jaxols._fit.operators import Operators
from jaxols._fit.options import converted, explain, prepare
from jaxols._fit.result import View
from jaxols._fit.solution import as_matrix
from jaxols._fit.solving import fit_problem
from jaxols._inference.critical import check_alpha, valid_alpha
from jaxols._inputs import index
from jaxols._inputs.faults import Fault, error
from jaxols._inputs.gram import Gram, rows_of
from jaxols._inputs.labels import Groups, from_labels
from jaxols._jax.arithmetic import (
    accuracy,
    dot,
    epsilon,
    finite,
    nan_unless,
    norms,
    offset_noise,
    squares,
)
from jaxols._linalg.problem import Columns, Problem

NO_OUTCOME = object()


class Study(NamedTuple):
    """The data, as the user gave it."""

    problem: Problem
    y: Array
    treated: Array
    alpha: Array
    instruments: Array | None
    groups: Groups | None


def check_study(
    X: Any,
    y: Any,
    treated: Any,
    weights: Any,
    ridge: Any,
    alpha: Any,
    clusters: Any = None,
    **instruments: Any,
) -> Study:
    """Check shapes and types. An X of None has no columns; with no outcome, `treated` is y."""
    given = {"y": y, "treated": treated, **instruments}
    _inputs.check_aligned(X=rows_of(X), **given, weights=weights, clusters=clusters)
    response = "treated" if y is NO_OUTCOME else "y"
    if y is NO_OUTCOME:
        del given["y"]
    if instruments and isinstance(X, Gram):
        raise TypeError("With instruments, X's own columns are needed, which a Gram does not have.")
    frame, adapting = X, ("treated", *instruments) if response == "y" else ()
    X, *rest = (
        [None, *_inputs.floats(adapting, **given)] if X is None else converted(X, adapting, **given)
    )
    arrays: dict[str, Any] = dict(zip(given, rest, strict=True))
    y, Z = arrays[response], arrays.get("instruments")
    _inputs.check_static(response, y)
    if X is None and (y.ndim == 0 or len(y) == 0):
        raise ValueError(f"{response} must have one entry for each row, but has shape {y.shape}.")
    X = jnp.zeros((len(y), 0), y.dtype) if X is None else X
    problem = prepare(X, frame, intercept=True, weights=weights, ridge=ridge)
    _inputs.check_response(response, y, len(X))
    if response == "treated":
        _inputs.check_values("treated", y)
        arrays["treated"] = as_matrix(y)[:, 0]
    if Z is not None and arrays["treated"].ndim == 2 and arrays["treated"].shape[1] > 1:
        raise ValueError(
            f"treated must have shape ({len(X)},), but has shape {arrays['treated'].shape}. "
            "Several endogenous variables are pyfixest's work."
        )
    _inputs.check_vector("treated", arrays["treated"], len(X))
    if Z is not None:
        _inputs.check_response("instruments", Z, len(X))
        if not Z.size:
            raise ValueError("instruments has no columns, and at least one is needed.")
    groups = (
        None if clusters is None else from_labels("clusters", clusters, len(X), index.of_first())
    )
    return Study(problem, y, arrays["treated"], check_alpha(alpha, y), Z, groups)


def check_flag(study: Study, penalize_all: Any) -> bool:
    if not isinstance(penalize_all, bool | np.bool_):
        raise TypeError(f"penalize_all must be a static True or False; got {penalize_all!r}.")
    if penalize_all and study.problem.columns.dual:
        raise TypeError("penalize_all adds to X's own columns, which a Gram does not have.")
    return bool(penalize_all)


def _bad_value(study: Study, *_: Any) -> str:
    explain(study.problem)
    for name in ("y", "treated", "instruments"):
        _inputs.check_values(name, getattr(study, name))
    treated = np.asarray(study.treated)
    live = study.problem.weights is None or np.asarray(study.problem.weights) > 0
    i = np.argmax((treated != 0) & (treated != 1) & live)
    return (
        f"treated[{i}] is {treated[i]}, but treated must be 0 or 1 (False or True). "
        "Compare two arms at a time, with weights of zero for the other rows."
    )


def _empty(holds: Array, arm: str, other: int) -> Fault:
    return error(
        holds,
        f"The {arm} arm is empty: treated is {other} in every row of positive weight. An effect "
        "needs rows in both arms.",
    )


def overflow(holds: Array) -> Fault:
    return error(
        holds,
        "The effect does not fit in the dtype, or the ridge is under the rounding of a Gram's K. "
        "Rescale the data, or use float64.",
    )


def _is_rounding(ops: Operators, left: Array, coef: Array, treated: Array) -> Array:
    """Whether rounding explains residuals of length `left`, from a fit to `treated`."""
    data = jnp.column_stack([ops.X[:, :-1], treated])
    center = dot(ops.root**2 / squares(ops.root), data)
    spreads = norms(ops.weigh(data - center[None]), 0)
    slopes = jnp.abs(coef).at[-1].set(1)
    offsets = jnp.abs(center) * norms(ops.root, 0)
    noise = dot(slopes, ops.factors.cutoff() * spreads + offset_noise(left.dtype) * offsets)
    explained = left <= jnp.minimum(noise, accuracy(left.dtype) ** 0.5 * spreads[-1])
    return explained & ~ops.interpolates()


class Data:
    """A study with finite values in place of bad ones, so that no NaN reaches a gradient.

    `valid` says whether the estimator's other arguments were good.
    """

    def __init__(self, study: Study, valid: Array | bool = True) -> None:
        X, weights, ridge = study.problem.X, study.problem.weights, study.problem.ridge
        self.single, self.weighted, self.groups = (
            study.y.ndim == 1,
            weights is not None,
            study.groups,
        )
        self.X, self.y, self.treated = finite(X), as_matrix(finite(study.y)), finite(study.treated)
        self.alpha, in_range = valid_alpha(study.alpha)
        if weights is None:  # hidden, or the compiler would work through them a row at a time
            weights = lax.optimization_barrier(jnp.ones_like(self.treated))
        live, treated = weights > 0, study.treated
        good = jnp.isfinite(weights) & (weights >= 0) & jnp.isfinite(treated)
        if study.instruments is None:
            treated = jnp.where(live, treated, 0)  # as a third arm may be
            good &= (treated == 0) | (treated == 1)
            self.treated = finite(treated)
        varies = treated != treated[jnp.argmax(live)]
        # Counted together, as each reduction is compiled apart.
        flags = jnp.stack(
            [~good, live, live & (treated != 0), live & (treated != 1), live & varies], 1
        )
        bad, rows, not_control, not_treated, varied = jnp.sum(flags, axis=0)
        # The rows or clusters in all, and in the smaller arm.
        units = jnp.sum(self.total(flags[:, 1:4].astype(jnp.int32)) > 0, axis=0)
        self.units, self.fewest = units[0], units[1:].min()

        valid &= in_range & (bad == 0) & (rows > 0)
        for leaf in jax.tree.leaves((X, study.y, study.instruments, ridge)):
            valid &= jnp.isfinite(leaf).all()
        if ridge is not None:
            valid &= ridge >= 0
        self.problem, self.dual = study.problem, study.problem.columns.dual
        valid &= is_gram(study.problem)
        self.weights = jnp.where(valid, weights, 1)
        self.ridge = 0.0 if ridge is None else jnp.where(valid, ridge, 0)
        self.bad_value = error(jnp.logical_not(valid), _bad_value)
        self.faults = [
            self.bad_value,
            _empty(not_control == 0, "treated", 0),
            _empty(not_treated == 0, "control", 1),
            error(
                varied == 0,
                "treated is the same in every row of positive weight, so there is nothing to "
                "compare. An effect needs at least two levels of treatment.",
            ),
        ]

    @property
    def given_weights(self) -> Array | None:
        return self.weights if self.weighted else None

    def mean(self, a: Array) -> Array:
        return dot(self.weights / jnp.sum(self.weights), a)

    def total(self, terms: Array) -> Array:
        """The sum of the rows in each cluster. Without clusters, the rows themselves."""
        return terms if self.groups is None else self.groups.total(terms)

    def adjust(self, weights: Array | None, X: Array | None = None, **options: Any) -> View:
        """Fit y with the study's ridge, to its X or to another matrix with the same columns."""
        X, problem = self.X if X is None else X, self.problem
        if self.dual:
            width, ridge = X.shape[1] + 1, None if problem.ridge is None else self.ridge
            columns = Columns(
                width, True, tuple(range(problem.columns.penalized.size, width)), True
            )
            changes: Any = {"X": X, "weights": weights, "ridge": ridge, "columns": columns}
            return View(fit_problem(dataclasses.replace(problem, **changes, known=True), self.y))
        options.setdefault("intercept", True)
        return View(fit(X, self.y, weights=weights, ridge=self.ridge, **options))

    def regress(self, X: Array, y: Array) -> View:
        return View(fit(X, y, intercept=True, weights=self.given_weights))

    def reproduces(self, view: View) -> Array:
        """Whether a fit is exact in `treated`, its first response, and not for want of rows."""
        left = norms(view.scaled_residuals[:, :1], 0)[0]
        close = left <= accuracy(left.dtype) ** 0.5 * norms(view.scaled_y, 0)[0]
        args = left, view.coef[:, 0], self.treated
        return view.repair(close & view.ok, jnp.bool_(False), _is_rounding, *args)

    def determined(self) -> Fault:
        """Whether X determines the treatment. For a Gram, only its covariates are tried."""
        X, holds = self.X[:, self.dual * self.problem.columns.penalized.size :], jnp.bool_(False)
        if 0 < X.shape[1] < len(X):
            view = self.regress(X, self.treated)
            holds = (
                self.reproduces(view) & (view.count > X.shape[1]) & (self.dual | (self.ridge == 0))
            )
        return error(
            holds,
            "The effect is not identified: X and the intercept reproduce treated, as dummies for "
            "units do when each unit is all in one arm. Drop the covariates that determine it.",
        )

    def resolution(self) -> Array:
        """For each response, the least difference that its rounding could not make."""
        live, eps = self.weights[:, None] > 0, epsilon(self.y.dtype)
        size, spread = (
            jnp.max(jnp.abs(jnp.where(live, a, 0)), axis=0)
            for a in (self.y, self.y - self.mean(self.y)[None])
        )
        return lax.stop_gradient(eps * size + 2 * offset_noise(size.dtype) * spread)

    def shaped(self, ok: Array, a: Array) -> Array:
        return nan_unless(ok, a[0] if self.single else a)
