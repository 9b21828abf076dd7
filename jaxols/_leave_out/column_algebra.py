"""Leaving out a column, which is the constraint that its coefficient be zero.

The coefficients then move along column j of (XᵀX + ridge)⁻¹ = C / ridge + V, where C projects
on X's null space. As with rows, the ridge cancels where column j of C is zero. Where that may
have too few digits, the fit without the column is factored anew.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.error_bounds import coef_sizes, solve_noise, too_large
from jaxols._fit.operators import Operators
from jaxols._fit.refits import factored, problem_of, refit_each, without_column
from jaxols._jax.arithmetic import cross, dot, epsilon, lengths, nonzero, norms, sqrt, squares


class Dispensability(NamedTuple):
    """For each column: the diagonals of C and V, and two ways it can be dispensable."""

    null: Array
    inverse: Array
    replaceable: Array  # other columns can stand in for it, at a cost in norm
    duplicate: Array  # other unpenalized columns can, at no cost
    error: Array  # relative, of the direction in which the coefficients move without the column


def unreached(ops: Operators, x: Array) -> Array:
    """Project penalized coefficients on Z's null space."""
    if not ops.wide:
        return dot(ops.inverse.null, x)
    Q = ops.inverse.plain.Q
    # At a large column the result can be as small as epsilon squared, so project three times.
    for _ in range(3):
        x = x - dot(Q, cross(Q, x))
    return jnp.where(ops.inverse.rank < len(Q), x, 0)


def _units(ops: Operators, columns: Array) -> Array:
    return (jnp.arange(ops.p, dtype=columns.dtype)[:, None] == columns[None]).astype(ops.X.dtype)


def describe(ops: Operators) -> Dispensability:
    eps, A0 = epsilon(ops.X.dtype), ops.columns(plain=True)
    null = jnp.zeros(ops.p, ops.X.dtype)
    unsure = jnp.arange(ops.p)
    if ops.wide:
        # One minus a squared norm cancels where that is over a half: at most 2n columns.
        seen = squares(ops.inverse.plain.Q, 1)
        null = null.at[ops.penalized].set(1 - seen)
        top = lax.top_k(lax.stop_gradient(seen), min(len(seen), 2 * ops.n))[1]
        unsure = jnp.concatenate([jnp.asarray(ops.penalized)[top], jnp.asarray(ops.free)])
    x = ops.reduce(_units(ops, unsure))
    null = null.at[unsure].set(squares(unreached(ops, x), 0))

    reach = norms((jnp.sqrt(null) * ops.factors.column_norms())[ops.penalized], 0)
    leftover = (ops.inverse.error + 64 * eps) ** 2 * norms(x, 0)
    noise = (ops.factors.cutoff() * reach * norms(A0, 1)).at[unsure].add(leftover)
    replaceable = null > noise**2
    duplicate = jnp.zeros(ops.p, bool).at[ops.free].set(jnp.diag(ops.span.null) > eps**0.75)
    inverse = jnp.sum(ops.columns() * A0, axis=1)
    # The actual rounding is about a tenth of the cutoff, or epsilon squared at the largest columns.
    share = noise / 8 / nonzero(jnp.sqrt(null)) + 8 * eps**2 / nonzero(null)
    # A value just under the cutoff may not be a true zero, and only a refit can tell.
    nearly = (null > (noise / 64) ** 2).astype(null.dtype)
    error = solve_noise(ops) + jnp.where(replaceable, share, nearly)
    null = jnp.where(replaceable, null, 0)
    return Dispensability(null, inverse, replaceable, duplicate, lax.stop_gradient(error))


