"""The few operators that every statistic is written in.

With rows scaled by the roots of the weights, T the unpenalized columns and Z the others'
residuals on T: A maps y to the coefficients, R = I - XA gives the residuals, and
R = N + ridge * G, where N projects off X's range and G inverts ZZᵀ + ridge on Z's range.
Operators take and give matrices in those scaled rows.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._fit.design import Design
from jaxols._jax.arithmetic import by_rows, cross, dot, nonzero, norms, squares, with_slope_of
from jaxols._jax.repair import repair
from jaxols._linalg.problem import weigh
from jaxols._linalg.pseudoinverse import InverseFactors

T = TypeVar("T")

# So many multiply-adds take milliseconds, where a shortcut takes a second to compile.
_CHEAP = 2**26


def refits_are_cheap(count: int, n: int, p: int) -> bool:
    """Whether factoring `count` times over costs less than compiling a way around it."""
    return count * n * p * min(n, p) < _CHEAP


class Operators:
    """The operators of a design. Only this class and the deletions know tall from wide.

    Making one computes nothing, so code outside `jit` can use it to ask about the design.
    """

    def __init__(self, design: Design) -> None:
        self.design, self.factors = design, (f := design._factors)
        self.X, self.span, self.inverse = f.X, f.span, f.inverse
        self.n, self.p = len(f.X), f.columns.width
        self.intercept, self.weighted = f.columns.intercept, f.root is not None
        self.free, self.penalized = np.array(f.columns.free, dtype=int), f.columns.penalized
        self.wide, self.dual, self.null = f.wide, f.columns.dual, f.null

    @property
    def ridge(self) -> Array:
        return jnp.zeros((), self.X.dtype) if self.factors.ridge is None else self.factors.ridge

    @property
    def root(self) -> Array:
        """Of the weights."""
        return jnp.ones(self.n, self.X.dtype) if self.factors.root is None else self.factors.root

    @property
    def live(self) -> Array:
        """The rows of positive weight."""
        return self.factors.live

    @property
    def count(self) -> Array:
        return self.factors.count

    @property
    def ridged(self) -> InverseFactors:
        return self.inverse.ridged or self.inverse.plain

    def repair(
        self, doubtful: Array, value: T, careful: Callable[..., T], *args: Any, **options: Any
    ) -> T:
        """`repair`, whose `careful` takes the operators first. A failed design needs none."""

        @functools.wraps(getattr(careful, "func", careful))
        def on_design(*given: Any) -> T:
            *index, design, args = given
            return careful(Operators(design), *index, *args)

        return repair(doubtful & self.design.ok, value, on_design, self.design, args, **options)

    def weigh(self, v: Array) -> Array:
        """From y's units to scaled rows."""
        return weigh(self.factors.root, v)

    def unweigh(self, v: Array, deleted: Array) -> Array:
        """Back to y's units; rows of weight zero take their values from `deleted`."""
        if not self.weighted:
            return v
        return jnp.where(self.live[:, None], v / nonzero(self.root)[:, None], deleted)

    def assemble(self, penalized: Array, on_span: Array) -> Array:
        """All coefficients, from the penalized ones and those of y on T alone."""
        if not self.free.size:
            return penalized
        return self._in_order(penalized, on_span - dot(self.factors.slopes, penalized), axis=0)

    def _in_order(self, penalized: Array, free: Array, axis: int) -> Array:
        stacked = jnp.concatenate([penalized, free], axis)
        order = np.argsort(np.concatenate([self.penalized, self.free]))
        return stacked if np.all(np.diff(order) == 1) else stacked[(slice(None),) * axis + (order,)]

    def reduce(self, x: Array) -> Array:
        """The transpose of `assemble`'s first argument: rows of X as rows of Z."""
        if not self.free.size:
            return x
        free, penalized = self.factors.columns.split(x.T)
        return (penalized - dot(free, self.factors.slopes)).T

    def _sides(self, *, plain: bool = False) -> tuple[Array, Array]:
        """A's penalized rows are left @ rightᵀ."""
        W, Q = self.inverse.plain if plain else self.ridged
        if self.wide:
            return Q, self.factors.off_span(W)
        return W, jnp.where(self.live[:, None], Q, 0) if self.weighted else Q

    def _coordinates(self, v: Array) -> Array:
        """Qᵀ v when tall. A refinement recovers the digits that forming the Gram matrix lost."""
        W, Q = self.ridged
        s = cross(Q, v)
        step = cross(Q, v - dot(Q, s))
        if self.factors.ridge is not None:
            step -= self.gain() * dot(W.T / self.unit(), W / self.unit(), s)
        return s + lax.stop_gradient(step)

    def solve(self, v: Array, Z: Array | None = None) -> Array:
        """A v. After one Cholesky pass a wide Q is just ZᵀW, and given Z it need not be formed."""
        (W, Q), rest = self.ridged, self.factors.off_span(v)
        if not self.wide:
            penalized = dot(W, self._coordinates(rest))
        else:
            penalized = dot(Q, cross(W, rest)) if Z is None else cross(Z, dot(W, cross(W, rest)))
        return self.assemble(penalized, self.span.solve(v))

    def solve_transposed(self, x: Array) -> Array:
        """Aᵀ x."""
        if x.shape[1] > 4 * min(self.n, self.p):  # enough columns to repay forming A
            return dot(x.T, self.columns()).T
        (W, Q), rest = self.ridged, self.reduce(x)
        out = dot(W, cross(Q, rest)) if self.wide else dot(Q, cross(W, rest))
        return self.factors.off_span(out) + dot(self.span.basis, self.span.W.T, x[self.free])

    def columns(self, rows: Array | slice = slice(None), *, plain: bool = False) -> Array:
        """A[:, rows]; with `plain`, at a ridge of zero."""
        left, right = self._sides(plain=plain)
        return self.assemble(by_rows(left, right[rows]), dot(self.span.W, self.span.basis[rows].T))

    def rows(self) -> Array:
        """Aᵀ, which a transpose of `columns` would take one more pass over."""
        left, right = self._sides()
        penalized = by_rows(right, left)
        if not self.free.size:
            return penalized
        free = by_rows(self.span.basis, self.span.W) - by_rows(penalized, self.factors.slopes)
        return self._in_order(penalized, free, axis=1)

    def interpolates(self) -> Array:
        """Whether X has full row rank, so that N is zero."""
        return self.design.rank >= self.count

    def overdetermined(self) -> Array:
        """More rows than columns, and no ridge: where no inference should depend on the norm."""
        if self.dual:
            return self._outnumber_features() & (self.ridge == 0)
        return (self.count > self.p) & (self.ridge == 0) if self.n > self.p else jnp.bool_(False)

    def _outnumber_features(self) -> Array:
        """Whether a Gram has lost more rank than repeats explain, and most rows share in that."""
        X, mixture = lax.stop_gradient(self.X), 2 + jnp.sin(jnp.arange(self.p, dtype=self.X.dtype))
        marks, noise = dot(X, mixture), self.factors.cutoff() * dot(jnp.abs(X), mixture)
        same = (jnp.abs(marks[:, None] - marks[None]) <= noise[None]) & self.live[None]
        distinct = jnp.sum(self.live & ~jnp.tril(same, -1).any(1), dtype=jnp.int32)
        lone = jnp.sum(self.live & (self.factors.null_diagonal == 0), dtype=jnp.int32)
        return (self.factors.rank < distinct) & (2 * lone < self.count)

    def leverage_is_one(self) -> Array:
        """The rows whose residual is zero whatever y is."""
        alone = (self.factors.null_diagonal == 0) & (self.ridge == 0)
        return self.live & (alone | self.factors.essential())

    def unit(self) -> Array:
        """G is handled in units of this squared, which keeps it within the dtype's range."""
        return nonzero(jnp.max(norms(self.ridged.W, 0), initial=0))

    def gain(self) -> Array:
        """The ridge in the units of `inverse_gram`: R = N + gain * G."""
        return self.ridge * self.unit() * self.unit()

    def inverse_gram_root(self) -> Array:
        """F with G = F Fᵀ, for a wide design."""
        return self._sides()[1] / self.unit()

    def whole_inverse_gram(self) -> Array:
        """G itself, for a wide design."""
        F = self.inverse_gram_root()
        return by_rows(F, F)

    def inverse_gram(self, v: Array) -> Array:
        """G v, in units of `unit` squared."""
        v = self.factors.off_span(v)
        if self.wide:
            W = self.ridged.W
            return self.factors.off_span(dot(W, cross(W, v) / self.unit()) / self.unit())
        (W, Q), (W0, Q0) = self._sides(), self._sides(plain=True)
        return dot(Q, W.T / self.unit(), W0 / self.unit(), cross(Q0, v))

    def hat_root(self) -> Array:
        """F with XA = F Fᵀ, for a tall design."""
        return jnp.hstack([self.span.basis, self._sides()[1]])

    def residuals(self, v: Array) -> Array:
        """R v."""
        if self.wide:
            shrunk = 0 if self.factors.ridge is None else self.gain() * self.inverse_gram(v)
            return self.null(v) + shrunk
        v = self.factors.off_span(v)
        return self.factors.off_span(v - dot(self.ridged.Q, self._coordinates(v)))

    def leverage(self) -> Array:
        """The diagonal of XA."""
        if self.wide:
            left = self.factors.null_diagonal + self.gain() * squares(self.inverse_gram_root(), 1)
            return jnp.where(self.live, 1 - left, 0)
        leverage = squares(self.span.basis, 1) + squares(self._sides()[1], 1)
        return with_slope_of(jnp.minimum(leverage, 1), leverage)
