"""What a study consists of."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxols import sim
from jaxols.sim._performance import Measure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COVARIATES = {"normal": sim.standard_normal, "spiked": sim.spiked}

# The measures of each condition, keyed by the condition's values.
Results = dict[tuple[Any, ...], dict[str, Measure]]


class Study(NamedTuple):
    """A simulation with its table and figure."""

    name: str
    description: str
    conditions: tuple[str, ...]  # The names of the values in a key of `Results`.
    designs: int  # The default number.
    # Takes a key, a number of designs, and as keywords `options` and those of `sim.simulate`.
    run: Callable[..., Results]
    table: Callable[[Results], str]
    draw: Callable[["Figure", Results], None]
    numbers: int  # How many each design leaves in memory.
    settings: Mapping[str, Any]  # What is fixed, for the record.
    options: Mapping[str, float] = {}  # What a flag can change, with the defaults.
    revision: str = ""  # For the checkpoint's name, once the trial returns other results.


def with_error(measure: Measure, digits: int = 3) -> str:
    """A table's cell: the value, then its Monte Carlo error in parentheses."""
    return f"{measure.value:.{digits}f} ({measure.mcse:.{digits}f})"
