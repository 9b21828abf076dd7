"""`Design`: a factored X, as a pytree. `Operators` puts it to use."""

import copy
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._fit import labeling, released, storage
from jaxols._inputs.arrays import check_rounding
from jaxols._inputs.precision import Opaque, narrowed
from jaxols._jax.arithmetic import default_rtol
from jaxols._linalg.factors import Factors
from jaxols._linalg.problem import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Design(Opaque):
    """A factored X, as `factor` returns it: all the work that does not depend on y.

    Attributes:
        rank: The rank of the whole design, intercept included.
        status: A `Status`, as an integer array.
        ok: Whether the design can be used.
    """

    rank: Array
    status: Array
    _factors: Factors
    _labels: Array  # see `labeling`; None until a public function returns the design
    _ridges: Array | None = None  # one for each response, for which the factors do not serve

    @property
    def ok(self) -> Array:
        return self.status <= int(Status.STABLE)

    @property
    def _dtype(self) -> Any:
        return in_outline(self)._factors.X.dtype

    def _in_float32(self) -> Self:
        check_rounding("The fit's X", self._factors.X)
        f = jax.tree.map(narrowed, self._factors)
        rtol = jnp.maximum(f.rtol, default_rtol(np.float32, max(f.X.shape[-2:])))
        return dataclasses.replace(self, _factors=dataclasses.replace(f, rtol=rtol))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """A `deferred` design is completed by the first look at its factors."""
            state = vars(self)
            if name == "_factors" and (later := state.get("_later")):
                state["_factors"] = later[1]()
                state.pop("_later", None)
            if name not in state:
                raise AttributeError(f"'Design' object has no attribute {name!r}")
            return state[name]

    def __repr__(self) -> str:
        X = self._factors.X
        if not hasattr(X, "shape"):
            return "Design(...)"
        return f"Design(shape={X.shape}, dtype={X.dtype}, rank={self.rank})"

    def __getstate__(self) -> dict[str, Any]:
        state = storage.describe(self._factors) | labeling.stored(self._labels)
        if self._ridges is not None:
            state |= {"format": storage.FORMAT, "ridges": np.asarray(self._ridges)}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = released.completed_design(state)
        (f, rank), labels = storage.refactor(state), labeling.restored(state)
        labels, ridges = storage.placed(
            (labels, state.get("ridges")), on_host=isinstance(f.X, np.ndarray)
        )
        vars(self).update(vars(design_from(f)), rank=rank, _labels=labels, _ridges=ridges)

    # Copies need not factor again, as a pickle does.
    def __copy__(self) -> Self:
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)


def design_from(factors: Factors) -> Design:
    return Design(factors.rank, factors.status, factors, None)  # type: ignore[arg-type]


def outline_of(f: Factors) -> Factors:
    return dataclasses.replace(f, X=jnp.zeros((len(f.X), 0), f.X.dtype), inverse=None)  # type: ignore[arg-type]


def deferred(outline: Design, factors: Callable[[], Factors]) -> Design:
    """A design whose `factors` wait until they are needed. An `outline` has no X or inverse."""
    design = object.__new__(Design)
    vars(design).update(vars(outline), _later=(outline._factors, factors))
    del vars(design)["_factors"]
    return design


def in_outline(design: Design) -> Design:
    """For code that reads neither X nor its inverse, and so need not complete a `deferred` one."""
    later = vars(design).get("_later")
    return Design(design.rank, design.status, later[0], design._labels) if later else design


def with_labels(design: Design, labels: Array) -> Design:
    labeled = object.__new__(Design)
    vars(labeled).update(vars(design), _labels=labels)
    return labeled
