"""Testing several contrasts at once."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc

from jaxols import _inputs
from jaxols._design.leave_column import beyond_rows, beyond_span
from jaxols._factor.pseudoinverse import Pseudoinverse
from jaxols._factor.stable import noisy_pseudoinverse
from jaxols._factor.whitener import whitener
from jaxols._inputs import names
from jaxols._inputs.labels import Groups
from jaxols._ols.result import Fit, View, labels_of
from jaxols._ols.sandwich import Sandwich, check_method
from jaxols._runtime.arithmetic import cross, dot, epsilon, finite, nonzero, norms, squares
from jaxols._runtime.sharding import program

_FAULTS = (
    "The contrasts are all zero, so there is nothing to test.",
    "A contrast is not estimable: it is not a combination of X's rows, so the data cannot tell its "
    "value. summary(fit).estimable marks the coefficients that can be tested alone.",
    "The hypothesis contradicts itself: some contrasts are combinations of the others, and value "
    "is not the same combination.",
    "The contrasts' covariance is undefined, or singular, or not positive. There may be too few "
    "clusters for so many contrasts, or a contrast may rest on one row or cluster. Test fewer.",
)


class WaldTest(NamedTuple):
    """A chi-squared test, with an entry for each response.

    Attributes:
        statistic: The squared distance from the hypothesis, in the contrasts' covariance.
        df: The rank of the contrasts.
        p_value: The chi-squared tail beyond the statistic.
        ok: Whether the test is defined. If not, the statistic and the p-value are NaN.
    """

    statistic: Array
    df: Array
    p_value: Array

    @property
    def ok(self) -> Array:
        return ~jnp.isnan(self.statistic)


def _orthonormalize(view: View, M: Array) -> Pseudoinverse:
    return noisy_pseudoinverse(M, norms(M, 0), view.factors.cutoff())


@functools.partial(program, static_argnums=3)
def _wald_test(
    fit: Fit, contrasts: Array, value: Array, method: str, groups: Groups | None
) -> tuple[WaldTest, Array]:
    view, good = View(fit), jnp.isfinite(contrasts).all() & jnp.isfinite(value).all()
    C, value = finite(contrasts).T, finite(value)
    size = nonzero(norms(C, 0))
    C, value = C / size[None], value / size[:, None]
    # The same hypothesis in contrasts that are independent, and uncorrelated at equal variances.
    own = _orthonormalize(view, C)
    even = _orthonormalize(view, view.solve_transposed(own.plain.Q))
    mixed, target = dot(own.plain.Q, even.plain.W), cross(even.plain.W, cross(own.plain.W, value))
    covariance, defined = Sandwich(view, method, groups, mixed).covariance()
    unused = jnp.eye(len(value), dtype=C.dtype) - cross(even.plain.Q, even.plain.Q)

    def distance(V: Array, gap: Array) -> tuple[Array, Array]:
        top = jnp.trace(V)
        root, trusted = whitener(V + top * unused, jnp.full(len(V), top), limit=1e-3)
        return squares(dot(root, gap)), trusted

    statistic, trusted = jax.vmap(distance, (2, 1))(covariance, cross(mixed, view.coef) - target)
    hidden = beyond_rows(view, C, view.solve_transposed(C)) | beyond_span(view, C)
    contradicts = norms(dot(own.null, value), 0) > epsilon(C.dtype) ** 0.5 * norms(value, 0)
    singular = ~(trusted & defined.all((0, 1))) | (even.rank < own.rank)
    faults = jnp.stack(jnp.broadcast_arrays(own.rank == 0, hidden.any(), contradicts, singular))
    tail = gammaincc(nonzero(own.rank).astype(C.dtype) / 2, nonzero(statistic) / 2)
    statistic, p_value = (
        view.result(a, good & ~faults.any(0))
        for a in (statistic, jnp.where(statistic > 0, tail, 1))
    )
    return WaldTest(statistic, own.rank, p_value), faults.any(1) & view.ok


def wald_test(
    fit: Fit, contrasts: Any, value: Any = 0.0, *, method: str = "hc3", clusters: Any = None
) -> WaldTest:
    """Test `contrasts @ coef == value` by `gapᵀ (C Σ Cᵀ)† gap`, with Σ from `covariance`.

    `contrasts` is `(q, p)` or `(p,)`, with an entry for each of `coef`, the intercept last. A
    frame's columns are matched by name. `value` is a number, `(q,)`, or `(q, m)` for m responses.
    The chi-squared reference is for many rows or clusters, and rejects too often with few.

    A contrast that is not estimable, a hypothesis that contradicts itself and a singular
    covariance are errors, or NaN and `ok=False` when traced.

    Example:
        >>> fit = jaxols.fit([[0.0], [1.0], [2.0], [3.0]], [0.0, 2.0, 1.0, 4.0], intercept=True)
        >>> test = jaxols.wald_test(fit, [1.0, 0.0])
        >>> print(f"{test.statistic:.2f} {test.df} {test.p_value:.3f}")
        2.90 1 0.089
    """
    groups, view = check_method(fit, method, clusters), View(fit)
    given = names.rows_like(
        "contrasts", contrasts, labels_of(fit).columns, fit.coef, view.intercept
    )
    if given.ndim not in (1, 2) or given.shape[-1] != view.p or not given.size:
        raise ValueError(
            f"contrasts must have shape (q, {view.p}) or ({view.p},), an entry for each of coef"
            f"{' with the intercept last' * view.intercept}, but has shape {given.shape}."
        )
    _inputs.check_aligned(**({"contrasts": contrasts, "value": value} if given.ndim == 2 else {}))
    value, q = _inputs.like("value", value, fit.coef), given.size // view.p
    if value.shape not in ((), (q,), (q, *fit.coef.shape[1:])):
        raise ValueError(
            f"value must be a number, or have an entry for each of the {q} contrasts, but has "
            f"shape {value.shape}."
        )
    _inputs.check_values("contrasts", given)
    _inputs.check_values("value", value)
    value = jnp.broadcast_to(value, (q, 1)) if value.ndim == 0 else value.reshape(q, -1)
    test, faults = _wald_test(fit, given.reshape(q, -1), value, method, groups)
    if not _inputs.traced(faults) and faults.any():
        raise ValueError(_FAULTS[int(faults.argmax())])
    return test
