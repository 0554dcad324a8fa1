"""The ring correlation, drawn on a matplotlib figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .text import length_text

# They read on a dark and on a light background, and to colour-blind eyes.
BLUE, ORANGE, GREEN, GREY = "#3d9be9", "#e08a1e", "#1fb58f", "#8c8c8c"
ABOVE = "outside upper center"


def draw_ring_correlation(figure: Any, image: Mapping[str, Any], legend_at: str = ABOVE) -> None:
    """Plot the curves of one entry of a report's ``images``."""
    curves, axes = image["ring_correlation"], figure.add_subplot()
    # Acoustic detail is hundreds of µm wide.
    unit, per_um = ("µm", 1) if image["diffraction_limit_nm"] < 10_000 else ("mm", 1000)
    frequency = np.multiply(curves["frequency_per_um"], per_um)
    axes.plot(frequency, curves["images"], color=BLUE, linewidth=0.8, label="images")
    axes.plot(frequency, curves["variances"], color=ORANGE, linewidth=0.8, label="variances")
    # Results of the first release hold no such curve, and were judged by the lesser of the two.
    judged = curves.get("delivered") or np.minimum(curves["images"], curves["variances"])
    axes.plot(frequency, judged, color=GREEN, linewidth=3, zorder=1, label="judged")
    axes.plot(frequency, curves["threshold"], color=GREY, linestyle=":", label="threshold")
    limit = 1000 * per_um / image["diffraction_limit_nm"]
    axes.axvline(limit, color=GREY, linestyle="--", linewidth=1, label="diffraction limit")
    if most := curves.get("most_per_um"):
        beyond = (most * per_um, 2 * max(frequency[-1], limit))
        axes.axvspan(*beyond, color=GREY, alpha=0.25, linewidth=0, label="out of reach")
    if resolution_nm := image["resolution_nm"]:
        stated = 1000 * per_um / resolution_nm
        point = (stated, np.interp(stated, frequency, judged))
        axes.plot(*point, "o", color=GREEN, clip_on=False, gid="resolution")
        text = {"xytext": (-6, -10), "textcoords": "offset points", "ha": "right", "color": GREEN}
        axes.annotate(length_text(resolution_nm), point, **text)
    axes.set(
        xlabel=f"finer detail → (cycles per {unit})",
        ylabel="ring correlation",
        xlim=(0, max(frequency[-1], 1.05 * limit)),
        ylim=(-0.1, 1.05),
    )
    add_legend(figure, 3, at=legend_at)


def add_legend(figure: Any, columns: int, *entries: Any, at: str = ABOVE) -> None:
    """A compact legend. `entries` are matplotlib's handles and labels, if not the axes' own."""
    figure.legend(
        *entries,
        loc=at,
        ncols=columns,
        frameon=False,
        handlelength=1.3,
        handletextpad=0.4,
        columnspacing=0.8,
        borderpad=0,
    )
