"""Every public statistic and estimator, with the laws that it obeys. `test_laws.py` states them.

A row reads one result off a `Case`, for a column or a new row that every coding shares.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxols
from jaxols import causal

SIZES = [3, 9, 4, 4, 12, 5, 2, 6, 8, 7]  # of the clusters
N, LEVELS = sum(SIZES), 4


class Case(NamedTuple):
    """X and Z are measurements, then the dummies of a factor. X's first column is reported on."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    treated: np.ndarray
    dose: np.ndarray
    Z: np.ndarray
    draws: np.ndarray  # as columns
    clusters: np.ndarray
    new: np.ndarray


def _factor(rng, counts):
    """Dummies for the rows in their given order, the first level left out."""
    return np.eye(LEVELS)[np.repeat(np.arange(LEVELS), counts)][:, 1:]


def draw(seed, awkward=False):
    """By turns a continuous, a 0/1 and a count outcome. An awkward case has levels of one row."""
    rng = np.random.default_rng([seed, awkward])
    counts = [27, 1, 30, 2] if awkward else [12, 20, 16, 12]
    order = rng.permutation(N)
    X = np.hstack([rng.standard_normal((N, 2)), _factor(rng, counts)])[order]
    Z = np.hstack([rng.standard_normal((N, 1)), rng.permutation(_factor(rng, counts))])
    treated, shared = 1.0 * (order % 2), rng.standard_normal(N)
    dose = Z @ [1.5, 1, -1, 2] + shared
    y = X @ rng.standard_normal(5) + treated + dose / 3 + shared + rng.standard_normal(N)
    y = [y, 1.0 * (y > np.median(y)), 1.0 * rng.poisson(np.exp(y / 4))][seed % 3]
    draws = rng.permuted(np.tile(treated, (79, 1)), axis=1).T
    clusters = np.repeat(np.arange(len(SIZES)), SIZES)
    new = np.hstack([rng.standard_normal(2), [0, 1, 0]])
    return Case(X, y, rng.uniform(0.3, 3, N), treated, dose, Z, draws, clusters, new)


def fit(c):
    return jaxols.fit(c.X, c.y, intercept=True, weights=c.weights)


def _evenly(c):
    return c._replace(weights=1 * (c.weights > 0))


def _slopes(c):
    return np.eye(2, c.X.shape[1] + 1)


def _by_column(table):
    return jnp.stack(list(table))


class Statistic(NamedTuple):
    """`y`, `x` and `dose` are the powers of those units that the result carries."""

    function: Callable
    read: Callable
    laws: str
    y: int = 1
    x: int = 0
    dose: int = 0
    located: bool = False  # whether it moves with y's origin
    by_row: bool = False


USUAL = "coding origin units order deletion transformation"
SPREAD = f"{USUAL} signal"
UNWEIGHTED = USUAL.replace("deletion", "")
# A level of one row has a coefficient, and so a leave-out residual, only under a given coding.
HELD_OUT = USUAL.replace("coding", "coding-if-ordinary")
METHODS = [
    *(
        (name, False)
        for name in ["hc3", "homoskedastic", "classical", "hc0", "hc1", "hc2", "cr2", "kss"]
    ),
    *((name, True) for name in ["hc3", "hc0", "hc1", "cr2"]),
]


def _options(c, method, clustered):
    return {"method": method, "clusters": c.clusters if clustered else None}


def _of_method(method, clustered):
    """The five functions that take a method."""
    options = functools.partial(_options, method=method, clustered=clustered)
    spread = USUAL if method == "kss" else SPREAD

    def interval(c):
        return _by_column(jaxols.confidence_interval(fit(c), c.new, dist="t", **options(c)))

    rows = [
        Statistic(
            jaxols.standard_errors,
            lambda c: jaxols.standard_errors(fit(c), **options(c))[0],
            spread,
            x=-1,
        ),
        Statistic(jaxols.confidence_interval, interval, f"{USUAL} duality rounding", located=True),
        Statistic(
            jaxols.f_test,
            lambda c: _by_column(jaxols.f_test(fit(c), _slopes(c), **options(c))),
            f"{USUAL} duality rounding",
            y=0,
        ),
    ]
    if method == "hc3":  # these share the rest with the three above
        rows += [
            Statistic(
                jaxols.covariance,
                lambda c: jaxols.covariance(fit(c), **options(c))[0, 0],
                spread,
                y=2,
                x=-2,
            ),
            Statistic(
                jaxols.wald_test,
                lambda c: _by_column(jaxols.wald_test(fit(c), _slopes(c), **options(c))),
                f"{USUAL} duality rounding",
                y=0,
            ),
        ]
    return {f"{row.function.__name__}:{method}{':clusters' * clustered}": row for row in rows}


