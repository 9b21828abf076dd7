"""A Griffe extension that shows the docstrings' doctests as code in the API reference."""

import re
from typing import Any

import griffe


class Doctests(griffe.Extension):
    """Griffe reads doctests under `Examples:` only, and takes `Example:` for prose."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
