"""A linear hypothesis, and its squared distance from a fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxols import _inputs
from jaxols._fit.refits import ranked
from jaxols._fit.result import Fit, View, labels_of, needs_columns
from jaxols._inference.exact_fits import is_exact
from jaxols._inference.sandwich import Sandwich
from jaxols._inputs import names
from jaxols._inputs.faults import Fault, error
from jaxols._jax.arithmetic import cross, dot, epsilon, finite, nonzero, norms, squares
from jaxols._leave_out.column_algebra import beyond_rows, beyond_span
from jaxols._linalg.pseudoinverse import Pseudoinverse
from jaxols._linalg.stable import noisy_pseudoinverse
from jaxols._linalg.whitener import whitener


def check_hypothesis(fit: Fit, contrasts: Any, value: Any) -> tuple[Array, Array]:
    """The contrasts as `(q, p)`, and their values as `(q, 1)` or `(q, m)`."""
    view = View(fit)
    needs_columns(fit, "A test of contrasts")
    given = names.contrasts_like(contrasts, labels_of(fit).columns, fit.coef, view.intercept)
    if given.ndim not in (1, 2) or given.shape[-1] != view.p or not given.size:
        raise ValueError(
            f"contrasts must have shape (q, {view.p}) or ({view.p},), an entry for each of coef"
            f"{' with the intercept last' * view.intercept}, but has shape {given.shape}."
        )
    _inputs.check_aligned(**({"contrasts": contrasts, "value": value} if given.ndim == 2 else {}))
    value, q = _inputs.like("value", value, fit.coef), given.size // view.p
    if value.shape not in ((), (q,), (q, *fit.coef.shape[1:])):
        raise ValueError(
            f"value must be a number, or have an entry for each of the {q} contrasts, but has "
            f"shape {value.shape}."
        )
    _inputs.check_values("contrasts", given)
    _inputs.check_values("value", value)
    value = jnp.broadcast_to(value, (q, 1)) if value.ndim == 0 else value.reshape(q, -1)
    return given.reshape(q, -1), value


class Hypothesis(NamedTuple):
    """In `rank` contrasts whose estimates are uncorrelated at equal variances, and zero ones."""

    contrasts: Array  # as columns
    gaps: Array  # their estimates less their values
    rank: Array
    faults: list[Fault]


def _orthonormalize(view: View, M: Array) -> Pseudoinverse:
    return noisy_pseudoinverse(M, norms(M, 0), view.factors.cutoff())


def restate(view: View, contrasts: Array, value: Array) -> Hypothesis:
    # Their dependencies are judged free of X's units, and of their own lengths.
    units, given = nonzero(view.factors.column_norms())[:, None], finite(contrasts).T
    size = nonzero(norms(given / units, 0))
    given, value = given / size[None], finite(value) / size[:, None]
    own = _orthonormalize(view, given / units)
    even = _orthonormalize(view, view.solve_transposed(units * own.plain.Q))
    mixed = units * dot(own.plain.Q, even.plain.W)
    gaps = cross(mixed, view.coef) - cross(even.plain.W, cross(own.plain.W, value))
    hidden = beyond_rows(ranked(view), given, view.solve_transposed(given)) | beyond_span(
        view, given
    )
    faults = [
        error(own.rank == 0, "The contrasts are all zero, so there is nothing to test."),
        error(
            hidden.any(),
            "A contrast is not estimable: it is not a combination of X's rows, so the data cannot "
            "tell its value. summary(fit).estimable marks the coefficients that can be tested.",
        ),
        error(
            norms(dot(own.null, value), 0) > epsilon(value.dtype) ** 0.5 * norms(value, 0),
            "The hypothesis contradicts itself: some contrasts are combinations of the others, "
            "and value is not the same combination.",
        ),
    ]
    return Hypothesis(mixed, gaps, own.rank, faults)


def distance(sandwich: Sandwich, hypothesis: Hypothesis) -> tuple[Array, list[Fault]]:
    """gapsᵀ V⁻¹ gaps for each response. V is inverted through its scores, to keep its digits."""
    view, rank, q = sandwich.view, hypothesis.rank, len(hypothesis.gaps)

    def one(scores: Array, negative: Array, gaps: Array, noise_floor: Array) -> tuple[Array, Array]:
        found = noisy_pseudoinverse(
            scores, jnp.full(q, norms(scores, 0).max()), view.factors.cutoff()
        )
        W, Q = found.plain
        signs = jnp.eye(q, dtype=Q.dtype) - 2 * cross(Q, jnp.where(negative[:, None], Q, 0))
        C, positive = whitener(signs, limit=1e-3)
        regular = positive & (found.rank == rank) & (noise_floor * norms(W, 0).max() < 1)
        return squares(dot(C, W.T, gaps)), regular

    negative = sandwich.by_row() < 0 if sandwich.groups is None else sandwich.scores[:, 0] > jnp.inf
    gaps = hypothesis.gaps / nonzero(sandwich.scale)
    statistic, regular = jax.vmap(one, (2, 1, 1, 0))(
        sandwich.scores, negative, gaps, sandwich.noise_floor[0]
    )
    faults = [
        error(
            is_exact(view),
            "The contrasts' covariance is singular: the fit is exact to rounding, which leaves no "
            "noise to test against.",
        ),
        error(
            ~(regular & sandwich.applies.all())
            | (rank >= sandwich.units) & (sandwich.groups is not None),
            "The contrasts' covariance is undefined, or singular, or not positive. There may be "
            "too few clusters for so many contrasts, a contrast may rest on one row or cluster, or "
            "y may not vary where it is estimated. Test fewer.",
        ),
    ]
    return statistic, faults
