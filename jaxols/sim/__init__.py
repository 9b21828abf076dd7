"""Monte Carlo simulation: run a trial many times, then measure how its estimator did."""

from jaxols.sim._covariates import gaussian, spiked, standard_normal
from jaxols.sim._load import load
from jaxols.sim._on_host import on_host
from jaxols.sim._performance import performance
from jaxols.sim._simulate import simulate
from jaxols.sim._summarize import summarize
from jaxols.sim._sweep import sweep

__all__ = [
    "gaussian",
    "load",
    "on_host",
    "performance",
    "simulate",
    "spiked",
    "standard_normal",
    "summarize",
    "sweep",
]
