"""The programs that `accelerator.py` compiles: every public function, gradients and the driver."""

import enum
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxols
from jaxols import causal, sim
from jaxols._jax.removal import Effort
from jaxols.sim._engine import sizing
from jaxols.sim._engine.program import everywhere
from jaxols.sim._engine.trial import Traced
from jaxols.studies import _coverage

# These work on NumPy arrays, files or concrete values, and refuse to be traced.
HOST_ONLY = jaxols.load_kernel, jaxols.summary, sim.load, sim.performance, sim.summarize

BATCH = 32
SHAPES = {"tall": (200, 20), "wide": (50, 200)}
NEW_ROWS, GROUPS, DRAWS, INSTRUMENTS = 8, 5, 64, 3
REPLICATIONS, MEMORY = 1000, 2**32


class Program(NamedTuple):
    """`compile` takes the devices to compile for. `function` is the one that it stands for."""

    name: str
    function: Callable[..., Any]
    compile: Callable[[Sequence[Any]], jax.stages.Compiled]
    skips: Mapping[str, str] = {}  # platforms, each with the reason


class Given(enum.Enum):
    """An argument that is traced, and differs between the problems of a batch."""

    X, Y, NEW, BETA, NUMBER, WEIGHTS, COVARIANCE, PENALTIES, CONTRASTS = range(9)
    ROWS, LABELS, TREATED, ASSIGNMENTS, INSTRUMENTS, KEY, FIT, DESIGN, STATE = range(9, 18)


def examples(n: int, p: int) -> dict[Given, Any]:
    """One problem's arguments, of which only the types are used."""
    X, y = jnp.ones((n, p)), jnp.ones(n)
    fit = jaxols.fit(X, y, intercept=True)
    return {
        Given.X: X,
        Given.Y: y,
        Given.NEW: X[:NEW_ROWS],
        Given.BETA: fit.coef,
        Given.NUMBER: y[0],
        Given.WEIGHTS: y,
        Given.COVARIANCE: jnp.eye(n),
        Given.PENALTIES: jnp.ones(10),
        Given.CONTRASTS: jnp.ones((2, p + 1)),
        Given.ROWS: jnp.arange(GROUPS),
        Given.LABELS: jnp.arange(n),
        Given.TREATED: y,
        Given.ASSIGNMENTS: jnp.ones((DRAWS, n)),
        Given.INSTRUMENTS: jnp.ones((n, INSTRUMENTS)),
        Given.KEY: jax.random.key(0),
        Given.FIT: fit,
        Given.DESIGN: fit.design,
        Given.STATE: jaxols.online_init(p, intercept=True, max_rows=n),
    }


@functools.cache
def described(n: int, p: int) -> dict[str, Any]:
    return jax.eval_shape(lambda: {k.name: v for k, v in examples(n, p).items()})


