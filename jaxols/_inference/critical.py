"""Critical values: how many standard errors an interval extends to each side; and F's tail."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc, gammaincc, ndtr, ndtri
from jax.scipy.stats import norm

from jaxols import _inputs
from jaxols._jax.arithmetic import epsilon, nonzero

_NEWTON_STEPS = 6
# The trapezoid rule for the t tail, on u = stretch * sinh(v): its nodes by the dtype's bytes.
_NODES, _REACH, _STRETCH = {4: 48, 8: 96}, 2.4, 4.5


def check_alpha(alpha: Any, like: Array) -> Array:
    """A scalar level, which is known to lie in (0, 1) unless it is traced."""
    given = _inputs.numbers("alpha", alpha)
    if given.ndim:
        raise ValueError(f"alpha must be a scalar, not of shape {given.shape}. Use jax.vmap.")
    if not _inputs.traced(given) and not 0 < np.asarray(given) < 1:
        raise ValueError(f"alpha must lie in (0, 1), as 0.05 does for a 95% interval; got {alpha}.")
    return _inputs.cast(given, like.dtype)


def check_bound(bound: Any, like: Array) -> Array | None:
    if bound is None:
        return None
    given = _inputs.numbers("bound", bound)
    if given.ndim:
        raise ValueError(f"bound must be a scalar, not of shape {given.shape}. Use jax.vmap.")
    _inputs.check_values("bound", given, nonnegative=True)
    return _inputs.cast(given, like.dtype)


def valid_alpha(alpha: Array) -> tuple[Array, Array]:
    """A level in (0, 1) in any case, and whether it is the one given."""
    valid = (alpha > 0) & (alpha < 1)
    return jnp.where(valid, alpha, 0.5), valid


def valid_bound(bound: Array) -> tuple[Array, Array]:
    valid = jnp.isfinite(bound) & (bound >= 0)
    return jnp.where(valid, bound, 0), valid


def normal_quantile(alpha: Array) -> Array:
    return -ndtri(alpha / 2)


def _log_tail(t: Array, df: Array) -> tuple[Array, Array]:
    """log P(|T| > t), and its slope in log t.

    The tail is 2 / π times the integral of (1 + t² cosh²u / df)^(-df / 2) / cosh u over u > 0: no
    term cancels, and the trapezoid rule converges geometrically. Its steps follow the peak's width.
    """
    ratio, count = t / jnp.sqrt(df), _NODES[t.dtype.itemsize]
    v = (np.arange(count) + 0.5) * _REACH / count
    shape = (-1,) + (1,) * t.ndim
    nodes, steps = (jnp.asarray(a, t.dtype).reshape(shape) for a in (np.sinh(v), np.cosh(v)))
    share = 1 / (1 + jnp.minimum(ratio, 1e15) ** -2)  # t² / (df + t²)
    width = lax.stop_gradient(_STRETCH * lax.rsqrt(1 + df * share / 4))[None]
    sinh2 = jnp.sinh(jnp.minimum(width * nodes, 40)) ** 2
    rise = share[None] * sinh2
    terms = width * steps * jnp.exp(-df[None] / 2 * jnp.log1p(rise)) * lax.rsqrt(1 + sinh2)
    total, slope = terms.sum(0), jnp.sum(terms * (share[None] + rise) / (1 + rise), axis=0)
    peak = jnp.where(ratio < 1e15, jnp.log1p(jnp.minimum(ratio, 1e15) ** 2) / 2, jnp.log(ratio))
    return jnp.log(2 / np.pi * _REACH / count * total) - df * peak, -df * slope / total


def t_quantile(alpha: Array, df: Array) -> Array:
    """The value that |T| exceeds with probability alpha, for df from one to infinity."""
    z, df = normal_quantile(alpha), lax.stop_gradient(df)
    few = jnp.minimum(df, 1 / epsilon(df.dtype))

    def newton(t: Array, _: None) -> tuple[Array, None]:
        """On the logarithms of t and of its tail, where the curve is concave."""
        tail, slope = _log_tail(t, few)
        return t * jnp.exp((jnp.log(alpha) - tail) / slope), None

    # Fisher's expansion in 1 / df.
    start = z * (1 + (z * z + 1) / 4 / few + ((5 * z * z + 16) * z * z + 3) / 96 / few**2)
    return lax.scan(newton, lax.stop_gradient(start), length=3)[0]


def bias_aware(alpha: Array, half: Array, bias: Array) -> Array:
    """The h that |N(bias, error²)| exceeds with probability alpha, if that is `half` at no bias.

    A `half` from t makes it conservative, as t's quantiles outgrow the normal's toward the tail.
    """
    error = half / normal_quantile(alpha)
    b = jnp.minimum(bias, 40 * error) / nonzero(error)  # further out, one tail is all there is

    def newton(d: Array, _: None) -> tuple[Array, None]:
        miss = ndtr(-d) + ndtr(-d - 2 * b) - alpha
        return d + miss / (norm.pdf(d) + norm.pdf(d + 2 * b)), None

    start = lax.stop_gradient(jnp.maximum(-ndtri(alpha), normal_quantile(alpha) - b))
    return bias + error * lax.scan(newton, start, length=_NEWTON_STEPS)[0]


def f_tail(statistic: Array, numerator: Array, denominator: Array) -> Array:
    """The chance that F exceeds a positive statistic, for any positive degrees of freedom."""
    a, b = lax.stop_gradient((denominator / 2, numerator / 2))
    odds = b * statistic / a
    # `betainc` loses digits as a grows. There, expand the density in gamma densities.
    scale = a + (b - 1) / 2
    u = scale * jnp.log1p(odds)
    many = (b + u + 4) ** 2 * b < 24 * epsilon(u.dtype) ** 0.25 * jnp.maximum(scale, 0) ** 2
    u, scale = jnp.where(many, u, 1), jnp.where(many, scale, 1)
    terms = jnp.stack([1 / 24 + 0 * b, (5 * b - 7) / 5760, (35 * b * b - 112 * b + 93) / 2903040])
    shapes = b + jnp.arange(0, 8, 2, dtype=u.dtype)
    moments = jnp.cumprod(jnp.append(1, (shapes * (shapes + 1) / scale**2)[:-1]))
    shares = jnp.append(1, (b - 1) * terms) * moments
    series = jnp.sum(shares * gammaincc(shapes, u)) / jnp.sum(shares)
    return jnp.where(many, series, betainc(jnp.where(many, 1, a), b, 1 / (1 + odds)))
