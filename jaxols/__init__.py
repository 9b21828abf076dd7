"""Minimum-norm least squares on JAX, with exact leave-out and inference at any rank."""

from importlib import metadata as _metadata

from jaxols import _released, causal, sim
from jaxols._design.design import Design
from jaxols._factor.problem import Status
from jaxols._inputs.gram import Gram
from jaxols._ols.columns import OmittedVariableBias, omitted_variable_bias, partial_out
from jaxols._ols.confidence import Interval, confidence_interval
from jaxols._ols.covariance import covariance, jackknife_coef, standard_errors
from jaxols._ols.cross_validation import cv_residuals
from jaxols._ols.fitting import factor, fit, leverage, predict
from jaxols._ols.gls import gls
from jaxols._ols.influence import Influence, influence
from jaxols._ols.learning import Learned, minimize_loo
from jaxols._ols.leave_one_out import loo_coefs, loo_predict, loo_residuals, press
from jaxols._ols.leave_out import LeaveOut, leave_out
from jaxols._ols.loco import loco_coefs, loco_press, loco_weights
from jaxols._ols.moments import exact_covariance, identified_coef, noise_variance_bias
from jaxols._ols.noise import noise_variance
from jaxols._ols.online import OnlineState, online_init, online_update
from jaxols._ols.prediction import prediction_interval
from jaxols._ols.result import Fit
from jaxols._ols.ridge_cv import RidgeCV, ridge_cv
from jaxols._ols.summary import Summary, summary
from jaxols._ols.wald import FTest, WaldTest, f_test, wald_test
from jaxols._runtime import serialization as _serialization
from jaxols._runtime.native import load_kernel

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
    "Status",
    "Summary",
    "WaldTest",
    "causal",
    "confidence_interval",
    "covariance",
    "cv_residuals",
    "exact_covariance",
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
