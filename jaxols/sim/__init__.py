"""Monte Carlo simulation: run a trial many times, then measure how its estimator did."""

from jaxols.sim._covariates import spiked, standard_normal
from jaxols.sim._performance import performance
from jaxols.sim._simulate import load, simulate, sweep

__all__ = ["load", "performance", "simulate", "spiked", "standard_normal", "sweep"]
