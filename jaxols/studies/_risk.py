"""Where overfitting is benign: the exact risk through p = n, its limit, and what LOO estimates.

Gaussian rows can be turned into Σ's eigenvectors without changing any of these, so each model is
given by its eigenvalues, and by β in that basis.
"""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxols
from jaxols import sim
from jaxols.sim._performance import Measure
from jaxols.studies import _plots
from jaxols.studies._study import Results, Study, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

N, NOISE = 100, 0.25
WIDTHS = (10, 40, 80, 100, 125, 200, 400, 1000)
SPIKES, CORRELATION = 5, 0.9
TITLES = {"isotropic": "Isotropic", "spiked": "Spiked", "ar1": "AR(1)", "decaying": "Decaying"}
RIDGES = ("none", "best")
CANDIDATES = np.append(0, np.geomspace(1e-3, 1e5, 401))


@functools.cache
def models(p: int) -> tuple[np.ndarray, np.ndarray]:
    """By model: the eigenvalues, whose mean is one, and a β whose signal has a variance of one."""
    j, ones = np.arange(1, p + 1), np.ones(p)
    values, vectors = np.linalg.eigh(CORRELATION ** np.abs(j[:, None] - j))
    spectra = np.stack([ones, 1 + p / SPIKES * (j <= SPIKES), values, 1 / j])
    betas = np.stack([ones, j <= SPIKES, np.abs(ones @ vectors), 1 / j])
    spectra /= spectra.mean(1, keepdims=True)
    return spectra, betas / np.sqrt(np.sum(spectra * betas**2, 1, keepdims=True))


def limits() -> np.ndarray:
    """By p, model and candidate ridge. Eigenvalues of zero pad every p to one shape."""

    def limit(spectrum: jax.Array, beta: jax.Array, ridge: jax.Array) -> jax.Array:
        return jaxols.asymptotic_risk(N, beta, NOISE, covariance=spectrum, ridge=ridge).total

    padded = [np.pad(models(p), ((0, 0), (0, 0), (0, max(WIDTHS) - p))) for p in WIDTHS]
    each = jnp.vectorize(limit, signature="(p),(p),()->()")
    return np.asarray(jax.jit(each)(*np.stack(padded, 1)[:, :, :, None], CANDIDATES))


def trial(key: jax.Array, p: int, best: dict[int, np.ndarray]) -> dict[str, jax.Array]:
    design_key, noise_key = jax.random.split(key)
    noise = NOISE**0.5 * jax.random.normal(noise_key, (N,))

    def one(setting: tuple[jax.Array, ...]) -> dict[str, jax.Array]:
        spectrum, beta, ridge = setting
        X = sim.gaussian(design_key, N, spectrum)
        fit = jaxols.fit(X, jnp.sum(X * beta[None], axis=1) + noise, ridge=ridge)
        risk = jaxols.exact_risk(fit, beta, NOISE, covariance=spectrum)
        return {"risk": risk.total, "loo": jaxols.press(fit) / N - NOISE}

    ridges = np.column_stack([0 * best[p], best[p]]).ravel()
    return jax.lax.map(one, (*np.repeat(models(p), len(RIDGES), axis=1), ridges))


def run(key: jax.Array, designs: int, **engine: Any) -> Results:
    limit = limits()
    best = dict(zip(WIDTHS, CANDIDATES[limit.argmin(2)], strict=True))
    table = sim.sweep(functools.partial(trial, best=best), key, designs, {"p": WIDTHS}, **engine)
    medians, results = sim.summarize(table, quantiles=[0.5]), Results()
    for i, r, k in np.ndindex(len(TITLES), len(RIDGES), len(WIDTHS)):
        found = {
            "ridge": r * best[WIDTHS[k]][i],
            "limit": limit[k, i].min() if r else limit[k, i, 0],
        }
        measures = {name: Measure(float(value), 0.0, designs) for name, value in found.items()}
        for name in "risk", "loo":
            parts = (
                medians[f"{name}[{2 * i + r}].{part}"][k] for part in ("q50", "q50.mcse", "count")
            )
            measures[f"median_{name}"] = Measure(*(part.item() for part in parts))
        results[list(TITLES)[i], RIDGES[r], WIDTHS[k]] = measures
    return results


def table(results: Results) -> str:
    lines = [f"Risk at n = {N}, for a signal of 1 and noise of {NOISE}, with Monte Carlo errors"]
    for (covariates, ridge, p), measures in results.items():
        if p == WIDTHS[0]:
            titles = "".join(f"{title:>20}" for title in ("median risk", "median LOO"))
            lines += [
                "",
                f"{covariates}, ridge: {ridge}",
                f"{'p':>5}{'ridge':>10}{'limit':>10}{titles}",
            ]
        penalty, limit, *medians = measures.values()
        cells = "".join(f"{with_error(median):>20}" for median in medians)
        lines.append(f"{p:5d}{penalty.value:10.3g}{limit.value:10.3f}{cells}")
    return "\n".join(lines)


def draw(figure: "Figure", results: Results) -> None:
    figure.set_figheight(4.6)
    panels, x = figure.subplots(2, 2, sharex=True, sharey=True), np.array(WIDTHS) / N
    for axes, (covariates, title) in zip(panels.flat, TITLES.items(), strict=True):
        for ridge, color, words in zip(
            RIDGES, _plots.COLORS[1::-1], ("No ridge", "Best ridge"), strict=True
        ):
            _, limit, risk, loo = np.array(
                [list(results[covariates, ridge, p].values()) for p in WIDTHS]
            ).transpose(1, 2, 0)
            axes.plot(x, np.minimum(limit[0], 1e4), color=color, label=f"{words}: limit")
            axes.errorbar(x, risk[0], 2 * risk[1], fmt="o", color=color, label="exact")
            axes.plot(x, loo[0], "x", color=color, markersize=5.5, label="LOO")
        _plots.target(axes, 1)
        axes.set(title=title, xscale="log", yscale="log", ylim=(0.005, 300))
        axes.set_xticks([0.1, 0.3, 1, 3, 10], ["0.1", "0.3", "1", "3", "10"])
    for k in range(2):
        panels[1, k].set_xlabel(f"p / n, at n = {N}")
        panels[k, 0].set_ylabel("Median risk")
    handles = sorted(zip(*panels[0, 0].get_legend_handles_labels(), strict=True), key=_by_color)
    figure.legend(*zip(*handles, strict=True), loc="outside lower center", ncols=6)
    figure.suptitle("Risk through p = n. The dashed line is that of predicting zero")


def _by_color(entry: tuple[Any, str]) -> bool:
    line = entry[0][0] if isinstance(entry[0], tuple) else entry[0]
    return line.get_color() == _plots.COLORS[0]


STUDY = Study(
    name="risk",
    description="Exact risk, its limit and LOO through p = n, with no ridge and with the best",
    conditions=("covariates", "ridge", "p"),
    designs=200,
    run=run,
    table=table,
    draw=draw,
    numbers=2 * len(TITLES) * len(RIDGES) * len(WIDTHS),
    settings={
        "n": N,
        "p": WIDTHS,
        "noise_variance": NOISE,
        "spikes": SPIKES,
        "correlation": CORRELATION,
        "beta": "constant; within the spikes; constant; 1/j. The signal has unit variance",
    },
)
