"""The minimum-norm fit, updated one row at a time."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxols import _inputs
from jaxols._fit import storage
from jaxols._fit import stream as streams
from jaxols._fit.stream import Stream, Sum
from jaxols._inputs import frames, names
from jaxols._inputs.arrays import needs_float64
from jaxols._inputs.precision import for_user, in_data_precision
from jaxols._jax.arithmetic import default_rtol, dot, finite, nan_unless
from jaxols._jax.compiling import program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OnlineState:
    """The fit to the rows so far, and what the next update needs.

    Attributes:
        coef: As `fit` gives it, with the intercept last; zero before the first row.
        intercept: The last coefficient, or zero without an intercept.
        rank: The rank of the rows so far, intercept included.
        count: The number of rows so far.
        ok: False, for good, after a bad value, an overflow or a row past `max_rows`.
    """

    coef: Float[Array, "p *targets"]
    intercept: Float[Array, "*targets"]
    rank: Int[Array, ""]
    count: Int[Array, ""]
    ok: Bool[Array, ""]
    _stream: Stream = dataclasses.field(repr=False)
    _mean: Sum | None = dataclasses.field(repr=False)  # of [x y], with an intercept
    # For derivatives alone: Xᵀ[X Y], or the rows [X Y] themselves where they are fewer.
    _record: Array = dataclasses.field(repr=False)
    _max_rows: int | None = dataclasses.field(repr=False, metadata={"static": True})
    _names: Array | None = dataclasses.field(default=None, repr=False)  # of the first named row
    # Whether the first row may still choose float64. It is no field, so a `scan` does not see it.
    _adapts: ClassVar[bool] = False

    def __getstate__(self) -> dict[str, Any]:
        stream = {**self._stream._asdict(), "rows": tuple(self._stream.rows)}
        arrays = {**vars(self), "_stream": stream, "_mean": self._mean and tuple(self._mean)}
        arrays.pop("_adapts", None)
        known = [] if self._names is None else names.known(self._names)
        options = {"_max_rows": self._max_rows, "format": 1, "names": known}
        return storage.to_host(arrays) | options

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" in state:  # the first release stored the fields as they were
            storage.check_format(state)
            names.encode(state["names"])
            fields = {k: v for k, v in state.items() if k not in ("format", "_max_rows", "names")}
            state = {
                **for_user(storage.placed(fields, on_host=False)),
                "_max_rows": state["_max_rows"],
            }
            stream, mean = state["_stream"], state["_mean"]
            state["_stream"] = Stream(**{**stream, "rows": Sum(*stream["rows"])})
            state["_mean"] = mean and Sum(*mean)
        vars(self).update(state)


@functools.partial(jax.jit, static_argnums=range(5))
def _empty(
    p: int, intercept: bool, max_rows: int | None, targets: tuple[int, ...], dtype: Any
) -> OnlineState:
    # An intercept alone streams one column of zeros, as an empty factor cannot be indexed.
    width, m = max(p, 1), targets[0] if targets else 1
    k = min(width, max_rows or width)
    return OnlineState(
        coef=jnp.zeros((p + intercept, *targets), dtype),
        intercept=jnp.zeros(targets, dtype),
        rank=jnp.int32(0),
        count=jnp.int32(0),
        ok=jnp.bool_(True),
        _stream=streams.empty(k, width, m, dtype),
        _mean=Sum(*jnp.zeros((2, width + m), dtype)) if intercept else None,
        _record=jnp.zeros((k, width + m), dtype),
        _max_rows=max_rows,
    )


def _size(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a static integer; got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")
    return int(value)


def online_init(
    p: int,
    *,
    intercept: bool = False,
    max_rows: int | None = None,
    dtype: Any = None,
    targets: int | None = None,
) -> OnlineState:
    """The state of a fit to no rows, for `online_update`.

    Args:
        p: The number of columns, not counting the intercept.
        intercept: Append an unpenalized column of ones, last.
        max_rows: The most rows that will come. The state and the cost of an update are both
            of size `p * min(max_rows, p)`, so give it when p is large and the rows are few.
        dtype: float32 or float64. If left out, it is JAX's default float, or float64 if the first
            row is. Rows are converted to it, and rank is judged at its precision, so give float32
            for data rounded to float32.
        targets: The number of responses, if each y is a vector. The first update finds it out
            otherwise, but a `lax.scan` needs its carry in the final shape from the start.

    Example:
        >>> print(jaxols.online_init(2, intercept=True).coef)
        [0. 0. 0.]
    """
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be a static True or False; got {intercept!r}.")
    p = _size("p", p, 0 if intercept else 1)
    max_rows = None if max_rows is None else _size("max_rows", max_rows, 1)
    shape = () if targets is None else (_size("targets", targets, 1),)
    if dtype is not None and np.dtype(dtype) not in (np.float32, np.float64):
        raise TypeError(f"dtype must be float32 or float64; got {np.dtype(dtype)}.")
    example = 0.0 if dtype is None else np.zeros(1, dtype)
    state = _empty_like(example, p, bool(intercept), max_rows, shape)
    vars(state).update(_adapts=dtype is None)
    return state


@in_data_precision
def _empty_like(example: Any, *options: Any) -> OnlineState:
    return _empty(*options, _inputs.floats(dtype=example)[0].dtype)


def _columns(state: OnlineState) -> int:
    return len(state.coef) - (state._mean is not None)


def _center(mean: Sum, row: Array, earlier: Array) -> tuple[Sum, Array, Array]:
    """The new mean, the row that adds what this one adds to the centered XᵀX, and its size."""
    deviation = row - mean.value - mean.lost
    shrink = jnp.sqrt(earlier / (earlier + 1))
    # The data was rounded before it was centered, so its noise is that of the offset.
    size = jnp.maximum(jnp.abs(row), jnp.abs(mean.value))
    return mean.plus(deviation / (earlier + 1)), shrink * deviation, shrink * size


def _solve(stream: Stream, record: Array) -> Array:
    k, p = stream.basis.shape
    left, right = record[:, :p], record[:, p:]
    if k < p:
        return streams.solve(stream, lambda v: dot(left.T, left, v), dot(left.T, right))
    return streams.solve(stream, lambda v: dot(left, v), right)


@functools.partial(program, in_loops=True)
def _update(state: OnlineState, x: Array, y: Array) -> OnlineState:
    p, (k, width) = len(x), state._stream.basis.shape
    row = jnp.concatenate([jnp.pad(x, (0, width - p)), y.ravel()])
    ok = state.ok & jnp.isfinite(row).all()
    if state._max_rows is not None:
        ok &= state.count < min(state._max_rows, np.iinfo(np.int32).max)
    row, earlier, mean = finite(row), state.count.astype(x.dtype), state._mean
    size = jnp.abs(row)
    if mean is not None:
        mean, row, size = _center(mean, row, earlier)

    longest: Any = jnp.maximum(earlier + 1, p)
    rtol = jnp.asarray(default_rtol(x.dtype, longest))
    stream = streams.add_row(state._stream, row, size[:width], rtol)
    if k < width:
        record = state._record.at[state.count].set(row, mode="drop")
    else:
        record = state._record + jnp.outer(row[:width], row)

    coef = _solve(stream, record)[:p]
    intercept = jnp.zeros(y.size, x.dtype)
    if mean is not None:
        intercept = mean.value[width:] - dot(mean.value[:p], coef)
        coef = jnp.vstack([coef, intercept])
    ok &= jnp.isfinite(coef).all() & jnp.isfinite(stream.sizes).all()
    return OnlineState(
        coef=nan_unless(ok, coef.reshape(state.coef.shape)),
        intercept=nan_unless(ok, intercept.reshape(y.shape)),
        rank=stream.rank + int(mean is not None),
        count=state.count + 1,
        ok=ok,
        _stream=stream,
        _mean=mean,
        _record=record,
        _max_rows=state._max_rows,
    )


def _for_response(state: OnlineState, y: Array) -> OnlineState:
    """The state, widened if this is its first row and y turns out to be a vector."""
    expected = state.intercept.shape
    if y.shape == expected:
        return state
    if y.ndim > 1 or y.size == 0:
        raise ValueError(
            f"y must be one row's response, a scalar or of shape (m,), but has shape {y.shape}."
        )
    if expected or (not _inputs.traced(state.count) and state.count > 0):
        raise ValueError(f"y must have shape {expected} in this stream, but has shape {y.shape}.")
    wide = _empty(_columns(state), state._mean is not None, state._max_rows, y.shape, y.dtype)
    return dataclasses.replace(wide, ok=state.count == 0)


def _is_double(x: Any, y: Any) -> bool:
    return jax.enable_x64.value and (needs_float64(x) or needs_float64(y))


def _check_row(state: OnlineState, x: Any, y: Any) -> tuple[Array, Array, Array | None]:
    """x and y in the stream's dtype, and the names that x was matched to or now sets."""
    codes = state._names
    if codes is not None:
        x = names.rows_like("x", x, codes, state.coef)
    elif frames.is_a(x, "pandas", "Series") and not _inputs.traced(state):
        codes = jnp.asarray(names.encode(x.index))  # never when traced: a carry keeps its structure
    return _inputs.data_like("x", x, state.coef), _inputs.data_like("y", y, state.coef), codes


