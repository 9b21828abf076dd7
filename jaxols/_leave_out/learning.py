"""Learning a design by gradient descent on its exact leave-one-out error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxols import _inputs
from jaxols._fit.fitting import fit
from jaxols._fit.result import View
from jaxols._inputs.precision import in_data_precision
from jaxols._leave_out.rows import press


class Learned(NamedTuple):
    """The outcome of `minimize_loo`.

    Attributes:
        params: The parameters after the last step; on failure, the last with a finite loss.
        losses: The loss before each step, and NaN after a failed step.
        ok: Whether every step was finite.
    """

    params: Any
    losses: Array
    ok: Array

    def __repr__(self) -> str:
        if _inputs.traced(self) or getattr(self.losses, "ndim", None) != 1:
            return f"Learned(losses.shape={getattr(self.losses, 'shape', None)})"
        first, last = float(self.losses[0]), float(self.losses[-1])
        return f"Learned(steps={len(self.losses)}, losses={first:.4g} to {last:.4g}, ok={self.ok})"


def _finite(tree: Any) -> Array:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))


def _split(params: Any) -> tuple[Any, Callable[[Any], Any]]:
    """`params` with None for the leaves that stay fixed, and a function that puts those back."""

    def holds(kind: Any, leaf: Any) -> bool:
        numeric = isinstance(leaf, int | float | np.generic | np.ndarray | Array)
        return numeric and jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), kind)

    leaves = jax.tree.leaves(params)
    tree: Any = jax.tree.structure(params)
    # Where there is no float, a start such as `params=1` is meant as one.
    kind = jnp.inexact if any(holds(jnp.inexact, leaf) for leaf in leaves) else jnp.integer
    moving = [_inputs.floats(params=leaf)[0] if holds(kind, leaf) else None for leaf in leaves]
    if all(leaf is None for leaf in moving):
        raise ValueError("params holds no arrays of floats, so there is nothing to learn.")

    def whole(moved: Any) -> Any:
        pairs = zip(tree.flatten_up_to(moved), leaves, strict=True)
        return tree.unflatten([old if new is None else new for new, old in pairs])

    return tree.unflatten(moving), whole


def _descend(loss: Callable[[Any], Array], params: Any, optimizer: Any, steps: int) -> Learned:
    import optax  # slow to import, and needed only here

    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        params, state, safe, ok = carry
        value, grad = jax.value_and_grad(loss)(params)
        ok &= _finite((params, value))
        safe = jax.tree.map(lambda new, old: jnp.where(ok, new, old), params, safe)
        # Line searches, as in L-BFGS, ask for the loss itself; other optimizers ignore it.
        updates, state = optimizer.update(grad, state, safe, value=value, grad=grad, value_fn=loss)
        carry = optax.apply_updates(safe, updates), state, safe, ok & _finite(grad)
        return carry, (jnp.where(ok, value, jnp.nan), ok)

    # One more turn judges the last step, without compiling the fit a second time.
    start = params, optimizer.init(params), params, _finite(params)
    (_, _, safe, _), (losses, ok) = lax.scan(step, start, length=steps + 1)
    return Learned(safe, losses[:-1], ok[-1])


@in_data_precision
def minimize_loo(
    features: Callable[[Any], Any],
    params: Any,
    y: Any,
    optimizer: Any,
    *,
    steps: int,
    **options: Any,
) -> Learned:
    """Learn `params` by minimizing `press(fit(features(params), y)) / n`, in one compiled loop.

    `features` maps any pytree, such as an Equinox or Flax model, to a design. Its floats are
    learned, and its other leaves stay fixed. `optimizer` is any Optax optimizer, and `options` are
    those of `factor`. With weights the loss is a weighted mean, and with several responses it is
    their average. Once minimized it flatters the fit: judge on other data.

    A step that is not finite stops the descent, with `ok=False` and, unless traced, a warning.
    Each call compiles its loop; to reuse one, call this inside a function under `jax.jit`.

    Example:
        >>> import optax
        >>> x = jnp.linspace(1.0, 3.0, 9)[:, None]
        >>> y, adam = x[:, 0] ** 2, optax.adam(0.1)
        >>> learned = jaxols.minimize_loo(lambda power: x**power, 1.0, y, adam, steps=200)
        >>> print(f"{learned.params:.2f}")
        2.00
    """
    if not callable(features):
        raise TypeError(
            f"features must be a function from params to X; got {type(features).__name__}."
        )
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an Optax optimizer, like optax.adam(0.1); got {optimizer!r}."
        )
    if isinstance(steps, bool) or _inputs.traced(steps) or not hasattr(steps, "__index__"):
        raise TypeError(f"steps must be a static integer; got {steps!r}.")
    if steps < 1:
        raise ValueError(f"steps must be at least 1; got {steps}.")
    start, whole = _split(params)
    first = fit(
        features(whole(start)), y, **options
    )  # names any bad argument before the loop compiles
    if not _inputs.traced(error := press(first)) and not _finite(error):
        raise ValueError(
            "The leave-one-out error is not finite at the starting params: the fit fails (see "
            "its status), the error overflows, or the unpenalized columns lose rank without a row."
        )
    y = _inputs.like("y", y, first.coef)

    def loss(params: Any) -> Array:
        fitted = fit(features(whole(params)), y, **options)
        return jnp.mean(press(fitted)) / jnp.sum(View(fitted).root ** 2)

    # Not cached on `features`, which would keep the data it once read from an outer scope.
    learned = jax.jit(lambda start: _descend(loss, start, optimizer, int(steps)))(start)
    if not _inputs.traced(learned) and not learned.ok:
        _inputs.warn(
            f"Step {jnp.isfinite(learned.losses).sum()} of {steps} was not finite, so "
            "minimize_loo returns the params from before it. Lower the learning rate, or keep "
            "features and its gradient finite."
        )
    return learned._replace(params=whole(learned.params))
