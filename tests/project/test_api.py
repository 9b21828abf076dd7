"""The public surface. Users' programs are written against it, so change it on purpose only."""

import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import jaxols
import jaxols.sklearn

FIT = "intercept=False, unpenalized=None, weights=None, ridge=0.0, solver='auto', rtol=None"
ADJUST = "X, y, treated, *, alpha=0.05, weights=None, ridge=0.0, penalize_all=False"
RUN = "chunk_size=None, devices=None, checkpoint=None, progress=None, workers=None"

# A function's signature, or a class's public attributes with its fields first and in order.
SURFACE = {
    jaxols: {
        "Design": "rank status ok",
        "FTest": "statistic df_numerator df_denominator p_value ok",
        "Fit": "coef intercept residuals status design ok rank",
        "Gram": "K covariates diagonal from_columns",
        "Influence": "cooks_distance studentized dffits dfbetas",
        "Interval": "lower upper",
        "Learned": "params losses ok",
        "LeaveOut": "coef residuals ok",
        "OmittedVariableBias": "short long delta bias",
        "OnlineState": "coef intercept rank count ok",
        "RidgeCV": "scores penalty fit",
        "Risk": "bias variance total",
        "Status": "CHOLESKY=0 STABLE=1 UNTRUSTED=2 BAD_INPUT=3 OVERFLOW=4",
        "Summary": "names coef standard_error lower upper estimable df p_value table to_html",
        "WaldTest": "statistic df p_value ok",
        "asymptotic_risk": "(n, beta, noise_variance, *, covariance=None, ridge=0.0)",
        "causal": "module",
        "confidence_interval": "(fit, X_new, *, alpha=0.05, method=None, "
        "clusters=None, dist=None, bound=None)",
        "covariance": "(fit, *, method=None, clusters=None)",
        "cv_residuals": "(fit, folds)",
        "exact_covariance": "(design, noise_cov)",
        "exact_risk": "(design, beta, noise_cov, *, covariance=None)",
        "f_test": "(fit, contrasts, value=0.0, *, method=None, clusters=None)",
        "factor": f"(X, *, {FIT})",
        "fit": f"(X, y, *, {FIT})",
        "gls": "(X, y, noise_cov, **options)",
        "identified_coef": "(design, beta)",
        "influence": "(fit)",
        "jackknife_coef": "(fit)",
        "leave_out": "(fit, rows)",
        "leverage": "(fit)",
        "load_kernel": "()",
        "loco_coefs": "(fit, columns=None)",
        "loco_press": "(fit)",
        "loco_weights": "(fit)",
        "loo_coefs": "(fit)",
        "loo_predict": "(fit, X_new)",
        "loo_residuals": "(fit)",
        "minimize_loo": "(features, params, y, optimizer, *, steps, **options)",
        "noise_variance": "(fit, *, method='loo')",
        "noise_variance_bias": "(design, beta)",
        "omitted_variable_bias": "(X, y, omit, **options)",
        "online_init": "(p, *, intercept=False, max_rows=None, dtype=None, targets=None)",
        "online_update": "(state, x, y)",
        "partial_out": "(T, A)",
        "predict": "(fit, X_new)",
        "prediction_interval": "(fit, X_new, *, alpha=0.05, method='jackknife+', folds=None)",
        "press": "(fit)",
        "ridge_cv": "(X, y, penalties, *, folds=None, per_response=False, **options)",
        "sim": "module",
        "standard_errors": "(fit, *, method=None, clusters=None)",
        "summary": "(fit, *, names=None, method=None, alpha=0.05, clusters=None, dist=None)",
        "wald_test": "(fit, contrasts, value=0.0, *, method=None, clusters=None)",
    },
    jaxols.causal: {
        "Effect": "estimate standard_error lower upper ok",
        "difference_in_means": "(y, treated, *, alpha=0.05, weights=None, clusters=None)",
        "RandomizationInterval": "estimate lower upper p_value ok",
        "first_stage_f": "(X, treated, instruments, *, weights=None)",
        "jackknife_iv": "(X, y, treated, instruments, *, alpha=0.05, weights=None)",
        "lin": f"({ADJUST}, clusters=None)",
        "loop": "(X, y, treated, probability, *, alpha=0.05, ridge=0.0)",
        "randomization_interval": "(X, y, treated, assignments, *, alpha=0.05, ridge=0.0)",
        "regression_adjustment": f"({ADJUST}, bound=None, clusters=None)",
        "two_stage_least_squares": "(X, y, treated, instruments, *, alpha=0.05, weights=None, "
        "clusters=None)",
    },
    jaxols.sim: {
        "gaussian": "(key, n, covariance, *, dtype=None)",
        "load": "(checkpoint)",
        "on_host": "(function, result)",
        "performance": "(estimates, truth, *, standard_errors=None, lower=None, upper=None, "
        "null=None)",
        "simulate": f"(trial, key, replications, *, {RUN}, trust_checkpoint=False)",
        "spiked": "(key, n, p, *, spikes=10, strength=(10, 20), scale=1.0, dtype=None)",
        "standard_normal": "(key, n, p, *, dtype=None)",
        "summarize": "(table, by=None, *, quantiles=())",
        "sweep": f"(trial, key, replications, grid, *, {RUN}, traced=(), trust_checkpoint=False)",
    },
}
ESTIMATOR = {
    "__init__": "(self, *, fit_intercept=True, ridge=0.0, ridge_per_target=False, "
    "unpenalized=None, solver='auto', "
    "rtol=None, kernel='linear', kernel_params=None)",
    "fit": "(self, X, y, sample_weight=None)",
    "loo_residuals": "(self)",
    "predict": "(self, X)",
    "prediction_interval": "(self, X, *, alpha=0.05, method='jackknife+', folds=None)",
}
each_module = pytest.mark.parametrize("module", SURFACE, ids=lambda module: module.__name__)


def describe(value):
    if inspect.ismodule(value):
        return "module"
    if value is jaxols.Status:
        return " ".join(f"{status.name}={status.value}" for status in value)
    if inspect.isclass(value):
        if dataclasses.is_dataclass(value):
            fields = [field.name for field in dataclasses.fields(value)]
        else:
            fields = list(value._fields)
        names = fields + sorted(set(vars(value)) - set(fields))
        return " ".join(name for name in names if not name.startswith("_"))
    parameters = inspect.signature(value).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


@each_module
def test_names_and_signatures(module):
    assert {name: describe(getattr(module, name)) for name in module.__all__} == SURFACE[module]


def test_estimator_signatures():
    assert jaxols.sklearn.__all__ == ["MinNormClassifier", "MinNormRegressor"]
    estimator = jaxols.sklearn.MinNormRegressor
    assert {name: describe(getattr(estimator, name)) for name in ESTIMATOR} == ESTIMATOR
    own = [name for name in vars(jaxols.sklearn.MinNormClassifier) if not name.startswith("_")]
    assert {"decision_function", "loo_decision_function", "loo_predict", "loo_score"} < set(own)


@each_module
def test_every_function_has_a_doctest(module):
    functions = [name for name, shape in SURFACE[module].items() if shape.startswith("(")]
    assert [name for name in functions if ">>>" not in getattr(module, name).__doc__] == []


def test_import_is_light_and_exposes_nothing_else():
    code = "import sys, jaxols; print(*sys.modules); print(*vars(jaxols))"
    output = subprocess.check_output(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[2], text=True, timeout=120
    )
    modules, names = (set(line.split()) for line in output.splitlines())
    assert not modules & {"matplotlib", "optax", "pandas", "polars", "sklearn"}
    assert {name for name in names if not name.startswith("_")} == set(jaxols.__all__)
