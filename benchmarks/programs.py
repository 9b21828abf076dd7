"""Whole programs, each run in a process of its own: `python programs.py NAME JSON`.

Each prints its result as JSON, and imports only what it needs, since start-up is timed.
"""

import json
import multiprocessing
import os
import re
import sys
import time
from pathlib import Path

import numpy as np

N, P = 100, 200


def _summary(variances, start):
    mean, error = np.mean(variances), np.std(variances) / len(variances) ** 0.5
    return {"seconds": time.perf_counter() - start, "values": [mean], "errors": [error]}


def jaxols_replications(count):
    import jax

    import jaxols

    jax.config.update("jax_enable_x64", True)

    def trial(key):
        design_key, noise_key = jax.random.split(key)
        X = jaxols.sim.standard_normal(design_key, N, P)
        y = X.sum(axis=1) / P**0.5 + jax.random.normal(noise_key, (N,))
        return jaxols.noise_variance(jaxols.fit(X, y))

    start = time.perf_counter()
    return _summary(jaxols.sim.simulate(trial, jax.random.key(0), count), start)


def _loop(inverse_gram, seed, count):
    rng, variances = np.random.default_rng(seed), np.empty(count)
    for i in range(count):
        X = rng.standard_normal((N, P))
        y = X.sum(axis=1) / P**0.5 + rng.standard_normal(N)
        G = inverse_gram(X)
        M = G / G.diagonal()[:, None]
        variances[i] = np.sum((M @ y) ** 2) / np.vdot(M, M)
    return variances


def numpy_replications(count):
    start = time.perf_counter()
    return _summary(_loop(lambda X: np.linalg.inv(X @ X.T), 0, count), start)


def _scipy_share(seed, count):
    from scipy.linalg.blas import dsyrk
    from scipy.linalg.lapack import dpotrf, dpotri
    from threadpoolctl import threadpool_limits

    def inverse_gram(X):
        upper = dpotri(dpotrf(dsyrk(1.0, X.T, trans=1), overwrite_a=1)[0], overwrite_c=1)[0]
        G = upper + upper.T
        np.fill_diagonal(G, upper.diagonal())
        return G

    with threadpool_limits(1):
        return _loop(inverse_gram, seed, count)


