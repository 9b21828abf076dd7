"""Inverting Fisher's randomization test of a constant effect, without refits or a grid."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols import _inputs
from jaxols._design.directions import quadratic_forms
from jaxols._inputs import frames
from jaxols._ols import quantiles
from jaxols._ols.fitting import fit
from jaxols._ols.result import View
from jaxols._runtime.arithmetic import dot, epsilon, nonzero, norms, sqrt
from jaxols._runtime.sharding import program
from jaxols.causal._checks import check_study, report
from jaxols.causal._effect import Data, Fault, Study


class RandomizationInterval(NamedTuple):
    """An exact interval for a constant effect, with an entry for each response.

    Attributes:
        estimate: That of `regression_adjustment`.
        lower: The least effect that the test does not reject. It may be infinite.
        upper: The greatest.
        p_value: For no effect: twice the smaller tail, counting the real assignment.
        ok: One flag for all responses. If false, the numbers are NaN.
    """

    estimate: Array
    lower: Array
    upper: Array
    p_value: Array
    ok: Array


class _Forms(NamedTuple):
    """For a matrix Q and each assignment d_b, the real one first."""

    own: Array  # d_bᵀ Q d_b, as a column
    real: Array  # d_bᵀ Q d_0, as a column
    response: Array  # d_bᵀ Q y
    size: Array  # yᵀ Q y, as a row


def _forms(view: View, D: Array, y: Array) -> tuple[_Forms, _Forms]:
    """Of N and of G, for D's rows. Where N d_b is only rounding noise, its forms are zero."""
    given = jnp.hstack([D[:1].T - D[0].mean(), y])
    Nv, Gv = view.null(given), view.inverse_gram(given)
    products = dot(D, jnp.hstack([Nv, Gv, jnp.ones_like(y[:, :1])]))
    (N, G), count = jnp.split(products[:, :-1], 2, axis=1), products[:, -1:]
    spread = count * (1 - count / view.n)
    N_own, G_own = (jnp.where(spread > 0, own[:, None], 0) for own in quadratic_forms(view, D))
    seen, varies = N_own > 4 * view.factors.cutoff() ** 1.5 * spread, spread > 0
    N, G = jnp.where(seen, N, 0), jnp.where(varies, G, 0)
    N_size, G_size = (jnp.sum(y * a[:, 1:], axis=0, keepdims=True) for a in (Nv, Gv))
    return (
        _Forms(jnp.where(seen, N_own, 0), jnp.where(seen[:1], N[:, :1], 0), N[:, 1:], N_size),
        _Forms(G_own, G[:, :1], G[:, 1:], G_size),
    )


def _compare(view: View, N: _Forms, G: _Forms) -> tuple[Array, Array, Array, Array]:
    """The estimate; and up to a scale for each b, (u_0 - u_b)ᵀy, its noise and (u_0 - u_b)ᵀd_0."""
    # Q is N + ridge G, and the ridge cancels between two assignments that N does not see.
    gain = jnp.where((N.own == 0) & (N.own[:1] == 0), 1, view.gain())
    own, real, response, size = (n + gain * g for n, g in zip(N, G, strict=True))
    first, first_response = N.own[:1] + gain * G.own[:1], N.response[:1] + gain * G.response[:1]
    length, first_length = nonzero(sqrt(jnp.abs(own))), nonzero(sqrt(jnp.abs(first)))
    score = first_response / first_length
    gap, slope = score - response / length, first / first_length - real / length
    noise, tolerance = 32 * epsilon(gap.dtype) * sqrt(jnp.abs(size)), 4 * view.factors.cutoff()
    parallel = (slope <= tolerance * first_length) & (first > 0)

    # If N d_b is a multiple of N d_0, as with one degree of freedom, the next order decides.
    a, b = G.own[:1] / first_length**2, G.own / length**2
    next_slope = first_length * (a + b - 2 * G.real / first_length / length)
    next_gap = 2 * (G.response[:1] / first_length - G.response / length) + score * (b - a)
    next_noise = 32 * epsilon(gap.dtype) * sqrt(jnp.abs((a + b) * G.size))
    tied = (N.own == 0) | (next_slope <= tolerance * first_length * (a + b))
    return (
        first_response[0] / nonzero(first[0]),
        jnp.where(parallel, jnp.where(tied, 0, next_gap), gap),
        jnp.where(parallel, next_noise + noise * (a + b), noise),
        jnp.where(parallel, jnp.where(tied, 0, next_slope), slope),
    )


