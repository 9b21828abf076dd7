"""What users pass: arrays, frames and labels, and the memory that results may take."""

from jaxols._inputs.arrays import (
    cast,
    check_aligned,
    check_choice,
    check_matrix,
    check_response,
    check_values,
    check_vector,
    floats,
    indices,
    like,
    numbers,
    traced,
    warn,
)

__all__ = [
    "cast",
    "check_aligned",
    "check_choice",
    "check_matrix",
    "check_response",
    "check_values",
    "check_vector",
    "floats",
    "indices",
    "like",
    "numbers",
    "traced",
    "warn",
]
