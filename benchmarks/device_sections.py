"""What `device.py` measures, most valuable first.

A measurement compiles when it is called, and is timed when its rows are read. Whole studies count
their compiling, and so do all their work then.
"""

import csv
import functools
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxols
import peers
from jaxols import _cli, sim
from jaxols._check import refits
from jaxols._check.report import TOLERANCES, check
from jaxols._inputs.limits import cores
from jaxols._jax.devices import default_device, device_bytes, platform
from jaxols.studies._coverage import PAPER_COVERAGE, SIZES
from timing import Side, best_seconds, compiled, data, difference, operations, profile

Row = dict[str, Any]

DTYPES = "float32", "float64"
SHAPES = (100, 200), (200, 20), (10, 20)
REPEATS = 7
CHECKED = 8  # the problems of a batch that NumPy computes too
CLUSTER = 10  # rows


def on_cpu() -> bool:
    return platform() == "cpu"


def filling(n: int, p: int) -> int:
    """How many problems fill the device, and leave room for each side's work."""
    entries = 256 * 100 * 200 if on_cpu() else min(8192 * 100 * 200, device_bytes() // 256)
    return max(entries // (n * p), 1 if on_cpu() else 4096)


def use(dtype: str) -> None:
    """The rivals in JAX get full precision too, and nothing comes compiled from a disk."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    jax.config.update("jax_default_matmul_precision", "highest")
    jax.config.update("jax_enable_compilation_cache", False)


def batched(rival: Callable[..., Any]) -> Callable[..., Any]:
    """Before jax 0.11, a batch of LAPACK calls can deadlock a CPU, so there the rival loops."""
    if on_cpu() and jax.__version_info__ < (0, 11):
        return lambda *arrays: jax.lax.map(lambda each: rival(*each), arrays)
    return jax.vmap(rival)


def verdict(right: bool) -> Row:
    return {"outcome": "ok" if right else "wrong"}


def machine() -> Iterator[Row]:
    device, kernel = default_device(), jaxols.load_kernel() if on_cpu() else "none"
    yield {
        "platform": device.platform,
        "device": device.device_kind,
        "memory_bytes": device_bytes(),
        "cores": cores(),
        "jax": jax.__version__,
        "kernel": kernel,
        "note": f"{device.device_kind}, {cores()} cores, jax {jax.__version__}, kernel {kernel}",
    }
    use("float64")
    order, rates = 2048 if on_cpu() else 8192, {}
    for dtype in DTYPES:
        A = jax.random.normal(jax.random.key(0), (order, order), dtype)
        (seconds,) = best_seconds([compiled("product", jnp.matmul, A, A)], 3)
        rates[f"{dtype}_operations_per_second"] = 2 * order**3 / seconds
    # It writes over its argument, or a CPU would be timed mapping new pages.
    held, copy = (
        [jnp.ones(2**26 if on_cpu() else 2**28, "float32")],
        jax.jit(jnp.negative, donate_argnums=0),
    )
    (seconds,) = best_seconds([Side("copy", lambda: held.append(copy(held.pop())) or held)], 5)
    rates["copy_bytes_per_second"] = 2 * held[0].nbytes / seconds
    note = "{:,.0f} GFLOP/s in float32, {:,.0f} in float64; a copy {:,.0f} GB/s"
    yield {"name": "ceilings", **rates, "note": note.format(*(r / 1e9 for r in rates.values()))}


def in_torch(function: Callable[..., Any], *arrays: np.ndarray) -> list[Side]:
    """The rival in PyTorch, if that is installed and has this device."""
    torch = peers.load_torch()
    if torch is None or not (on_cpu() or (platform() == "gpu" and torch.cuda.is_available())):
        return []
    tensors = [torch.from_numpy(a).to("cpu" if on_cpu() else "cuda") for a in arrays]

    def run() -> Any:
        result = function(*tensors)
        if not on_cpu():
            torch.cuda.synchronize()
        return result

    return [Side("PyTorch", run)]


def race(
    ours: Callable[..., Any],
    by_hand: Callable[..., Any] | None,
    exact: Callable[..., np.ndarray],
    arrays: tuple[np.ndarray, ...],
    others: list[Side] | None = None,
    **details: Any,
) -> Iterator[Row]:
    """Functions of one problem, on a batch. `exact` is NumPy's answer, from the data in float64."""
    X, given = arrays[0], jax.device_put(arrays)
    sides = [compiled("jaxols", jax.vmap(ours), *given), *(others or [])]
    if by_hand:
        sides.append(compiled("JAX", batched(by_hand), *given))
    sample = np.linspace(0, len(X) - 1, CHECKED).astype(int)
    expected = np.stack([exact(*(a[i].astype(float) for a in arrays)) for i in sample])

    def rows() -> Iterator[Row]:
        results = {side.name: side.run() for side in sides}
        results = {k: np.asarray(a.cpu() if k == "PyTorch" else a) for k, a in results.items()}
        errors = {name: difference(a[sample], expected) for name, a in results.items()}
        error, finite = errors.pop("jaxols"), np.isfinite(results["jaxols"]).all()
        seconds, *theirs = best_seconds(sides, REPEATS)
        yield details | {
            **verdict(finite and error <= TOLERANCES[X.dtype.name]),
            "problems": len(X),
            "dtype": X.dtype.name,
            "compile_seconds": sides[0].compile_seconds,
            "seconds": seconds,
            "microseconds_each": 1e6 * seconds / len(X),
            "speedups": {s.name: t / seconds for s, t in zip(sides[1:], theirs, strict=True)},
            "reserved_over_X": sides[0].reserved_bytes / X.nbytes,
            "error": error,
            "rival_errors": errors,
            "rival_compile_seconds": {side.name: side.compile_seconds for side in sides[1:]},
        }
        for side in sides:
            print(f"\nThe steps of {side.name} on {X.dtype.name}{list(X.shape)}:")
            for name, launches, spent in profile(side):
                print(f"{1e6 * spent:10.0f} µs {launches:6} × {name[:100]}")

    return rows()


def fit_and_loo(X: jax.Array, y: jax.Array) -> jax.Array:
    fit = jaxols.fit(X, y)
    return jnp.concatenate([fit.coef, jaxols.loo_residuals(fit)])


def fits(n: int, p: int, dtype: str) -> Iterator[Row]:
    use(dtype)
    X, y = data(filling(n, p), n, p, dtype)
    work = {"operations": operations(*X.shape), "bytes": X.nbytes}
    rivals = in_torch(peers.torch_fit_and_loo, X, y)
    return race(fit_and_loo, peers.fit_and_loo, peers.refitted_loo, (X, y), rivals, **work)


def replications() -> Iterator[Row]:
    """Both sides draw the same designs, and estimate the noise from their held-out residuals."""
    use("float32")
    (n, p), key = SHAPES[0], jax.random.key(0)
    block = filling(n, p)
    count = block * (16 if on_cpu() else 64)

    def trial(estimate: Callable[..., jax.Array], key: jax.Array) -> jax.Array:
        X, noise = jnp.hsplit(sim.standard_normal(key, n, p + 1), [p])
        return estimate(X, X.sum(1) / p**0.5 + noise[:, 0])

    def ours() -> np.ndarray:
        noise = functools.partial(trial, lambda X, y: jaxols.noise_variance(jaxols.fit(X, y)))
        return sim.simulate(noise, key, count, progress=False)

    def by_hand() -> np.ndarray:
        run = jax.jit(batched(lambda i: trial(peers.noise_variance, jax.random.fold_in(key, i))))
        return np.concatenate([run(numbers) for numbers in np.arange(count).reshape(-1, block)])

    (seconds, found), (theirs, expected) = timed(ours), timed(by_hand)
    error = difference(found, expected)
    yield verdict(error <= TOLERANCES["float32"]) | {
        "problems": count,
        "seconds": seconds,
        "microseconds_each": 1e6 * seconds / count,
        "speedups": {"JAX": theirs / seconds},
        "error": error,
    }


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = run()
    return time.perf_counter() - start, result


def coverage() -> Iterator[Row]:
    """The paper's run is as long as ours, so a gap between the two has √2 times our error."""
    with tempfile.TemporaryDirectory() as out:
        seconds, status = timed(lambda: _cli.main(["run", "coverage", "--out", out]))
        if status:
            raise RuntimeError(f"jaxols run coverage ended with status {status}")
        lines = Path(out, "coverage.csv").read_text().splitlines()
    gaps = [
        abs(
            float(r["value"])
            - PAPER_COVERAGE[r["covariates"], r["noise"]][SIZES.index(int(r["n"]))]
        )
        / (2**0.5 * float(r["mcse"]))
        for r in csv.DictReader(lines)
        if r["measure"] == "coverage"
    ]
    yield verdict(np.max(gaps) < 5) | {
        "seconds": seconds,
        "gaps": gaps,
        "note": f"from the paper by {np.median(gaps):.1f} errors, and {np.max(gaps):.1f} at most",
    }


def ridge_head() -> Iterator[Row]:
    """The slope of an episode's error on 25 new rows, in its features and its log ridge."""
    use("float32")
    X, y = data(32 if on_cpu() else 4096, 50, 64, "float32")

    def slopes(coef: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        def loss(X: jax.Array, log_ridge: jax.Array, y: jax.Array) -> jax.Array:
            return jnp.sum((X[25:] @ coef(X[:25], y[:25], jnp.exp(log_ridge)) - y[25:]) ** 2)

        return lambda X, y: jnp.append(*jax.grad(loss, (0, 1))(X, jnp.zeros_like(y[0]), y))

    ours = slopes(lambda X, y, ridge: jaxols.fit(X, y, ridge=ridge).coef)
    return race(ours, slopes(peers.ridge_coef), peers.numpy_ridge_head, (X, y))


def standard_errors() -> Iterator[Row]:
    use("float32")
    return race(
        lambda X, y: jaxols.standard_errors(jaxols.fit(X, y), method="hc3"),
        peers.standard_errors,
        lambda X, y: peers.numpy_standard_errors(X[None], y[None])[0],
        data(filling(*SHAPES[0]), *SHAPES[0], "float32"),
    )


def clustered() -> Iterator[Row]:
    use("float32")
    clusters = np.arange(SHAPES[1][0]) // CLUSTER

    def ours(X: jax.Array, y: jax.Array) -> jax.Array:
        fit = jaxols.fit(X, y, intercept=True)
        return jaxols.standard_errors(fit, method="cr2", clusters=clusters)

    return race(
        ours,
        functools.partial(peers.clustered_errors, size=CLUSTER),
        lambda X, y: refits.clustered_errors(X, y, clusters, ridge=0),
        data(256 if on_cpu() else 4096, *SHAPES[1], "float32"),
    )


def repeated_rows() -> Iterator[Row]:
    """Cholesky cannot do this, so the rival is `pinv`, which a GPU takes one problem at a time."""
    use("float64")
    X, y = data(256, *SHAPES[0])
    X[:, 1] = X[:, 0]
    return race(
        lambda X, y: jaxols.loo_residuals(jaxols.fit(X, y)),
        peers.pinv_any_rank_loo,
        lambda X, y: peers.refitted_loo(X, y)[X.shape[1] :],
        (X, y),
    )


def memory() -> Iterator[Row]:
    """Alone in its process, so the peak is ours. Its compile shows what autotuning adds."""
    use("float32")
    X, y = jax.device_put(data(filling(*SHAPES[0]), *SHAPES[0], "float32"))
    untuned = jax.jit(jax.vmap(fit_and_loo), compiler_options={"xla_gpu_autotune_level": 0})
    seconds, program = timed(lambda: untuned.lower(X, y).compile())

    def rows() -> Iterator[Row]:
        row = verdict(np.isfinite(program(X, y)).all()) | {
            "compile_seconds": seconds,
            "reserved_over_X": program.memory_analysis().temp_size_in_bytes / X.nbytes,
        }
        if stats := default_device().memory_stats():
            peak = stats["peak_bytes_in_use"] / X.nbytes
            row |= {"peak_over_X": peak, "note": f"the peak is {peak:.1f} times X, with X"}
        yield row

    return rows()


def checked(dtype: str) -> Iterator[Row]:
    """It is not timed on the device, so it runs while the others compile."""
    seconds, passed = timed(lambda: check(dtype, print))
    return iter([verdict(passed) | {"seconds": seconds, "note": "its report is in device.log"}])


SECTIONS: Mapping[str, Mapping[str, Callable[[], Iterator[Row]]]] = {
    "machine": {"machine": machine},
    "fits": {
        f"fit and LOO, {n}×{p}, {dtype}": functools.partial(fits, n, p, dtype)
        for n, p in SHAPES
        for dtype in DTYPES
    },
    "studies": {"simulate, with compiling": replications, "jaxols run coverage": coverage},
    "statistics": {
        "a ridge head's gradient": ridge_head,
        "standard errors": standard_errors,
        'clustered "cr2"': clustered,
        "repeated rows": repeated_rows,
        "memory, without autotuning": memory,
    },
    "check": {f"jaxols check, {dtype}": functools.partial(checked, dtype) for dtype in DTYPES},
}
