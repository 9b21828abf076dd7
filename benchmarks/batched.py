"""Batches of problems under a plain `jit(vmap(...))`, with default options."""

import jax
import jax.numpy as jnp
import numpy as np
from mapie.regression import CrossConformalRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut

import jaxols
import peers
from timing import Side, agreement, best_seconds, compare, compiled, data, row

SHAPES = {(10, 20): 10_000, (25, 200): 2_000, (800, 1000): 8, (2000, 20): 256}
LARGE = (10**6, 20), (10**7, 20), (2000, 10_000), (2000, 100_000)


def fit(X, y):
    return jaxols.fit(X, y).coef


def loo(X, y):
    return jaxols.loo_residuals(jaxols.fit(X, y))


def weighted_loo(X, y, weights):
    return jaxols.loo_residuals(jaxols.fit(X, y, intercept=True, weights=weights))


def press(X, y):
    return jaxols.press(jaxols.fit(X, y))


def vmapped(name, function, *args):
    return compiled(name, jax.vmap(function), *map(jnp.asarray, args))


def headline(repeats):
    X, y = data(256, 100, 200)
    rivals = [
        vmapped("jnp.linalg.lstsq", peers.lstsq, X, y),
        vmapped("lineax", peers.lineax_fit, X, y),
    ]
    yield from compare("256 fits", vmapped("jaxols", fit, X, y), rivals, repeats)
    rivals = [
        vmapped("JAX pinv", peers.pinv_loo, X, y),
        Side("NumPy inv", lambda: peers.numpy_loo(X, y)),
    ]
    yield from compare("256 sets of LOO residuals", vmapped("jaxols", loo, X, y), rivals, repeats)
    weights = np.random.default_rng(1).uniform(0.5, 2, y.shape)
    sides = vmapped("", weighted_loo, X, y, weights), vmapped("", loo, X, y)
    agreement(sides[0].run(), peers.numpy_intercept_loo(X, y), "NumPy")
    task = "The same with an intercept and weights"
    yield row(task, "jaxols without them", *best_seconds(sides, repeats))
    repeated = X[:, [0, *range(99)]]
    rivals = [vmapped("JAX pinv", peers.pinv_any_rank_loo, repeated, y)]
    task = "256 sets of LOO residuals, all with repeated rows"
    yield from compare(task, vmapped("jaxols", loo, repeated, y), rivals, repeats)
    ours = vmapped("jaxols", jax.grad(press), X, y)
    peer = vmapped("JAX pinv", jax.grad(peers.pinv_press), X, y)
    yield from compare("256 gradients of PRESS", ours, [peer], repeats)


def refits(repeats):
    (X,), (y,) = data(1, 100, 200)
    rng = np.random.default_rng(1)
    subsets, sample = np.argsort(rng.random((10_000, 100)))[:, :5], 200

    def leave_out(X, y, subsets):
        return jax.vmap(jaxols.leave_out, (None, 0))(jaxols.fit(X, y), subsets).coef

    def one_by_one():
        return [np.linalg.lstsq(np.delete(X, s, 0), np.delete(y, s))[0] for s in subsets[:sample]]

    ours = compiled("jaxols", leave_out, *map(jnp.asarray, (X, y, subsets)))
    rivals = [Side("NumPy lstsq", one_by_one)]
    yield from compare("10,000 leave-5-out fits", ours, rivals, repeats, share=sample / 10_000)

    X_new = rng.standard_normal((1000, 200))

    def jackknife_plus(X, y, X_new):
        fit = jaxols.fit(X, y, intercept=True)
        return jnp.stack(jaxols.prediction_interval(fit, X_new, alpha=0.1), axis=1)

    def mapie():
        peer = CrossConformalRegressor(LinearRegression(), confidence_level=0.9, cv=LeaveOneOut())
        return peer.fit_conformalize(X, y).predict_interval(X_new)[1][:, :, 0]

    ours = compiled("jaxols", jackknife_plus, *map(jnp.asarray, (X, y, X_new)))
    yield from compare("Jackknife+, 1,000 test rows", ours, [Side("MAPIE", mapie)], repeats)


