"""Bias of the leave-one-out noise variance, as the rows, the columns or the noise grow."""

from collections.abc import Callable, Sequence
from functools import partial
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
SIZES = tuple(range(25, P, 25))
WIDTHS = (200, 400, 600, 800, 1000)
SIGMAS = tuple(range(1, 11))
ASPECT = 0.8  # n / p, where n is not what varies.
DRAWS = 100  # Of noise, for each design.

# The error of each draw's estimate, and the design's exact bias.
Errors = tuple[jax.Array, jax.Array]


def errors(X: jax.Array, noise: jax.Array, sigma: Any = 1, weights: Any = None) -> Errors:
    """`noise_variance` minus σ² for each column of standard noise, and the mean it should have."""
    beta = jnp.full(X.shape[1], X.shape[1] ** -0.5, X.dtype)
    signal = jnp.matmul(X, beta, precision="highest")[:, None]
    # The estimate from the signal alone is `noise_variance_bias`, so one fit gives both.
    fit = jaxols.fit(X, jnp.hstack([signal, signal + sigma * noise]), weights=weights)
    estimates = jaxols.noise_variance(fit)
    return estimates[1:] - sigma**2, estimates[0]


def sample(key: jax.Array, n: int, p: int, *levels: int) -> tuple[jax.Array, jax.Array]:
    """A design from each model of covariates, and standard noise of shape `(*levels, n, DRAWS)`."""
    design_key, noise_key = jax.random.split(key)
    designs = jnp.stack([model(design_key, n, p) for model in COVARIATES.values()])
    return designs, jax.random.normal(noise_key, (*levels, n, DRAWS))


def trial_n(key: jax.Array) -> Errors:
    designs, noise = sample(key, max(SIZES), P)
    # Deleting rows by weight keeps one shape, and so one compilation, for every n.
    kept = (np.arange(max(SIZES)) < np.array(SIZES)[:, None]).astype(noise.dtype)
    return jax.lax.map(lambda X: jax.lax.map(lambda w: errors(X, noise, weights=w), kept), designs)


def trial_p(key: jax.Array, p: int) -> dict[str, jax.Array]:
    designs, noise = sample(key, round(ASPECT * p), p)
    simulated, exact = jax.lax.map(lambda X: errors(X, noise), designs)
    return {"simulated": simulated, "exact": exact}


def trial_noise(key: jax.Array) -> Errors:
    # Each σ has its own noise: shared noise would bend the whole curve by one error times σ².
    designs, noise = sample(key, round(ASPECT * P), P, len(SIGMAS))
    sigmas = jnp.array(SIGMAS, noise.dtype)
    return jax.lax.map(lambda X: jax.vmap(partial(errors, X))(noise, sigmas), designs)


def run_n(key: jax.Array, designs: int, **engine: Any) -> Results:
    return _summarize(SIZES, *sim.simulate(trial_n, key, designs, **engine))


def run_p(key: jax.Array, designs: int, **engine: Any) -> Results:
    # Padding every p to the largest would cost more than compiling each does.
    columns = sim.sweep(trial_p, key, designs, {"p": WIDTHS}, **engine)

    def gather(result: str) -> np.ndarray:
        """A sweep has a column for each entry of an array, and a row for each p and design."""
        entries = np.column_stack([a for name, a in columns.items() if name.startswith(result)])
        return np.moveaxis(entries.reshape(len(WIDTHS), designs, len(COVARIATES), -1), 0, 2)

    return _summarize(WIDTHS, gather("simulated"), gather("exact"))


def run_noise(key: jax.Array, designs: int, **engine: Any) -> Results:
    return _summarize(SIGMAS, *sim.simulate(trial_noise, key, designs, **engine))


def _summarize(levels: Sequence[int], simulated: np.ndarray, exact: np.ndarray) -> Results:
    """From arrays by design, covariates and level."""
    return {
        (covariates, level): {
            "bias": sim.performance(simulated[:, i, k], 0)["bias"],
            "exact_bias": sim.performance(exact[:, i, k], 0)["bias"],
        }
        for i, covariates in enumerate(COVARIATES)
        for k, level in enumerate(levels)
    }


def table(varied: str, results: Results) -> str:
    lines = [
        "Bias of the noise variance; Monte Carlo errors in parentheses",
        "",
        f"{'covariates':10} {varied:>5} {'simulated':>18} {'exact':>18} {'count':>7}",
    ]
    for (covariates, level), measures in results.items():
        simulated, exact = (with_error(measure, 4) for measure in measures.values())
        count = measures["bias"].count
        lines.append(f"{covariates:10} {level:5d} {simulated:>18} {exact:>18} {count:7d}")
    return "\n".join(lines)


def draw(label: str, figure: "Figure", results: Results) -> None:
    figure.set_figheight(3.1)
    for axes, covariates in zip(figure.subplots(1, 2, squeeze=False)[0], COVARIATES, strict=True):
        levels = [level for model, level in results if model == covariates]
        for series, (name, legend) in enumerate([("bias", "simulated"), ("exact_bias", "exact")]):
            measures = [results[covariates, level][name] for level in levels]
            _plots.curve(axes, levels, measures, series, legend)
        _plots.target(axes, 0, "unbiased")
        axes.set(title=f"{covariates.capitalize()} covariates", xlabel=label)
        axes.set_ylabel(r"Bias, $\hat\sigma^2 - \sigma^2$")
    _plots.finish(figure, "Leave-one-out noise variance, with bands of two Monte Carlo errors")


def _study(
    name: str, run: Callable[..., Results], varied: str, label: str, when: str, **settings: Any
) -> Study:
    return Study(
        name=name,
        description=f"Bias of the noise variance as {when}",
        conditions=("covariates", varied),
        designs=100,
        run=run,
        table=partial(table, varied),
        draw=partial(draw, label),
        numbers=len(COVARIATES) * len(settings[varied]) * (DRAWS + 1),
        settings={**settings, "draws": DRAWS, "beta": "1/sqrt(p)", "spikes": 10},
    )


STUDIES = [
    _study("bias-n", run_n, "n", f"Rows n (p = {P})", "n grows, at p = 200", n=SIZES, p=P, sigma=1),
    _study(
        "bias-p",
        run_p,
        "p",
        f"Columns p (n = {ASPECT} p)",
        "p grows to 1,000, at n = 0.8 p",
        n=[round(ASPECT * p) for p in WIDTHS],
        p=WIDTHS,
        sigma=1,
    ),
    _study(
        "bias-noise",
        run_noise,
        "sigma",
        f"Noise σ (n = {ASPECT * P:.0f}, p = {P})",
        "the noise grows, at n = 160 and p = 200",
        n=round(ASPECT * P),
        p=P,
        sigma=SIGMAS,
    ),
]
