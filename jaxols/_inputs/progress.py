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
        total=total, disable=not shown, delay=delay, unit=unit, miniters=1, dynamic_ncols=True
    ) as bar:
        yield bar


def skip(bar: Any, count: int) -> None:
    """Advance past stored replications without counting them in the rate."""
    if not bar.disable:
        bar.initial += count
        bar.last_print_n += count
        bar.n += count


def _watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
