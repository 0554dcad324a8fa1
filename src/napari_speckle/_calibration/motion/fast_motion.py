"""Where the sample still changes once the frames are corrected, as under a passing vesicle.

Speckle is new in every frame, or as new as the diffuser makes it. Whatever else varies in a pixel
lasts from one frame to the next, or else comes as a flash that is brighter than any grain.
"""

import numpy as np
from scipy import ndimage

from ..._screening.cosmic_rays import UNSURE_FRAMES
from ..._screening.frames import project
from ..camera.noise_map import NoiseMap
from ..running_moments import Totals

# Of a pixel's variance. It changes the square root, which is the image, by about an eighth.
TOLERATED_SHARE = 0.25
# Of a correlation between M frames, which is 1/√M. Still stacks reach 2 to 3.5 of them.
STANDARD_ERRORS = 5.0
# Its frequencies are an eighth of the cutoff apart: the coarsest that can place a resolution.
SMALLEST_CALM_NYQUIST_PX = 16
HAZE_WIDTH_NYQUIST_PX = 14  # the box that spreads as far as the solvers take haze to
# Standard deviations over the mean. Full speckle gets there once in a billion grains.
BRIGHTEST_GRAIN = 20
# A sample's lone points see about this much more of the light's variance than most of it does.
LONE_POINT_RATIO = 4
DEEPEST_NOISE = 3.0  # standard deviations: how low a few hundred frames of noise reach


def map_fast_motion(
    totals: Totals,
    noise: NoiseMap,
    unseen: np.ndarray,
    frame_correlation: float,
    cutoff_per_px: float,
    *,
    light_flashes: bool,
) -> np.ndarray:
    """How far each (y, x) changes, over what speckle explains: above 1 where marked, and else 0.

    Pixels that are `unseen`, being clipped, empty or outside the field, are not judged.
    """
    nyquist_px = max(0.5 / cutoff_per_px, 1)
    ratio = _lasting(totals, unseen, frame_correlation, nyquist_px)
    if not light_flashes:
        ratio = np.maximum(ratio, _flashing(totals, noise, unseen, frame_correlation, nyquist_px))
    if ratio.max() <= 1:
        return np.zeros(ratio.shape, np.float32)
    # A track is marked as far as it is half as clear as it must be somewhere.
    marked = ndimage.binary_propagation(ratio > 1, mask=ratio > 0.5)
    return np.where(marked, 2 * ratio, 0).astype(np.float32)


def changes_everywhere(
    totals: Totals, unseen: np.ndarray, frame_correlation: float, cutoff_per_px: float
) -> bool:
    """Whether most of the light has a variance that outlasts the patterns, which no map shows."""
    nyquist_px = max(0.5 / cutoff_per_px, 1)
    variance = project(totals.variance).clip(np.finfo(np.float32).tiny)
    lasting = variance - project(totals.step_variance)
    # A median over the field is surer than one place is.
    error = STANDARD_ERRORS / 2 / np.sqrt(len(totals.run_of_frame))

    def is_notable(lasting: np.ndarray) -> bool:
        (usual,) = _in_most_light(lasting / variance, totals, unseen, nyquist_px, [0.5])
        return bool(usual > frame_correlation + max(TOLERATED_SHARE, error))

    return is_notable(lasting) and is_notable(
        lasting - _broad_variance(totals.run_means, nyquist_px)
    )


def _flashing(
    totals: Totals, noise: NoiseMap, unseen: np.ndarray, frame_correlation: float, nyquist_px: float
) -> np.ndarray:
    """How far a few frames outshine the brightest grain, as a ratio of variances."""
    count = len(totals.run_of_frame)
    noise_variance = noise.variance(totals.mean, (slice(None),) * totals.mean.ndim)
    # Speckle dims at least as far as it varies. Whatever passes only brightens.
    dimming = np.maximum(totals.depth**2, DEEPEST_NOISE**2 * noise_variance)
    contrast = project(totals.variance) / project(dimming)
    patterns = max(count * (1 - frame_correlation) / (1 + frame_correlation), 1)
    several = contrast / (1 + BRIGHTEST_GRAIN**2 / patterns)
    # One frame is judged against all the others, whose variance is unsure if they are few.
    others = np.maximum(totals.variance - totals.height**2 / (count - 1), noise_variance)
    single = (
        project(totals.height**2 / others) / (BRIGHTEST_GRAIN * (1 + UNSURE_FRAMES / patterns)) ** 2
    )
    # Sparse spots of light flash everywhere.
    (usual,) = _in_most_light(contrast, totals, unseen, nyquist_px, [0.75])
    ratio = np.maximum(several, single) / max(1.0, LONE_POINT_RATIO * float(usual))
    # Capped, so that a lone pixel marks nothing.
    return ndimage.gaussian_filter(
        ratio.clip(0, 3) * (unseen == 0), nyquist_px, mode="constant", truncate=2
    )


