"""Minimum-norm least squares on JAX, with exact leave-out and inference at any rank."""

from jaxols import sim
from jaxols._linalg.design import Design, Status
from jaxols._ols.confidence import Interval, confidence_interval
from jaxols._ols.fitting import factor, fit, leverage, predict
from jaxols._ols.leave_one_out import loo_coefs, loo_predict, loo_residuals, press
from jaxols._ols.leave_out import LeaveOut, leave_out
from jaxols._ols.noise import noise_variance
from jaxols._ols.result import Fit

__all__ = [
    "Design",
    "Fit",
    "Interval",
    "LeaveOut",
    "Status",
    "confidence_interval",
    "factor",
    "fit",
    "leave_out",
    "leverage",
    "loo_coefs",
    "loo_predict",
    "loo_residuals",
    "noise_variance",
    "predict",
    "press",
    "sim",
]
