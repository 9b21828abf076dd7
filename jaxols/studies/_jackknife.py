"""Coverage and length of prediction intervals from held-out residuals, as n grows toward p.

Lengths zigzag because the quantile's rank is rounded up. At n = p their means are heavy-tailed,
except for "cv+", whose fits are far from square. Spiked rows are built from orthonormal ones, so a
held-out row picks up almost none of the others' noise, while a new row does.
"""

from itertools import product
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxols
from jaxols import sim
from jaxols.studies import _plots
from jaxols.studies._coverage import ALPHA, DRAWS, SIZES, P, mean_response
from jaxols.studies._study import COVARIATES, Results, Study, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = ("jackknife", "jackknife+", "minmax", "cv+")
MEASURES = ("coverage", "length")
FOLDS = 5


def intervals(X: jax.Array, y: jax.Array, x_new: jax.Array, n: jax.Array) -> tuple[jax.Array, ...]:
    """From the first n rows: the predictions, and by method the lower and the upper ends."""
    # Deleting rows by weight keeps one shape, and so one compilation, for every n.
    fit = jaxols.fit(X, y, weights=(jnp.arange(len(X)) < n).astype(X.dtype))
    # Dealing the rows out in turn gives even folds at every n, from labels that are not traced.
    folds = {"cv+": np.arange(len(X)) % FOLDS}
    found = [
        jaxols.prediction_interval(fit, x_new, alpha=ALPHA, method=method, folds=folds.get(method))
        for method in METHODS
    ]
    return jaxols.predict(fit, x_new), *(jnp.stack(end) for end in zip(*found, strict=True))


def sample(key: jax.Array) -> tuple[jax.Array, ...]:
    """For each model of covariates: X, its responses, and for each n a new row and responses."""
    design_key, test_key, noise_key, new_noise_key = jax.random.split(key, 4)
    test_keys = jax.random.split(test_key, len(SIZES))
    models = COVARIATES.values()
    designs = jnp.stack([model(design_key, P, P) for model in models])
    # As in the coverage study, a test point is a fresh draw of the whole model.
    tests = jnp.stack([jax.vmap(lambda k, m=m: m(k, 1, P)[0])(test_keys) for m in models])
    y = mean_response(designs)[..., None] + jax.random.normal(noise_key, (1, P, DRAWS))
    new_noise = jax.random.normal(new_noise_key, (1, len(SIZES), DRAWS))
    return designs, y, tests, mean_response(tests)[..., None] + new_noise


def trial(key: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    """One design under every condition: new responses and intervals, by covariates and by n."""
    *data, new = sample(key)

    def at_every_size(model: list[jax.Array]) -> tuple[jax.Array, ...]:
        X, y, points = model
        return jax.lax.map(lambda at: intervals(X, y, *at), (points, jnp.array(SIZES)))

    return new, jax.lax.map(at_every_size, data)


def run(key: jax.Array, designs: int, **engine: Any) -> Results:
    new, (predictions, lower, upper) = sim.simulate(trial, key, designs, **engine)
    results: Results = {}
    for (i, covariates), (j, method), (k, n) in product(
        enumerate(COVARIATES), enumerate(METHODS), enumerate(SIZES)
    ):
        measures = sim.performance(
            predictions[:, i, k], new[:, i, k], lower=lower[:, i, k, j], upper=upper[:, i, k, j]
        )
        results[covariates, method, n] = {name: measures[name] for name in MEASURES}
    return results


def table(results: Results) -> str:
    lines = [f"{1 - ALPHA:.0%} prediction intervals at p = {P}; Monte Carlo errors in parentheses"]
    for covariates, name in product(COVARIATES, MEASURES):
        header = "".join(f"{method:>19}" for method in METHODS)
        lines += ["", f"{covariates} covariates, {name}", f"{'n':>4}{header} {'count':>7}"]
        for n in SIZES:
            measures = [results[covariates, method, n][name] for method in METHODS]
            cells = "".join(f" {with_error(measure):>18}" for measure in measures)
            lines.append(f"{n:4d}{cells} {min(measure.count for measure in measures):7d}")
    lines += ["", "A new spiked row is not exchangeable with the design's, so no guarantee holds."]
    return "\n".join(lines)


def draw(figure: "Figure", results: Results) -> None:
    axes = figure.subplots(2, len(COVARIATES), sharex=True, squeeze=False)
    for (top, bottom), covariates in zip(axes.T, COVARIATES, strict=True):
        for series, method in enumerate(METHODS):
            coverage, length = (
                [results[covariates, method, n][m] for n in SIZES] for m in MEASURES
            )
            _plots.curve(top, SIZES, coverage, series, method, limits=(0, 1))
            _plots.curve(bottom, SIZES, length, series, method, limits=(0, np.inf))
        _plots.target(top, 1 - ALPHA, "nominal")
        top.set(title=f"{covariates.capitalize()} covariates", ylabel="Coverage")
        bottom.set(xlabel=f"Rows n (p = {P})", ylabel="Mean length")
    axes[0, 1].set_title("Spiked covariates (new row not exchangeable)")
    axes[0, 1].sharey(axes[0, 0])
    axes[1, 0].set_yscale("log")  # The normal model's length explodes at n = p.
    title = f"{1 - ALPHA:.0%} prediction intervals, with bands of two Monte Carlo errors"
    _plots.finish(figure, title)


STUDY = Study(
    name="jackknife",
    description="Coverage and length of 90% prediction intervals as n grows to p = 200",
    conditions=("covariates", "method", "n"),
    designs=100,
    run=run,
    table=table,
    draw=draw,
    numbers=len(COVARIATES) * len(SIZES) * (2 * len(METHODS) + 2) * DRAWS,
    settings={
        "n": SIZES,
        "p": P,
        "sigma": 1,
        "draws": DRAWS,
        "beta": "1/sqrt(p)",
        "spikes": 10,
        "alpha": ALPHA,
        "folds": FOLDS,
    },
)
