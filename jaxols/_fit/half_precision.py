"""Giving a design that was stored in 16 bits the rank that it had before.

Rounding lifts every zero singular value to a floor, and a fit in float32 would divide by it. No
fixed `rtol` serves, as a square design of full rank has singular values that small too. But only
rounding leaves a whole block of them there, below a gap. That block is taken out of X, which moves
it by no more than the rounding did, and whatever is computed from X then sees the true rank.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols import _inputs
from jaxols._inputs.rounding import half_dtype
from jaxols._jax.arithmetic import (
    cross,
    dot,
    epsilon,
    finite,
    nonzero,
    norms,
    with_slope_of,
)
from jaxols._jax.compiling import program
from jaxols._jax.repair import repair
from jaxols._linalg.decompositions import singular
from jaxols._linalg.problem import Problem
from jaxols._linalg.whitener import whitener

_NOISE = 0.5  # in epsilons of an entry: one rounding makes 0.21, and this allows for a few
_GAP = 2  # the factor by which the other singular values must clear the floor
_LEAST_BLOCK = 8  # in entries: a square design of full rank can have a smaller one by chance
_EXACT = 32  # the weight of a column that was not rounded, such as a dummy


class _Scaled(NamedTuple):
    """X = rows * M * columns on the live rows, where M's entries have errors of a common size."""

    M: Array
    rows: Array
    columns: Array
    exact: Array  # the columns of small whole numbers


def _scale(X: Array, live: Array, stored: Any) -> _Scaled:
    X, info = jnp.where(live[:, None], finite(X), 0), jnp.finfo(stored)
    exact = jnp.all((jnp.round(X) == X) & (jnp.abs(X) < 2 ** (info.nmant - 1)), axis=0)
    size = jnp.where(X == 0, 0, jnp.maximum(jnp.abs(X), float(info.tiny)))
    rows = norms(size / nonzero(norms(size, 0))[None], 1)[:, None]
    columns = norms(size / nonzero(rows), 0)[None] / jnp.sqrt(nonzero(jnp.sum(jnp.sign(rows))))
    return _Scaled(X / nonzero(rows) / nonzero(columns), rows, columns, exact)


def _floor(rows: Any, columns: Any, stored: Any) -> Any:
    """The largest singular value of a block of rounding errors."""
    return _NOISE * epsilon(stored) * (rows**0.5 + columns**0.5)


def _clears_floor(scaled: _Scaled, intercept: bool, stored: Any) -> Array:
    """Whether every singular value is seen to, which spares most designs an SVD."""
    M, (n, p) = scaled.M, scaled.M.shape
    if intercept:
        ones = _ones(scaled)
        M = M - dot(ones, cross(ones, M))
    K = cross(M, M) if n > p else cross(M.T, M.T)
    if intercept and n <= p:
        K += p * dot(ones, ones.T)
    diagonal = jnp.diag(K)
    shift = _floor(n, p, stored) ** 2 + 4 * epsilon(K.dtype) * len(K) ** 0.5 * diagonal
    return whitener(K + jnp.diag(jnp.where(diagonal > 0, -shift, 1)), limit=0.5).trusted


def _ones(scaled: _Scaled) -> Array:
    """The direction of an intercept among M's columns."""
    ones = jnp.where(scaled.rows > 0, 1 / nonzero(scaled.rows), 0)
    return ones / nonzero(norms(ones, 0))[None]


def _terms(A: Array) -> tuple[Array, Array, Array]:
    """The singular values, and A as a product whose terms of rank one have those sizes."""
    if len(A) < A.shape[1]:
        values, U = singular(A.T)
        return values, U, cross(U, A)
    values, V = singular(A)
    return values, dot(A, V), V.T


def _remove_floor(intercept: bool, stored: Any, scaled: _Scaled) -> tuple[Array, Array, Array]:
    """X without the block, whether it had one, and the `rtol` for a block that no gap sets off."""
    weights = jnp.where(scaled.exact, _EXACT, 1).astype(scaled.M.dtype)[None]
    M, ones = scaled.M * weights, _ones(scaled) * intercept
    means = dot(ones, cross(ones, M))
    s, left, right = _terms(M - means)

    # If the rank were r, the rest would be a block of so many rows and columns.
    r = jnp.arange(len(s), dtype=s.dtype)
    rows = jnp.maximum(jnp.sum(jnp.sign(scaled.rows)) - intercept - r, 0)
    columns = jnp.maximum(jnp.sum(jnp.sign(scaled.columns)) - r, 0)
    floor = _floor(rows, columns, stored)
    low = (s <= floor) & (rows * columns >= _LEAST_BLOCK) & (r > 0)
    rank = jnp.argmax(low)
    found = low.any() & (s[rank] > 4 * epsilon(s.dtype) * s[0])  # or the dependency is exact
    gap = s[jnp.maximum(rank - 1, 0)] > _GAP * floor[rank]

    kept = dot(jnp.where((r < r[rank])[None], left, 0), right) + means
    X = kept / weights * scaled.rows * scaled.columns
    top = nonzero(jnp.max(norms(left, 0) * norms(right / weights, 1)))
    return X, found & gap, jnp.where(found & ~gap, floor[rank] / top, 0)


@functools.partial(program, static_argnums=(2, 3))
def _cleaned(X: Array, weights: Array | None, intercept: bool, stored: Any) -> tuple[Array, Array]:
    fixed = lax.stop_gradient(X)
    scaled = _scale(fixed, jnp.ones(len(X), bool) if weights is None else weights > 0, stored)
    doubtful = jnp.isfinite(X).all() & ~_clears_floor(scaled, intercept, stored)
    as_given = fixed, jnp.bool_(False), jnp.zeros((), X.dtype)
    careful = functools.partial(_remove_floor, intercept, stored)
    clean, found, rtol = repair(doubtful, as_given, careful, scaled)
    return jnp.where(found & (scaled.rows > 0), with_slope_of(clean, X), X), rtol


def without_rounding(problem: Problem, given: Any) -> Problem:
    """The problem at the rank that X has to half precision, if it was `given` in that."""
    if (stored := half_dtype(given)) is None or not problem.X.size:
        return problem
    X, rtol = _cleaned(problem.X, problem.weights, problem.columns.intercept, stored)
    if not _inputs.traced(rtol) and rtol > 0:
        _inputs.warn(
            f"X is {stored}, and its singular values fade into its rounding errors, which the fit "
            f"takes for signal. Pass rtol={float(rtol):.1g} to drop them, add a ridge, or "
            "compute X in float32."
        )
    return dataclasses.replace(problem, X=X, default_rtol=False)
