"""What the latest frames show of the focus, the diffuser and the light."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..._base import CodedWarning, finish
from ..._calibration import Calibration, advice
from ..._calibration.camera.noise_map import NOTABLE_SHARE
from ..._calibration.first_pass import Excerpt, pass_over
from ..._calibration.light.fluctuations import measure_fluctuations
from ..._optics.measured.spectra import Rings, hann, mean_power
from ..._optics.model import Grid, ImagingModel
from ..verdicts import dense_contrast, judge_photons

# Defocus takes the speckle from each of these bands before the one below it. Over the cutoff.
BANDS = (0, 0.07), (0.1, 0.2), (0.35, 0.6)
# Of the ratio of two in a thin, even sample. Any other sample in focus has more.
LEAST_SHARPNESS = 0.25
OUT_OF_FOCUS = CodedWarning(
    "out-of-focus",
    "The speckle is much more blurred than these optics should show it. Check the focus. If that "
    "is right, the sample is thick, the beam fills too little of the pupil, or the NA or the pixel "
    "size is wrong.",
)


@dataclass(frozen=True)
class Symptoms:
    """Of the latest frames. The `correlation` is that of the speckle from one to the next."""

    has_speckle: bool
    contrast: float
    correlation: float
    warnings: tuple[CodedWarning, ...]


def symptoms_of(patches: np.ndarray, raw: np.ndarray, calibration: Calibration) -> Symptoms:
    """From corrected `patches` (frame, y, x) in counts above the offset, and whole `raw` frames."""
    model, count = calibration.model, len(patches)
    cutoff_per_px = model.blur.cutoff_per_nm[-1] * model.pixel_nm
    unit = float(patches.std()) or 1
    excerpt = Excerpt(patches[:, None] / unit, unit, np.arange(count), [])
    found = measure_fluctuations(excerpt, cutoff_per_px, calibration.known.noise_spectrum)
    mean, light = patches.mean(axis=0), patches.mean(axis=(1, 2), keepdims=True)
    changes = patches - mean * (light / light.mean() if light.min() > 0 else 1)
    power = mean_power(changes) * count / (count - 1)
    noise = float(power[Rings(mean.shape).corners].mean())
    # The spectrum's window favours the middle of the patch, and so must the brightness.
    square = float(np.mean((mean * hann(mean.shape)) ** 2, dtype=float) - power.mean() / count)
    excess = max(float(power.mean()) - noise, 0)
    contrast = (excess / square) ** 0.5 if found.has_speckle and square > 0 else 0.0

    now = replace(calibration, mean=mean, frame_correlation=found.frame_correlation)
    warnings = list(_light_warnings(raw, now))
    if found.has_speckle:
        text = f"The speckle changes the brightness by {100 * contrast:.0f} %."
        warnings += [OUT_OF_FOCUS] * (
            _sharpness(power - noise, noise, count, model) < LEAST_SHARPNESS
        )
        warnings += advice.faint_speckle(contrast, dense_contrast(model), text)
    else:
        warnings.append(advice.NO_SPECKLE)
    return Symptoms(found.has_speckle, contrast, found.frame_correlation, tuple(warnings))


def _light_warnings(raw: np.ndarray, calibration: Calibration) -> Iterator[CodedWarning]:
    first, _ = finish(pass_over(raw, calibration.known))
    clipped = first.saturated_share.copy()
    clipped[*calibration.correction.repair.pixels.T] = 0
    share = float(np.mean(clipped > NOTABLE_SHARE))
    yield from advice.saturation(
        replace(calibration, saturation=first.saturation, saturated_fraction=share)
    )
    if calibration.gain and (photons := judge_photons(calibration, calibration.gain)).code:
        yield CodedWarning(photons.code, photons.text)


def _sharpness(power: np.ndarray, noise: float, count: int, model: ImagingModel) -> float:
    """The most that the least ratio of two bands can be, over that of a thin, even sample.

    `power` is the spectrum of the speckle in `count` frames, less the `noise`.
    """
    cutoff = model.blur.cutoff_per_nm[-1]
    # A grid of its own, since the speckle itself may be too fine for the pixels.
    fine = Grid((128, 128), (0.25 / cutoff,) * 2)
    dense = model.illumination.spectrum(fine) * np.abs(model.transfer(fine)) ** 2
    seen = _in_band(power, Grid(power.shape, model.voxel_nm), cutoff)
    ratios = [np.inf]
    for pair, usual in zip(pairwise(seen), pairwise(_in_band(dense, fine, cutoff)), strict=True):
        low, high = pair
        if low.size and high.size and low.mean() > noise / 2:
            error = 3 * noise * (8 / (count * high.size)) ** 0.5
            ratios.append((high.mean() + error) / low.mean() * usual[0].mean() / usual[1].mean())
    return float(min(ratios))


def _in_band(power: np.ndarray, grid: Grid, cutoff_per_nm: float) -> list[np.ndarray]:
    radius = grid.lateral_frequency_per_nm() / cutoff_per_nm
    return [power[(radius > start) & (radius < stop)] for start, stop in BANDS]
