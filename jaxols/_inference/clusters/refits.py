"""The fit without one cluster, for where the steps of `blocks.py` are in doubt."""

import jax.numpy as jnp
from jax import Array, lax

from jaxols._fit.operators import Operators
from jaxols._fit.refits import factored, problem_without
from jaxols._inference.clusters.blocks import range_basis, within_span
from jaxols._inference.directions import frame
from jaxols._inputs.labels import Groups
from jaxols._jax.arithmetic import cross, dot


def _basis(ops: Operators, used: Array, size: int) -> Array:
    """Orthonormal columns or zeros within a cluster of at most `size` rows. Off them R is I."""
    if size <= min(ops.n, ops.p):
        places = jnp.where(used, jnp.cumsum(used, dtype=jnp.int32), 0)
        return (places[:, None] == 1 + lax.iota(jnp.int32, size)[None]).astype(ops.X.dtype)
    return range_basis(ops, jnp.where(used[:, None], frame(ops).F, 0))


class Without:
    """The fit without one cluster. With P by either method, p_g = P Eᵀa + `outside`."""

    def __init__(self, ops: Operators, groups: Groups, group: Array, a: Array) -> None:
        used = groups.holds(group)
        size = max(table.shape[1] for table in groups.tables) if groups.tables else ops.n
        self.ops, self.rest = ops, factored(problem_without(ops, used))
        E = _basis(ops, used & ops.live, size)
        self.outside = jnp.where(used[:, None], a, 0) - dot(E, cross(E, a))
        self.E = E - dot(E, within_span(ops, cross(E, ops.span.basis)))
        self.x = cross(ops.weigh(ops.X), self.E)

    def errors_map(self) -> Array:
        """Mᵀ, where M maps y to this fit's errors at the cluster's rows."""
        return self.E - self.rest.solve_transposed(self.x)
