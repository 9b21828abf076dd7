"""The matrix M that maps y to its leave-one-out residuals, without forming it when tall.

Row i of M is row i of R = N + gain * G over R_ii, or the same of G where N_ii is zero. Where that
may have too few digits, the row comes from a refit.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.design import design_from
from jaxols._fit.error_bounds import inverse_gram_noise, mean_size, null_noise, too_large
from jaxols._fit.operators import Operators
from jaxols._fit.refits import problem_of, refit_each, without_row
from jaxols._jax.arithmetic import cross, dot, nonzero, norms, set_rows, sqrt, squares
from jaxols._linalg.leverage import has_own_column
from jaxols._linalg.problem import Problem, weigh

T = TypeVar("T")

_EVEN = 16  # the ratio within which G's diagonal counts as even


class LeaveOne(NamedTuple):
    """Everything is finite: zero at deleted rows, and arbitrary where not `defined`."""

    residuals: Array  # M v
    norms: Array  # the squared norm of each row of M
    has_leverage_one: Array  # where the row of M comes from G
    defined: Array  # false where T loses rank without the row
    refitted: Array


class Shortcut(NamedTuple):
    """M from the one factorization."""

    residuals: Array
    norms: Array
    has_leverage_one: Array
    diagonal: Array  # G_ii where the leverage is one, and R_ii elsewhere


def _from_parts(
    ops: Operators, N_ii: Array, Nv: Array, G_ii: Array, Gv: Array, G: Array
) -> Shortcut:
    """At some rows. G's rows may be in any orthonormal basis."""
    one = N_ii == 0
    weight = jnp.where(one, 1, ops.gain())
    diagonal = N_ii + weight * G_ii
    over = nonzero(diagonal)[:, None]
    residuals = (jnp.where(one[:, None], 0, Nv) + weight[:, None] * Gv) / over
    lengths = N_ii / over[:, 0] / over[:, 0] + squares(weight[:, None] * G / over, 1)
    return Shortcut(residuals, lengths, one, diagonal)


def _wide(ops: Operators, v: Array, usable: Array) -> Shortcut:
    G_ii = jnp.where(usable, squares(ops.inverse_gram_root(), 1), 1)
    N_ii = jnp.where(usable, ops.factors.null_diagonal, 0)
    return _from_parts(ops, N_ii, ops.null(v), G_ii, ops.inverse_gram(v), ops.whole_inverse_gram())


def _by_subtraction(ops: Operators, v: Array) -> tuple[Shortcut, Array]:
    """For a tall design, from R_ii as one minus the leverage; and where that cancels."""
    f, (W, Q) = ops.factors, ops.ridged
    R_ii = R_squares = f.null_diagonal
    if f.ridge is not None:  # R is no longer a projection
        R_ii = 1 - ops.leverage()
        R_squares = R_ii - ops.gain() * squares(dot(Q, W.T / ops.unit()), 1)
    cancelled, never = R_ii < f.cancellation_floor(), jnp.zeros(ops.n, bool)
    R_ii = jnp.where(cancelled, 1, R_ii)
    return Shortcut(ops.residuals(v) / R_ii[:, None], R_squares / R_ii**2, never, R_ii), cancelled


def _high_rows(ops: Operators, cancelled: Array) -> tuple[Array, Array]:
    """A tall design's rows of high leverage, padded, and which of them subtraction cannot serve."""
    f = ops.factors
    rows = jnp.minimum(f.high_leverage, ops.n - 1)
    return rows, (f.high_leverage < ops.n) & (cancelled[rows] | (f.ridge is None))


