"""A fit as a table for people."""

import dataclasses
import functools
import html
from collections.abc import Iterable, Sequence, Set
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols import _inputs
from jaxols._fit.refits import ranked
from jaxols._fit.released import completed_summary
from jaxols._fit.result import Fit, View, check_fit, check_leak, labels_of, needs_columns
from jaxols._fit.solving import without_ridge
from jaxols._inference.covariance import standard_errors
from jaxols._inference.critical import check_alpha
from jaxols._inference.methods import check_dist, check_method
from jaxols._inference.sandwich import Sandwich
from jaxols._inputs import frames
from jaxols._inputs.faults import Checked, checked
from jaxols._inputs.labels import Groups
from jaxols._inputs.names import decode
from jaxols._inputs.precision import in_data_precision
from jaxols._jax.arithmetic import squares
from jaxols._jax.compiling import program
from jaxols._leave_out.column_algebra import describe
from jaxols._leave_out.groups import occupied
from jaxols._leave_out.rows import press
from jaxols._linalg.problem import Status

_MOST_ROWS = 40
_EDGE_ROWS = 12  # shown at each end of a longer table
_MOST_RESPONSES = 4
_LONGEST_NAME = 40


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """The table that `summary` makes. `print` it, or let a notebook show it.

    A long table is shown by its two ends; the arrays always hold every row.

    Attributes:
        names: One name for each coefficient.
        coef: The coefficients.
        standard_error: Their standard errors.
        lower: The lower ends of their intervals.
        upper: The upper ends.
        estimable: Whether the data determines each coefficient. If not, its value is the one
            that the smallest norm or the ridge picks among many that fit equally well.
        df: The degrees of freedom of each interval; infinite for a normal one.
        p_value: For the two-sided test that each coefficient's mean is zero. NaN where the
            standard error is only rounding, as in an exact fit.
    """

    names: tuple[str, ...]
    coef: np.ndarray
    standard_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    estimable: np.ndarray
    df: np.ndarray
    p_value: np.ndarray
    _facts: tuple[str, ...]
    _loo_error: np.ndarray
    _level: str
    _dist: str
    _marks: tuple[str, ...]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(completed_summary(state))

    def _tables(self) -> list[tuple[str, list[list[str]]]]:
        """A caption and rows of cells, the header first, for each response that is shown."""
        p, many = len(self.names), self.coef.ndim > 1
        tests = {"df": self.df, "p-value": self.p_value} if self._dist == "t" else {}
        values = np.stack(
            [self.coef, self.standard_error, self.lower, self.upper, *tests.values()], 1
        )
        shown = range(p) if p <= _MOST_ROWS else [*range(_EDGE_ROWS), *range(p - _EDGE_ROWS, p)]
        tables = []
        for k, error in enumerate(self._loo_error.ravel()[:_MOST_RESPONSES]):
            table = values[..., k] if many else values
            rows = [[_printable(self.names[j]), *(f"{v:.4g}" for v in table[j])] for j in shown]
            header = ["", "coef", "std. error", f"{self._level} lower", f"{self._level} upper"]
            header += tests
            if any(self._marks):
                rows = [[*row, self._marks[j]] for row, j in zip(rows, shown, strict=True)]
                header.append("")
            if len(shown) < p:
                rows.insert(_EDGE_ROWS, [f"... {p - len(shown):,} more", *[""] * len(header[1:])])
            caption = f"Response {k}. " * many + f"LOO mean squared error: {error:.6g}"
            tables.append((caption, [header, *rows]))
        return tables

    def __str__(self) -> str:
        lines = list(self._facts)
        for caption, rows in self._tables():
            first, *rest = (max(map(len, column)) for column in zip(*rows, strict=True))
            lines += [caption, ""]
            for name, *cells in rows:
                padded = (cell.rjust(width) for cell, width in zip(cells, rest, strict=True))
                lines.append("  ".join([name.ljust(first), *padded]).rstrip())
            lines.append("")
        return "\n".join(lines[:-1])

    __repr__ = __str__

    def table(self) -> dict[str, np.ndarray]:
        """The fields as columns, for `pandas.DataFrame` or `polars.DataFrame`.

        Several responses have a row for each coefficient of each, and a column `response`.
        """
        p, m = self.coef.reshape(len(self.names), -1).shape
        public = (field.name for field in dataclasses.fields(self) if field.name[0] != "_")
        columns = {"response": np.repeat(np.arange(m), p)} if self.coef.ndim > 1 else {}
        for name in public:
            columns[name] = np.broadcast_to(
                np.reshape(getattr(self, name), (p, -1)), (p, m)
            ).flatten("F")
        return columns

    def to_html(self) -> str:
        """The table as HTML, with every name escaped."""

        def row(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        parts = ["<p>" + "<br>".join(map(html.escape, self._facts)) + "</p>"]
        for caption, (header, *rows) in self._tables():
            body = "".join(row("td", cells) for cells in rows)
            parts.append(
                f"<table><caption>{caption}</caption><thead>{row('th', header)}</thead>"
                f"<tbody>{body}</tbody></table>"
            )
        # Notebooks would otherwise typeset whatever lies between two dollar signs.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    _repr_html_ = to_html


def _printable(name: str) -> str:
    name = "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."


def _names(names: Any, fit: Fit, intercept: bool) -> tuple[str, ...]:
    codes = labels_of(fit).columns
    p, own = len(codes), decode(codes)
    if names is None:
        names = own
    elif frames.is_frame(names):
        names = frames.column_names(names)
    if isinstance(names, str | Set) or not isinstance(names, Iterable | None):
        raise TypeError(f"names must be a sequence with a name for each column; got {names!r}.")
    given = tuple(f"x{j}" for j in range(p)) if names is None else tuple(map(str, names))
    if len(given) not in (p, p + intercept):
        raise ValueError(f"names has {len(given)} entries, but X has {p} columns.")
    if own and list(given[:p]) != own and sorted(given[:p]) == sorted(own):
        raise ValueError(
            "names lists X's columns in another order than the fit's. Leave names out."
        )
    return (*given, "intercept")[: p + intercept]


class _Facts(NamedTuple):
    rows: Array
    ridge: Array
    loo_error: Array
    lone_rows: Array  # of leverage one
    clusters: Array | None


@program
def _facts(fit: Fit, groups: Groups | None) -> _Facts:
    view = View(fit)
    lone = jnp.sum(view.live & (view.factors.null_diagonal == 0))
    clusters = None if groups is None else occupied(view, groups)
    return _Facts(view.count, view.ridge, press(fit) / squares(view.root), lone, clusters)


class _Spread(NamedTuple):
    errors: Any
    df: Any
    slack: Any  # that the intervals need, where the errors are only rounding
    exact: Any
    lone: Any  # the coefficients that rest on one row or cluster
    unknown: Any  # whose noise the data does not show


@functools.partial(checked, static_argnums=(1, 3))
def _spread(fit: Fit, method: type[Sandwich], groups: Groups | None, dist: str) -> Checked[_Spread]:
    sandwich = method(view := View(fit), groups)
    df, *errors = sandwich.degrees_of_freedom() if dist == "t" else (jnp.inf,)
    spread = _Spread(
        view.result(sandwich.errors, sandwich.defined),
        view.result(jnp.full_like(sandwich.errors, df), sandwich.defined),
        view.result(sandwich.slack()),
        view.result(sandwich.exact.astype(sandwich.a.dtype)) > 0,
        sandwich.lone[:, 0],
        view.result((sandwich.rests()[0] | sandwich.noiseless).astype(sandwich.a.dtype)) > 0,
    )
    return Checked(spread, [*sandwich.faults(), *errors])


def _tests(coef: np.ndarray, spread: _Spread, alpha: float) -> list[np.ndarray]:
    """The intervals' ends and the p-values."""
    from scipy import special  # slow to import

    errors, normal = np.where(spread.unknown, np.nan, spread.errors), np.isinf(spread.df)
    nu = np.where(normal, 1, spread.df).astype(float)
    quantile = -np.where(normal, special.ndtri(alpha / 2), special.stdtrit(nu, alpha / 2))
    half = quantile * errors + spread.slack
    with np.errstate(divide="ignore", invalid="ignore"):
        t = -np.abs(np.where((coef == 0) & (errors == 0), 0, coef / errors), dtype=float)
    p_value = 2 * np.where(normal, special.ndtr(t), special.stdtr(nu, t))
    p_value = np.where(spread.exact, np.nan, p_value)
    return [a.astype(coef.dtype) for a in (coef - half, coef + half, p_value)]


@program
def _estimable(fit: Fit) -> Array:
    about = describe(ranked(View(fit)))
    return ~(about.replaceable | about.duplicate)


def _regime(rank: int, n: int, p: int, ridge: float) -> str:
    if rank == n:
        regime = "full row rank" if ridge > 0 else "full row rank: the fit interpolates"
    else:
        regime = "full column rank" if rank == p else "rank-deficient"
    if ridge > 0:
        return f"{regime}, with ridge {ridge:.4g}"
    return regime if rank == p else f"{regime}, with the smallest norm"


@in_data_precision
def summary(
    fit: Fit,
    *,
    names: Sequence[Any] | None = None,
    method: str | None = None,
    alpha: float = 0.05,
    clusters: Any = None,
    dist: str | None = None,
) -> Summary:
    """Tabulate the coefficients with their standard errors and intervals, as text and as HTML.

    `names` labels the columns of X, and defaults to a frame's own. `method`, `clusters` and `dist`
    are as in `confidence_interval`. With t, as by default, the table shows `df` and `p_value` too.

    With more rows than columns, the intervals are for the true value of each coefficient that is
    `estimable`; the others are marked. By default a ridge is left out of the tests and the
    intervals, which are widened to hold `coef`. With a wide X, or a ridge and a `method` that is
    named, they are for `identified_coef`. A coefficient that rests on one row or cluster, as a
    dummy for it does, is marked and has no interval.

    Example:
        >>> fit = jaxols.fit([[0.0], [1.0], [2.0], [3.0]], [0.0, 2.0, 1.0, 4.0], intercept=True)
        >>> print(jaxols.summary(fit, names=["dose"]))
        Least squares: n = 4, p = 1 and an intercept, rank 2
        Regime: full column rank
        Standard errors: cr2; solver: cholesky
        LOO mean squared error: 2.21655
        <BLANKLINE>
                   coef  std. error  95% lower  95% upper     df  p-value
        dose        1.1      0.3798     -1.169      3.369  1.508   0.1392
        intercept   0.1      0.4845      -4.05       4.25  1.206   0.8658
    """
    if _inputs.traced(fit, alpha, clusters):
        raise TypeError("summary needs concrete values: call it outside jit, vmap and grad.")
    check_fit(fit)
    needs_columns(fit, "summary")
    route = Status(int(fit.status)).name
    if Status[route] > Status.STABLE:
        raise ValueError(f"The fit failed with status {route}; jaxols.Status says what to try.")
    view = View(fit)
    p, intercept = view.p - view.intercept, view.intercept
    labels = _names(names, fit, intercept)
    check_alpha(alpha, fit.coef)
    (chosen, groups), dist = check_method(fit, method, clusters), check_dist(dist, method)
    check_leak(fit)
    count, ridge, loo_error, lone, units = jax.device_get(_facts(fit, groups))
    tested = without_ridge(fit) if method is None and ridge > 0 and count > view.p else fit
    coef, spread = np.asarray(fit.coef), jax.device_get(_spread(tested, chosen, groups, dist))
    rank, clustered = int(fit.rank), "" if groups is None else f", in {int(units):,} clusters"
    estimable = np.ones(view.p, bool) if rank == view.p else np.asarray(_estimable(fit))
    columns = f"{p:,} and an intercept" if intercept else f"{p:,}"
    facts = [
        f"Least squares: n = {int(count):,}, p = {columns}, rank {rank:,}",
        f"Regime: {_regime(rank, int(count), view.p, float(ridge))}",
        f"Standard errors: {chosen.name}{clustered}; solver: {route.lower()}",
    ]
    if tested is not fit:
        facts.append("The tests and intervals leave out the ridge, and the intervals hold coef.")
    if rank < view.p or (ridge > 0 and tested is fit):
        facts.append("The intervals are for the mean of coef, not for the true coefficients.")
    if not estimable.all():
        facts.append(f"Not estimable: {np.sum(~estimable):,} of {view.p:,} coefficients.")
    resting = f"rests on one {'row' if groups is None else 'cluster'}"
    hidden = "not estimable" if estimable.any() else ""  # or the line above has said it all
    marks = np.where(estimable, np.where(spread.lone, resting, ""), hidden).tolist()
    if resting in marks:
        facts.append(f"The noise in a coefficient that {resting} cannot be estimated from it.")
    if spread.exact.any():
        facts.append("No p-value where a standard error is only rounding, as in an exact fit.")
    if lone and ridge == 0 and rank < count:
        rows = "1 row has" if lone == 1 else f"{lone:,} rows have"
        facts.append(f"{rows} leverage one, and a residual of zero whatever y is.")
    if np.isnan(loo_error).any():
        facts.append("NaN: the unpenalized columns lose rank without one of the rows.")
    elif np.isnan(spread.errors[~spread.lone]).any():
        why = "the variance is negative" if method == "kss" else "it needs one of the clusters"
        facts.append(f"NaN: a coefficient has no standard error, as {why}.")
    if loo_error.size > _MOST_RESPONSES:
        facts.append(f"The first {_MOST_RESPONSES} of {loo_error.size} responses are shown.")
    lower, upper, p_value = _tests(np.asarray(tested.coef), spread, float(alpha))
    errors = spread.errors if tested is fit else np.asarray(standard_errors(fit, clusters=clusters))
    level = f"{100 * (1 - float(alpha)):.6g}%"
    numbers = (
        coef,
        errors,
        np.minimum(lower, coef),
        np.maximum(upper, coef),
        estimable,
        spread.df,
        p_value,
    )
    return Summary(labels, *numbers, tuple(facts), loo_error, level, dist, tuple(marks))
