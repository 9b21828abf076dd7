"""PRESS without each column in turn: all n × p refits, in closed form.

Dropping column j adds a aᵀ / s to the residual matrix R, where a is row j of A and s is entry j of
the diagonal of (XᵀX + ridge)⁻¹. So with e the leave-one-out residuals, row i's becomes

    (R_ii e_i + a_i coef_j / s) / (R_ii + a_i² / s).

As the ridge goes to zero, R_ii vanishes at a leverage of one, and s grows without bound if other
columns can replace column j. `_terms` cancels the ridge from the ratio in each such case.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxols._fit.error_bounds import inverse_gram_noise, solve_noise, too_large
from jaxols._fit.loo_map import Shortcut, doubtful_rows, shortcut
from jaxols._fit.one_step import factorize_and_solve
from jaxols._fit.operators import Operators
from jaxols._fit.refits import problem_of, ranked, refit_each, without_column
from jaxols._fit.result import Fit, View, check_leak, needs_columns
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import dot, epsilon, nonzero, norms, squares
from jaxols._jax.compiling import program
from jaxols._leave_out.column_algebra import Dispensability, describe


class _Terms(NamedTuple):
    """By column j and row i, in the units of `Operators.unit`."""

    R_ii: Array
    a: Array
    over_s: Array
    own: Array  # a_i again, for the denominator
    keeps_leverage_one: Array

    @property
    def denominator(self) -> Array:
        return nonzero(self.R_ii + self.over_s * self.a * self.own)


def _terms(ops: Operators, about: Dispensability, loo: Shortcut) -> _Terms:
    unit, gain, one = ops.unit(), ops.gain(), loo.has_leverage_one[None]
    A, unridged = ops.columns() / unit, ops.columns(plain=True) / unit
    inverse, replaceable = (about.inverse / unit / unit)[:, None], about.replaceable[:, None]
    s = nonzero(jnp.where(replaceable, about.null[:, None] + gain * inverse, inverse))

    # A row of leverage one keeps it, unless the column is all that tells it from the others.
    sensitivity = ops.factors.null_sensitivity(jnp.arange(ops.n))
    noise = ops.factors.cutoff() * sensitivity[None] * norms(unridged, 1)[:, None]
    keeps = one & ~replaceable & (jnp.abs(unridged) <= noise)
    a = jnp.where(keeps, -ops.inverse_gram(unridged.T).T, A)
    R_ii = jnp.where(one & ~replaceable & ~keeps, gain, 1) * loo.diagonal[None]
    over_s = jnp.where(about.duplicate[:, None], 0, jnp.where(replaceable & ~one, gain, 1) / s)
    return _Terms(R_ii, a, over_s, jnp.where(keeps, gain, 1) * a, keeps)


def _residuals(ops: Operators, terms: _Terms, e: Array, coef: Array) -> Array:
    """The formula above, by column, row and response."""
    added = (terms.over_s * terms.a)[..., None] * (coef / ops.unit())[:, None]
    residuals = (terms.R_ii[..., None] * e[None] + added) / terms.denominator[..., None]
    return jnp.where(ops.live[None, :, None], residuals, 0)


def _error(
    ops: Operators, about: Dispensability, terms: _Terms, v: Array, coef: Array, residuals: Array
) -> Array:
    """The length of the residuals' error, as the errors of a and of s pass through the formula."""
    of_A = solve_noise(ops) * ops.factors.null_sensitivity(jnp.arange(ops.n))
    relative = jnp.where(
        terms.keeps_leverage_one, inverse_gram_noise(ops, v).entries[None], of_A[None]
    )
    lengths = norms(ops.columns(plain=True) / ops.unit(), 1)[:, None]
    in_a = relative * lengths + about.error[:, None] * jnp.abs(terms.a)
    in_a = jnp.where(ops.live[None], jnp.abs(terms.over_s / terms.denominator) * in_a, 0)
    slopes = jnp.abs(coef / ops.unit())[:, None] + 2 * jnp.abs(terms.own[..., None] * residuals)
    return norms(in_a[..., None] * slopes, 1)


def _defined(ops: Operators, about: Dispensability) -> Array:
    """T loses rank without an essential row, unless the column that needs the row is gone."""
    on_span, essential = dot(ops.span.W, ops.span.basis.T), ops.factors.essential()
    needs = jnp.abs(on_span) > epsilon(ops.X.dtype) ** 0.5 * norms(on_span, 1)[:, None]
    released = jnp.zeros(ops.p, bool).at[ops.free].set(jnp.all(needs | ~essential[None], axis=1))
    return ~essential.any() | (released & ~about.duplicate)


def _refit(ops: Operators, column: Array, y: Array) -> tuple[Array, Array]:
    loo = factorize_and_solve(without_column(problem_of(ops), column), y).solution.loo
    return squares(loo.weighted, 0), loo.defined.all()


@program
def _loco_press(fit: Fit) -> Array:
    view = View(fit, holds_out=True)
    ops, v, width = ranked(view), view.scaled_y, view.p - view.intercept
    about, loo = describe(ops), shortcut(ops, v)
    terms = _terms(ops, about, loo)
    residuals = _residuals(ops, terms, loo.residuals, view.coef)
    press, error = squares(residuals, 1), _error(ops, about, terms, v, view.coef, residuals)
    doubtful = too_large(error, jnp.sqrt(press)).any(1) | doubtful_rows(ops, v, loo).any()
    found = press[:width], _defined(ops, about)[:width]
    press, defined = refit_each(ops, doubtful[:width], found, _refit, view.y)
    return view.result(press, defined[:, None])


@in_data_precision
def loco_press(fit: Fit) -> Float[Array, "p *targets"]:
    """`press` without each column of X in turn: all n × p refits, in closed form.

    `loco_press(fit) - press(fit)` is how much each column helps to predict unseen rows.

    Example:
        >>> fit = jaxols.fit([[1.0, 0.0], [2.0, 0.0], [3.0, 0.0]], [1.0, 2.0, 3.0])
        >>> print(jaxols.loco_press(fit).round(3))
        [14.  0.]
    """
    check_leak(fit)
    needs_columns(fit, "loco_press")
    return _loco_press(fit)
