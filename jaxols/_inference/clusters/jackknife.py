"""The jackknife by clusters. A cluster's score is a_gᵀ Γ r_g, with Γ the inverse of R_gg."""

import jax.numpy as jnp
from jax import Array

from jaxols._fit.operators import Operators
from jaxols._inference.clusters.blocks import (
    NullBlock,
    Rows,
    identity,
    noise_floor,
    ridge_term,
    within_span,
)
from jaxols._inference.clusters.refits import Without
from jaxols._inference.clusters.scores import Rule
from jaxols._jax.arithmetic import cross, dot, epsilon
from jaxols._linalg.roots import inverse_root


def _from_blocks(ops: Operators, rows: Rows, N: NullBlock) -> tuple[Array, Array]:
    """u and v from Γ a, where R_gg = N_gg + ridge G_gg."""
    F, idle, regular = rows.F, within_span(ops, rows.span), identity(N.null) - N.null
    ridge = ridge_term(ops, rows.Z, N.null, idle)
    block = dot(regular, N.rest + cross(N.root, N.root), regular)
    block += idle + ridge.scale * dot(ridge.acts, F, ridge.root)
    found = inverse_root(block, 0 * noise_floor(ops))
    half = found.root + found.null / epsilon(F.dtype) ** 0.5  # only rounding makes it singular
    v = ridge.scale * dot(ridge.acts, half, half, rows.a)
    left = rows.a - jnp.where(ridge.vanishing, dot(F, cross(rows.Z, v)), 0)
    return dot(regular, half, half, left), v


RULE = Rule(_from_blocks, Without.errors_map)
