"""What users pass: arrays, frames, names and labels, and the memory that results may take."""

from jaxols._inputs.arrays import cast, data_like, floats, like, numbers
from jaxols._inputs.checks import (
    check_choice,
    check_matrix,
    check_response,
    check_static,
    check_values,
    check_vector,
    traced,
    warn,
)
from jaxols._inputs.index import check_aligned

__all__ = [
    "cast",
    "check_aligned",
    "check_choice",
    "check_matrix",
    "check_response",
    "check_static",
    "check_values",
    "check_vector",
    "data_like",
    "floats",
    "like",
    "numbers",
    "traced",
    "warn",
]
