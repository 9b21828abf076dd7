"""A short run of the audit, and that its reference and its judge are sound."""

from collections import Counter

import jax
import numpy as np
import pytest

import jaxols
import reference
from audit import awkward, exact, found, judge
from audit.awkward import FIRST_KINDS, KINDS, SETUPS, draw
from jaxols._fit.loo_map import _typical, beyond_doubt, directly, unrefitted
from jaxols._fit.operators import Operators
from lowerings import lowering

SEEDS = range(judge.BATCH)


@pytest.mark.parametrize(
    ("kernel", "dtype", "name", "topics"),
    [
        pytest.param(
            "none", "float32", "square", (found.rows, found.row_statistics), marks=pytest.mark.long
        ),
        pytest.param("none", "float32", "tall, weighted", (found.rows,), marks=pytest.mark.long),
        # Their loops take the place of LAPACK's SVD.
        pytest.param("accelerator", "float32", "square", (found.rows,), marks=pytest.mark.long),
        pytest.param(
            "default",
            "float32",
            "square",
            (found.rows, found.sets, found.cr2, found.columns),
            marks=pytest.mark.long,
        ),
        pytest.param(
            "default",
            "float32",
            "tall, weighted",
            (found.rows, found.path, found.gradient),
            marks=pytest.mark.long,
        ),
        pytest.param(
            "default", "float32", "tall, weighted", (found.freedom,), marks=pytest.mark.long
        ),
        *(
            pytest.param("default", dtype, name, (found.sets, found.cr2), marks=pytest.mark.long)
            for dtype, name in (("float32", "tall, weighted"), ("float64", "wide, weighted"))
        ),
        ("default", "float64", "square", (found.rows,)),
        ("default", "float64", "wide, weighted", (found.rows,)),
    ],
)
def test_no_result_is_wrong(kernel, dtype, name, topics):
    tally = judge.Tally()
    with lowering(kernel):
        for topic in topics:
            tally.add(topic, SETUPS[name], dtype, SEEDS)
    assert tally.passes, str(tally)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "seeds"), [("square", (87, 142, 163, 192)), ("nearly square", (115, 119, 129))]
)
def test_derivatives_on_sparse_designs_of_low_rank_in_steep_units(name, seeds):
    setup = SETUPS[name]._replace(kinds=FIRST_KINDS)
    tally = judge.Tally().add(found.slopes, setup, "float64", seeds)
    assert tally.passes, str(tally)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_gradients_where_columns_in_large_units_share_their_one_row(dtype):
    setup = SETUPS["wide"]._replace(kinds=FIRST_KINDS)
    with lowering("none"):
        tally = judge.Tally().add(found.gradient, setup, dtype, (3, 318, 338))
    assert tally.passes, str(tally)


