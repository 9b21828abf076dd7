"""Each remedy beside the interval that it mends: their coverage, and what it costs in length."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxols import sim
from jaxols.studies import _plots, _remedies, _treatment
from jaxols.studies._coverage import ALPHA, P
from jaxols.studies._study import COVARIATES, Results, Study, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MEASURES = ("coverage", "median_length")
# Each setting's title and methods, the one to be mended first.
CURVES = {
    "mean": ("Mean response x·β", ("normal", "t", "bound", "default")),
    "identified": ("Its identified part x·β*", ("hc3", "cr2-t", "kss")),
    "prediction": ("A new response", ("jackknife-plus", "conformal")),
}
EFFECTS = {
    "randomized": ("Randomized", ("unadjusted", "lin", "loop", "exact", "exact-ridge")),
    "observational": ("Observational", ("jackknife", "bound")),
    "instruments": ("40 instruments", ("two-stage", "jackknife-iv")),
}


def _cases(setting: str) -> list[tuple[str, int]]:
    """The covariates and n along a setting's first axis."""
    if setting in CURVES:
        return [("normal", n) for n in _remedies.SIZES]
    if setting == "instruments":
        return [("normal", _remedies.ROWS)]
    return [(covariates, _treatment.N) for covariates in COVARIATES]


def run(key: jax.Array, designs: int, **engine: Any) -> Results:
    ends, results = sim.simulate(_remedies.trial, key, designs, **engine), Results()
    for setting, (_, methods) in (CURVES | EFFECTS).items():
        for method in methods:
            for k, (covariates, n) in enumerate(_cases(setting)):
                lower, upper = ends[setting][method][:, k].swapaxes(0, 1)
                measures = sim.performance(np.zeros_like(lower), 0, lower=lower, upper=upper)
                results[setting, method, covariates, n] = {m: measures[m] for m in MEASURES}
    return results


def table(results: Results) -> str:
    def cell(*condition: Any) -> str:
        coverage, length = (results[condition][name] for name in MEASURES)
        return f"{with_error(coverage)}; {with_error(length, 2)}" if coverage.count else "undefined"

    lines = [
        f"{1 - ALPHA:.0%} intervals at p = {P}: coverage; median length. "
        "Monte Carlo errors in parentheses"
    ]
    for setting, (title, methods) in CURVES.items():
        lines += ["", title, f"{'n':>4}" + "".join(f"{method:>30}" for method in methods)]
        for case in _cases(setting):
            lines.append(
                f"{case[1]:4d}" + "".join(f"{cell(setting, m, *case):>30}" for m in methods)
            )
    for setting, (title, methods) in EFFECTS.items():
        lines += ["", f"{title:16}" + "".join(f"{name:>30}" for name, _ in _cases(setting))]
        for method in methods:
            cells = (f"{cell(setting, method, *case):>30}" for case in _cases(setting))
            lines.append(f"{method:16}" + "".join(cells))
    lines += [
        "",
        "Undefined intervals are left out: kss needs n > p and a variance that is positive.",
    ]
    return "\n".join(lines)


def _curves(top: "Axes", bottom: "Axes", setting: str, results: Results) -> None:
    title, methods = CURVES[setting]
    places = list(range(len(_remedies.SIZES)))  # evenly spaced, to open up the sizes near p
    for series, method in enumerate(methods):
        for axes, name, most in zip((top, bottom), MEASURES, (1, np.inf), strict=True):
            measures = [results[setting, method, *case][name] for case in _cases(setting)]
            _plots.curve(axes, places, measures, series, method, limits=(0, most))
    for axes in top, bottom:
        axes.set_xticks(places, map(str, _remedies.SIZES), fontsize=6.5)
    _plots.target(top, 1 - ALPHA)
    top.set(title=title, ylim=(0.5, 1.02))
    top.legend(loc="lower center", fontsize=8)
    bottom.set(xlabel=f"Rows n (p = {P})", yscale="log")


def _effects(left: "Axes", right: "Axes", results: Results) -> None:
    rows = [(setting, method) for setting, (_, methods) in EFFECTS.items() for method in methods]
    for axes, name in zip((left, right), MEASURES, strict=True):
        for series, covariates in enumerate(COVARIATES):
            found = [
                (k + 0.25 * series - 0.125, *results[*row, *case][name][:2])
                for k, row in enumerate(rows)
                for case in _cases(row[0])
                if case[0] == covariates
            ]
            places, value, mcse = np.array(found).T
            style: dict[str, Any] = {"fmt": _plots.MARKERS[series], "color": _plots.COLORS[series]}
            axes.errorbar(value, places, xerr=2 * mcse, label=f"{covariates} covariates", **style)
        for k in np.cumsum([len(methods) for _, methods in EFFECTS.values()])[:-1]:
            axes.axhline(k - 0.5, color="0.85", linewidth=0.8)
    left.axvline(1 - ALPHA, color="0.4", linestyle="--", linewidth=0.8)
    left.set_yticks(range(len(rows)), [f"{EFFECTS[s][0]}: {method}" for s, method in rows])
    left.set(xlabel="Coverage", xlim=(0, 1.03), ylim=(len(rows) - 0.5, -0.5))
    left.legend(loc="upper left", fontsize=8)
    right.set(xlabel="Median length", xlim=(0, None))


def draw(figure: "Figure", results: Results) -> None:
    figure.set_figheight(7.4)
    above, below = figure.subfigures(2, height_ratios=(5, 3), squeeze=False)[:, 0]
    axes = above.subplots(2, len(CURVES), sharex=True, sharey="row", squeeze=False)
    for (top, bottom), setting in zip(axes.T, CURVES, strict=True):
        _curves(top, bottom, setting, results)
    axes[0, 0].set_ylabel("Coverage")
    axes[1, 0].set_ylabel("Median length")
    left, right = below.subplots(1, 2, sharey=True)
    _effects(left, right, results)
    below.suptitle("Treatment effects")
    figure.suptitle(f"{1 - ALPHA:.0%} intervals and their remedies, with two Monte Carlo errors")


STUDY = Study(
    name="intervals",
    description="Each remedy beside the interval that it mends, for n from 25 to 300 at p = 200",
    conditions=("setting", "method", "covariates", "n"),
    designs=400,
    revision="2",
    run=run,
    table=table,
    draw=draw,
    numbers=sum(
        2 * _remedies.DRAWS * len(methods) * len(_cases(setting))
        for setting, (_, methods) in (CURVES | EFFECTS).items()
    ),
    settings={
        "n": _remedies.SIZES,
        "p": P,
        "draws": _remedies.DRAWS,
        "beta": "1/sqrt(p), or as in the treatment studies",
        "bound": "the true norm of beta",
        "alpha": ALPHA,
        "assignments": _remedies.ASSIGNMENTS,
        "observational_sigma": _remedies.QUIET,
        "instruments": _remedies.INSTRUMENTS,
        "concentration": _remedies.CONCENTRATION,
        "endogeneity": _remedies.ENDOGENEITY,
    },
)
