"""Brightness along a line: the width of its peak, its plot and its table."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._pipeline.report.plots import add_legend
from .tables import csv_bytes

# The line must reach this many widths past the peak, where a Gaussian is down to 0.2 %. On a
# shorter one the lowest value is not the background, and the width would come out too small.
LEAST_REACH = 1.5
LABEL_LETTERS = 20  # that fit along the plot's height


@dataclass(frozen=True)
class HalfMaximum:
    """Where a peak passes `level`, half-way between its top and the background."""

    start_nm: float
    end_nm: float
    level: float

    @property
    def width_nm(self) -> float:
        """The full width at half maximum."""
        return self.end_nm - self.start_nm


@dataclass(frozen=True, eq=False)
class LineProfile:
    """`values` are NaN outside the image. `colour` and `style` are matplotlib's."""

    label: str
    distance_nm: np.ndarray
    values: np.ndarray
    colour: str = "C0"
    style: str = "-"

    @cached_property
    def half_maximum(self) -> HalfMaximum | None:
        """Of the highest peak, over the lowest value. None unless the line holds all of it."""
        is_inside = np.isfinite(self.values)
        at_nm, values = self.distance_nm[is_inside], self.values[is_inside]
        if not values.size:
            return None
        top, level = values.argmax(), (values.max() + values.min()) / 2
        below = np.flatnonzero(values < level)
        before, after = below[below < top], below[below > top]
        if not (before.size and after.size):
            return None
        start_nm, end_nm = (
            float(np.interp(level, values[pair], at_nm[pair]))
            for pair in ([before[-1], before[-1] + 1], [after[0], after[0] - 1])
        )
        middle_nm = (start_nm + end_nm) / 2
        reach_nm = min(middle_nm - at_nm[0], at_nm[-1] - middle_nm)
        found = HalfMaximum(start_nm, end_nm, float(level))
        return found if reach_nm >= LEAST_REACH * found.width_nm else None


def draw_profiles(figure: Any, profiles: Sequence[LineProfile], unit: str = "") -> None:
    """Plot the profiles, each with a bar across the width that was measured.

    Without a `unit` that they share, each is divided by its own peak.
    """
    axes = figure.add_subplot()
    for each in profiles:
        peak = 1 if unit else np.abs(each.values[np.isfinite(each.values)]).max(initial=0) or 1
        axes.plot(each.distance_nm, each.values / peak, each.style, color=each.colour)
        if half := each.half_maximum:
            axes.hlines(half.level / peak, half.start_nm, half.end_nm, each.colour, linewidth=0.8)
    length_nm = profiles[0].distance_nm[-1]
    label = textwrap.fill(unit, LABEL_LETTERS) or "brightness / peak"
    axes.set(xlabel="distance (nm)", ylabel=label, xlim=(0, length_nm))
    axes.set_ylim(min(0, axes.get_ylim()[0]), None if unit else 1.05)
    labels = [each.label if len(each.label) < 24 else f"…{each.label[-22:]}" for each in profiles]
    add_legend(figure, 2, axes.lines, labels)


def profiles_csv(profiles: Sequence[LineProfile]) -> bytes:
    """A column of values for each profile, and then one whose first row holds its width."""
    header = [
        "distance_nm",
        *(f"brightness: {each.label}" for each in profiles),
        *(f"fwhm_nm: {each.label}" for each in profiles),
    ]
    first, *rest = zip(profiles[0].distance_nm, *(each.values for each in profiles), strict=True)
    widths_nm = [each.half_maximum and each.half_maximum.width_nm for each in profiles]
    blanks = [None] * len(profiles)
    return csv_bytes([header, [*first, *widths_nm], *([*row, *blanks] for row in rest)])
