import numpy as np
import pytest

from jaxols import sim


def test_measures_equal_their_textbook_formulas():
    rng = np.random.default_rng(0)
    x, se = rng.normal(size=51), rng.uniform(1, 2, size=51)
    measures = sim.performance(x, 0.3, standard_errors=se, lower=x - se, upper=x + se, null=1)
    assert {name: measure.value for name, measure in measures.items()} == pytest.approx(
        {
            "bias": x.mean() - 0.3,
            "empirical_se": x.std(ddof=1),
            "mse": np.mean((x - 0.3) ** 2),
            "relative_se_error": np.mean(se**2) ** 0.5 / x.std(ddof=1) - 1,
            "rejection": np.mean(abs(x - 1) > se),
            "rmse": np.mean((x - 0.3) ** 2) ** 0.5,
            "model_se": np.mean(se**2) ** 0.5,
            "coverage": np.mean(abs(x - 0.3) <= se),
            "length": 2 * se.mean(),
            "median_length": 2 * np.median(se),
        }
    )
    assert measures["bias"].mcse == pytest.approx(x.std(ddof=1) / 51**0.5)


def test_coverage_has_the_binomial_error():
    x = np.repeat([0.0, 5.0], [90, 10])
    coverage = sim.performance(x, 0, lower=x - 1, upper=x + 1)["coverage"]
    assert coverage == pytest.approx((0.9, 0.03, 100))


def test_failures_show_in_the_counts():
    x = np.array([np.nan, np.nan, *range(8)])
    lower = np.where(x == 7, np.nan, -1.0)
    measures = sim.performance(x, 0, lower=lower, upper=1)
    assert (measures["bias"].value, measures["bias"].count) == (3.5, 8)
    assert (measures["coverage"].value, measures["coverage"].count) == (1, 7)


def test_an_infinite_estimate_is_no_failure():
    measures = sim.performance([1, 1, np.inf], 1, standard_errors=1)
    for name in "bias", "empirical_se", "mse", "rmse":
        assert (measures[name].value, measures[name].count) == (np.inf, 3)
    assert np.isnan(sim.performance([-np.inf, 1, np.inf], 1)["bias"].value)


def test_nothing_is_made_up_from_too_few_estimates():
    for measure in sim.performance([np.nan] * 3, 0, standard_errors=1, lower=0, upper=1).values():
        np.testing.assert_equal(tuple(measure), (np.nan, np.nan, 0))
    for measure in sim.performance([[1.0, 2.0]], 0, lower=0, upper=1).values():
        assert np.isnan(measure.mcse)


def test_infinite_intervals_cover():
    measures = sim.performance([1, 2], 0, lower=-np.inf, upper=np.inf)
    assert [measures[name].value for name in ("coverage", "length")] == [1, np.inf]


def test_an_empty_interval_or_one_at_infinity_does_not_cover():
    lower, upper = [np.inf, -np.inf, 1, -1], [np.inf, -np.inf, -1, 1]
    measures = sim.performance(np.zeros(4), 0, lower=lower, upper=upper, null=0)
    assert [measures[name][::2] for name in ("coverage", "length", "rejection")] == [
        (0.25, 4),
        (0.5, 4),
        (0.75, 4),
    ]


def test_errors_agree_with_morris_white_and_crowther_for_normal_estimates():
    rng, n = np.random.default_rng(0), 100_000
    x, variances = rng.normal(size=n), 1.3 * rng.chisquare(9, size=n) / 9
    measures = sim.performance(x, 0, standard_errors=variances**0.5)
    assert measures["mse"].mcse == pytest.approx(np.std(x**2, ddof=1) / n**0.5)
    terms = variances.var(ddof=1) / (4 * n * variances.mean() ** 2) + 1 / (2 * (n - 1))
    expected = variances.mean() ** 0.5 / x.std(ddof=1) * terms**0.5
    assert measures["relative_se_error"].mcse == pytest.approx(expected, rel=0.02)


def test_a_vector_of_truths_runs_down_the_rows():
    assert sim.performance([[1, 1], [2, 2]], [1, 2])["rmse"].value == 0


def test_errors_match_the_spread_between_runs_when_rows_share_a_design():
    rng = np.random.default_rng(0)
    runs = []
    for _ in range(400):
        x = rng.normal(size=(200, 1)) + rng.normal(size=(200, 10))
        se = rng.uniform(1, 2, size=(200, 1)) * rng.uniform(0.9, 1.1, size=(200, 10))
        runs.append(sim.performance(x, 0, standard_errors=se, lower=x - se, upper=x + se, null=1))
    for name in runs[0]:
        value, mcse, _ = np.array([run[name] for run in runs]).T
        # Four standard errors of a standard deviation over 400 runs.
        assert mcse.mean() == pytest.approx(value.std(), rel=4 / 800**0.5), name


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"estimates": np.ones((2, 2, 2))}, ValueError, r"\(R,\) or \(R, m\)"),
        ({"estimates": ["a", "b"]}, TypeError, "must hold numbers"),
        ({"truth": [1, 2, 3]}, ValueError, "truth must be a scalar"),
        ({"truth": [1, np.nan]}, ValueError, "truth is not finite, first in replication 1"),
        ({"standard_errors": -1}, ValueError, "negative"),
        ({"lower": 0}, ValueError, "both or neither"),
        ({"null": 0}, ValueError, "give lower and upper too"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        sim.performance(**{"estimates": [1, 2], "truth": 0, **change})
