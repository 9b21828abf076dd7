"""A design at any ridge, from its one factorization at zero."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.design import Design, design_from
from jaxols._fit.error_bounds import solve_noise, too_large
from jaxols._fit.operators import Operators
from jaxols._jax.arithmetic import by_rows, dot, epsilon
from jaxols._jax.operation import Operation
from jaxols._jax.repair import repair
from jaxols._linalg.decompositions import singular
from jaxols._linalg.factorize import factorize
from jaxols._linalg.factors import Factors
from jaxols._linalg.problem import Status
from jaxols._linalg.pseudoinverse import InverseFactors


class Spectrum(NamedTuple):
    """A rotation that makes W's columns orthogonal, of length `sizes`, and the rotated W and Q."""

    rotation: Array
    sizes: Array
    turned: InverseFactors


def spectrum(design: Design) -> Spectrum:
    W, Q = lax.stop_gradient(design._factors.inverse.plain)
    sizes, rotation = singular(W)
    return Spectrum(rotation, sizes, InverseFactors(by_rows(W, rotation.T), by_rows(Q, rotation.T)))


def _shrink(plain: InverseFactors, ridge: Array, found: Spectrum) -> tuple[InverseFactors, Array]:
    """W C, Q C and C, where C Cᵀ inverts I + ridge WᵀW: a factor for each direction."""
    factors = 1 / jnp.hypot(1, jnp.sqrt(ridge) * found.sizes)[None]
    return InverseFactors(*(a * factors for a in found.turned)), found.rotation * factors


def _shrink_tangent(
    results: tuple[InverseFactors, Array], args: Any, dargs: Any
) -> tuple[InverseFactors, Array]:
    ((W, Q), C), ridge, ((dW, dQ), dridge, _) = results, args[1], dargs
    S = ridge * dot(W.T, dW, C)
    S = (S + S.T + dridge * dot(W.T, W)) / 2
    return InverseFactors(dot(dW, C) - dot(W, S), dot(dQ, C) - dot(Q, S)), -dot(C, S)


_shrunk = Operation(_shrink, lambda plain, ridge, found: (plain, plain.W), tangent=_shrink_tangent)


def _refactor(f: Factors) -> Factors:
    return dataclasses.replace(factorize(f.problem("svd")), status=f.status)


def at_ridge(design: Design, found: Spectrum, ridge: Array) -> Design:
    f = design._factors
    inverse = f.inverse._replace(ridged=_shrunk(f.inverse.plain, ridge, found)[0])
    f = dataclasses.replace(f, ridge=ridge, inverse=inverse)
    # The SVD holds the small sizes only to epsilon times the largest, which a ridge far above
    # an ill-conditioned X's weakest direction would bring to the fore.
    error = 4 * epsilon(ridge.dtype) * jnp.sqrt(ridge) * jnp.max(found.sizes, initial=0)
    if not f.wide:  # one minus a high leverage magnifies that
        error /= jnp.maximum(jnp.min(jnp.where(f.live, f.null_diagonal, 1)), 1 / 16)
    if f.root is not None and not f.wide:
        # Its rotation brings the rounding of heavy rows into directions that light ones determine.
        steepness = f.root.max() / jnp.min(jnp.where(f.live, f.root, jnp.inf))
        error += 2 * solve_noise(Operators(design)) * steepness**2
    doubtful = too_large(error) & design.ok
    if f.may_repair:
        return design_from(repair(doubtful, f, _refactor, f))
    return design_from(
        dataclasses.replace(f, status=jnp.where(doubtful, int(Status.UNTRUSTED), f.status))
    )
