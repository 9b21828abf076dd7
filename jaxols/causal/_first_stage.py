"""The strength of the instruments."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxols._ols.fitting import fit
from jaxols._ols.result import View
from jaxols._runtime.arithmetic import finite, lengths, nan_unless, nonzero
from jaxols._runtime.sharding import program
from jaxols.causal._checks import NO_OUTCOME, check_study, report
from jaxols.causal._effect import Data, Fault, Study


@program
def _first_stage_f(study: Study) -> tuple[Array, Array]:
    assert study.instruments is not None
    data = Data(study)
    short, long = (
        View(fit(X, data.treated, intercept=True, weights=data.given_weights))
        for X in (data.X, jnp.column_stack([data.X, finite(study.instruments)]))
    )
    r0, r1 = (view.residuals(view.scaled_y) for view in (short, long))
    added, left = long.design.rank - short.design.rank, long.count - long.design.rank
    unexplained = lengths(r1)[0]
    ratio = lengths(r0 - r1)[0] / nonzero(unexplained)
    f = ratio**2 * left.astype(ratio.dtype) / nonzero(added).astype(ratio.dtype)
    faults = {
        Fault.OVERFLOW: ~(short.ok & long.ok),
        Fault.INTERPOLATES: left <= 0,
        Fault.REDUNDANT: added <= 0,
        Fault.DETERMINED: data.determined(),
    }
    fault = data.fault(ratio, faults)
    return nan_unless(fault == int(Fault.NONE), jnp.where(unexplained > 0, f, jnp.inf)), fault


@program
def _for_each(study: Study) -> tuple[Array, Array]:
    f, faults = jax.vmap(lambda d: _first_stage_f(study._replace(treated=d)), 1)(study.y)
    return f, faults.min()


def first_stage_f(X: Any, treated: Any, instruments: Any, *, weights: Any = None) -> Array:
    """The classical F statistic of the instruments in `treated ~ 1 + X + instruments`.

    Its degrees of freedom are the rank that the instruments add, and n less the whole rank. It
    assumes equal variances. `treated` is `(n,)`, or `(n, m)` for a statistic of each column, and X
    may be None. If either count is zero it is an error, or NaN when traced.

    Example:
        >>> offered, treated = [0, 0, 0, 0, 1, 1, 1, 1], [0, 0, 0, 0, 0, 1, 1, 1]
        >>> print(f"{jaxols.causal.first_stage_f(None, treated, offered):.1f}")
        9.0
    """
    study = check_study(X, NO_OUTCOME, treated, weights, 0.0, 0.5, instruments=instruments)
    return report(study, *(_first_stage_f if study.y.ndim == 1 else _for_each)(study))
