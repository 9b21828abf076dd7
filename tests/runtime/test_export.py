"""Programs that leave the process: `jax.export`, and compiled executables."""

import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable

import jaxols
import reference
from designs import TALL, WIDE, low_rank, normal, tall_and_wide
from lowerings import lowering
from reference import assert_close

B, C = jax.export.symbolic_shape("b, c")


def export(f, *shapes, dtype=float, **options):
    arguments = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    return jax.export.export(jax.jit(f), **options)(*arguments)


def press(X, y):
    return jaxols.press(jaxols.fit(X, y, intercept=True))


@pytest.mark.parametrize(("shape", "name"), [(TALL, "default"), (WIDE, "accelerator")])
@pytest.mark.long
def test_a_symbolic_batch_with_its_gradients(shape, name):
    X = np.stack([normal(0, *shape), low_rank(1, *shape, 3), normal(2, *shape)])
    y, one = normal(3, 3, shape[0]), jax.value_and_grad(press)
    with lowering(name):
        exported = export(jax.vmap(one), (B, *shape), (B, shape[0]))
    values, slopes = exported.call(X, y)
    assert_close(
        values, [reference.press(*each, intercept=True) for each in zip(X, y, strict=True)]
    )
    assert_close(slopes, [jax.jit(one)(*each)[1] for each in zip(X, y, strict=True)])


@pytest.mark.long
def test_nested_symbolic_batches_that_share_arguments():
    X, y = np.stack([normal(0, *WIDE), low_rank(1, *WIDE, 3)]), normal(2, WIDE[0])

    def coef(X, ridge):
        return jaxols.fit(X, y, ridge=ridge).coef

    exported = export(jax.vmap(jax.vmap(coef, (None, 0)), (0, None)), (B, *WIDE), (C,))
    for ridges in [0.0, 1.0, 2.0], [0.5]:
        expected = [[reference.coef(each, y, ridge=ridge) for ridge in ridges] for each in X]
        assert_close(exported.call(X, np.array(ridges)), expected)


@tall_and_wide
@pytest.mark.long
@pytest.mark.sample("wide")
def test_a_symbolic_number_of_new_rows(shape):
    X, y, X_new = normal(0, *shape), normal(1, shape[0]), normal(2, 3, shape[1])
    fit = jaxols.fit(X, y, intercept=True)

    def at(rows):
        return [
            jaxols.predict(fit, rows),
            jaxols.loo_predict(fit, rows),
            *jaxols.confidence_interval(fit, rows, method="hc2", dist="t"),
            *jaxols.prediction_interval(fit, rows, alpha=0.3),
            *jaxols.prediction_interval(fit, rows, alpha=0.3, method="conformal"),
        ]

    found = export(at, (B, shape[1])).call(X_new)
    for actual, expected in zip(found, jax.jit(at)(X_new), strict=True):
        assert_close(actual, expected, equal_nan=True)


def test_a_symbolic_number_of_integer_rows():
    X, y = normal(0, *TALL).astype(np.float32), normal(1, TALL[0]).astype(np.float32)
    fit, rows = jaxols.fit(X, y), np.arange(10, dtype=np.int32).reshape(2, 5)
    exported = export(lambda rows: jaxols.predict(fit, rows), (B, 5), dtype=np.int32)
    assert_close(exported.call(rows), rows @ np.asarray(fit.coef), 1e-6)


@pytest.mark.parametrize(
    ("f", "shapes"),
    [
        (jaxols.fit, [(B, 5), (B,)]),
        (jaxols.fit, [(12, B), (12,)]),
        (jaxols.fit, [(12, 5), (12, B)]),
        (jaxols.factor, [(B, C)]),
        (jaxols.partial_out, [(B, 5), (B,)]),
        (jaxols.causal.lin, [(B, 5), (B,), (B,)]),
        (jaxols.causal.difference_in_means, [(B,), (B,)]),
    ],
)
def test_a_problem_of_symbolic_size_is_refused(f, shapes):
    with pytest.raises(ValueError, match=r"symbolic shape.*must be fixed"):
        export(f, *shapes)