def _tall(ops: Operators, v: Array) -> Shortcut:
    f, (direct, cancelled) = ops.factors, _by_subtraction(ops, v)
    if not f.high_leverage.size:
        return direct

    # The rows of G at the rows of high leverage, in the basis Q0.
    (W, Q), (W0, Q0), (rows, used) = ops.ridged, ops.inverse.plain, _high_rows(ops, cancelled)
    G = dot(dot(Q[rows], W.T / ops.unit()), W0 / ops.unit())
    G_ii = jnp.where(used, jnp.sum(G * Q0[rows], axis=1), 1)
    Gv = dot(G, cross(Q0, f.off_span(v)))
    high = _from_parts(ops, f.null_diagonal[rows], ops.null(v)[rows], G_ii, Gv, G)
    return jax.tree.map(lambda a, b: set_rows(a, jnp.where(used, rows, ops.n), b), direct, high)


def shortcut(ops: Operators, v: Array) -> Shortcut:
    """It has no branch. `doubtful_rows` says where it cannot be trusted."""
    usable = ops.live & ~ops.factors.essential()
    residuals, lengths, one, diagonal = _wide(ops, v, usable) if ops.wide else _tall(ops, v)
    return Shortcut(
        jnp.where(usable[:, None], residuals, 0),
        jnp.where(usable, lengths, 0),
        one,
        jnp.where(usable, diagonal, 0),
    )


def _typical(ops: Operators, residuals: Array, v: Array) -> Array:
    """About the median residual's size. Spoiled ones must not lift it, and so excuse the others."""
    root, most = ops.root[:, None], mean_size(ops, ops.factors.off_span(v))[None]
    capped = jnp.minimum(jnp.abs(residuals) / nonzero(root), most)
    return root * mean_size(ops, root * jnp.sqrt(capped))[None] ** 2


def _from_inverse_gram(ops: Operators, v: Array, loo: Shortcut) -> tuple[Array, Array]:
    """Which rows of M are made from G, and a lower bound on their lengths."""
    if not ops.wide:
        rows, used = _high_rows(ops, _by_subtraction(ops, v)[1])
        high = set_rows(jnp.zeros(ops.n, bool), jnp.where(used, rows, ops.n), used)
        return high, jnp.sqrt(loo.norms)
    # G's heaviest column bounds its rows' lengths, which would themselves cost as much as the fit.
    F, usable = ops.inverse_gram_root(), loo.diagonal > 0
    G_ii = jnp.where(usable, squares(F, 1), 1)
    heaviest = F[jnp.argmax(jnp.where(usable, G_ii * ops.root**2, 0))]
    return jnp.ones(ops.n, bool), jnp.maximum(jnp.abs(dot(F, heaviest)) / nonzero(G_ii), 1)


def doubtful_rows(ops: Operators, v: Array, loo: Shortcut) -> Array:
    """The rows at which the rounding errors in G or in N may have spoiled the `shortcut`."""
    design, v, loo = lax.stop_gradient((ops.design, v, loo))
    ops, f = Operators(design), design._factors
    size = jnp.abs(loo.residuals) + _typical(ops, loo.residuals, v)

    (reads_G, least), noise = _from_inverse_gram(ops, v, loo), inverse_gram_noise(ops, v)
    share = jnp.abs(jnp.where(loo.has_leverage_one, 1, ops.gain()) / nonzero(loo.diagonal))
    by_G = too_large(share[:, None] * noise.product, size, f.precision).any(1)
    by_G |= too_large(share * noise.entries, least, f.precision)

    # The rounding error in row i of N multiplies the whole residual vector, so it matters most
    # where residual i is small.
    share = null_noise(ops) * jnp.sqrt(f.null_diagonal / ops.n) / nonzero(loo.diagonal)
    error = jnp.where(f.null_diagonal > 0, share, 0)[:, None] * norms(ops.null(v), 0)[None]
    by_N = too_large(error, size, f.precision).any(1) | too_large(f.null_error, 1, f.precision)

    # A heavy row can seem essential to T although it is not, unless it has a column to itself.
    unproven = ~has_own_column(f.columns.split(ops.X)[0], ops.live)
    return ops.live & jnp.where(f.essential(), unproven, (reads_G & by_G) | by_N)