def _prediction(method, laws=HELD_OUT):
    def read(c):
        c, folds = (
            _evenly(c) if method == "conformal" else c,
            c.clusters if method == "cv+" else None,
        )
        return _by_column(
            jaxols.prediction_interval(fit(c), c.new, alpha=0.2, method=method, folds=folds)
        )

    return Statistic(jaxols.prediction_interval, read, f"{laws} rounding", located=True)


def _effect(function, arguments, laws=f"{USUAL} rounding", clustered=False, given=(), **powers):
    def read(c):
        options = {"weights": c.weights} if "deletion" in laws else {}
        options |= {"clusters": c.clusters} if clustered else {}
        return _by_column(function(*arguments(c), **options, **dict(given))[:4])

    return Statistic(function, read, laws, **powers)


def _influence(c):
    found = jaxols.influence(fit(c))
    return jnp.column_stack([*found[:3], found.dfbetas[:, 0]])


def _summary(c):
    table = jaxols.summary(fit(c), method="cr2", clusters=c.clusters, dist="t")
    return np.array([table.p_value[0], table.df[0]])


def _ones_and(c):
    return jnp.column_stack([jnp.ones_like(c.y), c.X])


def _beta(c):
    return fit(c).coef


def _omitted(c):
    return jaxols.omitted_variable_bias(c.X, c.y, [1], intercept=True, weights=c.weights).bias[0]


def _ridge_scores(c):
    return jaxols.ridge_cv(c.X, c.y, [0.1, 10.0], intercept=True, weights=c.weights).scores


def _randomization(c):
    return _by_column(causal.randomization_interval(c.X, c.y, c.treated, c.draws.T, alpha=0.1)[:3])


def _experiment(c):
    return c.X, c.y, c.treated


def _instrumented(c):
    return c.X, c.y, c.dose, c.Z


def _gram(c):
    """The draws serve as features, beside X as covariates; and a new row."""
    new = np.sin(np.arange(c.draws.shape[1], dtype=c.draws.dtype)) ** 2
    return jaxols.Gram(c.draws @ c.draws.T, c.X), jaxols.Gram(c.draws @ new, c.new, new @ new)


def _from_gram(function, laws=f"{USUAL} rounding", **options):
    def read(c):
        old, new = _gram(c := _evenly(c))
        fit = jaxols.fit(old, c.y, intercept=True, weights=c.weights)
        return jnp.array(function(fit, new, **options))

    return Statistic(function, read, laws, located=True)