@pytest.mark.parametrize(
    ("kernel", "dtype", "name", "kind", "topic", "seeds"),
    [
        # Null vectors with real entries below their noise.
        ("default", "float32", "nearly square", "offsets", found.sets, (43, 78, 99, 204, 274)),
        ("none", "float32", "nearly square", "offsets", found.sets, (43, 78, 99, 204, 274)),
        ("none", "float32", "square", "splines", found.rows, (205,)),
        # One such entry that is zeroed all the same, and would give its row a leverage of one.
        ("none", "float32", "square", "relu", found.rows, (71874,)),
        # Sparse ones, which must keep their zeros although those are noisy.
        ("none", "float32", "nearly square", "panel", found.rows, (5, 117, 194)),
        # Heavy rows that depend on each other through many steps, or beside a large condition.
        ("none", "float32", "tall, weighted", "linked", found.rows, (94,)),
        ("default", "float64", "tall, weighted", "panel", found.rows, (159, 229)),
        # The same where columns have only light rows, so that equilibrating hides the weights.
        ("none", "float64", "tall, weighted", "words", found.rows, (40439,)),
        ("default", "float64", "tall, weighted", "words", found.rows, (40439,)),
        # A row of leverage one whose noise the condition magnifies.
        ("none", "float32", "wide, weighted", "interactions", found.rows, (223,)),
        # A light row that all but has a column to itself, and a heavy one that shares it.
        ("none", "float32", "wide, weighted", "relu", found.rows, (10186,)),
        ("default", "float32", "wide, weighted", "relu", found.rows, (10186,)),
        # A heavy row whose leverage is one within the cutoff, though not without the weights.
        ("default", "float32", "tall, weighted", "normal", found.rows, (62145,)),
        # Standard errors after several passes, which would leave Q leaning into T's span.
        ("none", "float32", "tall, weighted", "lags", found.rows, (61279, 62280)),
        ("none", "float32", "tall, weighted", "correlated", found.rows, (192, 42575, 61770)),
        # A cluster whose block has parts of very different sizes.
        ("none", "float32", "wide, weighted", "words", found.freedom, (25, 36)),
        # Columns that others can stand in for, though by less than their offsets' rounding.
        ("default", "float32", "wide, weighted", "offsets", found.columns, (82, 103)),
        # Derivatives that the rounding of a projection off T would spoil.
        ("default", "float32", "tall, weighted", "words", found.slopes, (19, 56, 86, 91, 121, 136)),
        ("default", "float64", "tall, weighted", "correlated", found.slopes, (192,)),
        ("default", "float64", "wide, weighted", "words", found.slopes, (201,)),
        ("default", "float64", "wide, weighted", "splines", found.slopes, (139,)),
        # Derivatives where dependent heavy rows stand beside light ones that matter.
        ("none", "float32", "wide, weighted", "words", found.slopes, (10123, 10233, 11245, 11707)),
        ("none", "float32", "wide, weighted", "interactions", found.slopes, (10790, 11670)),
        # And where a null vector has rounding at a column in far larger units.
        ("none", "float32", "tall, weighted", "factors", found.slopes, (10187,)),
        ("none", "float32", "tall, weighted", "splines", found.slopes, (30576,)),
        # And through a refit that is nearly singular.
        ("none", "float32", "tall, weighted", "lags", found.slopes, (10866,)),
    ],
)
@pytest.mark.long
def test_designs_at_the_edge_of_the_stable_route(kernel, dtype, name, kind, topic, seeds):
    setup = SETUPS[name]._replace(kinds=(getattr(awkward, kind),))
    with lowering(kernel):
        tally = judge.Tally().add(topic, setup, dtype, seeds)
    assert tally.passes, str(tally)


@pytest.mark.parametrize(("kernel", "dtype"), [("none", "float32"), ("default", "float64")])
def test_a_wide_fit_reproduces_y_however_uneven_its_rows(kernel, dtype):
    rng, digits = np.random.default_rng(0), np.finfo(dtype).precision
    X, y = rng.standard_normal((300, 16, 32)), rng.standard_normal((300, 16))
    X[:, :2, 0] *= 10 ** rng.uniform(0, digits / 1.5, (300, 2))
    X[:, 2:, 0] *= 10 ** rng.uniform(0, digits / 3, (300, 1))
    X, y = X.astype(dtype), y.astype(dtype)
    with lowering(kernel):
        coef = jax.jit(jax.vmap(lambda X, y: jaxols.fit(X, y).coef))(X, y)
    fitted = np.einsum("bnp,bp->bn", X, coef, dtype=float)
    np.testing.assert_allclose(fitted, y, rtol=0, atol=judge.TOLERANCE[dtype])


def test_spoiled_residuals_do_not_excuse_the_others():
    rng = np.random.default_rng(0)
    X, y, weights = rng.standard_normal((48, 3)), rng.standard_normal(48), rng.lognormal(0, 2, 48)
    sizes = 10 ** rng.uniform(-1.5, -0.5, (1, 200))
    residuals = sizes * rng.standard_normal((48, 200))
    residuals[:2] *= 10 ** rng.uniform(0, 12, (2, 200))
    ops = Operators(jaxols.fit(X, y, weights=weights).design)
    typical = _typical(ops, ops.weigh(residuals), ops.weigh(y[:, None])) / ops.root[:, None]
    assert np.all((sizes / 3 < typical) & (typical < 2 * sizes))