def by_leverage(ops: Operators, f: Callable[..., T], *args: Any) -> T:
    """`f(ops, *args)`. The work for a tall design's rows of high leverage is a repair."""
    if ops.wide:
        return f(ops, *args)
    rows = ops.factors.high_leverage
    low = Operators(design_from(dataclasses.replace(ops.factors, high_leverage=rows[:0])))
    return ops.repair(jnp.any(rows < ops.n), f(low, *args), f, *args)


def row_of_map(problem: Problem, rest: Operators, i: Array) -> Array:
    """Row i of M, from the operators of the fit without that row."""
    unit = lax.iota(jnp.int32, rest.n) == i
    root = None if problem.weights is None else sqrt(problem.weights)

    def step(m: Array) -> Array:
        return m - rest.solve_transposed(cross(rest.X, weigh(root, m)))

    rough = step(unit[:, None].astype(rest.X.dtype))  # an index would gather X
    m = step(rough)  # so that the errors of its derivative are of the second order
    if problem.ridge is not None:
        m -= rest.gain() * rest.inverse_gram(rough)
    return jnp.where(unit, 1, m[:, 0])


def refitted_row(ops: Operators, i: Array) -> tuple[Array, Operators]:
    """Row i of M, and the operators of the fit without it."""
    rest = without_row(ops, i)
    return row_of_map(problem_of(ops), rest, i), rest


def from_row(m: Array, rest: Operators, ranks: tuple[Array, Array], v: Array) -> LeaveOne:
    """One row's entries, from its row of M. `ranks` are those of T and X with the row."""
    defined = rest.design.ok & (rest.span.rank == ranks[0])
    m = jnp.where(defined, m, 0)
    return LeaveOne(dot(m, v), squares(m), rest.design.rank < ranks[1], defined, jnp.bool_(True))


def _refit(ops: Operators, i: Array, v: Array) -> LeaveOne:
    ranks = ops.span.rank, ops.factors.rank
    return from_row(*refitted_row(ops, i), ranks, ops.factors.off_span(v))


def unrefitted(ops: Operators, v: Array, *, doubts: bool = True) -> LeaveOne:
    """The shortcut alone. With `doubts`, `refitted` marks the rows that should be."""
    loo, defined = shortcut(ops, v), ~ops.factors.essential()
    doubtful = jnp.zeros(ops.n, bool)
    if doubts and not ops.dual:
        doubtful = doubtful_rows(ops, v, loo) & ops.design.ok
    return LeaveOne(loo.residuals, loo.norms, loo.has_leverage_one & defined, defined, doubtful)


def leave_one(ops: Operators, v: Array) -> LeaveOne:
    """Apply M to v, whose rows are scaled by the roots of the weights."""
    found = unrefitted(ops, v)
    return refit_each(ops, found.refitted, found, _refit, v)


def beyond_doubt(ops: Operators) -> Array:
    """Whether the design alone shows that no row is in doubt, as it does for most."""
    f = ops.factors
    if ops.wide:  # then no residual's noise is above `_EVEN` roundings of their mean square's root
        G_ii = squares(ops.weigh(f.off_span(ops.ridged.W)), 1)
        even = (_EVEN * G_ii > jnp.max(G_ii)) & (f.null_error == 0)
        return f.null_is_zero() & jnp.all((even | ~ops.live) & ~ops.factors.essential())
    return jnp.all(f.high_leverage == ops.n) & ~ops.factors.essential().any()


def directly(ops: Operators, v: Array) -> LeaveOne:
    """`leave_one` for a design that is `beyond_doubt`."""
    live, never = ops.live, jnp.zeros(ops.n, bool)
    if ops.wide:
        G_ii = nonzero(squares(ops.inverse_gram_root(), 1))[:, None]
        residuals, lengths = ops.inverse_gram(v) / G_ii, squares(ops.whole_inverse_gram() / G_ii, 1)
    else:
        residuals, lengths, *_ = _by_subtraction(ops, v)[0]
    found = jnp.where(live[:, None], residuals, 0), jnp.where(live, lengths, 0)
    return LeaveOne(*found, never | ops.wide, ~never, never)
