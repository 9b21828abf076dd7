"""`jaxols check`: that it passes, that it can fail, and that its designs are fair."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxols
import reference
from jaxols._check import designs, refits, steps
from jaxols._check.report import TOLERANCES
from jaxols._cli import main
from jaxols._fit.operators import refits_are_cheap

each_shape = pytest.mark.parametrize("shape", designs.SHAPES.values(), ids=designs.SHAPES)


@pytest.fixture
def check(capsys):
    """The exit status and the printed lines, with JAX's default precision."""

    def run(*arguments):
        with jax.enable_x64(False):
            status = main(["check", *arguments])
            assert not jax.config.jax_enable_x64
        return status, capsys.readouterr().out.splitlines()

    return run


@pytest.fixture
def short(monkeypatch):
    """One shape, and the steps that compile at once."""
    monkeypatch.setattr(designs, "SHAPES", {"tall": designs.SHAPES["tall"]})
    monkeypatch.setattr(steps, "STEPS", steps.STEPS[1::-1])
    monkeypatch.setattr(steps, "path_error", lambda dtype: 0.0)


def failures(lines):
    return [line.removeprefix("FAILED ") for line in lines if line.startswith("FAILED ")]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.long
def test_everything_passes(check, dtype):
    status, lines = check("--dtype", dtype)
    assert (status, failures(lines)) == (0, [])
    for step in steps.STEPS:
        assert sum(line.startswith(step.name) for line in lines) >= len(step.groups)


def test_the_report_says_what_ran_and_how(check, short):
    status, lines = check()
    assert status == 0
    assert {f"jax: {jax.__version__}", "devices: 1 cpu", "dtype: float32"} <= set(lines)
    assert any(line.startswith("kernel: ") for line in lines)
    header, routes = (next(s for s in lines if s.startswith(word)) for word in ("tall", "route"))
    route = dict(zip(header.split()[4:], routes.split()[1:], strict=False))
    assert (route["healthy"], route["one-hot"]) == ("CHOLESKY", "STABLE")
    assert lines[-1].startswith("All passed")


@pytest.mark.parametrize(
    ("dtype", "change"),
    [("float32", 3e-3), ("float64", 3e-7), ("float32", np.nan), ("float32", np.inf)],
)
def test_one_wrong_entry_fails(check, short, monkeypatch, dtype, change):
    def spoiled(fit, right=jaxols.loo_residuals):
        residuals = right(fit)
        return residuals.at[3].add(change * jnp.abs(residuals).max())

    monkeypatch.setattr(jaxols, "loo_residuals", spoiled)
    status, lines = check("--dtype", dtype)
    groups = [f"tall {name}" for name in designs.batch(*designs.SHAPES["tall"]).names]
    assert status == 1
    assert [failure.split(":")[0] for failure in failures(lines)] == [
        f"{group}, leave-one-out" for group in groups
    ]


def test_the_ridge_path_is_no_refit_and_can_fail(monkeypatch):
    def spoiled(*args, right=jaxols.ridge_cv, **options):
        return (found := right(*args, **options))._replace(scores=1.001 * found.scores)

    assert not refits_are_cheap(len(steps.PENALTIES), *steps.PATH_SHAPE)
    assert steps.path_error("float64") < TOLERANCES["float64"]
    monkeypatch.setattr(jaxols, "ridge_cv", spoiled)
    assert steps.path_error("float64") > TOLERANCES["float64"]


def test_replications_out_of_order_fail(check, short, monkeypatch):
    def reversed_rows(*args, right=jaxols.sim.simulate, **options):
        return [a[::-1] for a in right(*args, **options)]

    monkeypatch.setattr(jaxols.sim, "simulate", reversed_rows)
    status, lines = check()
    [failure] = failures(lines)
    assert (status, failure.split(",")[0]) == (1, "simulation")


@pytest.mark.parametrize(
    ("function", "places", "answers"),
    [
        ("loo_residuals", ["tall, leave-one-out"], 2),
        ("fit", ["tall, fit", "simulation, coefficients"], 0),
    ],
)
def test_an_exception_fails_and_the_rest_runs(check, short, monkeypatch, function, places, answers):
    def broken(*_, **__):
        raise RuntimeError("the device fell over")

    monkeypatch.setattr(jaxols, function, broken)
    jax.clear_caches()
    status, lines = check()
    assert status == 1
    assert failures(lines) == [f"{place}: RuntimeError" for place in places]
    assert "RuntimeError: the device fell over" in lines
    assert sum(line.startswith("coefficients  ") for line in lines) == answers


def test_a_column_in_small_units_hides_no_other():
    names, X, y = designs.batch(*designs.SHAPES["tall"])
    X, y = X[names.index("units")], y[names.index("units")]
    coef = refits.coef(X, y)
    coef[-2] *= 1.1
    assert steps.relative_error(coef, refits.coef(X, y)) < TOLERANCES["float32"]
    assert steps.STEPS[0].error(coef, X, y) > TOLERANCES["float32"]


@each_shape
@pytest.mark.long
def test_the_data_determines_every_answer(shape):
    rng = np.random.default_rng(0)

    def rounded(a):
        """Equal values stay equal, as they do in rounding."""
        values, places = np.unique(a, return_inverse=True)
        return (values * (1 + 2.0**-24 * rng.uniform(-1, 1, len(values))))[places]

    for name, X, y in zip(*designs.batch(*shape), strict=True):
        for step in steps.STEPS:
            moved = step.error(step.refit(rounded(X), rounded(y)), X, y)
            assert moved < TOLERANCES["float32"] / 10, (name, step.name)


@each_shape
@pytest.mark.parametrize("name", ["relu", "units"])
def test_the_refits_are_accurate_on_the_worst_conditioned_designs(shape, name):
    names, X, y = designs.batch(*shape)
    X, y = X[names.index(name)], y[names.index(name)]
    X = X[:, X.any(0)]
    exact = reference.coef(X, y, intercept=True, precise=True)
    assert steps.STEPS[0].error(exact, X, y) < TOLERANCES["float64"] / 100
