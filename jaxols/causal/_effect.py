"""What the estimators share: an estimate, its jackknife, and the ways that it can fail."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._design.solution import as_matrix
from jaxols._factor.problem import Problem
from jaxols._ols import critical
from jaxols._ols.fitting import fit
from jaxols._ols.result import View
from jaxols._runtime.arithmetic import (
    accuracy,
    dot,
    finite,
    lengths,
    nan_unless,
    norms,
    offset_noise,
)


class Effect(NamedTuple):
    """An estimated treatment effect, with an entry for each response.

    Attributes:
        estimate: The effect.
        standard_error: Unless the estimator says otherwise, the root of the summed squared changes
            in the estimate without each row. As in HC3, there is no factor `(n - 1) / n`.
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


class Fault(enum.IntEnum):
    """Why an effect is not `ok`. The first that applies is reported.

    From `ESSENTIAL_ROW` on, the estimate stands.
    """

    BAD_VALUE = 0
    NO_TREATED = 1
    NO_CONTROL = 2
    CONSTANT = 3
    OVERFLOW = 4
    SATURATED = 5
    INTERPOLATES = 6
    REDUNDANT = 7
    IRRELEVANT = 8
    DETERMINED = 9
    ESSENTIAL_ROW = 10
    EMPTY_ARM = 11
    NEGATIVE_VARIANCE = 12
    NONE = 13


class Study(NamedTuple):
    """The data, as the user gave it."""

    problem: Problem
    y: Array
    treated: Array
    alpha: Array
    instruments: Array | None = None


class Data:
    """A study with harmless values in place of bad ones, and the faults that the data shows."""

    def __init__(self, study: Study) -> None:
        X, weights, ridge = study.problem.X, study.problem.weights, study.problem.ridge
        self.single, self.weighted = study.y.ndim == 1, weights is not None
        self.X, self.y, self.treated = finite(X), as_matrix(finite(study.y)), finite(study.treated)
        self.alpha, valid = critical.valid_alpha(study.alpha)
        if weights is None:  # hidden, or the compiler would work through them a row at a time
            weights = lax.optimization_barrier(jnp.ones_like(self.treated))
        live, treated = weights > 0, study.treated
        good = jnp.isfinite(weights) & (weights >= 0) & jnp.isfinite(treated)
        if study.instruments is None:
            good &= (treated == 0) | (treated == 1)
        varies = treated != treated[jnp.argmax(live)]
        # Counted together, as each reduction is compiled apart.
        flags = ~good, live, live & (treated != 0), live & (treated != 1), live & varies
        bad, rows, self.not_control, self.not_treated, varied = jnp.sum(jnp.stack(flags), axis=1)

        valid &= (bad == 0) & (rows > 0)
        for leaf in jax.tree.leaves((X, study.y, study.instruments, ridge)):
            valid &= jnp.isfinite(leaf).all()
        if ridge is not None:
            valid &= ridge >= 0
        self.weights = jnp.where(valid, weights, 1)
        self.ridge = 0.0 if ridge is None else jnp.where(valid, ridge, 0)
        self.faults = {
            Fault.BAD_VALUE: ~valid,
            Fault.NO_TREATED: self.not_control == 0,
            Fault.NO_CONTROL: self.not_treated == 0,
            Fault.CONSTANT: varied == 0,
        }

    @property
    def given_weights(self) -> Array | None:
        return self.weights if self.weighted else None

    def mean(self, a: Array) -> Array:
        return dot(self.weights / jnp.sum(self.weights), a)

    def determined(self) -> Array:
        """Whether X and the intercept reproduce `treated`, and not for want of rows."""
        n, p = self.X.shape
        if not 0 < p < n:
            return jnp.bool_(False)
        view = View(fit(self.X, self.treated, intercept=True, weights=self.given_weights))
        left = norms(view.weigh(finite(view.fit.residuals)[:, None]), 0)[0]
        data = jnp.column_stack([self.X, self.treated])
        center = self.mean(data)
        spreads = norms(view.weigh(data - center[None]), 0)
        slopes = jnp.abs(view.coef[:, 0]).at[-1].set(1)
        offsets = jnp.abs(center) * norms(view.root, 0)
        noise = dot(slopes, view.factors.cutoff() * spreads + offset_noise(left.dtype) * offsets)
        reproduced = left <= jnp.minimum(noise, accuracy(left.dtype) ** 0.5 * spreads[-1])
        return reproduced & view.ok & (self.ridge == 0) & (view.count > p) & ~view.interpolates()

    def fault(self, estimate: Array, faults: dict[Fault, Array]) -> Array:
        """The first `Fault` among the data's own and these."""
        found = [*self.faults.items(), *faults.items()]
        found.append((Fault.OVERFLOW, ~jnp.isfinite(estimate).all()))
        return jnp.stack([jnp.where(holds, int(k), int(Fault.NONE)) for k, holds in found]).min()

    def shaped(self, ok: Array, a: Array) -> Array:
        return nan_unless(ok, a[0] if self.single else a)

    def effect(
        self, estimate: Array, error: Array, faults: dict[Fault, Array], bias: Array | None = None
    ) -> tuple[Effect, Array]:
        """The result and its `Fault`. The interval allows for any bias up to `bias`."""
        fault = self.fault(estimate, faults)
        if bias is None:
            half = critical.normal_quantile(self.alpha) * error
        else:
            half = critical.bias_aware(self.alpha, error, bias)
        ok, stands = fault == int(Fault.NONE), fault >= int(Fault.ESSENTIAL_ROW)
        error, lower, upper = (
            self.shaped(ok, a) for a in (error, estimate - half, estimate + half)
        )
        return Effect(self.shaped(stands, estimate), error, lower, upper, ok), fault

    def jackknifed(
        self, estimate: Array, shifts: Array, faults: dict[Fault, Array], bias: Array | None = None
    ) -> tuple[Effect, Array]:
        """`effect`, from the estimate's fall without each row."""
        lone = jnp.minimum(self.not_control, self.not_treated) == 1
        faults = faults | {Fault.ESSENTIAL_ROW: faults[Fault.ESSENTIAL_ROW] | lone}
        return self.effect(estimate, lengths(shifts), faults, bias)


def functional(view: View, x: Array) -> tuple[Array, Array, dict[Fault, Array]]:
    """`x·coef`, its fall without each row, and the faults of the fit."""
    loo = view.loo
    faults = {Fault.OVERFLOW: ~view.ok, Fault.ESSENTIAL_ROW: ~loo.defined.all()}
    return dot(x, view.coef), view.solve_transposed(x[:, None]) * loo.weighted, faults
