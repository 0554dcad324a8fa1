"""Where each point of the sample lies in each frame, and frames with that undone."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from ..._screening.patches import Box, whole
from .shift import Shifter


@dataclass(frozen=True, eq=False)
class Deformation:
    """A few smooth fields of displacement, each with its own course in time."""

    courses: np.ndarray  # (frame, field); 0 at the middle of the recording
    fields_px: np.ndarray  # (field, y or x, cell row, cell column): cubic B-spline coefficients
    cell_px: int
    range_px: float = 0.0  # how far the structure moves, as a root mean square

    @cached_property
    def most_px(self) -> float:
        """No displacement is greater."""
        return float((np.abs(self.courses) @ np.abs(self.fields_px).max(axis=(1, 2, 3))).max())

    def at(self, frame: int, axis: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The displacement in pixels along axis 0 (y) or 1 (x), with axes (row, column)."""
        (down, kept_rows), (across, kept_columns) = (
            _spline_weights((places + 0.5) / self.cell_px - 0.5, cells)
            for places, cells in zip((rows, columns), self.fields_px.shape[2:], strict=True)
        )
        fields = self.fields_px[:, axis, kept_rows, kept_columns]
        return down @ np.tensordot(self.courses[frame], fields, 1).astype(np.float32) @ across.T


@dataclass(frozen=True, eq=False)
class Movement:
    """Each frame's (y, x) displacement in pixels: a smooth drift, jitter, and a deformation."""

    drift_px: np.ndarray
    jitter_px: np.ndarray
    shifter: Shifter
    deformation: Deformation | None = None

    @classmethod
    def still(cls, count: int, shifter: Shifter) -> "Movement":
        """No movement in `count` frames."""
        return cls(np.zeros((count, 2)), np.zeros((count, 2)), shifter)

    @cached_property
    def path_px(self) -> np.ndarray:
        """The whole field's position, about its mean."""
        return self.drift_px + self.jitter_px

    @property
    def is_still(self) -> bool:
        return self.deformation is None and not self.path_px.any()

    @property
    def drift_range_px(self) -> float:
        """The diagonal of the box that holds the drift."""
        # A smooth curve overshoots a sudden jump.
        return min(float(np.hypot(*np.ptp(each, axis=0))) for each in (self.drift_px, self.path_px))

    @property
    def jitter_rms_px(self) -> float:
        return rms_px(self.jitter_px)

    @property
    def deformation_range_px(self) -> float:
        return self.deformation.range_px if self.deformation else 0.0

    def margin_px(self, frame_slice: slice) -> int:
        """How far beyond an area its frames must be read."""
        bend = self.deformation.most_px if self.deformation else 0.0
        return self.shifter.reach_px + ceil(np.abs(self.path_px[frame_slice]).max(initial=0) + bend)

    def displacement_px(
        self, frame: int, axis: int, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Along axis 0 (y) or 1 (x), in a shape that broadcasts to the grid of pixels."""
        bend = self.deformation.at(frame, axis, rows, columns) if self.deformation else 0.0
        return float(self.path_px[frame, axis]) + np.atleast_2d(bend)

    def undo(self, frame: int, padded: np.ndarray, area: Box, margin: int) -> np.ndarray:
        """A frame's `area` as if nothing had moved. `padded` has `margin` more on each side."""
        rows, columns = (np.arange(span.start, span.stop) for span in area)
        y, x = (margin + np.arange(len(places)) for places in (rows, columns))
        if self.deformation is None:
            y, x = y + self.path_px[frame, 0], x + self.path_px[frame, 1]
        else:
            # Rows are resampled before they are moved, so each needs the place that it will get.
            seen = np.arange(rows[0] - margin, rows[-1] + 1 + margin) - self.path_px[frame, 0]
            x = x.astype(np.float32) + self.displacement_px(frame, 1, seen, columns)
            y = y.astype(np.float32)[:, None] + self.displacement_px(frame, 0, rows, columns)
        return self.shifter.along(-2, self.shifter.along(-1, padded, x), y)

    def undo_whole(self, frame: int, image: np.ndarray) -> np.ndarray:
        """`undo` for a whole (y, x) image, mirrored at its edges."""
        margin = self.margin_px(slice(frame, frame + 1))
        return self.undo(frame, np.pad(image, margin, mode="symmetric"), whole(image.shape), margin)


def rms_px(path_px: np.ndarray) -> float:
    """The root mean square length of displacements with axes (frame, y or x)."""
    return float(np.sqrt(2 * np.mean(path_px**2)))


def _spline_weights(places: np.ndarray, cells: int) -> tuple[np.ndarray, slice]:
    """The weights (place, cell) of the cells that count. Past the last cell a field is level."""
    nearest = np.floor(places).astype(int)[:, None] + np.arange(-1, 3)
    distance = np.abs(nearest - places[:, None])
    values = ((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6
    nearest = nearest.clip(0, cells - 1)
    first, last = int(nearest.min()), int(nearest.max())
    weights = np.zeros((len(places), last + 1 - first), np.float32)
    for cell, value in zip(nearest.T - first, values.T, strict=True):
        weights[np.arange(len(places)), cell] += value
    return weights, slice(first, last + 1)
