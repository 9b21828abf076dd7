"""Functions from NumPy, SciPy and scikit-learn as steps of a trial."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

import jaxols
from jaxols import sim
from reference import assert_close

KEY, SCALAR = jax.random.key(0), jax.ShapeDtypeStruct((), float)


@pytest.mark.parametrize("workers", [1, 40])
def test_scikit_learn_beside_jaxols(workers):
    def ridge(X, y, *, solver):
        return {"coef": Ridge(2.0, solver=solver).fit(X, y).coef_}

    theirs = sim.on_host(ridge, {"coef": np.zeros(3)})
    test = sim.on_host(stats.ttest_1samp, (SCALAR, SCALAR))

    def trial(key):
        X, y = jnp.split(jax.random.normal(key, (9, 4)), [3], axis=1)
        ours = jaxols.fit(X, y[:, 0], intercept=True, ridge=2.0).coef[:3]
        t = 3 * y.mean() / y.std(ddof=1)
        return ours, theirs(X, y[:, 0], solver="svd")["coef"], t, test(y[:, 0], 0)[0]

    found = sim.simulate(trial, KEY, 80, workers=workers)
    assert_close(found[0], found[1], 1e-12)
    assert_close(found[2], found[3], 1e-12)


@pytest.mark.parametrize("x64", [True, False])
def test_it_gets_numpy_arrays_of_its_own_at_the_runs_precision(x64):
    seen = set()

    def identity(arrays, key):
        seen.update((type(a), a.flags.writeable, a.dtype.name) for a in [*arrays, key])
        return arrays

    def trial(key):
        x = jax.random.normal(key, (2, 3))
        given = [x, x[0, 0] + 1j * x[0, 1], jax.random.randint(key, (), -9, 9), x > 0, x[:0]]
        return given, sim.on_host(identity, given)(given, key)

    with jax.enable_x64(x64):
        given, returned = sim.simulate(trial, KEY, 9)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), given, returned)
    wide = ("float64", "complex128", "int64") if x64 else ("float32", "complex64", "int32")
    assert seen == {(np.ndarray, True, name) for name in (*wide, "bool", "uint32")}


def picky(x):
    if x > 0.8:
        raise ArithmeticError(f"too large: {x:.3f}")
    return x


STEP = sim.on_host(picky, SCALAR)
INNER = jax.jit(lambda x: jax.lax.map(STEP, jnp.stack([x, x]))[0])


def fragile(key, scale=1.0):
    x = scale * jax.random.uniform(key)
    return {"above": (INNER(x) > 0.5) * 1.0, "tenth": (10 * x).astype(int)}


def test_an_exception_spoils_its_replication_and_is_reported_once():
    x = sim.simulate(jax.random.uniform, KEY, 60)
    failed = np.flatnonzero(x > 0.8)
    assert INNER(0.3) == 0.3
    for _ in range(2):  # the inner jit must not remember the earlier run
        with pytest.warns(UserWarning, match="on the host failed") as caught:
            found = sim.simulate(fragile, KEY, 60, workers=3)
        (message,) = (str(warning.message) for warning in caught)
        assert f"in {len(failed)} replications" in message
        assert f"replication {failed[0]}: ArithmeticError: too large: {x[failed[0]]:.3f}" in message
        assert_close(found["above"], np.where(x > 0.8, np.nan, x > 0.5), equal_nan=True)
        assert_close(found["tenth"], (10 * x).astype(int))
    with pytest.raises(ArithmeticError, match="too large"):
        STEP(jax.random.uniform(jax.random.fold_in(KEY, failed[0])))


def test_a_sweep_warns_once_and_names_the_condition(tmp_path):
    grid, options = {"scale": [0.5, 2.0, 1.0]}, {"traced": ["scale"], "checkpoint": tmp_path}
    with pytest.warns(UserWarning, match=r"of scale=2\.0") as caught:
        table = sim.sweep(fragile, KEY, 20, grid, **options)
    assert len(caught) == 1
    assert f"in {np.isnan(table['above']).sum()} replications" in str(caught[0].message)
    with pytest.warns(UserWarning, match=r"of scale=2\.0"):
        np.testing.assert_equal(sim.sweep(fragile, KEY, 20, grid, **options), table)


def test_only_what_depends_on_the_failed_step_is_nan():
    low = sim.on_host(lambda x: 1 - picky(1 - x), SCALAR)

    def trial(key):
        x = jax.random.uniform(key)
        a, b = STEP(x), low(x)
        looped = jax.lax.map(lambda x: (STEP(x), 2 * x), jnp.stack([x, x]))
        both = jnp.array([a, b, x])
        band = jnp.where((both > 0.3) & (both < 0.31), 1.0, 0.0)
        return {"a": a, "b": b, "both": both - 1, "band": band[::-1], "sum": a + b, "loop": looped}

    x = sim.simulate(jax.random.uniform, KEY, 60)
    with pytest.warns(UserWarning, match=f"in {np.sum(abs(x - 0.5) > 0.3)} replications"):
        found = sim.simulate(trial, KEY, 60)
    a, b, never = x > 0.8, x < 0.2, x > 1
    both = np.column_stack([a, b, never])
    expected = {"a": a, "b": b, "both": both, "band": both[:, ::-1], "sum": a | b}
    expected["loop"] = np.column_stack([a, a]), np.column_stack([never, never])
    np.testing.assert_equal(jax.tree.map(np.isnan, found), expected)


def test_stored_failures_warn_in_every_call_that_returns_them(tmp_path):
    def rejects(key):
        return STEP(jax.random.uniform(key)) < 0.05

    x, one, many = sim.simulate(jax.random.uniform, KEY, 60), tmp_path / "one", tmp_path / "many"
    failed = np.flatnonzero(x > 0.8)
    calls = [lambda: sim.simulate(rejects, KEY, 60, checkpoint=one)] * 2 + [lambda: sim.load(one)]
    calls += [lambda: sim.sweep(rejects, KEY, 60, {}, checkpoint=many)] * 2 + [
        lambda: sim.load(many)
    ]
    for call in calls:
        with pytest.warns(UserWarning, match=f"in {len(failed)} replications.*too large") as caught:
            found = call()
        assert len(caught) == 1
        if isinstance(found, dict):
            np.testing.assert_array_equal(found["value"], np.where(x > 0.8, np.nan, x < 0.05))
    with pytest.warns(UserWarning, match="in 2 replications"):
        sim.simulate(rejects, KEY, failed[2], checkpoint=one)


def test_a_wrong_result_is_named():
    step = sim.on_host(lambda x: np.ones(2), SCALAR)
    with pytest.warns(UserWarning, match=r"returned float64\[2\], but result declares float64\[\]"):
        assert np.isnan(sim.simulate(lambda key: step(key), KEY, 3)).all()
    with pytest.raises(ValueError, match="declares int32"):
        sim.on_host(np.sqrt, np.int32(0))(jnp.array(2.0))
    with pytest.raises(TypeError, match="result must be"):
        sim.on_host(np.sqrt, float)


def test_a_trials_own_callback_still_gets_jax_arrays_wherever_it_is():
    def double(x):
        return x.at[0].multiply(2)

    def trial(key):
        x = jax.random.normal(key, (2,))
        step = jax.jit(lambda x: jax.pure_callback(double, x, x))
        found = jax.lax.fori_loop(0, 2, lambda _, x: jax.lax.cond(x[1] < 9, step, jnp.sin, x), x)
        return found, x * np.array([4, 1])

    np.testing.assert_array_equal(*sim.simulate(trial, KEY, 5))