def randomization(repeats):
    """The peer gets no interval from its refits, only the estimate under each assignment."""
    (X,), (y,) = data(1, 160, 200)
    draws = np.random.default_rng(1).permuted(np.tile(np.arange(160) < 80, (2001, 1)), axis=1)
    given, sample = [jnp.asarray(a) for a in (X, y, draws[0], draws[1:])], 100
    ours = compiled("jaxols", jaxols.causal.randomization_interval, *given)
    agreement(np.array(ours.run()[:3]), peers.numpy_randomization(X, y, draws), "NumPy")
    for name, refit in ("NumPy lstsq", peers.lstsq_effect), ("NumPy solve", peers.solve_effect):
        peer = Side(name, lambda refit=refit: [refit(X, y, d) for d in draws[:sample]])
        agreement(np.array(ours.run()[:1]), np.array(peer.run()[:1]), name)
        seconds, theirs = best_seconds([ours, peer], repeats)
        task, compiling = "Randomization interval, 2,000 draws", ours.compile_seconds
        yield row(task, name, seconds, theirs * 2000 / sample, compile_seconds=compiling)


def shapes(repeats):
    """Another peer is reported only where it beats NumPy."""
    for (n, p), batch in SHAPES.items():
        X, y = data(batch, n, p)
        for task, ours, in_numpy, in_torch in (
            ("fits", fit, peers.numpy_fit, peers.torch_fit),
            ("LOO", loo, peers.numpy_loo, peers.torch_loo),
        ):
            rivals = [Side("NumPy", lambda f=in_numpy, X=X, y=y: f(X, y))]
            if ours is fit:  # lineax has no leave-one-out
                rivals.append(vmapped("lineax", peers.lineax_fit, X, y))
            if torch := peers.load_torch():
                tensors = torch.from_numpy(X), torch.from_numpy(y)
                rivals.append(Side("PyTorch", lambda f=in_torch, tensors=tensors: f(*tensors)))
            name, mine = f"{batch:,} {task} at {n}×{p}", vmapped("jaxols", ours, X, y)
            numpy, *others = compare(name, mine, rivals, repeats)
            yield numpy
            yield from (other for other in others if other["speedup"] < numpy["speedup"])


def episodes(repeats):
    """A ridge fit's gradient, where the rows are drawn with replacement."""
    X, y = data(256, 25, 64)
    X = np.take_along_axis(X, np.random.default_rng(1).integers(25, size=(256, 25, 1)), axis=1)

    def gradient(coef):
        return jax.grad(lambda X, y: jnp.sum(jnp.cos(coef(X, y, 1.0))))

    ours = vmapped("jaxols", gradient(lambda X, y, ridge: jaxols.fit(X, y, ridge=ridge).coef), X, y)
    peer = vmapped("JAX solve", gradient(peers.ridge_coef), X, y)
    yield from compare("256 gradients of a ridge fit with repeated rows", ours, [peer], repeats)


def overheads(repeats):
    """What a batch pays for leave-one-out, and for one problem of deficient rank."""
    X, y = data(256, 100, 200)
    sick = X.copy()
    sick[7, 1] = sick[7, 0]
    sides = [
        vmapped("fit", fit, X, y),
        vmapped("fit and LOO", loo, X, y),
        vmapped("fit, one problem rank-deficient", fit, sick, y),
        vmapped("fit and LOO, one problem rank-deficient", loo, sick, y),
    ]
    for side, seconds in zip(sides, best_seconds(sides, repeats), strict=True):
        yield {"work": side.name, "seconds": seconds}


def gradients(repeats):
    """The temporaries of the gradient of PRESS, as a multiple of X."""
    for size in (256, 100, 200), (1, 100_000, 20):
        X, y = map(jnp.asarray, data(*size))
        program = jax.jit(jax.vmap(jax.grad(press))).lower(X, y).compile()
        multiple = program.memory_analysis().temp_size_in_bytes / X.nbytes
        yield {"size": "{:,} × {:,}×{}".format(*size), "multiple_of_X": multiple}


def large(repeats):
    """One fit with an intercept and LOO, against bare normal equations with neither."""
    for n, p in LARGE:
        X, y = data(1, n, p)

        def both(X, y):
            fit = jaxols.fit(X, y, intercept=True)
            return fit.coef, jaxols.loo_residuals(fit)

        ours = compiled("jaxols", both, jnp.asarray(X[0]), jnp.asarray(y[0]))
        centered = X - X.mean(1, keepdims=True), y - y.mean()
        # Centered rows are dependent, so a wide check leaves one out.
        slopes = peers.numpy_fit(*(a[:, : n - (n < p)] for a in centered))[0]
        agreement(np.asarray(ours.run()[0]), slopes, "NumPy")
        del centered
        peer = Side("NumPy", lambda X=X, y=y: peers.numpy_fit(X, y))
        seconds = best_seconds([ours, peer], min(repeats, 5))
        task = f"One fit and LOO at {n:,}×{p:,}"
        yield row(task, "NumPy", *seconds, compile_seconds=ours.compile_seconds)