def _in_most_light(
    image: np.ndarray, totals: Totals, unseen: np.ndarray, nyquist_px: float, shares: list[float]
) -> np.ndarray:
    """Quantiles of a (y, x) image, in which each place counts by its light."""
    lattice = np.s_[:: round(2 * nyquist_px), :: round(2 * nyquist_px)]
    light = project(totals.mean)[lattice] * (unseen[lattice] == 0)
    light = light.clip(np.finfo(np.float32).tiny).astype(float)
    return np.asarray(np.quantile(image[lattice], shares, weights=light, method="inverted_cdf"))


def _lasting(
    totals: Totals, unseen: np.ndarray, frame_correlation: float, nyquist_px: float
) -> np.ndarray:
    """The share of the variance that outlasts a pattern, over what is allowed."""
    variance, steps = project(totals.variance), project(totals.step_variance)
    count = len(totals.run_of_frame)
    variance = variance.clip(np.finfo(np.float32).tiny)
    # What lasts in most of the light is put down to the light, such as a scan that was missed.
    usual = _in_most_light(1 - steps / variance, totals, unseen, nyquist_px, [0.5, 0.75])
    # Noise lowers that in dim places, and a bright vesicle raises the field's own figure.
    memory = max(float(np.clip(frame_correlation, *usual)), 0)
    error = np.sqrt((1 + memory) / max(1 - memory, 1e-3) / count)
    allowed = max(TOLERATED_SHARE, STANDARD_ERRORS * error)
    lasting = variance - steps / max(1 - memory, 1e-3)

    def over_allowed(lasting: np.ndarray) -> np.ndarray:
        share = lasting / variance
        return (
            ndimage.gaussian_filter(share.clip(-1) * (unseen == 0), nyquist_px, truncate=2)
            / allowed
        )

    if over_allowed(lasting).max() <= 1:
        return np.zeros_like(variance)
    return over_allowed(lasting - _broad_variance(totals.run_means, nyquist_px))


def _broad_variance(runs: np.ndarray, nyquist_px: float) -> np.ndarray:
    """A background that fades or swells is no movement, and the solvers set it aside as haze."""
    mean, width = runs.mean(axis=0), round(HAZE_WIDTH_NYQUIST_PX * nyquist_px)
    broad = np.zeros_like(mean)
    for run in runs:
        change = run - mean
        broad += (change**2 - (change - ndimage.uniform_filter(change, width)) ** 2) / len(runs)
    return np.asarray(broad.clip(0))


def still_part(
    inner: tuple[slice, ...], fast_motion: np.ndarray, nyquist_px: float
) -> tuple[slice, ...]:
    """The largest square of `inner` where nothing is restless, or all of it if that is too small.

    `fast_motion` covers the same area as `inner`, in camera pixels.
    """
    room = ndimage.distance_transform_cdt(np.pad(fast_motion == 0, 1))[1:-1, 1:-1]
    half = int(room.max()) - 1
    if not fast_motion.any() or 2 * half < SMALLEST_CALM_NYQUIST_PX * nyquist_px:
        return inner
    spans, centre = [], np.unravel_index(room.argmax(), room.shape)
    for span, middle, side in zip(inner[-2:], centre, room.shape, strict=True):
        edges = (middle + np.array([-half, half + 1])) * (span.stop - span.start) // side
        spans.append(slice(*(span.start + edges).tolist()))
    return (*inner[:-2], *spans)
