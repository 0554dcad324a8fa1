"""Resolution place by place: ring correlation in a sliding window, on the frames' variance."""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil

import numpy as np
from scipy import fft, ndimage

from .._kernels.banded import Banded
from .._statistics.resolution import MOST_REACH, SIGNIFICANCE, THRESHOLD
from .field import Field, Shape, signed_indices
from .variance.misfit import VarianceMisfit

# Over the cutoff. Narrower rings, or a smaller window, would hold under 50 independent values.
RING_STEP, RING_HALF_WIDTH, WINDOW_SIGMA_NYQUIST_PX = 0.2, 0.25, 3.0
RINGS = np.arange(MOST_REACH, RING_STEP, -RING_STEP)[::-1]
# Whether there is any structure is asked of all rings at once, so a smaller window will do.
DETECTION_SIGMA_NYQUIST_PX = 2.0
# In standard errors. A whole frame has tens of thousands of windows in which chance can pass.
DETECTION_SIGNIFICANCE = 4.0
# In the dark the halves share an sCMOS's read noise, whose variance differs from pixel to pixel.
LEAST_SPECKLE_OVER_NOISE = 0.5
# The image must follow the variance as well as a resolved ring follows the truth.
LEAST_IMAGE_CORRELATION = 0.5
# A ring spreads the mirror image at a block's edge this far inwards, which would show as a seam.
EDGE_NYQUIST_PX = 5.0
# Windows are this far apart, and interpolated in between.
WINDOW_STEP_NYQUIST_PX = 1.5
ROWS_OF_WINDOWS = 12  # in one product; each spans three times the points of a filter's row
_WHITENING_STEP = 0.05  # over the cutoff