@pytest.mark.parametrize("name", ["tall", "wide", "wide, weighted"])
@pytest.mark.long
def test_skipping_the_doubts_changes_nothing(name):
    def both(setup, problem):
        ops = Operators(found._fit(setup, problem).design)
        v = ops.weigh(problem.y[:, None])
        return beyond_doubt(ops), directly(ops, v), unrefitted(ops, v)

    with lowering("none"):
        skips, direct, careful = judge.run(both, SETUPS[name], "float32", range(500))
    assert 10 < skips.sum() < 400
    for each, wanted in zip(direct, careful, strict=True):
        np.testing.assert_allclose(each[skips], wanted[skips], rtol=1e-5, atol=0)


@pytest.mark.long
@pytest.mark.parametrize("name", ["tall", "wide"])
@pytest.mark.sample("wide")
def test_derivatives_of_a_batch_that_skips_the_doubts(name):
    def skips(setup, problem):
        return beyond_doubt(Operators(found._fit(setup, problem).design))

    def slope(setup, problem):
        def through_design(t):
            X = problem.X * (1 + t * (problem.by_row[:, None] + problem.by_column[None]))
            design = found._fit(setup, problem._replace(X=X)).design
            return jaxols.loo_residuals(jaxols.fit(design, problem.y + t * problem.dy))

        return {"d.loo": jax.jvp(through_design, (np.float32(0),), (np.float32(1),))[1]}

    with lowering("none"):
        seeds = np.flatnonzero(judge.run(skips, SETUPS[name], "float32", range(500))).tolist()
        tally = judge.Tally().add(slope, SETUPS[name], "float32", seeds)
    assert len(seeds) > 10
    assert tally.passes, str(tally)


@pytest.mark.long
def test_rescaling_its_equations_does_not_move_a_fit_that_interpolates():
    """On sparse designs in steep units, whose derivatives magnify a projector's rounding."""

    def slope(setup, problem):
        def fit(t):
            scales = 1 + t * problem.by_row
            found = jaxols.fit(scales[:, None] * problem.X, scales * problem.y)
            return found.coef, found.rank == setup.n

        return jax.jvp(fit, (np.float32(0),), (np.float32(1),), has_aux=True)

    setup = SETUPS["wide"]._replace(kinds=(awkward.factors, awkward.variants, awkward.words))
    seeds = 1351, 1792, 1963, 3844, 4351, 5467, 5706
    with lowering("none"):
        coefs, slopes, interpolates = judge.run(slope, setup, "float32", seeds)
    sizes = np.array([np.abs(judge.problem_at(s, setup, "float32").X).max(0) for s in seeds])
    assert interpolates.all()
    assert np.all(np.abs(sizes * slopes).max(1) <= 1e-3 * np.abs(sizes * coefs).max(1))


def test_weights_do_not_move_a_fit_that_interpolates():
    def slope(setup, problem):
        def fit(weights):
            found = jaxols.fit(problem.X, problem.y, intercept=True, weights=weights)
            return found.coef, found.rank == np.sum(weights > 0)

        change = problem.weights * problem.reweigh
        return jax.jvp(fit, (problem.weights,), (change,), has_aux=True)

    setup = SETUPS["wide, weighted"]
    coefs, slopes, interpolates = judge.run(slope, setup, "float32", range(300))
    assert interpolates.sum() > 100
    for seed in np.flatnonzero(interpolates):
        sizes = np.append(np.abs(judge.problem_at(seed, setup, "float32").X).max(0), [1])
        assert np.abs(sizes * slopes[seed]).max() <= 1e-3 * np.abs(sizes * coefs[seed]).max(), seed


