"""The first stage: where it identifies nothing, and how strong it is."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxols._fit.result import View
from jaxols._inputs.faults import Checked, Fault, checked, clear, error
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import finite, lengths, nan_unless, nonzero
from jaxols.causal._study import NO_OUTCOME, Data, Study, check_study, overflow


def with_instruments(study: Study, data: Data) -> Array:
    assert study.instruments is not None
    return jnp.column_stack([data.X, finite(study.instruments)])


def stage_faults(short: View, long: View, dropped: Array | int = 0) -> list[Fault]:
    """What the treatment's fits without and with the instruments show to be unidentified.

    The first, `short`, has had `dropped` rows of leverage one taken out.
    """
    return [
        error(
            long.interpolates(),
            "The first stage interpolates: the instruments, X and the intercept have one dimension "
            "for each row, so they reproduce treated and the estimate is that of ordinary least "
            "squares. Use fewer covariates or instruments, or regression_adjustment if treated is "
            "exogenous.",
        ),
        overflow(~(short.ok & long.ok)),
        error(
            long.design.rank - dropped <= short.design.rank,
            "Every instrument is constant, a covariate or a combination of covariates, so none is "
            "excluded from the second stage. Remove an instrument from X, or add another.",
        ),
    ]


def strength_faults(data: Data, short: View, long: View, relevant: Array) -> list[Fault]:
    """The instruments must explain some of the treatment, and not all."""
    return [
        error(
            ~relevant | data.reproduces(short),
            "The instruments explain none of treated once X is adjusted for, so the effect is not "
            "identified. Use other instruments, or drop covariates that determine treated.",
        ),
        error(
            data.reproduces(long),
            "The first stage interpolates treated: it is among the instruments, or in their span "
            "with X, so the estimate is that of ordinary least squares. Remove it from the "
            "instruments, or use regression_adjustment if treated is exogenous.",
        ),
    ]


def _one_f(study: Study) -> Checked[Array]:
    data = Data(study)
    short, long = (data.regress(X, data.treated) for X in (data.X, with_instruments(study, data)))
    r0, r1 = (view.scaled_residuals for view in (short, long))
    added, left = long.design.rank - short.design.rank, long.count - long.design.rank
    ratio = lengths(r0 - r1)[0] / nonzero(lengths(r1)[0])
    f = ratio**2 * left.astype(ratio.dtype) / nonzero(added).astype(ratio.dtype)
    faults = [*data.faults, *stage_faults(short, long), data.determined()]
    return Checked(nan_unless(clear(faults), jnp.where(data.reproduces(long), jnp.inf, f)), faults)


@checked
def _first_stage_f(study: Study) -> Checked[Array]:
    if study.y.ndim == 1:
        return _one_f(study)
    return jax.vmap(lambda d: _one_f(study._replace(treated=d)), 1)(study.y)


@in_data_precision
def first_stage_f(X: Any, treated: Any, instruments: Any, *, weights: Any = None) -> Array:
    """The classical F statistic of the instruments in `treated ~ 1 + X + instruments`.

    Its degrees of freedom are the rank that the instruments add, and n less the whole rank. It
    assumes equal variances. `treated` is `(n,)`, or `(n, m)` for a statistic of each column, and X
    may be None. If either count is zero it is an error, or NaN when traced. It is infinite if the
    instruments reproduce `treated`.

    Example:
        >>> offered, treated = [0, 0, 0, 0, 1, 1, 1, 1], [0, 0, 0, 0, 0, 1, 1, 1]
        >>> print(f"{jaxols.causal.first_stage_f(None, treated, offered):.1f}")
        9.0
    """
    study = check_study(X, NO_OUTCOME, treated, weights, 0.0, 0.5, instruments=instruments)
    return _first_stage_f(study)
