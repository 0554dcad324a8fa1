"""The speckle's grain and the optics' scale, from the shape of the fluctuation spectrum.

That spectrum is |h̃|² · (γ̃ ⊗ |ρ̃|²), and the mean image gives the sample's power |ρ̃|².
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..._physics.airy import PupilSpeckle
from ..._physics.grid import Grid
from ..._physics.model import ImagingModel
from .fluctuations import Fluctuations

SCALES = np.geomspace(0.1, 1.3, 38)
MODEL_ERROR = 0.1  # relative, in each ring
# Aberrations also lower the spectrum, so only a large and clear departure counts.
CLEARLY_COARSER, CLEARLY_BETTER = 0.75, 3.0
GRID_PX = 96


@dataclass(frozen=True)
class SpectrumFit:
    """Cutoffs as multiples of the stated ones."""

    grain_scale: float | None = None  # the best fit, if the spectrum is telling
    is_coarser: bool = False
    optics_scale: float | None = None  # set if the whole spectrum is clearly too narrow


def fit_spectrum(fluctuations: Fluctuations, model: ImagingModel) -> SpectrumFit:
    frequency = fluctuations.frequency_per_px
    cutoff = model.blur.cutoff_per_nm[-1] * model.pixel_nm
    # The lowest rings lost power with the flicker; the highest may be aliased.
    used = (np.arange(len(frequency)) >= 2) & (frequency < min(cutoff, 1 - cutoff))
    if used.sum() < 5 or cutoff > 0.7:
        return SpectrumFit()

    def misfit(optics_scale: float, grain_scale: float) -> float:
        shapes = _expected_shapes(fluctuations, model, optics_scale, grain_scale)
        return _misfit(shapes[:, used], fluctuations.excess[used], fluctuations.error[used])

    def clearly_better(candidate: float, rival: float) -> bool:
        return rival > CLEARLY_BETTER * candidate and rival > candidate + 30

    stated = misfit(1, 1)
    by_optics = by_grain = np.full(len(SCALES), stated)
    if clearly_better(0, stated):  # or no other optics could be
        by_optics = np.array([misfit(scale, scale) for scale in SCALES])
    if isinstance(model.illumination, PupilSpeckle):
        by_grain = np.array([misfit(1, scale) for scale in SCALES])
    optics_scale, grain_scale = (float(SCALES[fits.argmin()]) for fits in (by_optics, by_grain))
    if (
        optics_scale < CLEARLY_COARSER
        and clearly_better(by_optics.min(), stated)
        and by_optics.min() < by_grain.min() / 1.5
    ):
        return SpectrumFit(optics_scale=optics_scale)
    is_coarser = grain_scale < CLEARLY_COARSER and clearly_better(by_grain.min(), stated)
    plausible = SCALES[by_grain < by_grain.min() + 2]
    is_telling = is_coarser or plausible.min() > CLEARLY_COARSER * grain_scale
    return SpectrumFit(grain_scale, bool(is_coarser)) if is_telling else SpectrumFit()


def _expected_shapes(
    fluctuations: Fluctuations, model: ImagingModel, optics_scale: float, grain_scale: float
) -> np.ndarray:
    """The spectra due to the sample's structure, and to its even part, which haze hides."""
    frequency = fluctuations.frequency_per_px
    cutoff = model.blur.cutoff_per_nm[-1] * model.pixel_nm * optics_scale
    spacing_px = 1 / (4 * cutoff)
    radius = Grid((GRID_PX,) * 2, (spacing_px,) * 2).lateral_frequency_per_nm()
    ring = np.rint(radius * GRID_PX * spacing_px).astype(int).ravel()
    bins = np.bincount(ring)

    def profile(values: np.ndarray) -> np.ndarray:
        radii, means = (np.bincount(ring, array.ravel()) / bins for array in (radius, values))
        return np.interp(frequency, radii, means)

    def grid(scale: float) -> Grid:
        return Grid((GRID_PX,) * 2, (spacing_px * model.pixel_nm * scale,) * 2)

    blur = profile(np.abs(model.blur.transfer(grid(optics_scale))) ** 2)
    if model.pixel_blur:
        blur = blur * np.sinc(frequency) ** 2
    speckle = model.illumination.spectrum(grid(grain_scale))
    # Past the last frequency that the mean shows well, the sample's power is taken to fall on.
    seen = (frequency <= 0.75 * cutoff) & (blur > 1e-6)
    power = fluctuations.sample[seen].clip(0) / blur[seen]
    sample = (
        np.interp(radius, frequency[seen], power) / np.maximum(radius / (0.75 * cutoff), 1) ** 2
    )
    structured = fft.irfft2(fft.rfft2(sample) * fft.rfft2(speckle), sample.shape)
    return blur * np.stack([profile(structured), profile(speckle)])


def _misfit(shapes: np.ndarray, excess: np.ndarray, error: np.ndarray) -> float:
    """χ² of the best nonnegative mixture of the two shapes."""
    spread = np.hypot(error, MODEL_ERROR * excess) + 1e-4 * np.abs(excess).max()
    design, target = (shapes / spread).T, excess / spread
    design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    best = float(target @ target)
    for columns in (design, design[:, :1], design[:, 1:]):
        weights = np.linalg.lstsq(columns, target)[0]
        if (weights >= 0).all():
            best = min(best, float(np.sum((columns @ weights - target) ** 2)))
    return best