class Call:
    """`function(*args, **options)` under `vmap`, at each of `shapes`.

    A statistic takes its fit as an argument, so its seconds leave out the factorization's.
    An argument that is wrapped in `OfShape` is static, and computed from n and p.
    """

    def __init__(self, function: Callable[..., Any], *args: Any, **options: Any) -> None:
        self.function, self.arguments = function, (args, options)

    @property
    def name(self) -> str:
        _, options = self.arguments
        words = [value if isinstance(value, str) else name for name, value in options.items()]
        return ":".join([self.function.__name__, *words])

    def programs(self, shapes: Sequence[str] = tuple(SHAPES)) -> list[Program]:
        return [
            Program(f"{self.name}/{s}", self.function, functools.partial(self.compile, SHAPES[s]))
            for s in shapes
        ]

    def compile(
        self, shape: tuple[int, int], devices: Sequence[Any], batch: int = BATCH
    ) -> jax.stages.Compiled:
        def one(given: dict[str, Any]) -> Any:
            def fill(a: Any) -> Any:
                if isinstance(a, Given):
                    return given[a.name]
                return a.value(*shape) if isinstance(a, OfShape) else a

            args, options = self.arguments
            return self.function(*map(fill, args), **{k: fill(a) for k, a in options.items()})

        def batched(a: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((batch, *a.shape), a.dtype, sharding=place)

        place = everywhere(devices[:1])
        with jax.enable_x64(False):
            given = jax.tree.map(batched, described(*shape))
            return jax.jit(jax.vmap(one), out_shardings=place).lower(given).compile()


class OfShape(NamedTuple):
    value: Callable[[int, int], Any]


def driver(
    name: str,
    function: Callable[..., Any],
    trial: Callable[..., Any],
    count: int = 1,
    **traced: Any,
) -> Program:
    """The program that a simulation runs on `count` devices, at the width that it would choose."""

    def compile(devices: Sequence[Any]) -> jax.stages.Compiled:
        replication = Traced(trial, jax.random.key(0), traced)
        chosen = sizing.accelerator_program(replication, devices[:count], REPLICATIONS, MEMORY)
        return chosen.compiled(Effort.QUICK)

    return Program(name, function, compile)


def trial(key: jax.Array, ridge: Any = 0.0, solver: str = "auto") -> jax.Array:
    X = sim.standard_normal(key, *SHAPES["wide"])
    return jaxols.press(jaxols.fit(X[:, 1:], X[:, 0], ridge=ridge, solver=solver))


def trial_on_host(key: jax.Array) -> jax.Array:
    median = sim.on_host(np.median, jax.ShapeDtypeStruct((), "float32"))
    return median(jax.random.normal(key, (25,)))


def gradient(*problem: jax.Array, solver: str) -> tuple[jax.Array, ...]:
    def press(X: jax.Array, y: jax.Array, weights: jax.Array, ridge: jax.Array) -> jax.Array:
        fit = jaxols.fit(X, y, intercept=True, weights=weights, ridge=ridge, solver=solver)
        return jaxols.press(fit)

    return jax.grad(press, (0, 1, 2, 3))(*problem)


def from_gram(X: jax.Array, y: jax.Array, ridge: jax.Array) -> jax.Array:
    def press(K: jax.Array) -> jax.Array:
        return jaxols.press(jaxols.fit(jaxols.Gram(K), y, intercept=True, ridge=ridge))

    return jax.grad(press)(jaxols.Gram.from_columns(X).K)


def table() -> list[Program]:
    X, y, new, fit, design = Given.X, Given.Y, Given.NEW, Given.FIT, Given.DESIGN
    number, weights, treated = Given.NUMBER, Given.WEIGHTS, Given.TREATED
    n, p = OfShape(lambda n, p: n), OfShape(lambda n, p: p)
    groups = OfShape(lambda n, p: np.arange(n) % GROUPS)
    row = OfShape(lambda n, p: np.ones(p, "float32"))
    instrumented = X, y, treated, Given.INSTRUMENTS
    both = [
        Call(jaxols.fit, X, y),
        Call(jaxols.fit, X, y, solver="cholesky"),
        Call(jaxols.fit, X, y, solver="svd"),
        Call(jaxols.fit, X, y, intercept=True, unpenalized=(0,), weights=weights, ridge=number),
        Call(jaxols.factor, X, intercept=True),
        Call(jaxols.gls, X, y, Given.COVARIANCE),
        Call(jaxols.predict, fit, new),
        Call(jaxols.leverage, fit),
        Call(jaxols.loo_residuals, fit),
        Call(jaxols.loo_coefs, fit),
        Call(jaxols.loo_predict, fit, new),
        Call(jaxols.press, fit),
        Call(jaxols.leave_out, fit, Given.ROWS),
        Call(jaxols.cv_residuals, fit, GROUPS),
        Call(jaxols.cv_residuals, fit, folds=Given.LABELS),
        Call(jaxols.ridge_cv, X, y, Given.PENALTIES),
        Call(jaxols.ridge_cv, X, y, Given.PENALTIES, folds=GROUPS),
        Call(jaxols.ridge_cv, X, y, Given.PENALTIES, per_response=True),
        Call(jaxols.loco_coefs, fit),
        Call(jaxols.loco_press, fit),
        Call(jaxols.loco_weights, fit),
        Call(jaxols.omitted_variable_bias, X, y, (0, 1)),
        Call(jaxols.partial_out, X, y),
        Call(jaxols.noise_variance, fit),
        Call(jaxols.noise_variance_bias, design, Given.BETA),
        Call(jaxols.identified_coef, design, Given.BETA),
        Call(jaxols.exact_covariance, design, Given.COVARIANCE),
        Call(jaxols.exact_risk, design, Given.BETA, number),
        Call(jaxols.asymptotic_risk, n, Given.BETA, number, ridge=number),
        Call(jaxols.jackknife_coef, fit),
        Call(jaxols.covariance, fit),
        Call(jaxols.standard_errors, fit),
        Call(jaxols.standard_errors, fit, method="kss"),
        Call(jaxols.standard_errors, fit, clusters=groups),
        Call(jaxols.confidence_interval, fit, new),
        Call(jaxols.confidence_interval, fit, new, bound=number),
        Call(jaxols.confidence_interval, fit, new, method="cr2", dist="t"),
        Call(jaxols.confidence_interval, fit, new, method="cr2", dist="t", clusters=groups),
        Call(jaxols.prediction_interval, fit, new),
        Call(jaxols.prediction_interval, fit, new, method="cv+", folds=GROUPS),
        Call(jaxols.prediction_interval, fit, new, method="conformal"),
        Call(jaxols.wald_test, fit, Given.CONTRASTS),
        Call(jaxols.f_test, fit, Given.CONTRASTS, clusters=groups),
        Call(jaxols.online_init, p, max_rows=n),
        Call(jaxols.online_update, Given.STATE, row, number),
        Call(jaxols.minimize_loo, jnp.tanh, X, y, optax.adam(0.1), steps=10),
        Call(gradient, X, y, weights, number, solver="auto"),
        Call(gradient, X, y, weights, number, solver="cholesky"),
        Call(causal.regression_adjustment, X, y, treated),
        Call(causal.regression_adjustment, X, y, treated, bound=number),
        Call(causal.lin, X, y, treated),
        Call(causal.loop, X, y, treated, number),
        Call(causal.randomization_interval, X, y, treated, Given.ASSIGNMENTS),
    ]
    # A wide X leaves these undefined, or changes nothing in them.
    tall = [
        Call(jaxols.influence, fit),
        Call(jaxols.standard_errors, fit, method="classical"),
        Call(jaxols.standard_errors, fit, method="hc1", clusters=groups),
        Call(causal.difference_in_means, y, treated),
        Call(causal.two_stage_least_squares, *instrumented),
        Call(causal.two_stage_least_squares, *instrumented, clusters=groups),
        Call(causal.jackknife_iv, *instrumented),
        Call(causal.first_stage_f, X, treated, Given.INSTRUMENTS),
    ]
    wide = [
        Call(from_gram, X, y, number),
        Call(sim.standard_normal, Given.KEY, n, p),
        Call(sim.gaussian, Given.KEY, n, Given.COVARIANCE),
        Call(sim.spiked, Given.KEY, n, p),
    ]
    quick = functools.partial(trial, solver="cholesky")
    no_callbacks = {"gpu": "JAX lowers a callback for a GPU only where there is one"}
    return [
        *headline(),
        *(program for call in both for program in call.programs()),
        *(program for call in tall for program in call.programs(["tall"])),
        *(program for call in wide for program in call.programs(["wide"])),
        driver("simulate", sim.simulate, trial),
        driver("simulate:cholesky", sim.simulate, quick),
        driver("simulate:devices", sim.simulate, quick, count=4),
        driver("sweep", sim.sweep, quick, ridge=np.float32(1)),
        driver("on_host", sim.on_host, trial_on_host)._replace(skips=no_callbacks),
        driver("coverage", sim.simulate, _coverage.trial),
    ]


def loo_by_hand(X: jax.Array, y: jax.Array) -> jax.Array:
    L = jnp.linalg.cholesky(X @ X.T)
    C = jax.scipy.linalg.solve_triangular(L, jnp.eye(len(L)), lower=True)
    return C.T @ (C @ y) / (C**2).sum(0)


def loo(X: jax.Array, y: jax.Array, solver: str) -> jax.Array:
    return jaxols.loo_residuals(jaxols.fit(X, y, intercept=True, solver=solver))


def ridge_gradient(X: jax.Array, y: jax.Array, ridge: jax.Array, solver: str) -> Any:
    def press(X: jax.Array, ridge: jax.Array) -> jax.Array:
        return jaxols.press(jaxols.fit(X, y, intercept=True, ridge=ridge, solver=solver))

    return jax.grad(press, (0, 1))(X, ridge)


def headline() -> list[Program]:
    """Whole programs for 256 problems of 100×200, and the first of them with no guards."""
    X, y, solvers = Given.X, Given.Y, ("cholesky", "auto")
    calls = [
        Call(loo_by_hand, X, y),
        *(Call(loo, X, y, solver=solver) for solver in solvers),
        *(Call(ridge_gradient, X, y, Given.NUMBER, solver=solver) for solver in solvers),
    ]
    return [
        Program(call.name, call.function, functools.partial(call.compile, (100, 200), batch=256))
        for call in calls
    ]


# With the headline's five, what is compiled unless others are named.
REPRESENTATIVE = (
    "fit/tall",
    "cv_residuals/wide",
    "ridge_cv/wide",
    "confidence_interval:cr2:t:clusters/tall",
    "from_gram/wide",
    "simulate",
    "coverage",
)
