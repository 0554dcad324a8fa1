"""The ring correlation, drawn on a matplotlib figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .text import length_text

# They read on a dark and on a light background, and to colour-blind eyes.
BLUE, ORANGE, GREEN, GREY = "#3d9be9", "#e08a1e", "#1fb58f", "#8c8c8c"
ABOVE = "outside upper center"


def draw_ring_correlation(figure: Any, image: Mapping[str, Any], with_parts: bool = False) -> None:
    """Plot how well the halves of one of a report's ``images`` agree, against the detail's size.

    `with_parts` adds the two curves of which that is the lesser, and a legend.
    """
    curves, axes = image["ring_correlation"], figure.add_subplot()
    frequency, limit = np.array(curves["frequency_per_um"]), 1000 / image["diffraction_limit_nm"]
    # Results of the first release hold no such curve, and were judged by the lesser of the two.
    agreement = curves.get("delivered") or np.minimum(curves["images"], curves["variances"])
    axes.plot(frequency, agreement, color=GREEN, linewidth=2.5, label="result")
    if with_parts:
        for key, colour, label in (("images", BLUE, "images"), ("variances", ORANGE, "raw frames")):
            axes.plot(frequency, curves[key], color=colour, linewidth=0.8, label=label)
        add_legend(figure, 3, at="upper center")
    axes.plot(frequency, curves["threshold"], color=GREY, linestyle=":", gid="threshold")
    axes.axvline(limit, color=GREY, linestyle="--", linewidth=1, gid="diffraction limit")
    left = {"textcoords": "offset points", "ha": "right"}
    axes.annotate("diffraction limit", (limit, -0.1), (-3, 3), color=GREY, **left)
    needed = (limit, np.interp(limit, frequency, curves["threshold"]))
    axes.annotate("needed", needed, (-3, 3), color=GREY, **left)
    end = max(frequency[-1], 1.05 * limit)
    if most := curves.get("most_per_um"):
        axes.axvspan(most, 2 * end, color=GREY, alpha=0.25, linewidth=0)
    if resolution_nm := image["resolution_nm"]:
        point = (1000 / resolution_nm, np.interp(1000 / resolution_nm, frequency, agreement))
        axes.plot(*point, "o", color=GREEN, clip_on=False, gid="resolution")
        axes.annotate(length_text(resolution_nm), point, (-6, -10), color=GREEN, **left)
    # Acoustic detail is hundreds of µm wide.
    unit, unit_nm = ("nm", 1) if image["diffraction_limit_nm"] < 10_000 else ("µm", 1000)
    axes.set_xticks(*size_ticks(end, unit_nm))
    axes.set(
        xlabel=f"size of detail ({unit})", ylabel="agreement", xlim=(0, end), ylim=(-0.1, 1.05)
    )


def size_ticks(
    end_per_um: float, unit_nm: float = 1, shares: Sequence[float] = (0.17, 0.43, 0.68, 0.9)
) -> tuple[list[float], list[str]]:
    """Ticks near `shares` of an axis of frequencies, labelled with round periods in a unit."""
    periods = 1000 / (end_per_um * unit_nm) / np.array(shares)
    steps = 10 ** np.floor(np.log10(periods / 3))
    rounded = np.round(periods / steps / 2) * steps * 2
    return (1000 / unit_nm / rounded).tolist(), [f"{period:g}" for period in rounded]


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
