"""The look that the studies' figures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxols.sim._performance import Measure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colors, which color-blind readers can tell apart; markers do it in gray.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")
MARKERS = ("o", "s", "^", "D")

# Sized for a journal's full text width, so that the type is not scaled in print.
STYLE: Any = {
    "figure.figsize": (7, 5),
    "figure.titlesize": 10,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # Journals refuse the default, Type 3.
}


def curve(
    axes: "Axes",
    x: Sequence[float],
    measures: Sequence[Measure],
    series: int,
    label: str,
    *,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> None:
    """A line in a band of two Monte Carlo errors, cut off at the measure's own `limits`."""
    value, mcse, _ = np.array(measures).T
    low, high = np.clip([value - 2 * mcse, value + 2 * mcse], *limits)
    axes.fill_between(x, low, high, color=COLORS[series], alpha=0.18, linewidth=0)
    # Hollow markers after the first keep curves that coincide visible.
    marker: dict[str, Any] = {"fillstyle": "none", "markersize": 5} if series else {}
    axes.plot(x, value, color=COLORS[series], marker=MARKERS[series], label=label, **marker)
    axes.set_xticks(x)


def target(axes: "Axes", level: float, label: str | None = None) -> None:
    """A line at the level that a perfect method would reach."""
    axes.axhline(level, color="0.4", linestyle="--", linewidth=0.8, label=label, zorder=1)


def finish(figure: "Figure", title: str) -> None:
    """Add the title, and the first panel's legend below all the panels."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))
    figure.suptitle(title)
    figure.align_ylabels()
