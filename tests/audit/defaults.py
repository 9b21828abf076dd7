"""Every interval and test with no options, by simulation. Run it for each one's worst level."""

import collections
import warnings
from typing import NamedTuple

import jax
import numpy as np

import jaxols
from jaxols import causal

DESIGNS, DRAWS, NEW = 60, 50, 10  # draws of noise and new rows, for each design
UNEQUAL, FEW = [40, 14, 8, 6, 5, 4, 4, 3, 3, 3, 2, 2, 1, 1], [16] * 6
VARYING = "randomization, outside its model"  # of a constant effect
TWINNED = "prediction, outside its model"  # of new rows that are exchangeable with the old


class Setting(NamedTuple):
    """The first column is 0/1, and has no effect. Nor has the second, unless X is wide."""

    n: int
    p: int
    share: float = 0.5  # of the rows at one in the first column
    sigma: float = 1.0
    unequal: bool = False  # three times the noise in those rows
    sampling: bool = False  # log-normal weights, which are no precisions
    clusters: tuple[int, ...] = ()
    binary: bool = False
    ridge: float = 0.0
    repeated: bool = False  # a third of the rows

    @property
    def tall(self):
        return self.n > self.p + 1


SETTINGS = {
    "20 noisy rows of 200": Setting(200, 2, share=0.1, unequal=True),
    "sampling weights": Setting(200, 2, sampling=True),
    "0/1 outcomes": Setting(200, 2, share=0.2, binary=True),
    "a ridge": Setting(200, 2, ridge=30.0),
    "few rows": Setting(12, 8),
    "few rows, unequal variances": Setting(12, 8, unequal=True),
    "few clusters": Setting(96, 2, clusters=tuple(FEW)),
    "unequal clusters": Setting(96, 2, clusters=tuple(UNEQUAL)),
    "unequal clusters, 0/1 outcomes": Setting(96, 2, clusters=tuple(UNEQUAL), binary=True),
    "n far below p": Setting(25, 200, sigma=0.1),
    "n far below p, unequal variances": Setting(25, 200, sigma=3.0, unequal=True),
    "n far below p, repeated rows": Setting(25, 200, sigma=0.1, repeated=True),
    "n far below p, a ridge and weights": Setting(25, 200, ridge=100.0, sampling=True),
    "n far below p, clusters": Setting(24, 200, sigma=0.1, clusters=(4,) * 6),
    "n at p": Setting(41, 40),
}


