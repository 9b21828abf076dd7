"""Monte Carlo simulation: run a trial many times, then measure how its estimator did."""

from jaxols.sim._covariates import spiked, standard_normal
from jaxols.sim._driver import load, simulate, sweep
from jaxols.sim._performance import performance

__all__ = ["load", "performance", "simulate", "spiked", "standard_normal", "sweep"]
