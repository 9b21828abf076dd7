"""Measures of an estimator's performance, each with its Monte Carlo error.

The helpers take `(R, m)` arrays whose rows are independent, with NaN marking a failure.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxols import _inputs
from jaxols._inputs import index

_Z_95 = 1.959964


class Measure(NamedTuple):
    """A figure, its Monte Carlo standard error, and how many estimates went into it."""

    value: float
    mcse: float
    count: int  # type: ignore[assignment]  # Shadows tuple.count, which has no use here.


def performance(
    estimates: ArrayLike,
    truth: ArrayLike,
    *,
    standard_errors: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    null: ArrayLike | None = None,
) -> dict[str, Measure]:
    """Summarize simulated estimates of a known truth, on the host and in float64.

    A missing estimate is a failure and is left out of every measure; an infinite one counts. A
    missing standard error or interval is left out of the measures that need it. Each `count` says
    what remained. Monte Carlo errors are NaN with fewer than two rows. Those of roots and ratios
    are by the delta method, and the median's from a 95% interval for its rank.

    Args:
        estimates: Shape `(R,)`, or `(R, m)` when the `m` estimates of a row share a design.
            Monte Carlo errors treat only the `R` rows as independent.
        truth: A scalar, one value a row, or one value an estimate.
        standard_errors: The estimator's own standard errors, shaped as `truth` may be.
        lower: The lower ends of its intervals, likewise.
        upper: The upper ends. An empty interval, or one wholly at infinity, has length zero and
            does not cover. An infinite one is valid, and makes `length` infinite.
        null: A hypothesis about the truth, which an interval rejects if it does not hold it.

    Returns:
        `bias`, `empirical_se`, `mse` and `rmse`, all of estimate minus truth; with standard errors,
        their root mean square `model_se`, and `relative_se_error`, which is
        `model_se / empirical_se - 1`; with intervals, `coverage` (ends included), `length` and
        `median_length`; and with `null`, `rejection`. Each has `value`, `mcse` and `count`. The
        measures are those of Morris, White and Crowther (2019).

    Example:
        >>> from jaxols import sim
        >>> sim.performance([1.0, 3.0, float("nan")], 1.5)["bias"]
        Measure(value=0.5, mcse=1.0, count=2)
    """
    digest, estimates = index.of_first(estimates), _as_floats("estimates", estimates)
    given = {"truth": truth, "standard_errors": standard_errors, "lower": lower, "upper": upper}
    for name, value in (given | {"null": null}).items():
        index.in_order(name, value, digest, len(np.atleast_1d(estimates)), first="estimates")
    if estimates.ndim not in (1, 2) or estimates.size == 0:
        raise ValueError(
            f"estimates must have shape (R,) or (R, m) and not be empty, got {estimates.shape}."
        )
    if (lower is None) != (upper is None):
        raise ValueError("lower and upper go together: give both or neither.")
    if null is not None and lower is None:
        raise ValueError("null is tested by the intervals: give lower and upper too.")
    shape = estimates.shape
    estimates = estimates.reshape(len(estimates), -1)
    failed = np.isnan(estimates)
    truth = _aligned("truth", truth, shape)
    _refuse(~np.isfinite(truth) & ~failed, "truth is not finite")

    errors = np.where(failed, np.nan, estimates) - truth
    mse = _mean(errors**2)
    measures = {
        "bias": _mean(errors),
        "empirical_se": _root(_mean(_spread(errors))._replace(count=mse.count)),
        "mse": mse,
        "rmse": _root(mse),
    }

    if standard_errors is not None:
        standard_errors = _aligned("standard_errors", standard_errors, shape)
        _refuse((standard_errors < 0) & ~failed, "standard_errors is negative")
        variances = np.where(failed, np.nan, standard_errors**2)
        measures["model_se"] = _root(_mean(variances))
        measures["relative_se_error"] = _relative_error(variances, errors)

    if lower is not None and upper is not None:
        lower, upper = _aligned("lower", lower, shape), _aligned("upper", upper, shape)
        missing = failed | np.isnan(lower) | np.isnan(upper)
        with np.errstate(invalid="ignore"):
            lengths = np.where(missing, np.nan, np.where(upper > lower, upper - lower, 0))

        def share(holds: np.ndarray) -> Measure:
            return _mean(np.where(missing, np.nan, holds), ddof=0)  # binomial when m = 1

        measures["coverage"] = share((lower <= truth) & (truth <= upper))
        measures["length"] = _mean(lengths)
        measures["median_length"] = quantile(lengths, 0.5)
        if null is not None:
            null = _aligned("null", null, shape)
            _refuse(~np.isfinite(null) & ~failed, "null is not finite")
            measures["rejection"] = share((null < lower) | (upper < null))
    return measures


def _spread(errors: np.ndarray) -> np.ndarray:
    """Terms whose mean is the sample variance."""
    center, _, count = _mean(errors)
    if np.isinf(errors).any():
        return np.abs(errors) + np.inf
    return (count / (count - 1) if count > 1 else math.nan) * (errors - center) ** 2


def _relative_error(variances: np.ndarray, errors: np.ndarray) -> Measure:
    """Over the estimates that have a standard error, by the delta method for both means at once."""
    spread = _spread(np.where(np.isnan(variances), np.nan, errors))
    model, empirical = _mean(variances), _mean(spread).value
    if math.isinf(empirical):
        return Measure(-1.0 if math.isfinite(model.value) else math.nan, math.nan, model.count)
    if not (empirical > 0 and math.isfinite(model.value)):
        return Measure(math.inf if model.value > empirical else math.nan, math.nan, model.count)
    ratio = model.value / empirical
    root = _root(Measure(ratio, _mean((variances - ratio * spread) / empirical).mcse, model.count))
    return root._replace(value=root.value - 1)


def _mean(values: np.ndarray, *, ddof: int = 1) -> Measure:
    """The mean, with a standard error clustered by row."""
    counts = np.sum(~np.isnan(values), axis=1)
    count, rows = int(counts.sum()), int(np.count_nonzero(counts))
    if count == 0:
        return Measure(math.nan, math.nan, 0)
    with np.errstate(invalid="ignore"):  # infinities of both signs
        mean = float(np.nansum(values) / count)
    if rows < 2 or not math.isfinite(mean):
        return Measure(mean, math.nan, count)
    deviations = np.nansum(values - mean, axis=1)
    return Measure(mean, math.sqrt(np.sum(deviations**2) * rows / (rows - ddof)) / count, count)


def _root(square: Measure) -> Measure:
    """The square root of a measure, with its error by the delta method."""
    root = math.sqrt(square.value)
    return Measure(root, square.mcse / (2 * root) if root else square.mcse, square.count)


def quantile(values: np.ndarray, level: float) -> Measure:
    """A quantile, with Woodruff's error: a 95% interval for its rank, mapped back to values."""
    missing = np.isnan(values)
    kept = np.sort(values[~missing])
    if kept.size == 0:
        return Measure(math.nan, math.nan, 0)
    place, share = divmod(level * (kept.size - 1), 1)
    below, above = kept[int(place)].item(), kept[int(place) + (share > 0)].item()
    value = below if below == above else (1 - share) * below + share * above
    margin = _Z_95 * _mean(np.where(missing, np.nan, values <= value)).mcse
    if math.isnan(margin) or not math.isfinite(value):
        return Measure(value, math.nan, kept.size)
    levels = np.clip([level - margin, level + margin], 0, 1)
    low, high = np.quantile(kept, levels, method="inverted_cdf")
    return Measure(value, float(high - low) / (2 * _Z_95), kept.size)


def _as_floats(name: str, values: ArrayLike) -> np.ndarray:
    return np.asarray(_inputs.numbers(name, values, finite=False), np.float64)


def _aligned(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """`values` as an `(R, m)` array. Unlike in NumPy's broadcasting, a vector runs down rows."""
    array = _as_floats(name, values)
    rows = shape[0]
    if array.shape not in ((), (rows,), (rows, 1), shape):
        raise ValueError(
            f"{name} must be a scalar, have one value a row, or match estimates of shape {shape}; "
            f"got shape {array.shape}."
        )
    columns = array.reshape(rows, -1) if array.ndim else array
    return np.broadcast_to(columns, (rows, math.prod(shape[1:])))


def _refuse(bad: np.ndarray, problem: str) -> None:
    if bad.any():
        raise ValueError(f"{problem}, first in replication {np.argwhere(bad)[0, 0]}.")
