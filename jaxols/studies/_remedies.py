"""One replication of the intervals study: each remedy, and the interval that it mends.

An interval is recorded as its two ends minus its target, with a last axis of noise draws.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

import jaxols
from jaxols import causal, sim
from jaxols.studies import _treatment
from jaxols.studies._coverage import ALPHA, P, mean_response
from jaxols.studies._treatment import EFFECT, INTERCEPT

SIZES = (25, 50, 100, 150, 195, 203, 225, 300)
DRAWS = 20  # Of the noise, for each design.
ASSIGNMENTS = 199
QUIET = 0.1  # The noise's standard deviation in the observational setting.
ROWS, INSTRUMENTS, CONCENTRATION, ENDOGENEITY = 200, 40, 80, 0.8

Ends = dict[str, dict[str, jax.Array]]  # By setting, then by method.


def _around(truth: Any, **intervals: Any) -> dict[str, jax.Array]:
    return {
        name.replace("_", "-"): jnp.stack([found.lower - truth, found.upper - truth])
        for name, found in intervals.items()
    }


def regression(X: jax.Array, noise: jax.Array, x: jax.Array, new: jax.Array, n: jax.Array) -> Ends:
    """From the first n rows. `new` is the noise in the response at x."""
    signal, weights = mean_response(X), (jnp.arange(len(X)) < n).astype(X.dtype)
    design = jaxols.factor(X, weights=weights)
    fit, truth = jaxols.fit(design, signal[:, None] + noise), mean_response(x)
    identified = jaxols.predict(jaxols.fit(design, signal), x)
    interval = functools.partial(jaxols.confidence_interval, fit, x, alpha=ALPHA)
    predicted = functools.partial(jaxols.prediction_interval, fit, x, alpha=ALPHA)
    paper = functools.partial(interval, method="homoskedastic")
    return {
        "mean": _around(
            truth, normal=paper(), t=paper(dist="t"), bound=paper(bound=1.0), default=interval()
        ),
        "identified": _around(
            identified,
            hc3=interval(method="hc3"),
            cr2_t=interval(method="cr2", dist="t"),
            kss=interval(method="kss"),
        ),
        "prediction": _around(
            truth + new, jackknife_plus=predicted(), conformal=predicted(method="conformal")
        ),
    }


def regressions(key: jax.Array) -> Ends:
    """At every size, in two programs: zero weights delete rows from a wide or a tall design."""
    design_key, test_key, noise_key = jax.random.split(key, 3)
    X, x = sim.standard_normal(design_key, max(SIZES), P), sim.standard_normal(test_key, 1, P)[0]
    noise = jax.random.normal(noise_key, (max(SIZES) + 1, DRAWS))

    def at(sizes: list[int]) -> Ends:
        each = functools.partial(regression, X[: max(sizes)], noise[: max(sizes)], x, noise[-1])
        return jax.lax.map(each, jnp.array(sizes))

    wide, tall = at([n for n in SIZES if n <= P]), at([n for n in SIZES if n > P])
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), wide, tall)


def treatments(key: jax.Array) -> Ends:
    """The settings of the two treatment studies, by model of covariates."""
    design_key, draws_key, choice_key, noise_key = jax.random.split(key, 4)
    n = _treatment.N
    draws = jax.vmap(lambda k: jax.random.permutation(k, n) < n // 2)(
        jax.random.split(draws_key, ASSIGNMENTS + 1)
    )
    noise = jax.random.normal(noise_key, (n, DRAWS))

    def one(model: tuple[jax.Array, jax.Array, jax.Array]) -> Ends:
        X, signal, norm = model
        treated = draws[0]
        y = (INTERCEPT + signal + EFFECT * treated)[:, None] + noise
        exact = functools.partial(
            causal.randomization_interval, X, y, treated, draws[1:], alpha=ALPHA
        )
        chosen = jax.random.bernoulli(choice_key, jax.nn.sigmoid(signal))
        observed = (INTERCEPT + signal + EFFECT * chosen)[:, None] + QUIET * noise
        adjusted = functools.partial(causal.regression_adjustment, X, observed, chosen, alpha=ALPHA)
        return {
            "randomized": _around(
                EFFECT,
                unadjusted=causal.difference_in_means(y, treated, alpha=ALPHA),
                lin=causal.lin(X, y, treated, alpha=ALPHA),
                loop=causal.loop(X, y, treated, 0.5, alpha=ALPHA),
                exact=exact(),
                exact_ridge=exact(ridge=jnp.sum(X**2) / n),
            ),
            "observational": _around(
                EFFECT, jackknife=adjusted(bound=0.0), bound=adjusted(bound=norm)
            ),
        }

    return jax.lax.map(one, _treatment.sample(design_key))


def instruments(key: jax.Array) -> Ends:
    """Many instruments of equal strength, and a dose that shares part of the outcome's noise."""
    design_key, dose_key, noise_key = jax.random.split(key, 3)
    Z, u = sim.standard_normal(design_key, ROWS, INSTRUMENTS), jax.random.normal(dose_key, (ROWS,))
    dose = Z.sum(1) * (CONCENTRATION / ROWS / INSTRUMENTS) ** 0.5 + u
    own = (1 - ENDOGENEITY**2) ** 0.5 * jax.random.normal(noise_key, (ROWS, DRAWS))
    data = None, (INTERCEPT + EFFECT * dose + ENDOGENEITY * u)[:, None] + own, dose, Z
    found = _around(
        EFFECT,
        two_stage=causal.two_stage_least_squares(*data, alpha=ALPHA),
        jackknife_iv=causal.jackknife_iv(*data, alpha=ALPHA),
    )
    return {"instruments": {name: ends[None] for name, ends in found.items()}}


def trial(key: jax.Array) -> Ends:
    first, second, third = jax.random.split(key, 3)
    return regressions(first) | treatments(second) | instruments(third)