S = Statistic
_ONCE = [
    S(jaxols.fit, lambda c: fit(c).coef[0], USUAL, x=-1),
    S(
        jaxols.gls,
        lambda c: jaxols.gls(c.X, c.y, 2.0, intercept=True, weights=c.weights).coef[0],
        USUAL,
        x=-1,
    ),
    S(jaxols.predict, lambda c: jaxols.predict(fit(c), c.new), USUAL, located=True),
    S(jaxols.leverage, lambda c: jaxols.leverage(fit(c)), SPREAD, y=0, by_row=True),
    S(jaxols.loo_residuals, lambda c: jaxols.loo_residuals(fit(c)), HELD_OUT, by_row=True),
    S(jaxols.press, lambda c: jaxols.press(fit(c)), HELD_OUT, y=2),
    S(jaxols.loo_coefs, lambda c: jaxols.loo_coefs(fit(c))[:, 0], USUAL, x=-1, by_row=True),
    S(
        jaxols.loo_predict,
        lambda c: jaxols.loo_predict(fit(c), c.new),
        USUAL,
        located=True,
        by_row=True,
    ),
    S(
        jaxols.leave_out,
        lambda c: jaxols.leave_out(fit(c), jnp.argsort(-c.dose * (c.weights > 0))[:3]).coef[0],
        USUAL,
        x=-1,
    ),
    S(
        jaxols.cv_residuals,
        lambda c: jaxols.cv_residuals(fit(c), c.clusters),
        HELD_OUT,
        by_row=True,
    ),
    # A penalty has units and a coding of its own.
    S(jaxols.ridge_cv, _ridge_scores, "origin order deletion transformation", y=2),
    S(jaxols.jackknife_coef, lambda c: jaxols.jackknife_coef(fit(c))[0], USUAL, x=-1),
    S(jaxols.noise_variance, lambda c: jaxols.noise_variance(fit(c)), SPREAD, y=2),
    S(jaxols.influence, _influence, f"{SPREAD} rounding", y=0, by_row=True),
    S(jaxols.summary, _summary, "coding origin units order deletion duality rounding", y=0),
    S(jaxols.loco_coefs, lambda c: jaxols.loco_coefs(fit(c), [1])[0, 0], USUAL, x=-1),
    S(jaxols.loco_press, lambda c: jaxols.loco_press(fit(c))[:2], HELD_OUT, y=2),
    S(jaxols.omitted_variable_bias, _omitted, USUAL, x=-1),
    S(
        jaxols.partial_out,
        lambda c: jaxols.partial_out(_ones_and(c), c.y),
        f"{UNWEIGHTED} signal",
        by_row=True,
    ),
    S(jaxols.identified_coef, lambda c: jaxols.identified_coef(fit(c), _beta(c))[0], USUAL, x=-1),
    S(
        jaxols.exact_covariance,
        lambda c: jaxols.exact_covariance(fit(c), 1.0)[0, 0],
        SPREAD,
        y=0,
        x=-2,
    ),
    S(
        jaxols.noise_variance_bias,
        lambda c: 1 + jaxols.noise_variance_bias(fit(c), _beta(c)) / jaxols.noise_variance(fit(c)),
        SPREAD,
        y=0,
    ),
    S(
        causal.first_stage_f,
        lambda c: causal.first_stage_f(c.X, c.dose, c.Z, weights=c.weights),
        SPREAD,
        y=0,
    ),
    S(causal.randomization_interval, _randomization, f"{UNWEIGHTED} signal duality rounding"),
    _effect(causal.loop, lambda c: (*_experiment(c), 0.5), f"{UNWEIGHTED} signal rounding"),
    _effect(causal.jackknife_iv, _instrumented, f"{SPREAD} rounding", dose=-1),
]
_CLUSTERED = [
    (causal.difference_in_means, lambda c: (c.y, c.treated), f"{USUAL} rounding", 0),
    (causal.lin, _experiment, f"{SPREAD} rounding", 0),
    (causal.regression_adjustment, _experiment, f"{SPREAD} rounding", 0),
    (causal.two_stage_least_squares, _instrumented, f"{SPREAD} rounding", -1),
]
TABLE = {
    **{row.function.__name__: row for row in _ONCE},
    **{name: row for each in METHODS for name, row in _of_method(*each).items()},
    **{
        f"prediction_interval:{method}": _prediction(method)
        for method in ("jackknife+", "jackknife", "minmax", "cv+")
    },
    "predict:gram": _from_gram(jaxols.predict, USUAL),
    "confidence_interval:gram": _from_gram(jaxols.confidence_interval, method="cr2", dist="t"),
    "prediction_interval:gram": _from_gram(
        jaxols.prediction_interval, method="conformal", alpha=0.2
    ),
    "regression_adjustment:gram": _effect(
        causal.regression_adjustment,
        lambda c: (_gram(c)[0], c.y, c.treated),
        f"{HELD_OUT} rounding",
        given={"bound": 0.0},
    ),
    "prediction_interval:conformal": _prediction("conformal"),
    **{
        function.__name__ + ":clusters" * clustered: _effect(
            function, arguments, laws, clustered, dose=dose
        )
        for function, arguments, laws, dose in _CLUSTERED
        for clustered in (False, True)
    },
}

# The public functions that no law applies to, and why.
EXEMPT = {
    jaxols.asymptotic_risk: "takes no data",
    jaxols.exact_risk: "is tested to be a form in `identified_coef` and `exact_covariance`",
    jaxols.factor: "is the first half of `fit`",
    jaxols.load_kernel: "computes nothing",
    jaxols.loco_weights: "describes the smallest norm, which is a matter of units and coding",
    jaxols.minimize_loo: "runs an optimizer on `press`",
    jaxols.online_init: "holds no data",
    jaxols.online_update: "is tested to equal `fit`, in any order",
}