def every_result(X, y):
    fit, treated = jaxols.fit(X, y, intercept=True, ridge=1.0), np.arange(len(y)) % 2
    return [
        fit.design,
        jaxols.confidence_interval(fit, X),
        jaxols.influence(fit),
        jaxols.leave_out(fit, [0]),
        jaxols.omitted_variable_bias(X, y, [1]),
        jaxols.online_init(5, intercept=True, max_rows=3),
        jaxols.ridge_cv(X, y, [1.0]),
        jaxols.wald_test(fit, np.eye(1, 6)),
        jaxols.Learned(X, y, True),
        jaxols.causal.difference_in_means(y, treated),
        jaxols.causal.randomization_interval(X, y, treated, np.eye(len(y)), alpha=0.3),
    ]


def test_every_result_is_serialized_once_a_program_registers_the_named_tuples():
    pytest.importorskip("flatbuffers")
    shapes = jax.eval_shape(every_result, normal(0, *TALL), normal(1, TALL[0]))
    for kind in {type(result) for result in shapes if isinstance(result, tuple)}:
        jax.export.register_namedtuple_serialization(kind, serialized_name=kind.__name__)
    exported = jax.export.export(jax.jit(lambda results: results))(shapes)
    assert jax.export.deserialize(exported.serialize()).out_tree == jax.tree.structure(shapes)


@pytest.mark.long
def test_a_fit_from_a_serialized_program_serves_the_statistics():
    pytest.importorskip("flatbuffers")
    X, y, options = normal(0, *TALL), normal(1, TALL[0]), {"intercept": True, "unpenalized": (1,)}
    stored = export(lambda X, y: jaxols.fit(X, y, **options), TALL, TALL[:1]).serialize()
    fit = jax.export.deserialize(stored).call(X, y)
    assert_close(jaxols.press(fit), reference.press(X, y, **options))


LOAD = """
import pickle, sys
import jax, jaxols
from jax.experimental.serialize_executable import deserialize_and_load

jax.config.update("jax_enable_x64", True)
jaxols.load_kernel()
stored, X, y = pickle.load(sys.stdin.buffer)
print(*deserialize_and_load(*stored)(X, y).coef)
"""


@pytest.mark.parametrize("name", ["default", "portable"])
@pytest.mark.long
def test_a_compiled_fit_runs_in_a_new_process(name):
    X, y = normal(0, *TALL), normal(1, TALL[0])
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    with lowering(name):
        if jaxols.load_kernel() == "none" or env.get("JAXOLS_KERNEL") == "none":
            pytest.skip("there is no kernel to load")
        stored = serialize_executable.serialize(jax.jit(jaxols.fit).lower(X, y).compile())
    given = pickle.dumps((stored, X, y))
    output = subprocess.check_output(
        [sys.executable, "-c", LOAD], input=given, env=env, timeout=120
    )
    assert_close(np.array(output.split(), float), reference.coef(X, y))


@pytest.mark.long
def test_float32_with_x64_off_for_a_symbolic_batch_and_several_platforms():
    """The repeated column is fitted in float64, inside a program whose sizes are 32-bit."""
    X, y = np.float32(normal(0, 2, *TALL)), np.float32(normal(1, 2, TALL[0]))
    X[1, :, 1] = X[1, :, 0]
    f = jax.jit(jax.vmap(lambda X, y: jaxols.fit(X, y).coef))
    with jax.enable_x64(False):
        shapes = (jax.ShapeDtypeStruct((B, *a.shape[1:]), a.dtype) for a in (X, y))
        found = jax.export.export(f, platforms=["cpu", "cuda", "tpu"])(*shapes).call(X, y)
    assert_close(found, list(map(reference.coef, X.astype(float), y.astype(float))), 1e-3)
