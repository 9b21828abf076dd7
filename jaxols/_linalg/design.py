"""`Design`: a factored X, as a pytree. `Operators` puts it to use."""

import dataclasses
import enum
from typing import NamedTuple

import jax
from jax import Array

from jaxols._linalg.decomposition import Decomposition
from jaxols._linalg.unpenalized import Block


class Status(enum.IntEnum):
    """Which route made a fit, or why none did; compare it with `fit.status`.

    Attributes:
        CHOLESKY: The fast route ran and was accurate.
        STABLE: The rank-revealing route ran.
        UNTRUSTED: `solver="cholesky"` would have been inaccurate; use `solver="auto"`.
        BAD_INPUT: A value was not finite, or a weight or the ridge was out of range. The same
            call outside `jit`, `vmap` and `grad` names the place.
        OVERFLOW: The coefficients do not fit in the dtype; rescale X or y.

    Example:
        >>> fit = jaxols.fit([[1.0, 1.0], [2.0, 2.0]], [1.0, 2.0])
        >>> jaxols.Status(int(fit.status)).name
        'STABLE'
    """

    CHOLESKY = 0
    STABLE = 1
    UNTRUSTED = 2
    BAD_INPUT = 3
    OVERFLOW = 4


class Options(NamedTuple):
    """The static part of a design. `free` lists the unpenalized columns, intercept included."""

    intercept: bool
    free: tuple[int, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Design:
    """A factored X, as `factor` returns it: all the work that does not depend on y.

    Attributes:
        rank: The rank of the whole design, intercept included.
        status: A `Status`, as an integer array.
        ok: Whether the design can be used.
    """

    rank: Array
    status: Array
    _X: Array  # with the column of ones, and unweighted
    _root: Array | None  # of the weights
    _ridge: Array | None
    _rtol: Array
    _block: Block
    _slopes: Array  # T† W
    _factors: Decomposition  # of Zᵀ when wide, and of Z when tall
    _options: Options = dataclasses.field(metadata={"static": True})

    @property
    def ok(self) -> Array:
        return self.status <= int(Status.STABLE)

    def __repr__(self) -> str:
        if not hasattr(self._X, "shape"):
            return "Design(...)"
        return f"Design(shape={self._X.shape}, dtype={self._X.dtype}, rank={self.rank})"