@dataclass(frozen=True, eq=False)
class SplitVariance:
    """What two halves of a block's frames show, before any fit. Images are on the solver's grid."""

    speckle: np.ndarray  # s: the variance of the filtered frames, less that of the camera's noise
    error: np.ndarray  # e: a draw of the error of s, so that the halves' own are s ± e
    trust: np.ndarray  # from 1 down to 0, at edges and faults
    significance: np.ndarray  # of any structure, in standard errors, for each window

    @classmethod
    def of(cls, misfit: VarianceMisfit) -> "SplitVariance":
        """Keep the little of a plane's misfit that the map of its resolution needs."""
        speckle, error = misfit.measured - misfit.noise, misfit.raw[1]
        significance = _structure_significance(misfit, speckle)
        trust, inside = np.zeros(speckle.shape, np.float16), []
        for span, points in zip(
            misfit.field.inner, misfit.field.points_per_nyquist_px, strict=True
        ):
            margin = min(round(EDGE_NYQUIST_PX * points), (span.stop - span.start) // 4)
            inside.append(slice(span.start + margin, span.stop - margin))
        trust[*inside] = misfit.trust[*inside]
        return cls(speckle, error, trust, significance)

    def finest_per_nm(self, field: Field, sample: np.ndarray) -> np.ndarray:
        """The highest frequency that the frames hold and `sample` shows, or 0 for none.

        It has the shape `field.camera_shape`.

        Notes
        -----
        With s, e and the sample ρ filtered to one ring, and ⟨·⟩ the sum over a Gaussian window:

            halves = (⟨s²⟩ − ⟨e²⟩)/(⟨s²⟩ + ⟨e²⟩)        image = ⟨s·ρ⟩/√(⟨s²⟩·⟨ρ²⟩)

        No fit has touched the first, so no prior can raise it. The second drops detail that the
        fit has erased, and what the halves share although it is not in the sample: the harmonics
        of ρ², the camera's grid, and the mirror image at an edge.
        """
        cutoff_per_nm = field.model.blur.cutoff_per_nm[-1]
        spectra = fft.rfft2([self.speckle, self.error, sample.astype(field.dtype)])
        # Or the strong side of a ring would speak for its weak side.
        spectra[:2] *= _whitening(field, spectra[1])
        spectra[2] *= _whitening(field, spectra[2])

        trust = self.trust.astype(field.dtype)
        points = _windows(field, WINDOW_SIGMA_NYQUIST_PX, field.shape).points(trust**2)
        margins = []
        for centre in RINGS.tolist():
            shape, rows, columns, ring = _ring(field, centre)
            windows = _windows(field, WINDOW_SIGMA_NYQUIST_PX, shape)
            filtered = fft.irfft2(spectra[:, rows, columns] * ring, shape, overwrite_x=True)
            # Only now, since the steep fall of the trust would leak coarse detail into the fine.
            filtered *= windows.sampled(trust)
            si = windows.sums(filtered[0] * filtered[2]).astype(float)
            ss, ee, ii = windows.sums(np.square(filtered, out=filtered)).astype(float)
            power = np.square(ring).ravel()
            bandwidth = power.sum() ** 2 / max(power @ power, 1) / spectra[0].size
            chance = np.tanh(SIGNIFICANCE / np.sqrt((points * bandwidth).clip(1)))
            of_halves = (ss - ee) / (ss + ee + 1e-300) - np.maximum(THRESHOLD, chance)
            of_image = si / np.sqrt(ss * ii + 1e-300) - LEAST_IMAGE_CORRELATION
            margins.append(np.minimum(of_halves, of_image))

        reach = _last_crossing(np.array(margins))
        found, total, significance = (
            _on_camera(field, each) for each in (reach > 0, reach, self.significance)
        )
        is_claimed = (found > 0.5) & (significance >= DETECTION_SIGNIFICANCE)
        return np.float32(cutoff_per_nm) * is_claimed * total / found.clip(0.5)


def _structure_significance(misfit: VarianceMisfit, speckle: np.ndarray) -> np.ndarray:
    """Fisher's z of the halves' correlation, over all fine detail of the log variance.

    The logarithm has the same error in bright and dark places, and does not ring into the dark.
    """
    field, error = misfit.field, misfit.raw[1]
    floor = field.smoothed(misfit.noise, DETECTION_SIGMA_NYQUIST_PX)
    variance = np.maximum(speckle + floor, 0.1 * floor + np.finfo(field.dtype).tiny)
    detail = [
        misfit.trust * (each - field.smoothed(each, WINDOW_STEP_NYQUIST_PX))
        for each in (np.log(variance), error / variance)
    ]
    windows = _windows(field, DETECTION_SIGMA_NYQUIST_PX, field.shape)
    ss, ee = windows.sums(np.square(detail)) + 1e-20
    is_lit = windows.sums(misfit.trust * (speckle - LEAST_SPECKLE_OVER_NOISE * misfit.noise)) > 0
    # A periodogram's mean square is twice that of the spectrum that it estimates.
    power = np.abs(fft.rfft2(detail[1])).astype(float) ** 2
    bandwidth = 2 * power.mean() ** 2 / max((power**2).mean(), 1e-300)
    return is_lit * 0.5 * np.log(ss / ee) * np.sqrt(windows.points(misfit.trust**2) * bandwidth)


class _Windows:
    """Gaussian windows all over the camera's field, for images of the grid resampled to `shape`."""

    def __init__(self, field: Field, sigma_nyquist_px: float, shape: Shape) -> None:
        self._places = [np.arange(m) * n / m for n, m in zip(field.shape, shape, strict=True)]
        self._profiles, self._squares = [], []
        layout = zip(self._places, field.inner, field.points_per_nyquist_px, strict=True)
        for places, span, points in layout:
            count = ceil((span.stop - span.start) / (WINDOW_STEP_NYQUIST_PX * points))
            centres = span.start - 0.5 + (np.arange(count) + 0.5) * (span.stop - span.start) / count
            sigmas = (places - centres[:, None]) / (sigma_nyquist_px * points)
            # Cut off, since products of a Gaussian's far tails are denormal, and so slow.
            profile = (np.exp(-0.5 * sigmas**2) * (abs(sigmas) < 4)).astype("f4")
            self._profiles.append(Banded.of(profile, ROWS_OF_WINDOWS))
            self._squares.append(Banded.of(profile**2, ROWS_OF_WINDOWS))

    def sums(self, images: np.ndarray) -> np.ndarray:
        """From (..., *shape) to (..., window rows, window columns)."""
        return _separable(self._profiles, images)

    def points(self, weight: np.ndarray) -> np.ndarray:
        """How many points each window holds in effect: (Σw)²/Σw²."""
        return self.sums(weight) ** 2 / (_separable(self._squares, weight**2) + 1e-20)

    def sampled(self, image: np.ndarray) -> np.ndarray:
        """An image of the solver's grid, at the points of `shape`."""
        rows, columns = ((places + 0.5).astype(int) for places in self._places)
        return image.take(rows, 0).take(columns, 1)


def _separable(matrices: list[Banded], images: np.ndarray) -> np.ndarray:
    return matrices[1].along(images.ndim - 1, matrices[0].along(images.ndim - 2, images))


# Blocks of one size and optics share their field.
_windows = lru_cache(maxsize=len(RINGS) + 2)(_Windows)


@lru_cache(maxsize=len(RINGS))
def _ring(field: Field, centre: float) -> tuple[Shape, np.ndarray, slice, np.ndarray]:
    """A ring's smallest grid, where that grid's real FFT lies in the solver's, and its gain."""
    shape = tuple(
        min(n, fft.next_fast_len(ceil(n * (centre + RING_HALF_WIDTH) / points) + 2, real=True))
        for n, points in zip(field.shape, field.points_per_nyquist_px, strict=True)
    )
    rows, columns = signed_indices(shape[0]), slice(shape[1] // 2 + 1)
    offset = (
        field.as_filter(field.frequency_over_cutoff)[rows, columns] - centre
    ) / RING_HALF_WIDTH
    return shape, rows, columns, np.cos(np.pi / 2 * offset) * (np.abs(offset) < 1)


def _whitening(field: Field, spectrum: np.ndarray) -> np.ndarray:
    """The filter that gives every ring of a spectrum the same power."""
    rings, sizes, below, beyond = _whitening_rings(field)
    power = np.bincount(rings, np.abs(spectrum).ravel() ** 2) / sizes
    power = (np.append(power, power[-1]) + 1e-14 * power.max() + 1e-30).astype(np.float32)
    return 1 / np.sqrt(power.take(below) * (1 - beyond) + power[1:].take(below) * beyond)


@lru_cache(maxsize=2)
def _whitening_rings(field: Field) -> tuple[np.ndarray, ...]:
    """Each frequency's nearest ring; the rings' sizes; the ring below it, and how far that is."""
    steps = field.as_filter(field.frequency_over_cutoff) / _WHITENING_STEP
    rings = np.rint(steps).astype(int).ravel()
    return rings, np.bincount(rings).clip(1), steps.astype(int), steps % 1


def _last_crossing(margins: np.ndarray) -> np.ndarray:
    """Over the cutoff, where margins of shape (ring, y, x) last fall below 0.

    One ring alone may pass by chance, so it takes two in a row. Gaps before them are passed over:
    a pair of lines has nothing at twice its spacing.
    """
    reach = np.zeros(margins.shape[1:])
    for number in range(1, len(RINGS)):
        before, here, after = margins[[number - 1, number, min(number + 1, len(RINGS) - 1)]]
        beyond = RING_STEP * here / np.maximum(here - after, 1e-9) * (after < 0)
        reach = np.where((before >= 0) & (here >= 0), RINGS[number] + beyond, reach)
    return reach


def _on_camera(field: Field, by_window: np.ndarray) -> np.ndarray:
    down, across = map(_linear_zoom, by_window.shape, field.camera_shape)
    return down @ by_window.astype(np.float32) @ across.T


@lru_cache(maxsize=4)
def _linear_zoom(size: int, new_size: int) -> np.ndarray:
    unit = np.eye(size, dtype=np.float32)
    return ndimage.zoom(unit, (new_size / size, 1), order=1, mode="nearest", grid_mode=True)
