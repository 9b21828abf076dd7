"""Minimum-norm least squares on JAX, with exact leave-out and inference at any rank."""

from importlib import metadata as _metadata

from jaxols import causal, sim
from jaxols._fit import released as _released
from jaxols._fit.design import Design
from jaxols._fit.fitting import factor, fit, leverage, predict
from jaxols._fit.gls import gls
from jaxols._fit.online import OnlineState, online_init, online_update
from jaxols._fit.partialling import OmittedVariableBias, omitted_variable_bias, partial_out
from jaxols._fit.result import Fit
from jaxols._inference.confidence import Interval, confidence_interval
from jaxols._inference.covariance import covariance, jackknife_coef, standard_errors
from jaxols._inference.influence import Influence, influence
from jaxols._inference.limiting_risk import asymptotic_risk
from jaxols._inference.moments import exact_covariance, identified_coef, noise_variance_bias
from jaxols._inference.noise import noise_variance
from jaxols._inference.prediction import prediction_interval
from jaxols._inference.risk import Risk, exact_risk
from jaxols._inference.summary import Summary, summary
from jaxols._inference.wald import FTest, WaldTest, f_test, wald_test
from jaxols._inputs.gram import Gram
from jaxols._jax import serialization as _serialization
from jaxols._jax.native import load_kernel
from jaxols._leave_out.columns import loco_coefs, loco_weights
from jaxols._leave_out.folds import cv_residuals
from jaxols._leave_out.learning import Learned, minimize_loo
from jaxols._leave_out.loco_press import loco_press
from jaxols._leave_out.ridge_cv import RidgeCV, ridge_cv
from jaxols._leave_out.rows import loo_coefs, loo_predict, loo_residuals, press
from jaxols._leave_out.sets import LeaveOut, leave_out
from jaxols._linalg.problem import Status

try:
    __version__ = _metadata.version("jaxols")
except _metadata.PackageNotFoundError:  # a checkout that is not installed
    __version__ = "0+unknown"

# Their parts are private. The named tuples are left to programs, as JAX takes each type once.
for _class in (Design, Fit, OnlineState):
    _serialization.make_serializable(_class)

__all__ = [
    "Design",
    "FTest",
    "Fit",
    "Gram",
    "Influence",
    "Interval",
    "Learned",
    "LeaveOut",
    "OmittedVariableBias",
    "OnlineState",
    "RidgeCV",
    "Risk",
    "Status",
    "Summary",
    "WaldTest",
    "asymptotic_risk",
    "causal",
    "confidence_interval",
    "covariance",
    "cv_residuals",
    "exact_covariance",
    "exact_risk",
    "f_test",
    "factor",
    "fit",
    "gls",
    "identified_coef",
    "influence",
    "jackknife_coef",
    "leave_out",
    "leverage",
    "load_kernel",
    "loco_coefs",
    "loco_press",
    "loco_weights",
    "loo_coefs",
    "loo_predict",
    "loo_residuals",
    "minimize_loo",
    "noise_variance",
    "noise_variance_bias",
    "omitted_variable_bias",
    "online_init",
    "online_update",
    "partial_out",
    "predict",
    "prediction_interval",
    "press",
    "ridge_cv",
    "sim",
    "standard_errors",
    "summary",
    "wald_test",
]

_released.name_publicly(__name__, causal.__name__)
