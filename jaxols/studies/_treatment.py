"""Estimators of a treatment effect with more covariates than rows, with and without confounding.

β is constant for normal covariates and the sum of the spikes for spiked ones, scaled so that Xβ
has a standard deviation of one. `causal.lin` adjusts in the experiment, with one ridge for both
arms, and `causal.regression_adjustment` under confounding.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxols
from jaxols import causal, sim
from jaxols.studies import _plots
from jaxols.studies._study import COVARIATES, Results, Study, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

N, P = 160, 200
INTERCEPT, EFFECT = 1, 2
SPIKES, STRENGTH = 10, (10, 20)
ALPHA = 0.1
FOLDS = 5
PENALTIES = (0.0, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3)
ESTIMATORS = ("difference-in-means", "ols-partial", "ols-full", "ridge")
MEASURES = ("bias", "empirical_se", "rmse", "coverage")
PAPER_PENALTY = {
    "randomized": {"normal": 8.5e-4, "spiked": 1.19e-5},
    "observational": {"normal": 0.0, "spiked": 0.0},
}

# An effect whose fields have an entry for each of ESTIMATORS, and the penalty that ridge chose.
Estimates = tuple[causal.Effect, jax.Array]

_matmul = partial(jnp.matmul, precision="highest")


def add_spikes(U: jax.Array, B: jax.Array) -> jax.Array:
    """`U (I + BᵀB)^½`: the spiked model, built here because β needs its directions."""
    values, vectors = jnp.linalg.eigh(_matmul(B, B.T))
    C = _matmul(vectors.T, B) / jnp.sqrt(1 + jnp.sqrt(1 + values))[:, None]
    return U + _matmul(_matmul(U, C.T), C)


def sample(key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A design from each model of covariates, its Xβ with a standard deviation of one, and |β|."""
    design_key, direction_key, strength_key = jax.random.split(key, 3)
    normal = sim.standard_normal(design_key, N, P)
    directions = sim.standard_normal(direction_key, SPIKES, P)
    directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)
    strengths = jax.random.uniform(strength_key, (SPIKES, 1), jnp.float32, *STRENGTH)
    B = jnp.sqrt(strengths.astype(normal.dtype)) * directions
    spiked = add_spikes(sim.spiked(design_key, N, P, spikes=0), B)
    signals = jnp.stack([normal.sum(axis=1), _matmul(spiked, directions.sum(axis=0))])
    spread, norms = signals.std(axis=1), jnp.array([P**0.5, jnp.linalg.norm(directions.sum(0))])
    return jnp.stack([normal, spiked]), signals / spread[:, None], norms / spread


def _compare(
    adjust: Callable[..., causal.Effect], X: Any, y: Any, treated: Any, penalty: jax.Array
) -> Estimates:
    # OLS(partial) is ridge at a penalty of zero, so that the two share their compiled code.
    adjust = partial(adjust, X, y, treated, alpha=ALPHA)
    both = jax.lax.map(lambda ridge: adjust(ridge=ridge), jnp.stack([0 * penalty, penalty]))
    means, full = causal.difference_in_means(y, treated, alpha=ALPHA), adjust(penalize_all=True)
    found = jax.tree.map(lambda a, b, c: jnp.stack([a, b[0], c, b[1]]), means, both, full)
    # The paper's intervals are normal ones, and make no allowance for bias.
    half = NormalDist().inv_cdf(1 - ALPHA / 2) * found.standard_error
    return found._replace(lower=found.estimate - half, upper=found.estimate + half), penalty


def analyze_experiment(X: jax.Array, y: jax.Array, treated: jax.Array) -> Estimates:
    """Lin's estimator for arms of equal size, with the penalty that is best over both."""

    def scores(rows: jax.Array) -> jax.Array:
        return jaxols.ridge_cv(X[rows], y[rows], PENALTIES, folds=FOLDS, intercept=True).scores

    pooled = jax.lax.map(scores, jnp.argsort(treated).reshape(2, -1)).sum(axis=0)
    penalty = jnp.where(jnp.isfinite(pooled).all(), jnp.array(PENALTIES)[pooled.argmin()], jnp.nan)
    return _compare(causal.lin, X, y, treated, penalty)


def analyze_observations(X: jax.Array, y: jax.Array, treated: jax.Array) -> Estimates:
    """One regression on the treatment and the covariates, of which ridge penalizes the latter."""
    columns = jnp.column_stack([treated, X])
    chosen = jaxols.ridge_cv(columns, y, PENALTIES, folds=FOLDS, intercept=True, unpenalized=(0,))
    return _compare(causal.regression_adjustment, X, y, treated, chosen.penalty)


