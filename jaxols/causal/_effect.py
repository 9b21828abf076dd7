"""What the estimators share: an estimate, its interval, and its jackknife."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxols._fit.result import View
from jaxols._inference import critical
from jaxols._inference.methods import HC3
from jaxols._inputs.faults import Checked, Fault, clear, warning
from jaxols._inputs.labels import Groups
from jaxols._jax.arithmetic import dot, lengths, nonzero, sqrt
from jaxols.causal._study import Data, overflow


class Effect(NamedTuple):
    """An estimated treatment effect, with an entry for each response.

    Attributes:
        estimate: The effect.
        standard_error: Unless the estimator says otherwise, the root of the summed squared changes
            in the estimate without each row or cluster. As in HC3, it has no factor
            `(n - 1) / n`.
        lower: The estimate minus a normal quantile times the standard error, or more with `bound`.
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
    data: Data, estimate: Array, error: Array, faults: Sequence[Fault], bias: Array | None = None
) -> Checked[Effect]:
    """After a warning the estimate stands. The interval allows for any bias up to `bias`."""
    faults = [*data.faults, *faults, overflow(~jnp.isfinite(estimate).all())]
    if bias is None:
        half = critical.normal_quantile(data.alpha) * error
    else:
        half = critical.bias_aware(data.alpha, error, bias)
    dose = 2 * sqrt(data.mean((data.treated - data.mean(data.treated)) ** 2))
    half = jnp.maximum(half, 2 * data.resolution() / nonzero(dose))
    ok, stands = clear(faults), clear(fault for fault in faults if fault.fatal)
    error, lower, upper = (data.shaped(ok, a) for a in (error, estimate - half, estimate + half))
    return Checked(Effect(data.shaped(stands, estimate), error, lower, upper, ok), faults)


class Jackknife(NamedTuple):
    """An estimate, and its fall without each row or cluster."""

    estimate: Array
    falls: Array
    ok: Array  # whether the fits behind it succeeded
    defined: Array  # whether every refit is
    # Whether some refit owes its value to the smallest norm, and whether that matters much.
    rests: Array | bool = False
    misleads: Array | bool = False


def functional(view: View, groups: Groups | None, x: Array) -> Jackknife:
    """Of `x·coef`. Each row's fall has an arbitrary sign."""
    sandwich = HC3(view, groups, x[:, None])
    (lone, misleads), falls = sandwich.resting(), sandwich.scores[:, 0] * sandwich.scale
    flags = sandwich.applies, lone.holds, misleads
    return Jackknife(dot(x, view.coef), falls, view.ok, *(flag[0, 0] for flag in flags))


def jackknifed(
    data: Data, found: Jackknife, faults: Sequence[Fault], bias: Array | None = None
) -> Checked[Effect]:
    unit = "row" if data.groups is None else "cluster"
    cause = f"the effect cannot be estimated without one of the {unit}s"

    def result(defined: Array) -> Checked[Effect]:
        undefined = warning(
            ~defined | (data.fewest == 1),
            f"The jackknife standard error is undefined, as {cause}: an arm has a single {unit}, "
            "or an instrument acts through one. The estimate stands, with ok=False; an interval "
            f"needs more {unit}s.",
        )
        every = [overflow(~found.ok), *faults, undefined]
        return effect(data, found.estimate, lengths(found.falls), every, bias)

    rests = warning(
        found.rests,
        f"The effect rests on one {unit}: {cause}, as when an arm has just one at some level of a "
        "factor. The standard error then depends on how X is coded. Merge the rare levels.",
    )
    (given, every, _), unwarned = (
        result(found.defined),
        result(found.defined & ~jnp.asarray(found.misleads)),
    )
    return Checked(given, [*every, rests], unwarned.result)
