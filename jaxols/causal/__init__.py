"""Treatment effects, with standard errors and intervals in closed form.

`y` is `(n,)`, or `(n, m)` for several responses. `treated` may be traced, so that thousands of
randomizations run under one `jax.vmap`. A weight of zero deletes its row. Invalid input raises
`ValueError`; inside a transformation it gives NaN and `ok=False` for that problem alone.
"""

from jaxols.causal._effect import Effect
from jaxols.causal._first_stage import first_stage_f
from jaxols.causal._jackknife_iv import jackknife_iv
from jaxols.causal._lin import difference_in_means, lin
from jaxols.causal._loop import loop
from jaxols.causal._randomization import RandomizationInterval, randomization_interval
from jaxols.causal._regression_adjustment import regression_adjustment
from jaxols.causal._two_stage import two_stage_least_squares

__all__ = [
    "Effect",
    "RandomizationInterval",
    "difference_in_means",
    "first_stage_f",
    "jackknife_iv",
    "lin",
    "loop",
    "randomization_interval",
    "regression_adjustment",
    "two_stage_least_squares",
]
