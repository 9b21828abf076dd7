"""Telling a real direction of float32 data from one that rounding has made.

A singular value under the cutoff only nominates a null vector v. If rounding explains it, each
entry of X v is a sum whose terms cancel, so it is tiny beside that entry of |X| |v|. Beside one
huge row, the other rows fall under the cutoff too, although nothing cancels in them.

The cutoff falls by factors of 16 until nothing real is dropped. It also falls for a refit that
comes out below its known rank, as a row of leverage below one takes nothing from that.
"""

import jax.numpy as jnp
from jax import Array

from jaxols._jax.arithmetic import dot, nonzero, norms, squares
from jaxols._linalg.factors import Factors
from jaxols._linalg.problem import weigh

UNCANCELED = 2.0**-6  # the share of |X| |v| above which an entry of X v is no rounding
ABOVE_NOISE = 2.0**-40  # and that of its length above which float64 can see X v at all
SWAMPED, MOST_SWAMPED = 2.0**-16, 1 / 8  # an entry whose terms dwarf a typical one, and how many
STRICTER, STRICTEST = 2.0**-4, 2.0**-24  # the steps by which the cutoff falls, and their end
# For the kernel.
THRESHOLDS = {
    "uncanceled": UNCANCELED,
    "above_noise": ABOVE_NOISE,
    "swamped": SWAMPED,
    "most_swamped": MOST_SWAMPED,
    "stricter": STRICTER,
    "strictest": STRICTEST,
}


def _nominated(f: Factors) -> tuple[Array, Array, Array]:
    """X as given, or Xᵀ if wide; vectors that it nearly annihilates; and their squared lengths."""
    X, null = jnp.where(f.live[:, None], f.X, 0), f.inverse.null
    if f.wide:
        null = f.off_span(null)
        return (X / nonzero(norms(X, 0))[None]).T, weigh(f.root, null), jnp.diag(null)
    T, W = f.columns.split(X)
    return jnp.hstack([W, T]), jnp.vstack([null, -dot(f.slopes, null)]), jnp.diag(null)


def drops_real_direction(f: Factors) -> Array:
    """Whether most of some X v lies in entries that have not canceled, and few are swamped.

    High powers of one variable pass the first test near zero, and fail the second. To keep their
    direction would give coefficients too large to predict with in float32.
    """
    X, V, lengths = _nominated(f)
    left, terms = dot(X, V), dot(jnp.abs(X), jnp.abs(V))
    total, uncanceled = squares(left, 0), jnp.abs(left) > UNCANCELED * terms
    real = 2 * squares(jnp.where(uncanceled, left, 0), 0) > total
    swamped = SWAMPED * terms > jnp.sqrt(total / len(X))[None]
    real &= jnp.mean(swamped, axis=0) <= MOST_SWAMPED
    # A projector's longer columns span its range, and the others may be only noise.
    return jnp.any(real & (total > ABOVE_NOISE**2 * squares(terms, 0)) & (2 * len(V) * lengths > 1))
