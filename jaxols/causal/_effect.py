"""What the estimators share: an estimate, its interval, and its jackknife."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.result import View
from jaxols._inference import critical, freedom
from jaxols._inference.methods import HC3
from jaxols._inference.pairs import Square
from jaxols._inputs.faults import Checked, Fault, clear, warning
from jaxols._inputs.labels import Groups
from jaxols._jax.arithmetic import dot, finite, lengths, nonzero, sqrt
from jaxols.causal._study import Data, overflow


class Effect(NamedTuple):
    """An estimated treatment effect, with an entry for each response.

    Attributes:
        estimate: The effect.
        standard_error: Unless the estimator says otherwise, the root of the summed squared changes
            in the estimate without each row or cluster. As in HC3, it has no factor
            `(n - 1) / n`.
        lower: The estimate minus a t quantile times the standard error, or more with `bound`. The
            degrees of freedom are Satterthwaite's for `difference_in_means`, `lin`,
            `regression_adjustment` and `loop`, and otherwise the rows or clusters less one.
        upper: The estimate plus the same.
        ok: One flag for all responses. If false, the numbers are NaN, except that the estimate
            stays when only its error is undefined, as with an arm of one row.
    """

    estimate: Array
    standard_error: Array
    lower: Array
    upper: Array
    ok: Array


def effect(
    data: Data,
    estimate: Array,
    error: Array,
    faults: Sequence[Fault],
    df: Array | None = None,
    bias: Array | None = None,
) -> Checked[Effect]:
    """The estimate with its t interval, which is widened for any bias up to `bias`.

    A fault that is only a warning keeps the estimate, and makes the rest NaN.
    """
    faults = [*data.faults, *faults, overflow(~jnp.isfinite(estimate).all())]
    df = (data.units - 1).astype(error.dtype) if df is None else df
    half = critical.t_quantile(data.alpha, jnp.maximum(df, 1)) * error
    if bias is not None:
        half = critical.bias_aware(data.alpha, half, finite(bias))
        half = jnp.where(jnp.isinf(bias), jnp.inf, half)
    dose = 2 * sqrt(data.mean((data.treated - data.mean(data.treated)) ** 2))
    half = jnp.maximum(half, 2 * data.resolution() / nonzero(dose))
    ok, stands = clear(faults), clear(fault for fault in faults if fault.fatal)
    error, lower, upper = (data.shaped(ok, a) for a in (error, estimate - half, estimate + half))
    return Checked(Effect(data.shaped(stands, estimate), error, lower, upper, ok), faults)


class Jackknife(NamedTuple):
    """An estimate, and how much lower it is without each row or cluster."""

    estimate: Array
    falls: Array
    ok: Array  # whether the fits behind it succeeded
    defined: Array  # whether every refit is
    df: Array | None = None


def functional(view: View, groups: Groups | None, x: Array) -> tuple[Jackknife, HC3]:
    """The jackknife of `x·coef`. Only the squares of its `falls` are meaningful."""
    sandwich = HC3(view, groups, x[:, None])
    falls, defined = sandwich.scores[:, 0] * sandwich.scale, sandwich.applies & ~sandwich.lone
    return Jackknife(dot(x, view.coef), falls, view.ok, defined[0, 0]), sandwich


def freedom_terms(sandwich: HC3) -> tuple[Array, ...]:
    """What one arm adds to `combined_freedom`."""
    size = sandwich.a_size[0] ** 2
    if sandwich.groups is None:
        mean = size * dot(sandwich.view.loo.norms, sandwich.unit[:, 0] ** 2)
        return lax.stop_gradient((mean, sandwich.freedom()[0]))
    K = freedom.products_by_cluster(sandwich.clustered)
    return lax.stop_gradient((size * K.left[0], K.right[0], size * K.diagonal[0]))


def combined_freedom(groups: Groups | None, *terms: Array) -> Array:
    """Satterthwaite's degrees of freedom for a difference of arms, which may share clusters."""
    if groups is None:
        means, df = terms
        return means.sum() ** 2 / nonzero(jnp.sum(means**2 / df))
    left, right, diagonal = terms
    return freedom.from_products(Square(jnp.hstack(left), jnp.hstack(right), diagonal.sum(0)))


def jackknifed(
    data: Data, found: Jackknife, faults: Sequence[Fault], bias: Array | None = None
) -> Checked[Effect]:
    unit = "row" if data.groups is None else "cluster"
    undefined = warning(
        ~found.defined | (data.fewest == 1),
        f"The jackknife standard error is undefined, as the effect rests on one {unit}: an arm has "
        "just one, in all or at some level of a factor, or an instrument acts through one. The "
        f"estimate stands, with ok=False. An interval needs more {unit}s, or rare levels merged.",
    )
    every = [overflow(~found.ok), *faults, undefined]
    return effect(data, found.estimate, lengths(found.falls), every, found.df, bias)
