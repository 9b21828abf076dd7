"""Checking a study, and saying what went wrong with it."""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols import _inputs
from jaxols._design.solution import as_matrix
from jaxols._ols.critical import check_alpha
from jaxols._ols.half_precision import without_rounding
from jaxols._ols.options import explain, prepare
from jaxols.causal._effect import Fault, Study

T = TypeVar("T")
NO_OUTCOME = object()

MESSAGES = {
    Fault.NO_TREATED: "The treated arm is empty: treated is 0 in every row of positive weight. "
    "An effect needs rows in both arms.",
    Fault.NO_CONTROL: "The control arm is empty: treated is 1 in every row of positive weight. "
    "An effect needs rows in both arms.",
    Fault.CONSTANT: "treated is the same in every row of positive weight, so there is nothing "
    "to compare. An effect needs at least two levels of treatment.",
    Fault.SATURATED: "X and the intercept have one dimension for each row, so they leave nothing "
    "for the instruments to explain. Use fewer covariates.",
    Fault.INTERPOLATES: "The first stage interpolates: the instruments, X and the intercept have "
    "one dimension for each row, so they reproduce treated and two-stage least squares is "
    "ordinary least squares. Use fewer columns, or regression_adjustment if treated is exogenous.",
    Fault.REDUNDANT: "Every instrument is constant, a covariate or a combination of covariates, "
    "so none is excluded from the second stage. Remove an instrument from X, or add another.",
    Fault.IRRELEVANT: "The instruments explain none of treated once X is adjusted for, so the "
    "effect is not identified. Use other instruments, or drop covariates that determine treated.",
    Fault.DETERMINED: "The effect is not identified: X and the intercept reproduce treated, as "
    "dummies for units do when each unit is all in one arm. Drop the covariates that determine it.",
    Fault.OVERFLOW: "The effect does not fit in the dtype. Rescale the data, or use float64.",
    Fault.ESSENTIAL_ROW: "The jackknife standard error is undefined, as the effect cannot be "
    "estimated without one of the rows: an arm has a single row, or an instrument acts through "
    "one. The estimate stands, with ok=False; an interval needs more rows.",
    Fault.EMPTY_ARM: "One arm is empty, so the standard error is undefined. The estimate stands, "
    "with ok=False: it is unbiased over all assignments, but this one says nothing of the effect.",
    Fault.NEGATIVE_VARIANCE: "The estimated variance is negative, as it can be with weak "
    "instruments and few rows. The estimate stands, with ok=False.",
}


def check_study(
    X: Any, y: Any, treated: Any, weights: Any, ridge: Any, alpha: Any, **instruments: Any
) -> Study:
    """Check shapes and types. An X of None has no columns; with no outcome, `treated` is y."""
    given = {"X": X, "y": y, "treated": treated, **instruments}
    _inputs.check_aligned(**given, weights=weights)
    response = "treated" if y is NO_OUTCOME else "y"
    if X is None:
        del given["X"]
    if y is NO_OUTCOME:
        del given["y"]
    adapting = ("treated", *instruments) if response == "y" else ()
    arrays = dict(zip(given, _inputs.floats(adapting, **given), strict=True))
    y, Z = arrays[response], arrays.get("instruments")
    _inputs.check_static(response, y)
    if X is None and (y.ndim == 0 or len(y) == 0):
        raise ValueError(f"{response} must have one entry for each row, but has shape {y.shape}.")
    X = jnp.zeros((len(y), 0), y.dtype) if X is None else arrays["X"]
    problem = prepare(X, intercept=True, weights=weights, ridge=ridge)
    problem = without_rounding(problem, given.get("X"))
    _inputs.check_response(response, y, len(X))
    if response == "treated":
        _inputs.check_values("treated", y)
        arrays["treated"] = as_matrix(y)[:, 0]
    _inputs.check_vector("treated", arrays["treated"], len(X))
    if Z is not None:
        _inputs.check_response("instruments", Z, len(X))
        if not Z.size:
            raise ValueError("instruments has no columns, and at least one is needed.")
    return Study(problem, y, arrays["treated"], check_alpha(alpha, y), Z)


def check_flag(penalize_all: Any) -> bool:
    if not isinstance(penalize_all, bool | np.bool_):
        raise TypeError(f"penalize_all must be a static True or False; got {penalize_all!r}.")
    return bool(penalize_all)


def _explain_values(study: Study) -> None:
    explain(study.problem)
    for name in ("y", "treated", "instruments"):
        _inputs.check_values(name, getattr(study, name))
    treated = np.asarray(study.treated)
    i = np.argmax((treated != 0) & (treated != 1))
    raise ValueError(
        f"treated[{i}] is {treated[i]}, but treated must be 0 or 1 (False or True). "
        "Compare two arms at a time, with weights of zero for the other rows."
    )


def report(study: Study, result: T, fault: Array) -> T:
    """Say what went wrong, unless a transformation leaves only the flag."""
    if _inputs.traced(study, fault) or (found := Fault(int(fault))) == Fault.NONE:
        return result
    if found == Fault.BAD_VALUE:
        _explain_values(study)
    if found < Fault.ESSENTIAL_ROW:
        raise ValueError(MESSAGES[found])
    _inputs.warn(MESSAGES[found])
    return result
