"""The statistics under JAX's strictest settings, and inside a user's own shard_map."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import jaxols
import reference
from designs import TALL, WIDE, low_rank, normal, tall_and_wide
from reference import assert_close


def everything(X, y, weights, ridge):
    options = {"intercept": True, "unpenalized": (0,), "weights": weights}
    fit, n = jaxols.fit(X, y, ridge=ridge, **options), len(y)
    treated = np.arange(n) % 2
    parts = [
        jaxols.leverage(fit),
        jaxols.loo_coefs(fit),
        jaxols.loo_predict(fit, X),
        jaxols.leave_out(fit, [0, 1]).coef,
        jaxols.confidence_interval(fit, X).upper,
        jaxols.jackknife_coef(fit),
        jaxols.covariance(fit, method="hc1"),
        jaxols.standard_errors(fit, method="hc1", clusters=np.arange(n) % 4),
        jaxols.prediction_interval(fit, X, alpha=0.3, method="cv+", folds=4).lower,
        jaxols.confidence_interval(fit, X, method="cr2", clusters=np.arange(n) % 2, dist="t").upper,
        jaxols.confidence_interval(fit, X, method="kss", bound=1.0).upper,
        jaxols.prediction_interval(fit, X, alpha=0.3, method="conformal").lower,
        jaxols.wald_test(fit, np.eye(2, len(fit.coef)), method="cr2").p_value,
        jaxols.f_test(fit, np.eye(2, len(fit.coef)), method="classical").p_value,
        jaxols.influence(fit).dfbetas,
        jaxols.loco_coefs(fit),
        jaxols.loco_weights(fit),
        jaxols.loco_press(fit),
        jaxols.exact_covariance(fit, weights),
        jaxols.identified_coef(fit, fit.coef),
        jaxols.ridge_cv(X, y, [0.0, 1.0], **options).scores,
        jaxols.gls(X, y, np.eye(n), **options).coef,
        jaxols.omitted_variable_bias(X, y, [1], **options).bias,
        jaxols.online_update(jaxols.online_init(X.shape[1], dtype=X.dtype), X.sum(0), y.sum()).coef,
        jaxols.causal.lin(X, y, treated, weights=weights, ridge=ridge).standard_error,
        jaxols.causal.randomization_interval(X, y, treated, np.eye(n), alpha=0.3).upper,
        jaxols.causal.loop(X, y, treated, 0.5).upper,
        jaxols.causal.jackknife_iv(X[:, :1], y, treated, X[:, 1:3]).upper,
        jaxols.causal.first_stage_f(X[:, :1], y, X[:, 1:3]),
        jaxols.causal.two_stage_least_squares(X[:, :1], y, treated, X[:, 1:3]).standard_error,
    ]
    return sum(part.sum() for part in parts)


def arguments(shape, *batch):
    return [
        jax.ShapeDtypeStruct((*batch, *s), np.float32) for s in (shape, shape[:1], shape[:1], ())
    ]


@tall_and_wide
@pytest.mark.long
def test_float32_stays_float32_without_implicit_promotion(shape):
    def joint(X, y, *_):
        fit, clusters = jaxols.fit(X, y), np.arange(len(y)) // 2
        return jaxols.f_test(fit, np.eye(2, X.shape[1]), method="hc3", clusters=clusters).p_value

    with jax.numpy_dtype_promotion("strict"):
        for f in everything, joint:
            assert jax.eval_shape(f, *arguments(shape)).dtype == np.float32


@tall_and_wide
@pytest.mark.long
@pytest.mark.sweep
@pytest.mark.timeout(1800)  # each of three platforms lowers every statistic's gradient
def test_everything_lowers_for_accelerators_at_highest_precision(shape):
    with jax.enable_x64(False):
        program = jax.jit(jax.vmap(jax.grad(everything)))
        exported = jax.export.export(program, platforms=["cuda", "rocm", "tpu"])
        lines = exported(*arguments(shape, 2)).mlir_module().splitlines()
    products = [line for line in lines if "stablehlo.dot" in line]
    assert products
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []


def test_a_fit_can_be_stepped_through_without_jit():
    X, y = low_rank(0, *WIDE, 3), normal(1, WIDE[0])
    with jax.disable_jit():
        assert_close(jaxols.press(jaxols.fit(X, y)), reference.press(X, y))


def sharded(f, in_specs):
    mesh = jax.make_mesh((1,), ("i",), (AxisType.Auto,))
    return jax.shard_map(f, mesh=mesh, in_specs=in_specs, out_specs=PartitionSpec("i"))


@pytest.mark.parametrize("shape", [TALL, WIDE, (131, 140)], ids=["tall", "wide", "large"])
@pytest.mark.parametrize("split", [0, 1], ids=["X", "y"])
@pytest.mark.long
@pytest.mark.sample("X-tall", "y-wide")
def test_everything_traces_inside_shard_map(shape, split):
    specs = tuple(PartitionSpec("i") if i == split else PartitionSpec() for i in range(4))
    program = sharded(lambda *given: everything(*given)[None], specs)
    assert jax.eval_shape(program, *arguments(shape)).shape == (1,)


@tall_and_wide
@pytest.mark.parametrize("differentiate", [False, True])
@pytest.mark.long
@pytest.mark.sample("*wide")
def test_inside_shard_map(shape, differentiate):
    X, y = np.stack([normal(0, *shape), low_rank(1, *shape, 3)]), normal(2, 2, shape[0])

    def statistic(X, y):
        fit = jaxols.fit(X, y, intercept=True)
        return jaxols.press(fit) + jaxols.leave_out(fit, [0, 1]).coef.sum()

    batched = jax.vmap(jax.grad(statistic) if differentiate else statistic)
    assert_close(jax.jit(sharded(batched, PartitionSpec("i")))(X, y), jax.jit(batched)(X, y))


def test_a_shared_design_meets_sharded_responses():
    X, y = normal(0, *WIDE), normal(1, 2, WIDE[0])
    batched = jax.vmap(lambda X, y: jaxols.press(jaxols.fit(X, y)), (None, 0))
    program = sharded(batched, (PartitionSpec(), PartitionSpec("i")))
    assert_close(jax.jit(program)(X, y), [jaxols.press(jaxols.fit(X, row)) for row in y])