def missed(ops: Operators, x: Array, a: Array, diagonal: Array) -> Array:
    """For a = Aᵀx: how far Xᵀa misses x's penalized part. aᵀy is biased by that gap times β.

    A design that is a Gram matrix needs x's product with itself, the `diagonal`.
    """
    reached = cross(ops.X, ops.weigh(a))[ops.penalized]
    if not ops.dual:
        return lengths(x[ops.penalized] - reached)
    a, n = ops.weigh(a), ops.n
    squared = diagonal + jnp.sum(a * (reached[:n] - 2 * x[:n]), axis=0)
    noise = ops.factors.cutoff() * (diagonal + dot(jnp.abs(jnp.diag(ops.X)), a * a))
    # A heavy column's own gap is known to the rounding of its terms.
    gaps, terms = (
        x[n : len(reached)] - reached[n:],
        cross(jnp.abs(ops.X[:, n : len(reached)]), jnp.abs(a)),
    )
    squared += squares(jnp.where(jnp.abs(gaps) > ops.factors.cutoff() * terms, gaps, 0), 0)
    return sqrt(jnp.where(squared > noise, squared, 0))


def bias_per_norm(ops: Operators, x: Array, a: Array, diagonal: Array) -> Array:
    """`missed`, and exactly zero where aᵀy is unbiased."""
    gap = missed(ops, x, a, diagonal)
    return gap if ops.dual else jnp.where((ops.ridge > 0) | beyond_rows(ops, x, a), gap, 0)


def beyond_span(ops: Operators, x: Array) -> Array:
    """Whether each column of x leaves the row space of the unpenalized columns."""
    free = x[ops.free]
    return norms(dot(ops.span.null, free), 0) > epsilon(x.dtype) ** 0.5 * norms(free, 0)


def beyond_rows(ops: Operators, x: Array, a: Array) -> Array:
    """The same for the penalized columns, by more than rounding. a is Aᵀx."""
    if ops.wide:
        return _beyond_rows(ops, x, a)
    deficient = ops.inverse.rank < len(ops.penalized)
    return ops.repair(deficient, jnp.zeros(x.shape[1], bool), _beyond_rows, x, a)


def _beyond_rows(ops: Operators, x: Array, a: Array) -> Array:
    null = 1 - squares(ops.inverse.plain.Q, 1) if ops.wide else jnp.diag(ops.inverse.null)
    reach = norms(jnp.sqrt(jnp.abs(null)) * ops.factors.column_norms()[ops.penalized], 0)
    z = ops.reduce(x)
    leftover = (ops.inverse.error**2 + 64 * epsilon(x.dtype)) * norms(z, 0)
    return norms(unreached(ops, z), 0) > ops.factors.cutoff() * reach * norms(a, 0) + leftover


def _directions(ops: Operators, columns: Array) -> Array:
    """For each column j, the change in the coefficients that takes coefficient j down by one."""
    about, E = describe(ops), _units(ops, columns)
    C = ops.assemble(unreached(ops, ops.reduce(E)), jnp.zeros_like(E[ops.free]))
    V = ops.solve(ops.columns(plain=True)[columns].T)
    free = jnp.zeros_like(E).at[ops.free].set(dot(ops.span.null, E[ops.free]))
    d = jnp.where(about.replaceable[None, columns], C + ops.ridge * V, V)
    d = jnp.where(about.duplicate[None, columns], free, d)
    size = jnp.where(about.replaceable, about.null + ops.ridge * about.inverse, about.inverse)
    size = jnp.where(about.duplicate[columns], jnp.sum(free * E, axis=0), size[columns])
    return jnp.where(E == 1, 1, d / nonzero(size)[None])


def leave_columns(ops: Operators, v: Array, coef: Array, columns: Array) -> Array:
    """The coefficients without each of the `columns`, as `(k, p, m)`."""
    shifts = _directions(ops, columns)[:, :, None] * coef[None, columns]
    refits = coef[:, None] - shifts
    error = 4 * describe(ops).error[None, columns, None] * coef_sizes(ops, shifts)
    doubtful = too_large(error, coef_sizes(ops, refits)).any((0, 2))

    def refit(ops: Operators, i: Array, v: Array, columns: Array) -> Array:
        found = factored(without_column(problem_of(ops), columns[i])).solve(v)
        return jnp.where(_units(ops, columns[i, None]) == 1, 0, found)

    return refit_each(ops, doubtful, refits.swapaxes(0, 1), refit, v, columns)