@in_data_precision
def online_update(state: OnlineState, x: Any, y: Any) -> OnlineState:
    """Add the row `x`, of shape `(p,)`, with its response `y`, a scalar or of shape `(m,)`.

    `coef` becomes `coef + g * (y - x @ coef)`, where g is the last column of the pseudoinverse
    of the rows so far. That equals `fit` on those rows, at any rank. It is computed by updating
    an orthogonal factorization, at a cost that does not grow with the number of rows.

    The first row that is a pandas Series names the columns, and later ones are matched to it.

    A direction counts toward the rank from the row where it first stands out from rounding
    noise, and for good; `fit` judges all rows together, and can differ right at the cutoff.
    Derivatives go through XᵀX, so their error grows as the square of the condition number.

    A bad value or a row past `max_rows` raises `ValueError`. Under `jit`, `scan`, `vmap` or
    `grad` it gives NaN and `ok=False` for that stream alone, from that row on.

    Example:
        >>> state = jaxols.online_init(2)
        >>> for x, y in [([1, 2], 5), ([1, 2], 5), ([1, 5], 8)]:
        ...     state = jaxols.online_update(state, x, y)
        ...     print(state.coef.round(3), state.rank)
        [1. 2.] 1
        [1. 2.] 1
        [3. 1.] 2
    """
    if not isinstance(state, OnlineState):
        raise TypeError(f"state must come from online_init; got {type(state).__name__}.")
    if state.count.ndim:
        raise ValueError("state holds a batch of streams. Update it under jax.vmap.")
    if state._adapts and state.coef.dtype == np.float32 and _is_double(x, y):
        options = _columns(state), state._mean is not None, state._max_rows, state.intercept.shape
        state = _empty(*options, np.dtype(np.float64))
    x, y, codes = _check_row(state, x, y)
    if x.shape != (_columns(state),):
        remedy = " Use lax.scan for several rows." if x.ndim > 1 else ""
        raise ValueError(
            f"x must be one row, of shape ({_columns(state)},), but has shape {x.shape}.{remedy}"
        )
    new = _update(dataclasses.replace(_for_response(state, y), _names=None), x, y)
    new = dataclasses.replace(new, _names=codes)
    if not _inputs.traced(new) and not new.ok:
        _inputs.check_values("x", x)
        _inputs.check_values("y", y)
        if state._max_rows is not None and int(new.count) > state._max_rows:
            raise ValueError(
                f"This is row {new.count}, past max_rows={state._max_rows}. "
                "Give online_init a larger max_rows, or leave it out."
            )
    return new
