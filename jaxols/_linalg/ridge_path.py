"""A design at any ridge, from its one decomposition at zero."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxols._linalg.arithmetic import accuracy, dot, epsilon
from jaxols._linalg.batching import one_at_a_time
from jaxols._linalg.design import Design
from jaxols._linalg.factoring import build, penalized_part
from jaxols._linalg.factors import with_ridged
from jaxols._linalg.fallbacks import rescue


class Spectrum(NamedTuple):
    """The design's W and Q, turned so that W's columns are orthogonal, of length `sizes`."""

    W: Array
    Q: Array
    sizes: Array


def spectrum(design: Design) -> Spectrum:
    plain = lax.stop_gradient(design._factors.plain)
    W = jnp.nan_to_num(plain.W, posinf=0, neginf=0)  # LAPACK can spin on an infinity
    _, sizes, turn = one_at_a_time(lambda W: tuple(jnp.linalg.svd(W)))(W)
    return Spectrum(dot(plain.W, turn.T), dot(plain.Q, turn.T), sizes)


@jax.jit
def _refactor(design: Design, ridge: Array) -> Design:
    again = build(design._X, design._root, ridge, design._rtol, design._options, "svd")
    return dataclasses.replace(again, status=design.status)


def at_ridge(design: Design, found: Spectrum, ridge: Array) -> Design:
    """Shrink each direction by its own factor; no product with X is needed."""
    root = jnp.sqrt(lax.stop_gradient(ridge))
    shrink = 1 / jnp.hypot(1, root * found.sizes)[None]
    factors = design._factors
    ridged = with_ridged(
        penalized_part(design),
        ridge,
        factors.plain,
        factors.null,
        found.W * shrink,
        found.Q * shrink,
    )
    shrunk = dataclasses.replace(
        design, _ridge=ridge, _factors=dataclasses.replace(factors, _ridged=ridged)
    )
    # The SVD holds the small sizes only to epsilon times the largest, which a ridge far above
    # an ill-conditioned X's weakest direction would bring to the fore.
    largest = jnp.max(found.sizes, initial=0)
    spoiled = 16 * epsilon(ridge.dtype) * root * largest > accuracy(ridge.dtype)
    return rescue(spoiled & design.ok, shrunk, _refactor, design, ridge)