@functools.partial(program, static_argnums=3)
def _randomization_interval(
    study: Study, assignments: Array, depth: Array, most: int
) -> tuple[RandomizationInterval, Array]:
    data, count = Data(study), len(assignments)
    view = View(fit(data.X, data.y, intercept=True, ridge=data.ridge))
    real, valid = data.treated[None] == 1, jnp.bool_(True)
    if assignments.dtype != bool:
        assignments, valid = assignments == 1, jnp.all((assignments == 0) | (assignments == 1))
    D = jnp.vstack([real, assignments])
    D, differs = D.astype(data.y.dtype), jnp.any(real != D, axis=1)
    y = data.y - data.y[:1]
    y, unit = y - y.mean(0, keepdims=True), nonzero(norms(y, 0))
    estimate, gap, noise, slope = _compare(view, *_forms(view, D, y / unit[None]))
    gap, slope = (jnp.where(differs[:, None], a, 0) for a in (gap, slope))
    above, below = (gap <= noise), (gap >= -noise)

    # The real assignment scores above the b-th for effects below t_b, and under it for the rest.
    t = unit[None] * gap / nonzero(slope)
    lows = jnp.where(slope > 0, t, jnp.where(above, -jnp.inf, jnp.inf).astype(t.dtype))[1:]
    highs = jnp.where(slope > 0, t, jnp.where(below, jnp.inf, -jnp.inf).astype(t.dtype))[1:]
    lower, upper = (
        jnp.where(depth > 0, quantiles.largest(a, jnp.maximum(depth, 1), most), jnp.inf)
        for a in (-lows, highs)
    )
    tail = jnp.minimum(above.sum(0), below.sum(0)).astype(t.dtype)
    faults = {
        Fault.BAD_VALUE: ~valid,
        Fault.OVERFLOW: ~view.ok,
        Fault.DETERMINED: data.determined(),
    }
    ok = (fault := data.fault(estimate, faults)) == int(Fault.NONE)
    numbers = unit * estimate, -lower, upper, jnp.minimum(2 * tail / (count + 1), 1)
    return RandomizationInterval._make([*(data.shaped(ok, a) for a in numbers), ok]), fault


def _check_assignments(assignments: Any, treated: Any, n: int) -> Any:
    draws = _inputs.numbers("assignments", assignments)
    if draws.ndim != 2 or draws.shape[1] != n or not len(draws):
        raise ValueError(
            f"assignments must have shape (B, {n}), a row for each draw, "
            f"but has shape {draws.shape}."
        )
    labeled = frames.has_index(assignments) and frames.has_index(treated)
    if labeled and set(assignments.columns) == set(treated.index):
        _inputs.check_aligned(treated=treated, **{"assignments.T": assignments.T})
    if _inputs.traced(draws):
        return draws
    values = np.asarray(draws)
    if values.dtype != bool and (other := (values != 0) & (values != 1)).any():
        place = [int(i) for i in np.argwhere(other)[0]]
        raise ValueError(
            f"assignments{place} is {values[tuple(place)]}, but assignments must be 0 or 1."
        )
    return values.astype(bool, copy=False)


def randomization_interval(
    X: Any, y: Any, treated: Any, assignments: Any, *, alpha: Any = 0.05, ridge: Any = 0.0
) -> RandomizationInterval:
    """The constant effects that Fisher's test does not reject: exact, for any p and any noise.

    `assignments` is `(B, n)`: further draws from the scheme that assigned `treated`, whether it has
    blocks, clusters or known propensities. The statistic is `dᵀQy / sqrt(dᵀQd)`, where Q gives the
    residuals on X and an intercept, or is their inverse Gram matrix if they interpolate. Each tail
    gets `alpha / 2`, so the interval is infinite unless `B + 1 >= 2 / alpha`.

    X, which may be None, and `ridge` change the length and never the level, as long as they were
    chosen without `treated` and y. Near n = p, a ridge of the rows' mean squared norm shortens it.

    Example:
        >>> y, treated = [1.0, 3.0, 2.0, 4.0, 6.0, 8.0, 5.0, 9.0], np.arange(8) >= 4
        >>> draws = np.random.default_rng(0).permuted(np.tile(treated, (999, 1)), axis=1)
        >>> found = jaxols.causal.randomization_interval(None, y, treated, draws, alpha=0.1)
        >>> print(f"{found.estimate:.1f} {found.lower:.1f} {found.upper:.1f}")
        4.5 2.0 7.0
    """
    study = check_study(X, y, treated, None, ridge, alpha)
    draws = _check_assignments(assignments, treated, len(study.y))
    depth = quantiles.depths(alpha, np.array(len(draws))) // 2
    most = len(draws) if _inputs.traced(depth) else max(int(depth), 1)
    return report(study, *_randomization_interval(study, draws, depth, most))
