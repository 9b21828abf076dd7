"""Products with X as it was given, for the careful derivative.

Projecting out T fills X's zeros with rounding, which the longest columns of an inverse would carry
into every row. So these work on X itself, and leave what lies in T's span to be removed later.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols._jax.arithmetic import cross, dot, nonzero, with_slope_of
from jaxols._linalg.factors import Factors
from jaxols._linalg.problem import weigh
from jaxols._linalg.pseudoinverse import InverseFactors
from jaxols._linalg.tangent import Moved


def _solve(h: InverseFactors, times: Callable[[Array], Array], target: Array) -> Array:
    rough = dot(h.W, cross(h.Q, target))
    return rough + dot(h.W, cross(h.Q, target - times(rough)))


class Wide:
    """M is Zᵀ. Weights do not move its range: as a row's root grows, that row of W shrinks."""

    def __init__(self, f: Factors, dX: Array, droot: Array | None, dZ: Array, dB: Array) -> None:
        dT, dW = f.columns.split(weigh(f.root, dX))
        self.f, self.dZ, self.dB, self.dW = f, dZ, dB, dW - dot(dT, f.slopes)
        self.growth = None if f.root is None or droot is None else droot / nonzero(f.root)

    def _off_null(self, x: Array) -> Array:
        return x - dot(self.f.inverse.null, x)

    def times(self, x: Array) -> Array:
        return self.f.columns.split(cross(weigh(self.f.root, x), self.f.X))[1].T

    def into_null(self) -> Array:
        f, B = self.f, self.f.span.basis
        N = jnp.where(f.rank < f.count, f.inverse.null - dot(B, B.T), 0)
        # Refine N first, or the inverse weights of light rows would multiply its error at heavy
        # ones.
        W, Q = f.inverse.plain
        N -= lax.stop_gradient(dot(W, cross(Q, self.times(N))))
        turn = -dot(self.dB, B.T) + (0 if self.growth is None else weigh(self.growth, N))
        return _solve(f.inverse.plain, self.times, cross(self.dW, N)) + self._off_null(turn)

    def moved(self, h: InverseFactors, off_null: Array | bool) -> Moved:
        """X as given can stand in for Z only if W is orthogonal to T, as it is when `off_null`."""
        step = lax.stop_gradient(dot(h.W, cross(h.Q, h.Q - self.times(h.W))))
        W = h.W + jnp.where(off_null, step, 0)
        dQ = jnp.where(off_null, cross(self.dW, W), cross(self.dZ, h.W))
        if self.growth is None:
            return Moved(W, dQ)
        return Moved(W, dQ, jnp.where(off_null, -self._off_null(weigh(self.growth, W)), 0))


class Tall:
    """M is Z, and Z x is X times x with the coefficients on T that go with it."""

    def __init__(self, f: Factors, dweighted: Array) -> None:
        self.f, self.dweighted = f, dweighted

    def _whole(self, x: Array, on_span: Array) -> Array:
        places = np.argsort([*self.f.columns.penalized, *self.f.columns.free])
        return jnp.vstack([x, on_span])[places]

    def times(self, x: Array) -> Array:
        return weigh(self.f.root, dot(self.f.X, self._whole(x, jnp.zeros_like(self.f.slopes))))

    def _step(self, h: InverseFactors, misfit: Array) -> tuple[Array, Array]:
        """The coefficients of `misfit` on the penalized columns and on T, as constants."""
        f, (W, Q), misfit = lax.stop_gradient((self.f, h, misfit))
        step = dot(W, cross(Q, misfit))
        return step, f.span.solve(misfit) - dot(f.slopes, step)

    def into_null(self) -> Array:
        """Most null vectors do not involve T, so their rounding at T's columns is set to zero."""
        f, null = self.f, self.f.inverse.null
        T_norms, W_norms = f.columns.split(f.column_norms()[None])
        on_span = -dot(f.slopes, null)
        real = T_norms.T * jnp.abs(on_span) > f.cutoff() * dot(W_norms, jnp.abs(null))
        whole = self._whole(null, with_slope_of(jnp.where(real, on_span, 0), on_span))
        whole -= self._whole(*self._step(f.inverse.plain, weigh(f.root, dot(f.X, whole))))
        return _solve(f.inverse.plain, self.times, dot(self.dweighted, whole))

    def moved(self, h: InverseFactors, off_null: Array | bool) -> Moved:
        on_span = -dot(self.f.slopes, h.W)
        f, Q, whole = lax.stop_gradient((self.f, h.Q, self._whole(h.W, on_span)))
        X = weigh(f.root, f.X)
        misfit, sizes = Q - dot(X, whole), dot(jnp.abs(X), jnp.abs(whole))
        # Skip the step where the misfit is only rounding, to keep W consistent with the fit itself.
        misfit *= jnp.any(jnp.abs(misfit) > 16 * f.cutoff() * (sizes + 1), axis=0)[None]
        step, also = self._step(h, misfit)
        return Moved(h.W + step, dot(self.dweighted, self._whole(h.W + step, on_span + also)))
