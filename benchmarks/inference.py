"""What follows a fit, and large fits outside `jit`."""

import jax.numpy as jnp
from against_release import program

import jaxols
import peers
from batched import vmapped
from timing import Side, compare, compiled, data


def errors(repeats):
    for n, p in (100, 200), (200, 20):
        X, y = data(256, n, p)
        ours = vmapped(
            "jaxols", lambda X, y: jaxols.standard_errors(jaxols.fit(X, y), method="hc3"), X, y
        )
        peer = Side("NumPy", lambda X=X, y=y: peers.numpy_standard_errors(X, y))
        yield from compare(f"256 sets of standard errors at {n}×{p}", ours, [peer], repeats)


def outside_jit(repeats):
    def loo(X, y):
        fit = jaxols.fit(X, y, intercept=True)
        return jnp.append(fit.coef, jaxols.loo_residuals(fit))

    for n, p in (10**6, 20), (2000, 10_000):
        X, y = (jnp.asarray(a[0]) for a in data(1, n, p))
        ours, task = Side("jaxols", lambda X=X, y=y: loo(X, y)), f"Fit and LOO at {n:,}×{p:,}"
        peer = compiled("the same under jit", loo, X, y)
        yield from compare(f"{task}, outside jit", ours, [peer], min(repeats, 7))
    for n, p in (2000, 10_000), (500, 100_000):
        yield {"size": f"{n:,}×{p:,}", **program("peak_memory", [n, p])}
