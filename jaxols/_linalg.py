"""The private names in pickles from the first release, so that those still open.

A `Design` and a `Fit` are computed again from the data that they hold, and drop these parts.
"""

import sys
from types import ModuleType
from typing import Any

from jaxols._design.design import Design
from jaxols._design.online import Stream, Sum
from jaxols._factor.problem import Status


class Superseded(tuple[Any, ...]):
    """Takes in the contents of a named tuple or a dataclass."""

    def __new__(cls, *fields: Any) -> "Superseded":
        return super().__new__(cls, fields)


_MODULES: dict[str, dict[str, type]] = {
    "decomposition": {"Decomposition": Superseded},
    "design": {"Design": Design, "Options": Superseded, "Status": Status},
    "factors": {"Factor": Superseded},
    "streaming": {"Stream": Stream, "Sum": Sum},
    "unpenalized": {"Block": Superseded},
}
for _name, _classes in _MODULES.items():
    _module = sys.modules[f"{__name__}.{_name}"] = ModuleType(f"{__name__}.{_name}")
    vars(_module).update(_classes)
