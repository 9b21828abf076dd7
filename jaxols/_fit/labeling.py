"""What a design remembers of a frame: one array of hashes, which travels as its numbers do.

It has a row for each column's name, two for X's index, and two for the index of the fit, which is
y's if X had none.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxols._inputs import gram, index, names
from jaxols._inputs.checks import Host, traced


class Labeling(NamedTuple):
    columns: Host
    design_index: Host
    fit_index: Host

    def packed(self) -> Array:
        if traced(self):
            return jnp.concatenate(self)
        with jax.ensure_compile_time_eval():  # so that a fit made under `jit` can raise errors
            return jax.device_put(np.concatenate(self))

    def with_response(self, y: Any) -> "Labeling":
        xp = jnp if traced(self) else np
        known = xp.any(self.design_index != 0)
        return self._replace(fit_index=xp.where(known, self.design_index, index.of_first(y)))


def unpack(packed: Array) -> Labeling:
    array = packed if traced(packed) else np.asarray(packed)
    return Labeling(array[:-4], array[-4:-2], array[-2:])


def labeling_of(X: Any, p: int, weights: Any = None, y: Any = None) -> Labeling:
    rows = index.of_first(gram.rows_of(X), weights)
    codes = gram.column_codes(X, p) if isinstance(X, gram.Gram) else names.of_columns(X, p)
    return Labeling(codes, rows, rows if rows.any() else index.of_first(y))


def stored(packed: Array) -> dict[str, Any]:
    """For a pickle, which must carry the names behind the hashes to another process."""
    return {"labels": np.asarray(packed), "names": names.known(packed)}


def restored(state: dict[str, Any]) -> np.ndarray:
    names.encode(state["names"])
    return state["labels"]
