"""The progress bar."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

# A run that ends sooner shows no bar, unless one was asked for.
_QUIET_SECONDS = 1.0


@contextmanager
def progress_bar(
    progress: bool | None, total: int, *, leader: bool = True, unit: str = "rep"
) -> Iterator[Any]:
    """A text bar on standard error, which notebooks draw too, with no widget extension."""
    if progress is not None and not isinstance(progress, bool):
        raise TypeError(f"progress must be True, False or None, got {progress!r}.")
    shown = leader and (_watched() if progress is None else progress)
    delay = 0 if progress else _QUIET_SECONDS
    with tqdm(
        total=total, disable=not shown, delay=delay, unit=unit, miniters=0, dynamic_ncols=True
    ) as bar:
        yield bar


def say(bar: Any, text: str) -> None:
    """Show `text` beside the bar at once, unless the bar is still quiet."""
    bar.set_postfix_str(text, refresh=False)
    bar.update(0)


def skip(bar: Any, count: int) -> None:
    """Stored replications are taken off the total, so that they do not count in the rate."""
    bar.total -= count


def _watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
