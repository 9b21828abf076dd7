"""Held-out errors at any ridge, from one `Spectrum`. Each shortcut says where it is in doubt.

With Z Zᵀ = U diag(d) Uᵀ, a ridge λ gives G = U diag(1 / (d + λ)) Uᵀ. So once U and Uᵀy are known,
each penalty's residuals take one product, and each response may have its own λ. A tall X uses the
eigenvectors of ZᵀZ in the same way.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.design import design_from
from jaxols._fit.error_bounds import too_large
from jaxols._fit.operators import Operators
from jaxols._inputs.labels import Groups
from jaxols._jax.arithmetic import by_rows, cross, dot, epsilon, squares
from jaxols._leave_out.set_algebra import keeps_span, solve_complement
from jaxols._linalg.problem import weigh
from jaxols._linalg.spectrum import Spectrum
from jaxols._linalg.whitener import whitener

_BLOCK = 2**17  # entries of y, which stay in the cache between a product and its squares


class Responses(NamedTuple):
    """Each is a row, as `repair` replaces rows."""

    coef: Array
    residuals: Array
    held_out: Array


class Path:
    """For the columns of y. A `ridge` is a vector: one for them all, or one for each."""

    def __init__(self, spectrum: Spectrum, y: Array) -> None:
        self.spectrum, self.f, self.U = spectrum, (f := spectrum.factors), spectrum.U
        self.y, self.v = y, f.off_span(weigh(f.root, y))
        self.along, self.size = cross(self.U, self.v), jnp.sqrt(squares(self.v, 0))
        (k, m), count = self.along.shape, max(-(-self.along.size // _BLOCK), 1)
        self.blocks = jnp.pad(self.along.T, ((0, -m % count), (0, 0))).reshape(count, -1, k)

    def _unit(self, ridge: Array) -> Array:
        """A wide G is handled times its least eigenvalue, which keeps it in the dtype's range."""
        return self.spectrum.values[0] + ridge if self.f.wide else jnp.ones_like(ridge)

    def _shares(self, ridge: Array) -> Array:
        return self._unit(ridge)[None] / (self.spectrum.values[:, None] + ridge[None])

    def _residuals(self, S: Array) -> Array:
        """G v if wide, as the ridge in R = ridge G cancels from every deletion; and else R v."""
        found = dot(self.U, S * self.along)
        return found if self.f.wide else self.v - found

    def _totals(
        self, S: Array, held_out: Callable[[Array], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Each response's sum of squares, from a linear map of `_residuals`, and that map's growth.

        With more responses than rows, it is quicker to apply the map to G itself.
        """
        if not self.f.wide or self.y.shape[1] <= len(self.y):
            e, growth = held_out(self._residuals(S))
            return squares(e, 0), growth
        E, growth = held_out(self.U * S.T)
        totals = lax.map(lambda block: squares(by_rows(block, E), 1), self.blocks)
        return totals.ravel()[: self.y.shape[1]], growth

    def _form(self, S: Array) -> Array:
        """vᵀ G v. At one ridge for all, a product is far quicker than a sum down the columns."""
        squared = self.along**2
        return dot(S[:, 0], squared) if S.shape[1] == 1 else jnp.sum(S * squared, axis=0)

    def _doubt(self, ridge: Array, S: Array, size: Array, growth: Array) -> Array:
        """For errors of this `size`, from blocks of G or R whose inverses are up to `growth`."""
        reach = jnp.sqrt(self._form(S) * growth) if self.f.wide else growth * self.size
        relative = self.spectrum.error(ridge) + 4 * epsilon(size.dtype)
        magnified = size if self.f.wide else growth * size
        return too_large(relative * (reach + magnified), size) | ~jnp.isfinite(size)

    def _without_rows(self, S: Array, r: Array) -> tuple[Array, Array]:
        f = self.f
        free, part = 1 - squares(f.span.basis, 1)[:, None], dot(self.U**2, S)
        inverse = jnp.where(f.live[:, None], 1 / (part if f.wide else free - part), 0)
        growth = (jnp.mean if f.wide else jnp.max)(jnp.abs(inverse), axis=0)
        essential = too_large(jnp.full((), epsilon(r.dtype), r.dtype), free.min())
        return r * inverse, jnp.where(essential, jnp.inf, growth)

    def _without_folds(self, S: Array, groups: Groups, r: Array) -> tuple[Array, Array]:
        """The residuals are in no particular order, and have rows of zeros among them."""
        f, F = self.f, self.U * jnp.sqrt(S).T

        def fold(rows: Array) -> tuple[Array, Array]:
            used = (rows >= 0) & f.live[rows]
            F_g, B_g, r_g = (jnp.where(used[:, None], a[rows], 0) for a in (F, f.span.basis, r))
            if not f.wide:
                return solve_complement(jnp.hstack([B_g, F_g]), r_g)
            C, ok = whitener(dot(F_g, F_g.T) + jnp.diag((~used).astype(F.dtype)))
            growth = jnp.where(ok & keeps_span(B_g), squares(C) / len(C), jnp.inf)
            return cross(C, dot(C, r_g)), growth

        each, growths = zip(*map(jax.vmap(fold), groups.tables or ()), strict=True)
        several = groups.any(f.live & (groups.of_row >= 0)).sum() > 1
        e = jnp.vstack([part.reshape(-1, r.shape[1]) for part in each])
        return e, jnp.where(several, jnp.concatenate(growths).max(), jnp.inf)

    def press(self, ridge: Array, groups: Groups | None) -> tuple[Array, Array]:
        """At one ridge: the sums of squared held-out residuals, and the responses in doubt."""
        S = self._shares(ridge)
        if groups is None:
            totals, growth = self._totals(S, partial(self._without_rows, S))
        else:
            totals, growth = self._totals(S, partial(self._without_folds, S, groups))
        return totals, self._doubt(ridge, S, jnp.sqrt(totals), growth)

    def row_norms(self, ridge: Array) -> Array:
        """At one ridge: the squared rows of the map from y to the leave-one-out residuals."""
        S = self._shares(ridge)
        inverse, second = (
            self._without_rows(S, jnp.ones_like(self.v[:, :1]))[0],
            dot(self.U**2, S**2),
        )
        return (
            second * inverse**2 if self.f.wide else inverse - ridge[None] * second * inverse**2
        )[:, 0]

    def fit(self, ridge: Array) -> tuple[Responses, Array]:
        """The fit of each response at its own ridge, and those in doubt."""
        f, S, back = self.f, self._shares(ridge), self.spectrum.back
        ops, r = Operators(design_from(f)), self._residuals(S)
        e, growth = self._without_rows(S, r)
        doubtful = self._doubt(ridge, S, jnp.sqrt(squares(e, 0)), growth)
        if f.wide:
            dual = r / self._unit(ridge)[None]
            penalized, r = (
                weigh(f.root, dual) if ops.dual else cross(back, dual),
                ridge[None] * dual,
            )
        else:
            penalized = dot(back, S * self.along)
        coef = ops.assemble(penalized, f.span.solve(weigh(f.root, self.y)))
        errors = self.y - dot(f.X, coef)
        return Responses(coef.T, ops.unweigh(r, errors).T, ops.unweigh(e, errors).T), doubtful
