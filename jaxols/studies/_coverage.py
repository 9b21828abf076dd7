"""Coverage and length of the paper's confidence interval, as n grows toward p."""

from itertools import product
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxols
from jaxols import sim
from jaxols.studies import _plots
from jaxols.studies._study import COVARIATES, Results, Study, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

P = 200
SIZES = tuple(range(25, P + 1, 25))
DRAWS = 100  # Of each kind of noise, for each design.
ALPHA = 0.1
NOISES = ("gaussian", "uniform")
MEASURES = ("coverage", "length", "median_length")

# The paper's two tables, a value for each of SIZES.
PAPER_COVERAGE = {
    ("normal", "gaussian"): (0.644, 0.722, 0.824, 0.849, 0.863, 0.880, 0.869, 0.859),
    ("normal", "uniform"): (0.458, 0.575, 0.679, 0.719, 0.884, 0.838, 0.803, 0.894),
    ("spiked", "gaussian"): (0.886, 0.900, 0.888, 0.895, 0.900, 0.897, 0.906, 0.899),
    ("spiked", "uniform"): (0.895, 0.918, 0.902, 0.905, 0.904, 0.918, 0.898, 0.916),
}
PAPER_LENGTH = {
    ("normal", "gaussian"): (1.580, 2.346, 3.088, 3.645, 4.513, 5.715, 8.389, 109.644),
    ("normal", "uniform"): (1.337, 1.799, 2.174, 2.406, 2.922, 3.496, 4.728, 292.171),
    ("spiked", "gaussian"): (1.302, 2.057, 2.513, 2.911, 3.361, 3.715, 3.919, 4.264),
    ("spiked", "uniform"): (0.753, 1.167, 1.459, 1.728, 1.947, 2.100, 2.257, 2.460),
}


def mean_response(X: jax.Array) -> jax.Array:
    """Xβ, where every entry of β is 1/√p."""
    return X.sum(axis=-1) / P**0.5


def intervals(X: jax.Array, noise: jax.Array, x_new: jax.Array, n: jax.Array) -> jax.Array:
    """The estimate, lower end and upper end for each column of noise, from the first n rows."""
    # Deleting rows by weight keeps one shape, and so one compilation, for every n.
    weights = (jnp.arange(len(X)) < n).astype(X.dtype)
    fit = jaxols.fit(X, mean_response(X)[:, None] + noise, weights=weights)
    interval = jaxols.confidence_interval(fit, x_new, alpha=ALPHA, method="homoskedastic")
    return jnp.stack([jaxols.predict(fit, x_new), interval.lower, interval.upper])


def trial(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One design under every condition: truths and intervals, by covariates and then by n."""
    design_key, test_key, gaussian_key, uniform_key = jax.random.split(key, 4)
    test_keys = jax.random.split(test_key, len(SIZES))
    models = COVARIATES.values()
    # In both models, the first n rows of a design are themselves a design of n rows.
    designs = jnp.stack([model(design_key, P, P) for model in models])
    # A test point is a fresh draw of the whole model, new spikes included.
    tests = jnp.stack([jax.vmap(lambda k, m=m: m(k, 1, P)[0])(test_keys) for m in models])
    # The paper's uniform noise is U[0, 1], although its mean is not zero.
    noise = jnp.hstack(
        [jax.random.normal(gaussian_key, (P, DRAWS)), jax.random.uniform(uniform_key, (P, DRAWS))]
    )

    def at_every_size(model: tuple[jax.Array, jax.Array]) -> jax.Array:
        X, points = model
        return jax.lax.map(lambda at: intervals(X, noise, *at), (points, jnp.array(SIZES)))

    return mean_response(tests), jax.lax.map(at_every_size, (designs, tests))


def run(key: jax.Array, designs: int, **engine: Any) -> Results:
    truths, ends = sim.simulate(trial, key, designs, **engine)
    ends = ends.reshape(designs, len(COVARIATES), len(SIZES), 3, len(NOISES), DRAWS)
    results: Results = {}
    for (i, covariates), (j, noise), (k, n) in product(
        enumerate(COVARIATES), enumerate(NOISES), enumerate(SIZES)
    ):
        estimates, lower, upper = ends[:, i, k, :, j].swapaxes(0, 1)
        measures = sim.performance(estimates, truths[:, i, k], lower=lower, upper=upper)
        results[covariates, noise, n] = {name: measures[name] for name in MEASURES}
    return results


def table(results: Results) -> str:
    lines = [f"{1 - ALPHA:.0%} intervals at p = {P}; Monte Carlo errors in parentheses"]
    for group in product(COVARIATES, NOISES):
        lines += [
            "",
            "{} covariates, {} noise".format(*group),
            f"{'n':>4} {'coverage':>14} {'paper':>6} {'length':>19} {'paper':>8} "
            f"{'median':>8} {'count':>7}",
        ]
        for k, n in enumerate(SIZES):
            coverage, length, median = (results[*group, n][name] for name in MEASURES)
            covered, wide = with_error(coverage), with_error(length)
            lines.append(
                f"{n:4d} {covered:>14} {PAPER_COVERAGE[group][k]:6.3f} {wide:>19} "
                f"{PAPER_LENGTH[group][k]:8.3f} {median.value:8.3f} {coverage.count:7d}"
            )
    return "\n".join(lines)


def draw(figure: "Figure", results: Results) -> None:
    axes = figure.subplots(2, len(COVARIATES), sharex=True, squeeze=False)
    for (top, bottom), covariates in zip(axes.T, COVARIATES, strict=True):
        for series, noise in enumerate(NOISES):
            for panel, name, paper, most in (
                (top, "coverage", PAPER_COVERAGE, 1),
                (bottom, "length", PAPER_LENGTH, np.inf),
            ):
                measures = [results[covariates, noise, n][name] for n in SIZES]
                _plots.curve(panel, SIZES, measures, series, f"{noise} noise", limits=(0, most))
                style = {
                    "color": _plots.COLORS[series],
                    "markersize": 5,
                    "label": f"paper, {noise}",
                }
                panel.plot(SIZES, paper[covariates, noise], "x+"[series], **style)
        _plots.target(top, 1 - ALPHA, "nominal")
        top.set(title=f"{covariates.capitalize()} covariates", ylabel="Coverage")
        bottom.set(xlabel=f"Rows n (p = {P})", ylabel="Mean length")
    axes[0, 1].sharey(axes[0, 0])
    axes[1, 0].set_yscale("log")  # The normal model's length explodes at n = p.
    title = f"{1 - ALPHA:.0%} confidence intervals, with bands of two Monte Carlo errors"
    _plots.finish(figure, title)


STUDY = Study(
    name="coverage",
    description="Coverage and length of 90% confidence intervals as n grows to p = 200",
    conditions=("covariates", "noise", "n"),
    designs=100,
    run=run,
    table=table,
    draw=draw,
    numbers=len(COVARIATES) * len(SIZES) * (3 * len(NOISES) * DRAWS + 1),
    settings={
        "n": SIZES,
        "p": P,
        "draws": DRAWS,
        "beta": "1/sqrt(p)",
        "spikes": 10,
        "alpha": ALPHA,
    },
)
