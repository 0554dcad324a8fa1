"""What the latest frames show of the focus, the diffuser and the light."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._base import CodedWarning, finish
from ..._calibration import Calibration, advice
from ..._calibration.camera.noise_map import NOTABLE_SHARE
from ..._calibration.first_pass import Excerpt, pass_over
from ..._calibration.light.fluctuations import measure_fluctuations
from ..._optics.measured.spectra import Rings, hann, mean_power
from ..._optics.model import Grid, ImagingModel
from ..verdicts import dense_contrast, judge_photons

# Defocus takes the middle frequencies of the speckle, and leaves the low ones. Over the cutoff:
LOW_BAND, MIDDLE_BAND = (0.08, 0.2), (0.35, 0.6)
# Of their ratio in a thin, even sample. Any other sample in focus has more.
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
    """The most that the ratio of the two bands can be, over that of a thin, even sample.

    `power` is the spectrum of the speckle in `count` frames, less the `noise`.
    """
    grid = Grid(power.shape, model.voxel_nm)
    radius = grid.lateral_frequency_per_nm() / model.blur.cutoff_per_nm[-1]
    low, middle = ((radius > start) & (radius < stop) for start, stop in (LOW_BAND, MIDDLE_BAND))
    if not (low.any() and middle.any() and power[low].mean() > noise / 2):
        return np.inf
    # On a finer grid, since the speckle itself may be too fine for the pixels.
    fine = Grid((64, 64), (model.nyquist_px[-1] * model.pixel_nm / 2,) * 2)
    dense = model.illumination.spectrum(fine) * np.abs(model.transfer(fine)) ** 2
    at = fine.lateral_frequency_per_nm() / model.blur.cutoff_per_nm[-1]
    usual = [dense[(at > start) & (at < stop)].mean() for start, stop in (LOW_BAND, MIDDLE_BAND)]
    error = 3 * noise * (8 / (count * middle.sum())) ** 0.5
    return float((power[middle].mean() + error) / power[low].mean() * usual[0] / usual[1])
