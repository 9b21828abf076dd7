"""The few operators that every statistic is written in.

With rows scaled by the roots of the weights, T the unpenalized columns and Z the others'
residuals on T: A maps y to the coefficients, R = I - XA gives the residuals, and
R = N + ridge * G, where N projects off X's range and G inverts ZZᵀ + ridge on Z's range.
Operators take and give matrices in those scaled rows.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._linalg.arithmetic import default_rtol, dot, nonzero, squares
from jaxols._linalg.design import Design
from jaxols._linalg.slopes import with_slope_of


class Operators:
    """The operators of a design. Only this class and the deletions know tall from wide."""

    def __init__(self, design: Design) -> None:
        self.design, self.X, self.ok = design, design._X, design.ok
        self.n, self.p = self.X.shape
        self.block, self.factors = design._block, design._factors
        self.ridge = jnp.zeros((), self.X.dtype) if design._ridge is None else design._ridge
        self.root = jnp.ones(self.n, self.X.dtype) if design._root is None else design._root
        self.live = self.root > 0
        self.count = jnp.sum(self.live, dtype=jnp.int32)
        self.free = np.array(design._options.free, dtype=int)
        self.penalized = np.setdiff1d(np.arange(self.p), self.free)
        self.wide = self.n <= self.p and self.penalized.size > 0

    def weigh(self, v: Array) -> Array:
        """From y's units to scaled rows."""
        return v if self.design._root is None else self.root[:, None] * v

    def unweigh(self, v: Array, deleted: Array) -> Array:
        """Back to y's units; rows of weight zero take their values from `deleted`."""
        if self.design._root is None:
            return v
        return jnp.where(self.live[:, None], v / nonzero(self.root)[:, None], deleted)

    def _alive(self, v: Array) -> Array:
        return v if self.design._root is None else jnp.where(self.live[:, None], v, 0)

    def _off_block(self, v: Array) -> Array:
        return self.block.remove(self._alive(v))

    def assemble(self, penalized: Array, on_block: Array) -> Array:
        """All coefficients, from the penalized ones and those of y on T alone."""
        if not self.free.size:
            return penalized
        stacked = jnp.vstack([penalized, on_block - dot(self.design._slopes, penalized)])
        order = np.argsort(np.concatenate([self.penalized, self.free]))
        return stacked if np.all(np.diff(order) == 1) else stacked[order]

    def reduce(self, x: Array) -> Array:
        """The transpose of `assemble`'s first argument: rows of X as rows of Z."""
        return x[self.penalized] - dot(self.design._slopes.T, x[self.free]) if self.free.size else x

    def _halves(self, *, plain: bool = False) -> tuple[Array, Array]:
        """A's penalized rows are left @ rightᵀ."""
        f = self.factors.plain if plain else self.factors.ridged
        return (f.Q, self._off_block(f.W)) if self.wide else (f.W, self._alive(f.Q))

    def _coordinates(self, v: Array) -> Array:
        """Qᵀ v when tall. A refinement recovers the digits that forming the Gram matrix lost."""
        f = self.factors.ridged
        s = f.transposed_times(v)
        step = f.transposed_times(v - f.times(s))
        if self.design._ridge is not None:
            step -= self.gain() * dot(f.W.T / self.unit(), f.W / self.unit(), s)
        return s + lax.stop_gradient(step)

    def solve(self, v: Array) -> Array:
        """A v."""
        f, rest = self.factors.ridged, self._off_block(v)
        if self.wide:
            return self.assemble(f.times(dot(f.W.T, rest)), self.block.solve(v))
        return self.assemble(dot(f.W, self._coordinates(rest)), self.block.solve(v))

    def solve_transposed(self, x: Array) -> Array:
        """Aᵀ x."""
        if x.shape[1] > 4 * min(self.n, self.p):  # enough columns to repay forming A
            return dot(x.T, self.columns()).T
        f, on_block, rest = self.factors.ridged, x[self.free], self.reduce(x)
        out = dot(f.W, f.transposed_times(rest)) if self.wide else f.times(dot(f.W.T, rest))
        return self._off_block(out) + dot(self.block.basis, self.block.inverse.T, on_block)

    def columns(self, rows: Array | slice = slice(None), *, plain: bool = False) -> Array:
        """A[:, rows]; with `plain`, at a ridge of zero."""
        left, right = self._halves(plain=plain)
        on_block = dot(self.block.inverse, self.block.basis[rows].T)
        return self.assemble(dot(left, right[rows].T), on_block)

    def rough_columns(self, rows: Array) -> Array:
        """`columns` at a ridge of zero, as constants. A wide Q is not formed for it."""
        f = self.factors.plain
        left, right = (f.lead, dot(f.mix, f.W[rows].T)) if self.wide else (f.W, f.Q[rows].T)
        on_block = dot(self.block.inverse, self.block.basis[rows].T)
        return lax.stop_gradient(self.assemble(dot(left, right), on_block))

    def cutoff(self) -> Array:
        """The size below which a computed entry is zero: `rtol`, but never below rounding."""
        return jnp.maximum(self.design._rtol, default_rtol(self.X.dtype, max(self.n, self.p)))

    def interpolates(self) -> Array:
        """Whether X has full row rank, so that N is zero."""
        return self.design.rank >= self.count

    def null_is_zero(self) -> Array:
        """Whether R is ridge * G alone: a wide G may have absorbed N / ridge."""
        return self.interpolates() | (self.factors.absorbed & self.wide)

    def null(self, v: Array) -> Array:
        """N v. Projecting twice keeps the small entries at rows of high leverage accurate."""
        Q = self._alive(self.factors.plain.Q) if not self.wide else None

        def project(v: Array) -> Array:
            v = self._off_block(v)
            return dot(self.factors.null, v) if Q is None else v - dot(Q, Q.T, v)

        v = project(v)
        v = with_slope_of(self._off_block(project(v)), v)
        return jnp.where(self.null_is_zero(), 0, v)

    def unit(self) -> Array:
        """G is handled in units of this squared, which keeps it within the dtype's range."""
        return nonzero(jnp.max(jnp.abs(lax.stop_gradient(self.factors.ridged.W)), initial=0))

    def gain(self) -> Array:
        """The ridge in the units of `inverse_gram`: R = N + gain * G."""
        return self.ridge * self.unit() * self.unit()

    def inverse_gram_root(self) -> Array:
        """F with G = F Fᵀ, for a wide design."""
        return self._halves()[1] / self.unit()

    def inverse_gram(self, v: Array) -> Array:
        """G v, in units of `unit` squared."""
        if self.wide:
            F = self.inverse_gram_root()
            return dot(F, F.T, self._off_block(v))
        (W, Q), (W0, Q0) = self._halves(), self._halves(plain=True)
        return dot(Q, W.T / self.unit(), W0 / self.unit(), Q0.T, self._off_block(v))

    def hat_root(self) -> Array:
        """F with XA = F Fᵀ, for a tall design."""
        return jnp.hstack([self.block.basis, self._halves()[1]])

    def residuals(self, v: Array) -> Array:
        """R v."""
        if self.wide:
            shrunk = 0 if self.design._ridge is None else self.gain() * self.inverse_gram(v)
            return self.null(v) + shrunk
        f, v = self.factors.ridged, self._off_block(v)
        return self._off_block(v - f.times(self._coordinates(v)))

    def leverage(self) -> Array:
        """The diagonal of XA."""
        if not self.wide:
            leverage = squares(self.hat_root(), 1)
            return with_slope_of(jnp.minimum(leverage, 1), leverage)
        null = jnp.diag(self.factors.null) - squares(self.block.basis, 1)
        left = jnp.where(self.null_is_zero(), 0, null)
        left += self.gain() * squares(self.inverse_gram_root(), 1)
        return jnp.where(self.live, 1 - left, 0)
