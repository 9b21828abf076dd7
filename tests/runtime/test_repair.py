"""A repair gives the values and derivatives of a plain formula, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxols._jax.operation import Operation
from jaxols._jax.repair import repair
from lowerings import lowering


def plain(a, b):
    return jnp.sin(a) * b


def spoiled(a, b):
    """Wrong wherever a is zero, and so is its derivative."""
    return plain(a, b) + (a == 0) * (a + b**2)


def tangent(result, args, dargs):
    def rule(f):
        return lambda args, dargs: jax.jvp(f, args, dargs)[1]

    return repair(jnp.any(args[0] == 0), rule(spoiled)(args, dargs), rule(plain), args, dargs)


def by_owner(a, b):
    doubtful, owners = jnp.stack([jnp.any(a[:2] == 0), a[2] == 0]), jnp.array([0, 0, 1])
    return repair(doubtful, spoiled(a, b), lambda i, a, b: plain(a, b), a, b, owners=owners)


def by_entry(a, b):
    """It also doubts some entries for b's sake, which a batch that shares a then pools."""
    doubtful, value = (a == 0) | (b > 1), spoiled(a, b) + (b > 1) * b
    return repair(doubtful, value, lambda i, a, b: plain(a[i], b[i]), a, b, design=a[0] == 0)


FORMS = {
    "whole": lambda a, b: repair(jnp.any(a == 0), spoiled(a, b), plain, a, b),
    "by entry": by_entry,
    "by owner": by_owner,
    "in a rule": Operation(plain, lambda a, b: a, tangent=tangent),
}


def total(f):
    return lambda *args: (f(*args) ** 2).sum()


def both(f):
    return jax.grad(total(f), (0, 1))


TRANSFORMATIONS = {
    "one": lambda f, a, b: [both(f)(a[i], b[i]) for i in (0, 1)],
    "vmap of grad": lambda f, a, b: jax.vmap(both(f))(a, b),
    "grad of vmap": lambda f, a, b: both(jax.vmap(f))(a, b),
    "one argument": lambda f, a, b: jax.grad(total(jax.vmap(f)), 1)(a, b),
    "shared": lambda f, a, b: both(jax.vmap(f, (0, None)))(a, b[0]),
    "shared doubts": lambda f, a, b: both(jax.vmap(f, (None, 0)))(a[0], b),
    "grid": lambda f, a, b: both(jax.vmap(jax.vmap(f, (0, None)), (None, 0)))(a, b[:3]),
    "nested": lambda f, a, b: both(jax.vmap(jax.vmap(f)))(a.reshape(2, -1, 3), b.reshape(2, -1, 3)),
    "batch of one": lambda f, a, b: both(jax.vmap(f))(a[:1], b[:1]),
    "empty": lambda f, a, b: both(jax.vmap(f))(a[:0], b[:0]),
    "jvp": lambda f, a, b: jax.jvp(jax.vmap(f), (a, b), (b, a)),
    "jacobians": lambda f, a, b: [jax.vmap(d(f))(a, b) for d in (jax.jacfwd, jax.jacrev)],
    "hessian": lambda f, a, b: jax.vmap(jax.hessian(total(f)))(a, b),
    "grad of grad": lambda f, a, b: both(lambda *ab: both(jax.vmap(f))(*ab)[0])(a, b),
    "transposed twice": lambda f, a, b: jax.linear_transpose(jax.vjp(jax.vmap(f), a, b)[1], a)(
        (b, a)
    ),
    "scan": lambda f, a, b: both(
        lambda a, b: jax.lax.scan(lambda b, _: (jax.vmap(f)(a, b), None), b, length=2)[0]
    )(a, b),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
@pytest.mark.parametrize(
    ("form", "branch"),
    [
        ("whole", "none"),
        ("by entry", "none"),
        ("by owner", "accelerator"),
        ("in a rule", "accelerator"),
    ],
)
@pytest.mark.long
def test_every_transformation_agrees_with_the_formula(name, form, branch):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 70, 3))
    a[:, 0] *= (rng.uniform(size=70) < 0.4) & (np.arange(70) > 0) | (np.arange(70) == 1)
    a[::7, 2] = 0
    with lowering(branch):
        found, expected = (
            jax.jit(TRANSFORMATIONS[name], static_argnums=0)(f, a, b) for f in (FORMS[form], plain)
        )
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, 1e-12, 1e-14), found, expected)
