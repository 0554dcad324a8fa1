"""A kymograph: the brightness along a line, in each image of a film."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from .figures import FONT_PT, PANEL_IN, PRINT_DPI
from .tables import csv_bytes


@dataclass(frozen=True, eq=False)
class Kymograph:
    """`values` has a (time, distance) array for each channel's name, and `picture` adds RGB.

    Its columns are `step_nm` apart, from the line's start. `times_s` is None if they are unknown.
    """

    values: Mapping[str, np.ndarray]
    picture: np.ndarray
    step_nm: float
    times_s: np.ndarray | None

    @property
    def time_column(self) -> tuple[str, np.ndarray]:
        """The title of the rows' axis, and each row's place along it."""
        if self.times_s is None:
            return "Image", np.arange(len(self.picture))
        return "Time (s)", self.times_s


def points_along(corners: np.ndarray, step: float, width: int) -> np.ndarray:
    """Points `step` apart on a path through `corners` (count, 2), and on parallels as far apart.

    The result has shape (`width`, distance, 2). The path must have some length.
    """
    corners = corners[np.r_[True, np.diff(corners, axis=0).any(axis=1)]]
    legs = np.diff(corners, axis=0)
    lengths = np.linalg.norm(legs, axis=1)
    starts = lengths.cumsum() - lengths
    distances = step * np.arange(int(lengths.sum() / step + 1e-6) + 1)
    leg = np.searchsorted(starts, distances, side="right") - 1
    along = (legs / lengths[:, None])[leg]
    middle = corners[leg] + (distances - starts[leg])[:, None] * along
    offsets = step * (np.arange(width) - (width - 1) / 2)
    return middle + offsets[:, None, None] * along[:, ::-1] * (1, -1)


def mean_across(planes: Iterable[np.ndarray], points_px: np.ndarray) -> np.ndarray:
    """Each plane's mean over the first axis of `points_along`, as (time, distance).

    Values are interpolated bilinearly. They are NaN where any of the points is outside the plane.
    """
    rows = []
    for plane in planes:
        values = ndimage.map_coordinates(plane, points_px.T, float, order=1, mode="nearest")
        is_inside = (points_px >= -0.5) & (points_px <= np.subtract(plane.shape, 0.5))
        rows.append(np.where(is_inside.all(axis=(0, 2)), values.mean(axis=1), np.nan))
    return np.array(rows)


def draw_kymograph(figure: Any, kymograph: Kymograph) -> None:
    """Distance runs to the right and time down, so a moving spot leaves a slanted track."""
    (title, times), step_um = kymograph.time_column, kymograph.step_nm / 1000
    half_row, columns = (times[1] - times[0]) / 2, kymograph.picture.shape[1]
    extent = (-step_um / 2, (columns - 0.5) * step_um, times[-1] + half_row, times[0] - half_row)
    axes = figure.subplots()
    axes.imshow(kymograph.picture, extent=extent, aspect="auto", interpolation="none")
    axes.set(xlabel="Distance along the line (µm)", ylabel=title)
    axes.locator_params("y", integer=kymograph.times_s is None)


def kymograph_figure(kymograph: Kymograph) -> Any:
    """A matplotlib figure for print, fine enough to lose no row or column in a PNG."""
    from matplotlib import style
    from matplotlib.figure import Figure

    # The axes take over two thirds of a side.
    dpi = max(PRINT_DPI, math.ceil(1.5 * max(kymograph.picture.shape) / PANEL_IN))
    with style.context(["default", {"font.size": FONT_PT}]):
        figure = Figure(figsize=(PANEL_IN, PANEL_IN), dpi=dpi, layout="constrained")
        draw_kymograph(figure, kymograph)
    return figure


def kymograph_csv(kymograph: Kymograph) -> bytes:
    """A row for each channel and image, and a column for each distance in nm."""
    title, times = kymograph.time_column
    distances_nm = kymograph.step_nm * np.arange(kymograph.picture.shape[1])
    rows = [
        [name, time, *row]
        for name, values in kymograph.values.items()
        for time, row in zip(times, values, strict=True)
    ]
    return csv_bytes([["Channel", f"{title} \\ Distance (nm)", *distances_nm], *rows])
