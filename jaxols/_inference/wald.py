"""Testing several contrasts at once."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaincc

from jaxols._fit.result import Fit, View
from jaxols._fit.solving import without_ridge
from jaxols._inference.critical import f_tail
from jaxols._inference.hypothesis import check_hypothesis, distance, restate
from jaxols._inference.methods import check_method
from jaxols._inference.sandwich import Sandwich
from jaxols._inputs.faults import Checked, checked, clear, error, provided
from jaxols._inputs.labels import Groups
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import nan_unless, nonzero
from jaxols._jax.blocks import blockwise


class WaldTest(NamedTuple):
    """Wald's test, with an entry for each response.

    Attributes:
        statistic: The squared distance from the hypothesis, in the contrasts' covariance.
        df: The rank of the contrasts.
        p_value: That of `f_test` by default. With a `method`, the statistic's chi-squared tail.
        ok: Whether the test is defined. If not, the statistic and the p-value are NaN.
    """

    statistic: Array
    df: Array
    p_value: Array

    @property
    def ok(self) -> Array:
        return ~jnp.isnan(self.statistic)


class FTest(NamedTuple):
    """An F test. The statistic and the p-value have an entry for each response.

    Attributes:
        statistic: Wald's statistic over the contrasts' rank; for HTZ, times a factor below one.
        df_numerator: The rank of the contrasts.
        df_denominator: The degrees of freedom of their covariance, which need not be whole.
        p_value: F's tail beyond the statistic.
        ok: Whether the test is defined. If not, the statistic and the p-value are NaN.
    """

    statistic: Array
    df_numerator: Array
    df_denominator: Array
    p_value: Array

    @property
    def ok(self) -> Array:
        return ~jnp.isnan(self.statistic)


@blockwise
@functools.partial(checked, static_argnums=(3, 5, 6))
def _test(
    fit: Fit,
    contrasts: Array,
    value: Array,
    method: type[Sandwich],
    groups: Groups | None,
    default: bool,
    F: bool,
) -> Checked[Any]:
    view = View(without_ridge(fit) if default else fit, method.holds_out)
    good = jnp.isfinite(contrasts).all() & jnp.isfinite(value).all()
    hypothesis = restate(view, contrasts, value)
    sandwich = method(view, groups, hypothesis.contrasts)
    statistic, singular = distance(sandwich, hypothesis)
    (rests, why), rank = sandwich.rests(), nonzero(hypothesis.rank).astype(statistic.dtype)
    faults = [*sandwich.needs(), *hypothesis.faults, error(rests.any(), why), *singular]
    if F or default:
        df, factor = lax.stop_gradient(sandwich.joint_freedom(rank))
        few = error(
            df <= 0,
            "The test has no degrees of freedom: there are too few clusters or rows for so many "
            "contrasts, whose covariance is nearly singular. Test fewer.",
        )
        faults, ratio = [*faults, few], statistic * jnp.abs(factor)
        tail = jax.vmap(f_tail, (0, None, None))(nonzero(ratio), rank, jnp.where(df > 0, df, 1))
    else:
        tail = gammaincc(rank / 2, nonzero(statistic) / 2)

    ok, faults = good & clear(faults), provided(view.ok, faults)
    p_value = view.result(jnp.where(statistic > 0, tail, 1), ok)
    if not F:
        return Checked(WaldTest(view.result(statistic, ok), hypothesis.rank, p_value), faults)
    df = nan_unless(view.ok & ok.any(), df)
    return Checked(FTest(view.result(ratio, ok), hypothesis.rank, df, p_value), faults)


@in_data_precision
def wald_test(
    fit: Fit, contrasts: Any, value: Any = 0.0, *, method: str | None = None, clusters: Any = None
) -> WaldTest:
    """Test `contrasts @ coef == value` by `gapᵀ (C Σ Cᵀ)† gap`, with Σ from `covariance`.

    `contrasts` is `(q, p)` or `(p,)`, with an entry for each of `coef`, the intercept last. A
    frame's columns are matched by name. It may also be a column's name or a list of names, among
    them `"intercept"`. `value` is a number, `(q,)`, or `(q, m)` for m responses.

    By default Σ is `"cr2"`'s, the p-value is that of `f_test`, and any ridge is left out, as its
    bias would reject true hypotheses. A `method` that is named tests the fit as it is, against
    chi-squared, which rejects too often with few rows or clusters.

    A contrast that is not estimable or that rests on a single row or cluster, a hypothesis that
    contradicts itself, and a singular covariance, as with no more clusters than contrasts, are
    errors. When traced, they give NaN and `ok=False`.

    Example:
        >>> fit = jaxols.fit([[0.0], [1.0], [2.0], [3.0]], [0.0, 2.0, 1.0, 4.0], intercept=True)
        >>> test = jaxols.wald_test(fit, [1.0, 0.0])
        >>> print(f"{test.statistic:.2f} {test.df} {test.p_value:.3f}")
        8.39 1 0.139
    """
    chosen = check_method(fit, method, clusters)
    return _test(fit, *check_hypothesis(fit, contrasts, value), *chosen, method is None, False)


@in_data_precision
def f_test(
    fit: Fit, contrasts: Any, value: Any = 0.0, *, method: str | None = None, clusters: Any = None
) -> FTest:
    """`wald_test` as an F test, for any `method`. For one contrast it is `summary`'s t test.

    With W Wald's statistic and q the contrasts' rank:

    | `method` | Statistic | Denominator's degrees of freedom |
    |---|---|---|
    | `"cr2"`, `"hc2"`, `"hc3"` | `W (η - q + 1) / (η q)` | `η - q + 1` |
    | `"classical"` | `W / q`: the exact F | `n - rank` |
    | `"hc0"`, `"hc1"`, `"kss"` | `W / q` | `n - rank`, or the number of clusters less one |
    | `"homoskedastic"` | `W / q` | Satterthwaite's, for the noise variance |

    The first is the approximate Hotelling test HTZ (Tipton and Pustejovsky, 2015; Pustejovsky and
    Tipton, 2018): η is the degrees of freedom of the Wishart matrix that varies as much as the
    estimated covariance. It is an error if `η - q + 1` is not positive. The arguments and the
    other errors are those of `wald_test`. Derivatives hold the degrees of freedom fixed.

    Example:
        >>> fit = jaxols.fit([[0.0], [1.0], [2.0], [3.0]], [0.0, 2.0, 1.0, 4.0], intercept=True)
        >>> test = jaxols.f_test(fit, [1.0, 0.0], method="classical")
        >>> print(f"{test.statistic:.2f} {test.df_denominator:.0f} {test.p_value:.3f}")
        4.48 2 0.168
    """
    chosen = check_method(fit, method, clusters)
    return _test(fit, *check_hypothesis(fit, contrasts, value), *chosen, method is None, True)
