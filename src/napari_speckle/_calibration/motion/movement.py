"""Where each point of the sample lies in each frame, and sub-pixel shifts that undo that.

A shift by f is exp(f·D), with D the derivative. D is antisymmetric, so this is orthogonal even
when D is cut short: frequencies too near Nyquist's for it are moved wrongly, but never weakened.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from math import ceil

import numpy as np
from scipy import fft

from ..._base.regions import Region, whole
from ..._kernels.banded import Banded
from ..camera.kriging import point_power

# With this window, a derivative that reaches n pixels is right to 0.2 % up to ½ − 0.8/n cycles.
KAISER_BETA, TRANSITION = 5.0, 0.8
# The Airy transfer function is under 4 % beyond this share of its cutoff.
USEFUL_BAND = 0.9
# Of the fraction of a pixel. Its error is at most 2·(π/4)⁵/5!, which is 0.5 %.
DEGREE = 4


@dataclass(frozen=True)
class Shifter:
    """Resamples frames whose light ends at `cutoff_per_px`. Finer pixels need fewer taps."""

    cutoff_per_px: float

    @property
    def nyquist_px(self) -> float:
        """Half the finest period in the frames, and at least a pixel."""
        return max(0.5 / self.cutoff_per_px, 1)

    @property
    def reach_px(self) -> int:
        """The exponential spreads half as far again as the derivative."""
        return 3 * self._derivative_px // 2

    def taps(self, fraction: float | np.ndarray) -> np.ndarray:
        """The weights (..., lag) that give the value `fraction` past a pixel, within ±½."""
        powers = np.vander(np.ravel(fraction), DEGREE + 1)
        return powers.reshape(*np.shape(fraction), -1) @ self._polynomial

    def spread(self, shifts_px: np.ndarray) -> np.ndarray:
        """The share of a pixel's noise variance that each lag gives, averaged over the shifts."""
        return np.mean(self.taps(shifts_px - np.rint(shifts_px)) ** 2, axis=0)

    def misplaced_share(self, shifts_px: np.ndarray) -> float:
        """The error of these shifts along one axis, over the power of a point's image.

        Light beyond Nyquist's frequency is taken for its alias, and so is moved wrongly.
        """
        frequency = self.cutoff_per_px * (np.arange(-64, 64) + 0.5) / 64
        power = point_power(frequency, self.cutoff_per_px).sum(axis=0)
        fractions = shifts_px - np.rint(shifts_px)
        lags = np.arange(-self.reach_px, self.reach_px + 1)
        response = self.taps(fractions) @ np.exp(2j * np.pi * np.outer(lags, frequency))
        error = np.abs(response - np.exp(2j * np.pi * np.outer(fractions, frequency))) ** 2
        return float(error.mean(axis=0) @ power / power.sum())

    def along(self, axis: int, padded: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The values of an image or a volume at `places`, counted along axis −1 or −2.

        `places` is a run of pixels, 1 apart, or has one place for each (y, x) of the result.
        """
        nearest = np.rint(places)
        whole = nearest.astype(np.intp)
        if places.ndim == 1:
            taps = self.taps(places[0] - whole[0])
            return Banded.of_taps(taps, whole[0], len(places)).along(axis, padded)
        first, fraction = int(whole.min()), (places - nearest).astype(np.float32, copy=False)
        length = int(whole.max()) + 1 - first
        rows, columns = np.arange(len(places))[:, None], np.arange(places.shape[1])
        rows, columns = (rows, whole - first) if axis == -1 else (whole - first, columns)
        index = rows * (length if axis == -1 else padded.shape[-1]) + columns
        result = np.zeros((*padded.shape[:-2], *places.shape), padded.dtype)
        filters = (Banded.of_taps(taps, first, length) for taps in self._polynomial[:-1])
        # The constant term's taps are a single 1.
        unmoved = padded.swapaxes(0, axis)[first : first + length].swapaxes(0, axis)
        for term in chain((each.along(axis, padded) for each in filters), [unmoved]):
            result *= fraction
            result += term.reshape(*term.shape[:-2], -1).take(index, axis=-1, mode="clip")
        return result

    @property
    def _derivative_px(self) -> int:
        return ceil(TRANSITION / (0.5 - USEFUL_BAND * np.clip(self.cutoff_per_px, 0.4, 0.5)) - 1e-9)

    @cached_property
    def _polynomial(self) -> np.ndarray:
        """Each tap as a polynomial in the fraction, with the highest power first."""
        lags = np.arange(1, self._derivative_px + 1)
        window = np.kaiser(2 * len(lags) + 1, KAISER_BETA)[-len(lags) :]
        angles = 2 * np.pi * fft.rfftfreq(16 * len(lags))
        phase = 2 * np.sin(np.outer(angles, lags)) @ (window * (-1.0) ** (lags + 1) / lags)
        nodes = np.polynomial.chebyshev.chebpts1(DEGREE + 1) / 2
        exact = fft.irfft(np.exp(-1j * np.outer(nodes, phase)))
        exact = exact[:, np.arange(-self.reach_px, self.reach_px + 1)]
        return np.polyfit(nodes, exact / exact.sum(axis=1, keepdims=True), DEGREE)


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
class Flow:
    """A deformation in which each structure keeps a velocity of its own, as in a living cell."""

    times: np.ndarray  # of the frames, from −½ to ½
    velocity_px: np.ndarray  # (y or x, row, column): the displacement from first frame to last
    range_px: float  # its root mean square over the structures

    @cached_property
    def most_px(self) -> float:
        """No displacement is greater."""
        return float(np.abs(self.velocity_px).max()) / 2

    def at(self, frame: int, axis: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """As `Deformation.at`, from the nearest pixels."""
        field = self.velocity_px[axis].take(np.rint(rows).astype(np.intp), 0, mode="clip")
        field = field.take(np.rint(columns).astype(np.intp), 1, mode="clip")
        return np.float32(self.times[frame]) * field


@dataclass(frozen=True, eq=False)
class Movement:
    """Each frame's (y, x) displacement in pixels: a smooth drift, jitter, and a deformation."""

    drift_px: np.ndarray
    jitter_px: np.ndarray
    shifter: Shifter
    deformation: Deformation | Flow | None = None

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

    def travel_px(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """How far each pixel moves from the first frame to the last but for jitter, (2, y, x)."""
        travel = np.zeros((2, len(rows), len(columns)), np.float32)
        for axis, along in enumerate(travel):
            along += self.drift_px[-1, axis] - self.drift_px[0, axis]
            if bend := self.deformation:
                along += bend.at(-1, axis, rows, columns) - bend.at(0, axis, rows, columns)
        return travel

    def undo(self, frame: int, padded: np.ndarray, area: Region, margin: int) -> np.ndarray:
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