def draw(s, rng):
    """Old rows and then new ones, each in a cluster of its own; their means; and the responses."""
    sizes = [*(s.clusters or [1] * s.n), *[1] * NEW]
    of_row, count = np.repeat(np.arange(len(sizes)), sizes), len(sizes) - NEW
    shared = 0.7 * bool(s.clusters)
    X = rng.standard_normal((s.n + NEW, s.p))
    X += shared * rng.standard_normal((len(sizes), s.p))[of_row]
    chosen = rng.permutation(count) < s.share * count
    X[:, 0] = np.append(chosen, rng.random(NEW) < s.share)[of_row]
    if s.repeated:
        X[: s.n // 3] = X[s.n // 3 : s.n // 3 * 2]
    beta = np.append([0, 0], np.ones(s.p - 2)) / max(s.p - 2, 1) ** 0.5
    if s.ridge and s.tall:  # a signal for the ridge to shrink
        beta[1] = 1
    noise = rng.standard_normal((len(X), DRAWS))
    noise += shared * rng.standard_normal((len(sizes), DRAWS))[of_row]
    noise *= s.sigma * (1 + 2 * s.unequal * X[:, :1])
    mean = X @ beta
    Y = (noise > 0) - 0.5 if s.binary else mean[:, None] + noise
    return X, beta, Y, of_row[: s.n] if s.clusters else None


def ends(interval, truth):
    return np.stack([np.asarray(a, float) - truth for a in (interval.lower, interval.upper)])


def accepted(test):
    """As an interval of no length, which holds zero if the test accepts."""
    p = np.asarray(test.p_value)
    return np.stack([np.where(np.isnan(p), np.nan, p <= 0.05)] * 2)


def refused(function, *args, **options):
    """A refusal is no miss, but `Level.answered` counts it."""
    try:
        return function(*args, **options)
    except ValueError:
        return jaxols.FTest(*[np.full(DRAWS, np.nan)] * 4)


def regression(s, rng):
    X, beta, Y, clusters = draw(s, rng)
    weights = rng.lognormal(size=s.n) if s.sampling else None
    fit = jaxols.fit(X[: s.n], Y[: s.n], intercept=True, weights=weights, ridge=s.ridge)
    new = X[s.n :]
    found = jaxols.confidence_interval(fit, new, clusters=clusters)
    yield "confidence_interval", ends(found, (new @ beta)[:, None])
    if clusters is None:  # or the rows are not exchangeable
        name = TWINNED if s.repeated else "prediction_interval"
        yield name, ends(jaxols.prediction_interval(fit, new), Y[s.n :])
    if s.tall:
        table = jaxols.summary(fit, clusters=clusters)
        yield "summary", ends(table, np.append(beta, 0)[:, None])[:, :2]
        for test in jaxols.wald_test, jaxols.f_test:
            args = fit, np.eye(2, s.p + 1), beta[:2]
            yield test.__name__, accepted(refused(test, *args, clusters=clusters))


def experiment(s, rng):
    """The first column is the treatment, or else the instrument of a confounded dose."""
    X, beta, Y, clusters = draw(s, rng)
    # Each draw has a signal of its own, or with little noise they would all be one experiment.
    Y = Y + X @ (beta[:, None] * rng.choice([0, -2], (s.p, DRAWS)))
    (treated, X), Y = np.split(X[: s.n], [1], axis=1), Y[: s.n]
    treated = rng.permutation(treated) if s.repeated else treated
    weights, treated = rng.lognormal(size=s.n) if s.sampling else None, treated[:, 0]
    options = {"weights": weights, "clusters": clusters}
    yield "difference_in_means", ends(causal.difference_in_means(Y, treated, **options), 0)
    for estimator in causal.lin, causal.regression_adjustment:
        yield estimator.__name__, ends(estimator(X, Y, treated, ridge=s.ridge, **options), 0)
    if clusters is None and weights is None:
        yield "loop", ends(causal.loop(X, Y, treated, s.share, ridge=s.ridge), 0)
        draws = rng.permuted(np.tile(treated, (199, 1)), axis=1)
        found = causal.randomization_interval(X, Y, treated, draws, ridge=s.ridge)
        yield VARYING if s.unequal else "randomization_interval", ends(found, 0)
    if s.n >= 96 and not s.ridge:
        dose = 4 * treated + Y[:, 0] / 2 + rng.standard_normal(s.n)
        found = causal.two_stage_least_squares(X, Y, dose, treated, **options)
        yield "two_stage_least_squares", ends(found, 0)
        if clusters is None:
            yield "jackknife_iv", ends(causal.jackknife_iv(X, Y, dose, treated, weights=weights), 0)


class Level(NamedTuple):
    covered: float  # among those answered
    error: float  # its Monte Carlo error, over the designs
    answered: float
    median_length: float


def levels(name, *studies):
    """By function."""
    rng, found = np.random.default_rng(list(SETTINGS).index(name)), collections.defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of the NaNs that are counted below
        for _ in range(DESIGNS):
            for study in studies:
                for function, interval in study(SETTINGS[name], rng):
                    found[function].append(interval.reshape(2, -1))

    def level(intervals):
        lower, upper = np.stack(intervals, 1)
        measures = jaxols.sim.performance(np.zeros_like(lower), 0, lower=lower, upper=upper)
        covered, error, count = measures["coverage"]
        return Level(covered, error, count / lower.size, measures["median_length"].value)

    return {function: level(intervals) for function, intervals in found.items()}


def main():
    rows = collections.defaultdict(list)
    for name in SETTINGS:
        for function, level in levels(name, regression, experiment).items():
            rows[function].append((level, name))
            print(f"{name:36}{function:25}", *(f"{a:7.3f}" for a in level), flush=True)
        jax.clear_caches()  # compiled programs hold memory maps
    print("\nThe worst level of each, its Monte Carlo error, the share answered, the median length")
    for function, found in rows.items():
        level, name = min(found)
        print(f"{function:25}", *(f"{a:7.3f}" for a in level), name)


if __name__ == "__main__":
    main()
