"""The leave-one-out potential outcomes estimator (Wu and Gagnon-Bartsch, 2018)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols import _inputs
from jaxols._design.solution import as_matrix
from jaxols._ols.fitting import fit
from jaxols._runtime.arithmetic import lengths, nonzero
from jaxols._runtime.sharding import program
from jaxols.causal._checks import check_study, report
from jaxols.causal._effect import Data, Effect, Fault, Study


@program
def _loop(study: Study, probability: Array) -> tuple[Effect, Array]:
    data = Data(study)
    valid = jnp.all((probability > 0) & (probability < 1))
    pi = jnp.broadcast_to(jnp.where(valid, probability, 0.5), data.treated.shape)[:, None]

    def arm(member: Array) -> tuple[Array, Array]:
        """y minus its prediction from the arm's other rows, which is zero if there are none."""
        found = fit(data.X, data.y, intercept=True, weights=member, ridge=data.ridge)
        alone = (member.sum() - member == 0)[:, None]
        errors = as_matrix(found._loo.residuals)
        return jnp.where(alone, data.y, jnp.where(found.ok, errors, 0)), ~found.ok & member.any()

    arms = jnp.stack([data.treated == 0, data.treated == 1]).astype(pi.dtype)
    (e0, e1), failed = jax.vmap(arm)(arms)
    w0, w1 = arms[0, :, None] / (1 - pi), arms[1, :, None] / pi
    estimate = jnp.mean(((1 - pi) * e1 + pi * e0) * (w1 - w0), axis=0)

    def spread(w: Array, odds: Array, e: Array) -> Array:
        return lengths(jnp.where(w > 0, jnp.sqrt(nonzero(w) / nonzero(w.sum()) * odds), 0) * e)

    error = (spread(w1, (1 - pi) / pi, e1) + spread(w0, pi / (1 - pi), e0)) / len(pi) ** 0.5
    empty = data.faults.pop(Fault.NO_TREATED) | data.faults.pop(Fault.NO_CONTROL)
    del data.faults[Fault.CONSTANT]
    faults = {Fault.BAD_VALUE: ~valid, Fault.OVERFLOW: failed.any(), Fault.EMPTY_ARM: empty}
    return data.effect(estimate, error, faults)


def loop(
    X: Any, y: Any, treated: Any, probability: Any, *, alpha: Any = 0.05, ridge: Any = 0.0
) -> Effect:
    """The average effect, exactly unbiased at any p if rows were treated independently.

    `probability` is each row's known chance π of treatment: a number, or one for each row. With t
    and c a row's predictions from the other treated and control rows, and `m = (1 - π) t + π c`,
    the estimate is the mean of `(y - m) (d / π - (1 - d) / (1 - π))`. An arm with no other rows
    predicts zero. X may be None.

    The variance is `((1 - π) M₁ / π + π M₀ / (1 - π) + 2 sqrt(M₁ M₀)) / n`, with M each arm's mean
    squared leave-one-out residual; with unequal chances the means weigh rows by their inverse. It
    is meant to be conservative, and the normal interval is approximate.

    Example:
        >>> effect = jaxols.causal.loop(None, [1.0, 3.0, 6.0, 8.0], [0, 0, 1, 1], 0.5)
        >>> print(f"{effect.estimate:.1f} {effect.standard_error:.1f}")
        5.0 2.0
    """
    _inputs.check_aligned(X=X, y=y, treated=treated, probability=probability)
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
    return report(study, *_loop(study, _inputs.cast(chances, study.y.dtype)))
