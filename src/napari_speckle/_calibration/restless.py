"""Where the sample still changes once the frames are corrected, as under a passing vesicle.

Speckle is new in every frame, or as new as the diffuser makes it. Whatever else varies in a pixel
lasts from one frame to the next.
"""

import numpy as np
from scipy import ndimage

from .frames import project
from .tally import Totals

# Of a pixel's variance. It changes the square root, which is the image, by about an eighth.
TOLERATED_SHARE = 0.25
# Of a correlation between M frames, which is 1/√M. Still stacks reach 2 to 3.5 of them.
STANDARD_ERRORS = 5.0
# Its frequencies are an eighth of the cutoff apart: the coarsest that can place a resolution.
SMALLEST_CALM_NYQUIST_PX = 16
HAZE_WIDTH_NYQUIST_PX = 14  # the box that spreads as far as the solvers take haze to


def map_restless(
    totals: Totals, unseen: np.ndarray, frame_correlation: float, cutoff_per_px: float
) -> np.ndarray:
    """The lasting share of each (y, x)'s variance over what is allowed, where that passes 1.

    Pixels that are `unseen`, being clipped or outside the field, are not judged.
    """
    nyquist_px = max(0.5 / cutoff_per_px, 1)
    variance, steps = project(totals.variance), project(totals.step_variance)
    count, runs = len(totals.run_of_frame), totals.run_means
    variance = variance.clip(np.finfo(np.float32).tiny)
    # What lasts in most of the light is put down to the light, such as a scan that was missed.
    lattice = np.s_[:: round(2 * nyquist_px), :: round(2 * nyquist_px)]
    light = project(totals.mean)[lattice].clip(np.finfo(np.float32).tiny).astype(float)
    correlation = 1 - steps[lattice] / variance[lattice]
    usual = np.quantile(correlation, [0.5, 0.75], weights=light, method="inverted_cdf")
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
    # A background that fades or swells is no movement, and the solvers set it aside as haze.
    mean, width = runs.mean(axis=0), round(HAZE_WIDTH_NYQUIST_PX * nyquist_px)
    broad = np.zeros_like(mean)
    for run in runs:
        change = run - mean
        broad += (change**2 - (change - ndimage.uniform_filter(change, width)) ** 2) / len(runs)
    ratio = over_allowed(lasting - broad.clip(0))
    # A track is marked as far as it is half as clear as it must be somewhere.
    marked = ndimage.binary_propagation(ratio > 1, mask=ratio > 0.5)
    return np.where(marked, 2 * ratio, 0).astype(np.float32)


def calm_part(
    inner: tuple[slice, ...], restless: np.ndarray, nyquist_px: float
) -> tuple[slice, ...]:
    """The largest square of `inner` where nothing is restless, or all of it if that is too small.

    `restless` covers the same area as `inner`, in camera pixels.
    """
    room = ndimage.distance_transform_cdt(np.pad(restless == 0, 1))[1:-1, 1:-1]
    half = int(room.max()) - 1
    if not restless.any() or 2 * half < SMALLEST_CALM_NYQUIST_PX * nyquist_px:
        return inner
    spans, centre = [], np.unravel_index(room.argmax(), room.shape)
    for span, middle, side in zip(inner[-2:], centre, room.shape, strict=True):
        edges = (middle + np.array([-half, half + 1])) * (span.stop - span.start) // side
        spans.append(slice(*(span.start + edges).tolist()))
    return (*inner[:-2], *spans)
