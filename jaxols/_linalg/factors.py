"""The result of factoring a design.

Rows are scaled by the roots of the weights. T holds the unpenalized columns, Z the others'
residuals on T, and N projects off the range of both.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._jax.arithmetic import (
    cancellation_floor,
    cross,
    default_rtol,
    dot,
    epsilon,
    norms,
    squares,
)
from jaxols._linalg.problem import Columns, Problem, Status, weigh
from jaxols._linalg.pseudoinverse import NullSpace, Pseudoinverse, pseudoinverse_shapes
from jaxols._linalg.unpenalized import Span


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factors:
    """Everything is finite. If the design could not be factored, all from `span` on is zero."""

    X: Array  # with all its columns, and unweighted
    root: Array | None  # of the weights
    ridge: Array | None
    rtol: Array
    status: Array
    rank: Array
    span: Span
    slopes: Array  # the penalized columns' coefficients on T
    inverse: Pseudoinverse  # of Zᵀ when wide, and of Z when tall
    null_diagonal: Array  # of N: accurate however small, and exactly zero at a leverage of one
    null_error: Array  # its relative error, or one if a zero there is in doubt
    high_leverage: Array  # a tall design's rows where 1 - leverage cancels, padded with n
    columns: Columns = dataclasses.field(metadata={"static": True})
    may_repair: bool = dataclasses.field(metadata={"static": True})  # these are the `Problem`'s
    default_rtol: bool = dataclasses.field(metadata={"static": True})
    widened: bool = dataclasses.field(metadata={"static": True})

    @property
    def precision(self) -> np.dtype:
        """The dtype that the data was rounded to, which sets the rank and the accuracy to keep."""
        return np.dtype("float32") if self.widened else self.X.dtype

    @property
    def ok(self) -> Array:
        return self.status <= int(Status.STABLE)

    @property
    def wide(self) -> bool:
        return self.columns.wide(len(self.X))

    @property
    def live(self) -> Array:
        """The rows of positive weight."""
        return jnp.ones(len(self.X), bool) if self.root is None else self.root > 0

    @property
    def count(self) -> Array:
        return jnp.int32(len(self.X)) if self.root is None else jnp.sum(self.live, dtype=jnp.int32)

    def expected_null(self) -> NullSpace | None:
        """What T and the deleted rows take from the row space of a wide Z."""
        if not self.wide or (self.root is None and not self.columns.free):
            return None
        return NullSpace(self.span.basis, ~self.live, self.span.rank + len(self.X) - self.count)

    def problem(self, solver: str) -> Problem:
        """The problem that these are the factors of."""
        weights = None if self.root is None else self.root**2
        arrays = self.X, weights, self.ridge, self.rtol
        return Problem(*arrays, self.columns, solver, known=True, default_rtol=self.default_rtol)

    def cutoff(self) -> Array:
        """The size below which a computed entry is zero: `rtol`, but never below rounding."""
        return jnp.maximum(self.rtol, default_rtol(self.precision, max(self.X.shape)))

    def cancellation_floor(self) -> Array:
        return cancellation_floor(self.inverse.error, self.precision)

    def essential(self) -> Array:
        """The rows without which T loses rank."""
        return 1 - squares(self.span.basis, 1) < 32 * epsilon(self.precision)

    def off_span(self, v: Array) -> Array:
        """v's residuals on T, with zeros at the deleted rows."""
        return self.span.remove(v if self.root is None else jnp.where(self.live[:, None], v, 0))

    def null_is_zero(self) -> Array:
        """Whether X has full row rank, or a wide design's ridge stands in for N."""
        return (self.rank >= self.count) | (self.inverse.ridge_covers_null & self.wide)

    def null(self, v: Array) -> Array:
        """N v. Projecting twice keeps the small entries at rows of high leverage accurate."""
        Q = self.inverse.plain.Q
        for _ in range(2):
            v = self.off_span(v)
            v = dot(self.inverse.null, v) if self.wide else v - dot(Q, cross(Q, v))
        return jnp.where(self.null_is_zero(), 0, self.off_span(v))

    def solve_units(self, rows: Array) -> tuple[Array, Array]:
        """A's columns `rows` at a ridge of zero: the unpenalized part, and the penalized one."""
        W, Q = self.inverse.plain
        penalized = dot(Q, W[rows].T) if self.wide else dot(W, Q[rows].T)
        return dot(self.span.W, self.span.basis[rows].T) - dot(self.slopes, penalized), penalized

    def null_sensitivity(self, rows: Array) -> Array:
        """How far N's columns `rows` move with X's columns, per relative change; at least one."""
        f = lax.stop_gradient(self)
        (free, penalized), lengths = f.solve_units(rows), f.column_norms()[None]
        T_norms, W_norms = f.columns.split(lengths)
        moves = jnp.maximum(norms(jnp.vstack([W_norms.T * penalized, T_norms.T * free]), 0), 1)
        return 4 * moves if f.columns.dual else moves  # K's entries were themselves computed

    def column_norms(self) -> Array:
        return norms(weigh(self.root, self.X), 0)


def factor_shapes(problem: Problem) -> Factors:
    def array(*shape: int, dtype: Any = problem.X.dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    n, columns, integer = problem.X.shape[0], problem.columns, array(dtype=jnp.int32)
    p, t, wide = columns.width, len(columns.free), columns.wide(n)
    m, k = (p - t, n) if wide else (n, p - t)
    return Factors(
        X=array(n, p),
        root=None if problem.weights is None else array(n),
        ridge=None if problem.ridge is None else array(),
        rtol=array(),
        status=integer,
        rank=integer,
        span=Span(array(n, t), array(t, t), array(t, t), integer),
        slopes=array(t, p - t),
        inverse=pseudoinverse_shapes(m, k, problem.X.dtype, ridged=problem.ridge is not None),
        null_diagonal=array(n),
        null_error=array(n),
        # Leverages add up to at most p, so at most 2p of them pass a half.
        high_leverage=array(0 if wide else min(n, 2 * p), dtype=jnp.int32),
        columns=columns,
        may_repair=problem.may_repair,
        default_rtol=problem.default_rtol,
        widened=problem.widened,
    )