@pytest.mark.long
def test_degrees_of_freedom_beside_clusters_of_leverage_near_one():
    setup, rng = SETUPS["tall"], np.random.default_rng(0)
    freedom = jax.jit(lambda problem: found.freedom(setup, problem))
    for seed in range(12):
        X = rng.standard_normal((setup.n, setup.p))
        X[[0, 3], [0, 1]] = 10 ** rng.uniform(1, 3.5, 2)
        X[:, 2] *= np.arange(setup.n) == 6
        X[:, 3] *= 10 ** rng.uniform(-5, 0)
        problem = draw(seed, setup, "float32")._replace(X=np.float32(X))
        answers = exact.answers(setup, problem)
        for name, value in freedom(problem).items():
            np.testing.assert_allclose(value, answers[name], rtol=1e-3)


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_the_exact_leave_one_out_residuals_are_refits(seed):
    setup = SETUPS["wide, weighted"]
    problem = draw(seed, setup, "float32")
    X, y, weights = map(exact.precise, problem[:3])
    refits = exact.Refits(setup, X, y, weights, exact.arb(float(problem.ridge)))
    each = refits.groups(np.arange(setup.n))[1]
    np.testing.assert_allclose(refits.loo(refits.operator()).astype(float), each.astype(float))


def test_the_exact_answers_equal_numpy_s_on_a_healthy_design():
    setup = SETUPS["tall"]
    problem = draw(6, setup, "float64")._replace(X=np.random.default_rng(0).normal(size=(40, 12)))
    answers, (X, y) = exact.answers(setup, problem), problem[:2]
    reference.assert_close(answers["coef"], reference.coef(X, y, intercept=True))
    reference.assert_close(answers["loo"], reference.loo_residuals(X, y, intercept=True))


@pytest.mark.parametrize("factor", [1.01, np.nan])
@pytest.mark.long
def test_the_judge_notices(factor):
    def spoiled(setup, problem):
        return {"loo": found.rows(setup, problem)["loo"] * factor}

    tally = judge.Tally().add(spoiled, SETUPS["square"], "float32", range(len(KINDS)))
    assert not tally.passes
    assert (len(tally.wrong) if factor > 1 else tally.missing["loo"]) == len(KINDS)


def test_one_statistic_cannot_hide_among_the_others():
    checked = Counter(loo=1000, hc3=50)
    assert judge.Tally(checked).passes
    assert not judge.Tally(checked, missing=Counter(hc3=1)).passes
    assert not judge.Tally(checked, excused=Counter(hc3=25)).passes


def test_no_sensitivity_excuses_a_result_that_is_wholly_wrong(monkeypatch):
    monkeypatch.setattr(judge, "_sensitivity_to_y", lambda *_: {"coef": 1e30})
    case = 0, SETUPS["tall"], "float32"
    coef = judge.truth(*case)["coef"]
    ratios, excused = judge.excess("coef", 1.01 * coef, *case)
    assert excused and ratios.max() < 1
    assert judge.excess("coef", -coef, *case)[0].max() > 1


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kernel", ["default", "none"])
@pytest.mark.long
def test_an_interval_at_an_old_row_is_flagged_only_if_the_row_is_alone(dtype, kernel):
    def intervals(setup, problem):
        fit = jaxols.fit(problem.X, problem.y, intercept=True)
        methods = "classical", "cr2"
        return [jaxols.confidence_interval(fit, problem.X, method=m).lower for m in methods]

    setup, seeds = SETUPS["tall"], range(140)
    with lowering(kernel):
        classical, robust = judge.run(intervals, setup, dtype, seeds)
    assert np.isfinite(classical).all()
    for seed, flagged in zip(seeds, np.isnan(robust), strict=True):
        X, y = judge.problem_at(seed, setup, dtype)[:2]
        X = np.column_stack([X / (np.abs(X).max(0) + 1e-30), np.ones(len(X))])
        hat = X @ np.linalg.pinv(X, 1e-10)
        alone = np.diag(hat) > 1 - 1e-9
        noiseless = hat**2 @ (y - hat @ y) ** 2 < 1e-20
        assert flagged.tolist() == (alone | noiseless).tolist(), seed