def experiment(key: jax.Array, sigma: float) -> tuple[jax.Array, jax.Array, jax.Array]:
    """X, y and treated for each model of covariates, with half the rows treated at random."""
    design_key, treatment_key, noise_key = jax.random.split(key, 3)
    X, signal, _ = sample(design_key)
    treated = jnp.broadcast_to(jax.random.permutation(treatment_key, N) < N // 2, signal.shape)
    return X, _respond(noise_key, signal, treated, sigma), treated


def observations(
    key: jax.Array, sigma: float, confounding: float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The same, where the log odds of treatment are `confounding` times Xβ."""
    design_key, treatment_key, noise_key = jax.random.split(key, 3)
    X, signal, _ = sample(design_key)
    treated = jax.random.bernoulli(treatment_key, jax.nn.sigmoid(confounding * signal))
    return X, _respond(noise_key, signal, treated, sigma), treated


def _respond(key: jax.Array, signal: jax.Array, treated: jax.Array, sigma: float) -> jax.Array:
    return INTERCEPT + signal + EFFECT * treated + sigma * jax.random.normal(key, signal.shape)


def run_randomized(key: jax.Array, designs: int, *, sigma: float, **engine: Any) -> Results:
    def trial(key: jax.Array) -> Estimates:
        return jax.lax.map(lambda data: analyze_experiment(*data), experiment(key, sigma))

    return summarize(*sim.simulate(trial, key, designs, **engine))


def run_observational(
    key: jax.Array, designs: int, *, sigma: float, confounding: float, **engine: Any
) -> Results:
    def trial(key: jax.Array) -> Estimates:
        data = observations(key, sigma, confounding)
        return jax.lax.map(lambda data: analyze_observations(*data), data)

    return summarize(*sim.simulate(trial, key, designs, **engine))


def summarize(effects: causal.Effect, penalties: np.ndarray) -> Results:
    """From arrays by design, covariates and estimator."""
    results: Results = {}
    for (i, covariates), (j, estimator) in product(enumerate(COVARIATES), enumerate(ESTIMATORS)):
        estimate, _, lower, upper, _ = (field[:, i, j] for field in effects)
        measures = sim.performance(estimate, EFFECT, lower=lower, upper=upper)
        results[covariates, estimator] = {name: measures[name] for name in MEASURES}
    for covariates, chosen in zip(COVARIATES, penalties.T, strict=True):
        # A penalty is the length of [0, penalty], which gives its median a Monte Carlo error.
        median = sim.performance(chosen, 0, lower=0, upper=chosen)["median_length"]
        results[covariates, "ridge"]["median_penalty"] = median
    return results


def table(name: str, results: Results) -> str:
    lines = [f"An effect of {EFFECT} at n = {N}, p = {P}; Monte Carlo errors in parentheses"]
    for covariates in COVARIATES:
        header = "".join(f"{measure:>16}" for measure in MEASURES)
        lines += ["", f"{covariates} covariates", f"{'estimator':19}{header} {'count':>6}"]
        for estimator in ESTIMATORS:
            measures = [results[covariates, estimator][measure] for measure in MEASURES]
            cells = "".join(f" {with_error(measure):>15}" for measure in measures)
            lines.append(f"{estimator:19}{cells} {min(m.count for m in measures):6d}")
        median = results[covariates, "ridge"]["median_penalty"].value
        lines.append(f"median penalty {median:g}; the paper's {PAPER_PENALTY[name][covariates]:g}")
    return "\n".join(lines)


def draw(name: str, figure: "Figure", results: Results) -> None:
    figure.set_figheight(3.4)
    panels = figure.subplots(1, len(COVARIATES), sharey=True, squeeze=False)[0]
    x = np.arange(len(ESTIMATORS))
    for axes, covariates in zip(panels, COVARIATES, strict=True):
        axes.use_sticky_edges = False  # Or the lowest bar would sit on the axis.
        found = [results[covariates, estimator] for estimator in ESTIMATORS]
        bias, mcse, _ = np.array([measures["bias"] for measures in found]).T
        spread = np.array([measures["empirical_se"].value for measures in found])
        color = _plots.COLORS[0]
        label = "± one standard deviation"
        axes.bar(x, 2 * spread, 0.45, bias - spread, color=color, alpha=0.2, label=label)
        label = "bias ± two Monte Carlo errors"
        axes.errorbar(x, bias, 2 * mcse, fmt="o", color=color, capsize=7, ms=2.5, label=label)
        _plots.target(axes, 0, "unbiased")
        axes.set_xticks(x, ["Difference\nin means", "OLS\n(partial)", "OLS\n(full)", "Ridge"])
        axes.set_title(f"{covariates.capitalize()} covariates")
    panels[0].set_ylabel("Estimate minus true effect")
    _plots.finish(figure, f"Treatment effect in the {name} study (n = {N}, p = {P})")


def _study(name: str, description: str, run: Callable[..., Results], **options: float) -> Study:
    return Study(
        name=name,
        description=description,
        conditions=("covariates", "estimator"),
        designs=1000,
        run=run,
        table=partial(table, name),
        draw=partial(draw, name),
        numbers=len(COVARIATES) * (len(causal.Effect._fields) * len(ESTIMATORS) + 1),
        settings={
            "n": N,
            "p": P,
            "intercept": INTERCEPT,
            "effect": EFFECT,
            "beta": "constant, or the sum of the spike directions; X beta has unit variance",
            "spikes": SPIKES,
            "alpha": ALPHA,
            "folds": FOLDS,
            "penalties": PENALTIES,
        },
        options=options,
    )


STUDIES = [
    _study(
        "randomized",
        "Four estimators of a treatment effect in a randomized experiment",
        run_randomized,
        sigma=1.0,
    ),
    _study(
        "observational",
        "Four estimators of a treatment effect when the covariates confound it",
        run_observational,
        sigma=1.0,
        confounding=1.0,
    ),
]
