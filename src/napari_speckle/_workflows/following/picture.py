"""The image that the running sums give, and how far their two halves bear it out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._base.regions import Region
from ..._solvers.blocks import resample
from ..._solvers.field import Field
from ..._solvers.variance.misfit import SHARPENING_STEPS, edge_trust
from ..._statistics.resolution import MOST_REACH, RingCorrelation, ring_correlation
from .accumulation import Accumulation
from .sums import Run

# The variance is quadratic in the sample, so some of what the halves share is not the sample's. On
# simulated filaments, cells, beads and charts, the image correlates at ½ with the truth about here.
LEAST_AGREEMENT = 1 / 3
# Past the band of the halves, the image fades out within this share of the cutoff.
FADE_OVER_CUTOFF = 0.2
# Of the filtered PSF's width. Undoing all of it would break fibres into beads.
CORE_SHARE = 2 / 3
# Twice the frames would then raise the image's correlation with the truth by under 1 %.
LITTLE_GAIN, LITTLE_NOISE = 0.05, 0.04
# Detail is kept where its power, over this distance, is so many times what chance gives.
LOCAL_SIGMA_NYQUIST_PX, LEAST_POWER_OVER_CHANCE = 1.5, 1.5


class Agreement(NamedTuple):
    """Of the two halves' variances. Reaches are in multiples of the diffraction cutoff."""

    curve: RingCorrelation
    band: float  # up to which they share anything
    reach: float  # up to which they agree by `LEAST_AGREEMENT`
    doubled_reach: float  # that twice the frames would give
    noise_share: float  # of the power of the image's structure

    @property
    def is_settled(self) -> bool:
        """Whether twice the frames would make the image neither much sharper nor much cleaner."""
        is_sharp = self.doubled_reach < (1 + LITTLE_GAIN) * self.reach
        return is_sharp and self.noise_share < LITTLE_NOISE


def speckle_variance(sums: Accumulation, run: Run, noise: np.ndarray) -> np.ndarray:
    """That of the filtered frames on the fine grid, less the `noise` there."""
    seen = np.maximum(run.seen, 1)
    return run.squares / (sums.field.repeated(seen) if np.ndim(seen) else seen) - noise


def agreement_of(sums: Accumulation, halves: list[Run], noise: np.ndarray) -> Agreement:
    """By Fourier ring correlation on the patch, before anything could sharpen both halves alike.

    Twice the frames turn a correlation c into 2c/(1 + c).
    """
    field, model = sums.field, sums.field.model
    layout = zip(sums.patch, field.inner, field.factors, strict=True)
    patch = tuple(slice(at.start + f * s.start, at.start + f * s.stop) for s, at, f in layout)
    variances = [speckle_variance(sums, half, noise)[patch] for half in halves]
    images = [_periodic_part(each) for each in variances]
    first, second = (np.sqrt((each + noise[patch] / 4).clip(0)) for each in variances)
    noise_share = float(np.var(first - second) / (np.var(first + second) or 1))
    cutoff = model.blur.cutoff_per_nm[-1]
    everything = (slice(None), slice(None))
    curve = ring_correlation(images, everything, field.grid.spacing_nm, cutoff, model.pixel_nm)
    most = min(MOST_REACH, 1 + model.illumination.mean_reach_per_nm() / cutoff)
    most = min(most, sums.interpolate.reach)
    strict = replace(curve, threshold=curve.threshold.clip(LEAST_AGREEMENT))
    doubled = replace(strict, correlation=_of_whole(curve.correlation))
    band, reach, doubled_reach = (min(each.reach(), most) for each in (curve, strict, doubled))
    return Agreement(curve, band, reach, doubled_reach, noise_share)


def _periodic_part(image: np.ndarray) -> np.ndarray:
    """Faded to its mean at the edges, whose steps the two halves would otherwise agree on."""
    ramps = (np.sin(np.pi * (np.arange(n) + 0.5) / n).clip(0, 0.4) / 0.4 for n in image.shape)
    return (image - image.mean()) * np.outer(*(np.sin(np.pi / 2 * ramp) ** 2 for ramp in ramps))


def _of_whole(correlation: np.ndarray) -> np.ndarray:
    return 2 * correlation.clip(0) / (1 + correlation.clip(0))


def sample_from(
    sums: Accumulation, variance: np.ndarray, noise: np.ndarray, agreement: Agreement, worth: float
) -> np.ndarray:
    """The sample on the fine grid, but for a factor, from the speckle's `variance`.

    Each frequency of the standard deviation is weighted by the share of it that is signal
    (Wiener), and none is kept past the halves' band. The same is done place by place (Lee), since
    frames that are `worth` M patterns leave even a flat pool mottled: the variance v of speckle and
    noise errs by v·√(2/M). Richardson-Lucy iterations then undo the core of the filtered PSF.
    """
    field, curve = sums.field, agreement.curve
    radius = field.as_filter(field.frequency_over_cutoff)
    fine = np.linspace(0, 2 + FADE_OVER_CUTOFF, 256)
    share = np.maximum.accumulate(_of_whole(curve.correlation)[::-1])[::-1]
    fade = (1 - (fine - agreement.band) / FADE_OVER_CUTOFF).clip(0, 1)
    gain = (np.interp(fine, curve.frequency, share / share[0]) * fade).astype(np.float32)
    response = gain.take((radius / fine[1] + 0.5).astype(np.intp), mode="clip")
    # The root of a variance near zero would lift the noise's own error into a texture.
    floor = np.sqrt(noise.clip(1e-30)) / 2
    deviation = np.sqrt((variance + floor**2).clip(0))
    deviation = field.filtered(deviation, response)
    around = np.maximum(field.smoothed(deviation, LOCAL_SIGMA_NYQUIST_PX), floor)
    detail = deviation - around
    chance = ((around**2 - floor**2 + noise) / around) ** 2 / (2 * worth)
    power = field.smoothed(detail**2, LOCAL_SIGMA_NYQUIST_PX) + 1e-30
    detail *= (1 - LEAST_POWER_OVER_CHANCE * chance / power).clip(0) * edge_trust(field)
    deviation = np.sqrt(((around + detail) ** 2 - floor**2).clip(0))
    image, target = deviation, deviation + floor
    sigma = CORE_SHARE * sums.interpolate.sigma_nyquist_px
    for _ in range(SHARPENING_STEPS):
        ratio = target / (field.smoothed(image, sigma) + floor)
        image = image * field.smoothed(ratio, sigma)
    return image


def on_result_grid(field: Field, sample: np.ndarray, upsample: int, region: Region) -> np.ndarray:
    """A `region` of an image on the fine grid, at `upsample` points a camera pixel."""
    if field.factors != (upsample, upsample):
        sample = resample(field, sample, (upsample, upsample)).clip(0)
    spans = zip(region, field.margins_px, strict=True)
    return sample[
        tuple(slice(upsample * (m + s.start), upsample * (m + s.stop)) for s, (m, _) in spans)
    ]


def enlarged(image: np.ndarray, upsample: int) -> np.ndarray:
    """A camera image on the result's grid, by its cosine series."""
    shape = [upsample * size for size in image.shape]
    return fft.idctn(fft.dctn(image, norm="forward"), s=shape, norm="forward").clip(0)
