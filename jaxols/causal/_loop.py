"""The leave-one-out potential outcomes estimator (Wu and Gagnon-Bartsch, 2018)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols import _inputs
from jaxols._fit.result import View
from jaxols._fit.solution import as_matrix
from jaxols._inference.methods import freedom_of_press
from jaxols._inputs.faults import Checked, checked, error, warning
from jaxols._inputs.gram import rows_of
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import cross, finite, lengths, nonzero
from jaxols._jax.blocks import blockwise
from jaxols._leave_out.column_algebra import beyond_rows
from jaxols._leave_out.rank_loss import mixtures
from jaxols.causal._effect import Effect, effect
from jaxols.causal._study import Data, Study, check_study, overflow


def _extrapolates(view: View) -> Array:
    """Whether an arm with rows to spare must predict some row that its others do not determine."""
    if not 1 < view.p < view.n:
        return jnp.bool_(False)
    generic = cross(view.X, mixtures(jnp.arange(view.n), view.X.dtype))
    hidden = beyond_rows(view, generic, view.solve_transposed(generic))
    return view.overdetermined() & (hidden.any() | jnp.any(view.loo.has_leverage_one & view.live))


@blockwise
@checked
def _loop(study: Study, probability: Array) -> Checked[Effect]:
    valid = jnp.all((probability > 0) & (probability < 1))
    data = Data(study, valid)
    pi = jnp.broadcast_to(jnp.where(valid, probability, 0.5), data.treated.shape)[:, None]

    def arm(member: Array) -> tuple[Array, ...]:
        """y minus its prediction from the arm's other rows."""
        view = data.adjust(member)
        errors = jnp.where(view.ok, finite(as_matrix(view.loo.residuals)), 0)
        lost = ~view.loo.defined.all() & (view.count > 1)
        return errors, ~view.ok & member.any(), lost, _extrapolates(view), freedom_of_press(view)

    arms = jnp.stack([data.treated == 0, data.treated == 1]).astype(pi.dtype)
    errors, failed, lost, extrapolates, df = jax.vmap(arm)(arms)
    no_others = arms.sum(1, keepdims=True) == arms
    e0, e1 = (
        jnp.where(no_others[:, :, None], errors[::-1], errors) if len(pi) > 1 else (data.y,) * 2
    )
    w0, w1 = arms[0, :, None] / (1 - pi), arms[1, :, None] / pi
    estimate = jnp.mean(((1 - pi) * e1 + pi * e0) * (w1 - w0), axis=0)

    def spread(w: Array, odds: Array, e: Array) -> Array:
        return lengths(jnp.where(w > 0, jnp.sqrt(nonzero(w) / nonzero(w.sum()) * odds), 0) * e)

    size = (spread(w1, (1 - pi) / pi, e1) + spread(w0, pi / (1 - pi), e0)) / len(pi) ** 0.5
    data.faults = [data.bad_value]
    empty = warning(
        data.fewest == 0,
        "One arm is empty, so the standard error is undefined. The estimate stands, with ok=False: "
        "it is unbiased over all assignments, but this one says nothing of the effect.",
    )
    coded = warning(
        extrapolates.any(),
        "An arm has one row or none at some level of a factor, so the estimate depends on how X is "
        "coded. It is unbiased under any coding that was chosen without treated and y.",
    )
    lone = error(lost.any(), "An arm's covariates lose rank without one of its rows. Use fewer.")
    # Either arm may hold most of the variance, so the interval takes the fewer degrees of freedom.
    df = jnp.min(finite(df))
    result, faults = effect(data, estimate, size, [overflow(failed.any()), lone, empty], df)
    return Checked(result, [*faults, coded])


@in_data_precision
def loop(
    X: Any, y: Any, treated: Any, probability: Any, *, alpha: Any = 0.05, ridge: Any = 0.0
) -> Effect:
    """The average effect, exactly unbiased at any p if rows were treated independently.

    `probability` is each row's known chance π of treatment: a number, or one for each row. With t
    and c a row's predictions from the other treated and control rows, and `m = (1 - π) t + π c`,
    the estimate is the mean of `(y - m) (d / π - (1 - d) / (1 - π))`. An arm with no other rows
    borrows the other arm's prediction. X may be None.

    The variance is `((1 - π) M₁ / π + π M₀ / (1 - π) + 2 sqrt(M₁ M₀)) / n`, with M each arm's mean
    squared leave-one-out residual; with unequal chances the means weigh rows by their inverse. It
    is meant to be conservative, and the interval is approximate.

    Example:
        >>> effect = jaxols.causal.loop(None, [1.0, 3.0, 6.0, 8.0], [0, 0, 1, 1], 0.5)
        >>> print(f"{effect.estimate:.1f} {effect.standard_error:.1f}")
        5.0 2.0
    """
    _inputs.check_aligned(X=rows_of(X), y=y, treated=treated, probability=probability)
    study = check_study(X, y, treated, None, ridge, alpha)
    chances = _inputs.numbers("probability", probability)
    if chances.ndim:
        _inputs.check_vector("probability", chances, len(study.y))
    _inputs.check_values("probability", chances)
    if not _inputs.traced(chances):
        rounded = np.asarray(chances, study.y.dtype)
        if not np.all((rounded > 0) & (rounded < 1)):
            raise ValueError(
                "probability must lie in (0, 1): every row needs a chance of each arm."
            )
    return _loop(study, _inputs.cast(chances, study.y.dtype))