def scipy_replications(count):
    start, cores = time.perf_counter(), os.cpu_count()
    with multiprocessing.Pool(cores) as pool:
        shares = pool.starmap(_scipy_share, [(seed, count // cores) for seed in range(cores)])
    return _summary(np.concatenate(shares), start)


def _spiked(rng, n):
    Q, R = np.linalg.qr(rng.standard_normal((P, n)))
    U, V = (Q * np.sign(R.diagonal())).T, rng.standard_normal((10, P))
    B = V * np.sqrt(rng.uniform(10, 20, 10) / (V**2).sum(1))[:, None]
    values, vectors = np.linalg.eigh(B @ B.T)
    C = vectors.T @ B / np.sqrt(1 + np.sqrt(1 + values))[:, None]
    return U + U @ C.T @ C


def numpy_coverage(designs):
    """The coverage study, sharing rows and noise between conditions just as ours does."""
    rng, sizes = np.random.default_rng(0), range(25, P + 1, 25)
    models = lambda rng, n: rng.standard_normal((n, P)), _spiked
    covered = np.empty((designs, 2, 2, len(sizes)))
    for d in range(designs):
        noise = np.hstack([rng.standard_normal((P, 100)), rng.random((P, 100))])
        for i, model in enumerate(models):
            rows = model(rng, P)
            responses = rows.sum(1, keepdims=True) / P**0.5 + noise
            for k, n in enumerate(sizes):
                X, Y, x = rows[:n], responses[:n], model(rng, 1)[0]
                G = np.linalg.inv(X @ X.T)
                M, influence = G / G.diagonal()[:, None], G @ (X @ x)
                variance = ((M @ Y) ** 2).sum(0) / np.vdot(M, M) * (influence @ influence)
                misses = np.abs(influence @ Y - x.sum() / P**0.5)
                covered[d, i, :, k] = (
                    (misses <= 1.6448536 * np.sqrt(variance)).reshape(2, -1).mean(1)
                )
    covered = covered.reshape(designs, -1)
    return {"values": covered.mean(0).tolist(), "errors": (covered.std(0) / designs**0.5).tolist()}


def _started():
    """jaxols, once JAX has started and compiled something, which any program must wait for."""
    import jax

    import jaxols

    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda x: x + 1)(1.0).block_until_ready()
    return jax, jaxols


def _timed(call):
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def first_call(way):
    """Leave-one-out residuals with an intercept: called directly, under jit, or through pinv."""
    jax, jaxols = _started()

    def ours(X, y):
        return jaxols.loo_residuals(jaxols.fit(X, y, intercept=True))

    def pinv(X, y):
        A = jax.numpy.linalg.pinv(X - X.mean(0), rtol=1e-10)
        return A.T @ (A @ y) / (A**2).sum(0)

    rng, call = np.random.default_rng(0), (ours, jax.jit(ours), jax.jit(pinv))[way]
    X, y = rng.standard_normal((N, P)), rng.standard_normal(N)
    seconds, errors = _timed(lambda: call(X, y))
    return {"seconds": seconds, "values": errors.tolist()}


def six_first_calls(n):
    _, jaxols = _started()
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((n, P)), rng.standard_normal(n)

    def calls():
        fit = jaxols.fit(X, y, intercept=True)
        return [
            fit.coef,
            jaxols.prediction_interval(fit, X[:5]).upper,
            jaxols.summary(fit, method="hc3").standard_error,
            jaxols.cv_residuals(fit, 5),
            jaxols.ridge_cv(X, y, np.logspace(-2, 2, 9), intercept=True).scores,
            jaxols.causal.lin(X, y, np.arange(n) % 2).standard_error,
        ]

    seconds, results = _timed(calls)
    return {"seconds": seconds, "values": np.hstack(results).tolist()}


def a_dozen_first_calls(n):
    _, jaxols = _started()
    rng, groups = np.random.default_rng(0), np.arange(n) // 10
    X, y, t = rng.standard_normal((n, 12)), rng.standard_normal(n), {"method": "cr2", "dist": "t"}

    def calls():
        fit = jaxols.fit(X, y, intercept=True)
        return [
            jaxols.summary(fit, method="hc3").upper,
            jaxols.summary(fit, clusters=groups, method="hc3").upper,
            jaxols.summary(fit, clusters=groups, **t).upper,
            jaxols.influence(fit).dffits,
            jaxols.confidence_interval(fit, X[:5], method="homoskedastic").upper,
            jaxols.confidence_interval(fit, X[:5], **t).upper,
            jaxols.prediction_interval(fit, X[:5]).upper,
            jaxols.prediction_interval(fit, X[:5], method="conformal").upper,
            jaxols.cv_residuals(fit, 5),
            jaxols.leave_out(fit, [1, 2, 3]).coef,
            jaxols.wald_test(fit, np.eye(13)[:2], method="hc3").statistic,
            jaxols.causal.lin(X, y, np.arange(n) % 2).standard_error,
        ]

    seconds, results = _timed(calls)
    return {"seconds": seconds, "values": np.hstack(results).tolist()}


def statistic(given):
    """For 256 problems under `jit` and `vmap`."""
    (name, n, p, repeats), (jax, jaxols) = given, _started()
    rng, rows = np.random.default_rng(0), np.arange(n)
    X, y = jax.device_put((rng.standard_normal((256, n, p)), rng.standard_normal((256, n))))

    def one(X, y):
        fit, x = jaxols.fit(X, y, intercept=True), X[:2].mean(0) + 0.1
        if name == "lin":
            return jaxols.causal.lin(X, y, rows % 2).standard_error
        if name == "cv_residuals":
            return jaxols.cv_residuals(fit, 5)
        if name == "conformal":
            return jaxols.prediction_interval(fit, x, method=name).upper
        clusters = None if name == "cr2" else rows // 5
        return jaxols.confidence_interval(fit, x, method="cr2", dist="t", clusters=clusters).upper

    compiling, program = _timed(lambda: jax.jit(jax.vmap(one)).lower(X, y).compile())
    runs = [_timed(lambda: program(X, y)) for _ in range(repeats)]
    seconds, values = min(seconds for seconds, _ in runs), runs[0][1].ravel().tolist()
    return {"seconds": seconds, "values": values, "compile_seconds": compiling}


def sweep_of_shapes(count):
    """A fit with both intervals."""
    jax, jaxols = _started()

    def trial(key, p):
        data = jaxols.sim.standard_normal(key, 51, p + 1)
        X, y = data[:, :p], data[:, :p].sum(1) / p**0.5 + data[:, p]
        fit = jaxols.fit(X[1:], y[1:], intercept=True)
        mean, new = (
            jaxols.confidence_interval(fit, X[0], method="homoskedastic"),
            jaxols.prediction_interval(fit, X[0]),
        )
        return {"mean": mean.upper - mean.lower, "new": new.upper - new.lower}

    start, grid = time.process_time(), {"p": [10, 40, 60, 200]}
    table = jaxols.sim.sweep(trial, jax.random.key(0), count, grid, progress=False)
    return {"seconds": time.process_time() - start, "values": [*table["mean"], *table["new"]]}


SHAPES = [(n, n * tenths // 10) for n in (50, 100) for tenths in (2, 5, 8, 12, 20, 30, 40)]


def _by_shape(results):
    """From an array by statistic, shape and replication."""
    errors = results.std(-1) / results.shape[-1] ** 0.5
    return {"values": results.mean(-1).ravel().tolist(), "errors": errors.ravel().tolist()}


def jaxols_shapes(count):
    """A fit, both intervals and the risk, whose formula a release without `exact_risk` can run."""
    import jax

    import jaxols

    jax.config.update("jax_enable_x64", True)

    def trial(key, n, p):
        data, beta = jaxols.sim.standard_normal(key, n + 1, p + 1), np.full(p, p**-0.5)
        X, x = data[1:, :p], data[0, :p]
        fit = jaxols.fit(X, X @ beta + data[1:, p])
        mean = jaxols.confidence_interval(fit, x, method="homoskedastic")
        new = jaxols.prediction_interval(fit, x)
        if hasattr(jaxols, "exact_risk"):
            risk = jaxols.exact_risk(fit, beta, 1.0).total
        else:
            missed = jaxols.identified_coef(fit, beta) - beta
            risk = missed @ missed + jaxols.exact_covariance(fit, 1.0).trace()
        return {"mean": mean.upper - mean.lower, "new": new.upper - new.lower, "risk": risk}

    grid = [{"n": n, "p": p} for n, p in SHAPES]
    table = jaxols.sim.sweep(trial, jax.random.key(0), count, grid, progress=False)
    return _by_shape(np.reshape([table[name] for name in ("mean", "new", "risk")], (3, -1, count)))


def numpy_shapes(count):
    rng, results = np.random.default_rng(0), np.empty((3, len(SHAPES), count))
    for k, i in np.ndindex(results.shape[1:]):
        (n, p), data = SHAPES[k], rng.standard_normal(np.add(SHAPES[k], 1))
        X, x, beta = data[1:, :p], data[0, :p], np.full(p, p**-0.5)
        y, G = X @ beta + data[1:, p], np.linalg.inv(X @ X.T if p > n else X.T @ X)
        A = X.T @ G if p > n else G @ X.T
        R = G if p > n else np.eye(n) - X @ A
        M, a, missed = R / R.diagonal()[:, None], x @ A, A @ (X @ beta) - beta
        errors, rank = M @ y, int(0.05 * (n + 1))
        predictions = a @ y - a * errors
        lower, upper = (np.sort(predictions + sign * np.abs(errors)) for sign in (-1, 1))
        half = 1.959964 * np.sqrt(errors @ errors / np.vdot(M, M) * (a @ a))
        results[:, k, i] = 2 * half, upper[-rank] - lower[rank - 1], missed @ missed + G.trace()
    return _by_shape(results)


def training_step(solver):
    """Compiling the gradient in a map of features and a ridge, over 32 episodes of 25×64."""
    jax, jaxols = _started()
    jnp, rng = jax.numpy, np.random.default_rng(0)
    inputs, y = rng.standard_normal((32, 50, 16)), rng.standard_normal((32, 50))

    def episode(parameters, inputs, y):
        (X, X_new), ridge = jnp.split(jnp.tanh(inputs @ parameters[0]), 2), jnp.exp(parameters[1])
        if solver:
            coef = jaxols.fit(X, y[:25], ridge=ridge, solver=solver).coef
        else:
            coef = X.T @ jnp.linalg.solve(X @ X.T + ridge * jnp.eye(25), y[:25])
        return jnp.mean((X_new @ coef - y[25:]) ** 2)

    step = jax.jit(jax.grad(lambda *args: jax.vmap(episode, (None, 0, 0))(*args).mean()))
    args = (rng.standard_normal((16, 64)) / 4, 0.0), inputs, y
    seconds, program = _timed(lambda: step.lower(*args).compile())
    return {"seconds": seconds, "values": np.append(*program(*args)).tolist()}


def peak_memory(shape):
    """What a fit outside `jit` adds to a process that holds X in NumPy, on Linux."""
    jax, jaxols = _started()
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal(shape), rng.standard_normal(shape[0])

    def copies(result):
        jax.block_until_ready(result)
        peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
        return int(peak) * 1024 / X.nbytes

    before = copies(None)
    fit = jaxols.fit(X, y, intercept=True)
    first = copies(jaxols.loo_residuals(fit))
    return {"copies_of_X": first - before, "with_its_factors": copies(fit) - before}


def first_cross_validation(n):
    from sklearn.model_selection import cross_val_score

    from jaxols.sklearn import MinNormRegressor

    _started()
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((n, P)), rng.standard_normal(n)
    seconds, scores = _timed(lambda: cross_val_score(MinNormRegressor(), X, y))
    return {"seconds": seconds, "values": scores.tolist()}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](json.loads(sys.argv[2]))))
