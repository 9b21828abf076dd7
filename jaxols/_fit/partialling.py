"""Adjusting for columns, and omitting them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxols import _inputs
from jaxols._fit.deferring import at_once
from jaxols._fit.fitting import fit
from jaxols._fit.result import View, needs_columns
from jaxols._inputs import names
from jaxols._inputs.precision import in_data_precision
from jaxols._inputs.rounding import half_dtype
from jaxols._jax.arithmetic import dot, nan_unless


@in_data_precision
def partial_out(T: Any, A: Any) -> Float[Array, "n *columns"]:
    """A's residuals on the columns of T, `A - T T† A`: the Frisch-Waugh-Lovell step.

    Fitting `partial_out(T, y)` to `partial_out(T, W)` gives W's coefficients in the fit to
    `[W, T]` with T unpenalized. Either argument may be a single column, and T of any rank.

    Example:
        >>> print(jaxols.partial_out([1.0, 1.0, 1.0], [1.0, 3.0, 8.0]).round(3))
        [-3. -1.  4.]
    """
    _inputs.check_aligned(T=T, A=A)
    half = half_dtype(T)
    T, A = _inputs.floats(T=T, A=A)
    T = T[:, None] if T.ndim == 1 else T
    _inputs.check_matrix("T", T)
    _inputs.check_response("A", A, len(T))
    _inputs.check_values("T", T)
    _inputs.check_values("A", A)
    return fit(T if half is None else T.astype(half), A).residuals if T.size else A


class OmittedVariableBias(NamedTuple):
    """Cochran's formula: `short = long[kept] + bias`.

    Attributes:
        short: The coefficients without the omitted columns.
        long: The coefficients with every column.
        delta: The coefficients of each omitted column on the kept ones, a column each.
        bias: `delta @ long[omit]`.
    """

    short: Array
    long: Array
    delta: Array
    bias: Array


@in_data_precision
def omitted_variable_bias(
    X: Any, y: Any, omit: Sequence[int | str], **options: Any
) -> OmittedVariableBias:
    """Split the fit without the columns `omit` into the full fit's part and a bias.

    `omit` holds indices, or names if X is a frame. The identity holds at any rank and with any
    `options` of `factor`, whose `unpenalized` counts the columns of the whole X. The intercept is
    always kept.

    Example:
        >>> X, y = [[1.0, 0.0], [1.0, 1.0]], [1.0, 5.0]
        >>> out = jaxols.omitted_variable_bias(X, y, [1])
        >>> print(out.short.round(3), out.long.round(3), out.bias.round(3))
        [3.] [1. 4.] [2.]
    """
    with at_once():
        long = fit(X, y, **options)
    needs_columns(long, "omitted_variable_bias")
    settled = View(long)
    p = settled.p - settled.intercept
    omitted = np.array(names.positions("omit", omit, names.of_columns(X, p)), dtype=int)
    X = settled.X[:, :p]
    kept = np.setdiff1d(np.arange(p), omitted)
    if not kept.size and not settled.intercept:
        raise ValueError("omit lists every column. Keep one, or pass intercept=True.")
    options["unpenalized"] = np.flatnonzero(np.isin(kept, settled.free))
    m = long._y.size // len(X)
    both = fit(X[:, kept], jnp.column_stack([long._y, X[:, omitted]]), **options)
    ok = long.ok & both.ok
    coef = jnp.where(ok, both.coef, 0)
    short, delta = coef[:, 0] if long._y.ndim == 1 else coef[:, :m], coef[:, m:]
    bias = dot(delta, jnp.where(ok, long.coef, 0)[omitted])
    return OmittedVariableBias(*(nan_unless(ok, a) for a in (short, long.coef, delta, bias)))
