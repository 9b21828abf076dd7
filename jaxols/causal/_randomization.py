"""Inverting Fisher's randomization test of a constant effect, without refits or a grid."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols import _inputs
from jaxols._fit.operators import Operators
from jaxols._fit.refits import with_projector
from jaxols._fit.result import View
from jaxols._inference import quantiles
from jaxols._inference.directions import quadratic_forms
from jaxols._inputs import frames
from jaxols._inputs.faults import Checked, checked, clear, warning
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import dot, epsilon, nonzero, norms, sqrt
from jaxols._jax.blocks import blockwise
from jaxols.causal._study import Data, Study, check_study, overflow


class RandomizationInterval(NamedTuple):
    """An exact interval for a constant effect, with an entry for each response.

    Attributes:
        estimate: That of `regression_adjustment`, unless the test rejects that, as it can when X
            lacks the blocks. Then it is the effect at which the real statistic is the draws' mean.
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
    """The quadratic forms in a residual matrix Q, for each assignment d_b. The real one is d_0."""

    own: Array  # d_bᵀ Q d_b, as a column
    real: Array  # d_bᵀ Q d_0, as a column
    response: Array  # d_bᵀ Q y
    size: Array  # yᵀ Q y, as a row


def _forms(view: Operators, D: Array, y: Array) -> tuple[_Forms, _Forms]:
    """The forms in N and G, for the assignments in D's rows. An N d_b of mere rounding is zero."""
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
    share = (2 + 30 / (1 + view.n / 64) ** 0.5) * epsilon(gap.dtype)  # many roundings average out
    noise, tolerance = share * sqrt(jnp.abs(size)), 4 * view.factors.cutoff()
    parallel = (slope <= tolerance * first_length) & (first > 0)

    # If N d_b is a multiple of N d_0, as with one degree of freedom, the next order decides.
    a, b = G.own[:1] / first_length**2, G.own / length**2
    next_slope = first_length * (a + b - 2 * G.real / first_length / length)
    next_gap = 2 * (G.response[:1] / first_length - G.response / length) + score * (b - a)
    next_noise = share * sqrt(jnp.abs((a + b) * G.size))
    tied = (N.own == 0) | (next_slope <= tolerance * first_length * (a + b))
    return (
        first_response[0] / nonzero(first[0]),
        jnp.where(parallel, jnp.where(tied, 0, next_gap), gap),
        jnp.where(parallel, next_noise + noise * (a + b), noise),
        jnp.where(parallel, jnp.where(tied, 0, next_slope), slope),
    )


def _within(estimate: Array, ends: tuple[Array, Array], gap: Array, slope: Array) -> Checked[Array]:
    """The estimate; or if the test rejects it, the effect at which the real score is the mean."""
    scores, outside = gap - estimate[None] * slope, (estimate < ends[0]) | (estimate > ends[1])
    uneven = warning(
        outside & (jnp.abs(scores.mean(0)) > 4 * scores.std(0) / len(scores) ** 0.5),
        "The assignments treat some rows more often than X explains, so regression_adjustment's "
        "estimate lies outside the interval, and the test's own is given. Put the blocks, or the "
        "chances of treatment, in X.",
    )
    own = jnp.clip(gap.sum(0) / nonzero(slope.sum(0)), *ends)
    return Checked(jnp.where(outside, own, estimate), [uneven])


@blockwise
@functools.partial(checked, static_argnums=3)
def _randomization_interval(
    study: Study, assignments: Array, depth: Array, most: int
) -> Checked[RandomizationInterval]:
    valid = assignments.dtype == bool or jnp.all((assignments == 0) | (assignments == 1))
    data, count = Data(study, valid), len(assignments)
    view, real = (
        data.adjust(None),
        data.treated[None] == 1,
    )
    D = jnp.vstack([real, assignments if assignments.dtype == bool else assignments == 1])
    D, differs = D.astype(data.y.dtype), jnp.any(real != D, axis=1)
    y = data.y - data.y[:1]
    y, unit = y - y.mean(0, keepdims=True), nonzero(norms(y, 0))
    estimate, gap, noise, slope = _compare(view, *_forms(with_projector(view), D, y / unit[None]))
    gap, slope = (jnp.where(differs[:, None], a, 0) for a in (gap, slope))
    noise = lax.stop_gradient(noise + slope * (data.resolution() / unit)[None])
    above, below = (gap <= noise), (gap >= -noise)

    def end(edge: Array, tied: Array) -> Array:
        """Each draw's score passes the real one at `edge / slope`, or ties with it throughout."""
        never = jnp.where(tied, jnp.inf, -jnp.inf).astype(edge.dtype)
        edges = jnp.where(slope > 0, edge / nonzero(slope), never)[1:]
        return jnp.where(depth > 0, quantiles.largest(edges, jnp.maximum(depth, 1), most), jnp.inf)

    ends = -end(noise - gap, above), end(noise + gap, below)
    estimate, uneven = _within(estimate, ends, gap, slope)
    p_value = jnp.minimum(
        2 * jnp.minimum(above.sum(0), below.sum(0)).astype(y.dtype) / (count + 1), 1
    )
    faults = [*data.faults, overflow(~view.ok | ~jnp.isfinite(estimate).all()), data.determined()]
    ok, numbers = clear(faults), (*(unit * a for a in (estimate, *ends)), p_value)
    found = RandomizationInterval._make([*(data.shaped(ok, a) for a in numbers), ok])
    return Checked(found, [*faults, *uneven])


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


@in_data_precision
def randomization_interval(
    X: Any, y: Any, treated: Any, assignments: Any, *, alpha: Any = 0.05, ridge: Any = 0.0
) -> RandomizationInterval:
    """The constant effects that Fisher's test does not reject: exact, for any p and any noise.

    `assignments` is `(B, n)`: further draws from the scheme that assigned `treated`, whether it has
    blocks, clusters or known propensities. The statistic is `dᵀQy / sqrt(dᵀQd)`, where Q gives the
    residuals on X and an intercept, or is their inverse Gram matrix if they interpolate. Each tail
    gets `alpha / 2`, so the interval is infinite unless `B + 1 >= 2 / alpha`. Ties count against
    rejecting, and the ends are rounded outward to hold them.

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
    return _randomization_interval(study, draws, depth, most)
