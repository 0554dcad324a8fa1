"""Motion too fast to correct, such as a passing vesicle, found in the corrected frames' moments.

Speckle is new in every frame, or as new as the diffuser makes it. Whatever else varies in a pixel
lasts from one frame to the next, or else comes as a flash that is brighter than any grain.
"""

import numpy as np
from scipy import ndimage

from ..._base.regions import Region
from ..._screening.cosmic_rays import UNSURE_FRAMES
from ..._screening.frames import project
from ..._screening.patches import clear_squares
from ..camera.noise_map import NoiseMap
from ..correction import PixelMoments
from ..light.sequence import PatternSequence, independent_patterns

# Of a pixel's variance. It changes the square root, which is the image, by about an eighth.
TOLERATED_SHARE = 0.25
# Of a correlation between M frames, which is 1/√M. Still stacks reach 2 to 3.5 of them.
STANDARD_ERRORS = 5.0
# Its frequencies are an eighth of the cutoff apart: the coarsest that can place a resolution.
SMALLEST_STILL_NYQUIST_PX = 16
HAZE_WIDTH_NYQUIST_PX = 14  # the box that spreads as far as the solvers take haze to
# Standard deviations over the mean. Full speckle gets there once in a billion grains.
BRIGHTEST_GRAIN = 20
# A sample's lone points see about this much more of the light's variance than most of it does.
LONE_POINT_RATIO = 4
DEEPEST_NOISE = 3.0  # standard deviations: how low a few hundred frames of noise reach


def find_fast_motion(
    moments: PixelMoments,
    noise: NoiseMap,
    imaged: np.ndarray,
    sequence: PatternSequence,
    nyquist_px: float,
    light_flashes: bool,
) -> tuple[np.ndarray, bool]:
    """A (y, x) map of what changes too fast to correct, and whether most of the sample changes.

    The map is the change over what speckle explains: above 1 where marked, and else 0. Pixels that
    are clipped, empty or outside the field are not judged. Nor are flashes, if the `light_flashes`.
    """
    judged = imaged & (project(noise.unreliable) == 0)
    tests = _ChangeTests(moments, judged, sequence.correlation, nyquist_px)
    ratio = tests.lasting()
    if not light_flashes:
        ratio = np.maximum(ratio, tests.flashing(noise))
    # A track is marked as far as it is half as clear as it must be somewhere.
    marked = ndimage.binary_propagation(ratio > 1, mask=ratio > 0.5)
    is_everywhere = sequence.outlasts_patterns or tests.changes_everywhere()
    return np.where(marked & imaged, 2 * ratio, 0).astype(np.float32), is_everywhere


class _ChangeTests:
    """Tests of the corrected frames' moments, at the (y, x) that are `judged`."""

    def __init__(
        self, moments: PixelMoments, judged: np.ndarray, frame_correlation: float, nyquist_px: float
    ) -> None:
        self._totals, self._judged, self._nyquist_px = moments, judged, nyquist_px
        self._count, self._correlation = len(moments.run_of_frame), frame_correlation
        self._variance = project(moments.variance).clip(np.finfo(np.float32).tiny)
        self._steps = project(moments.step_variance)

    def lasting(self) -> np.ndarray:
        """The share of the variance that outlasts a pattern, over what is allowed."""
        # What lasts in most of the light is put down to the light, such as a scan that was missed.
        usual = self._quantiles(1 - self._steps / self._variance, [0.5, 0.75])
        # Noise lowers that in dim places, and a bright vesicle raises the field's own figure.
        memory = max(float(np.clip(self._correlation, *usual)), 0)
        error = np.sqrt((1 + memory) / max(1 - memory, 1e-3) / self._count)
        allowed = max(TOLERATED_SHARE, STANDARD_ERRORS * error)
        lasting = self._variance - self._steps / max(1 - memory, 1e-3)

        def over_allowed(lasting: np.ndarray) -> np.ndarray:
            share = (lasting / self._variance).clip(-1) * self._judged
            return ndimage.gaussian_filter(share, self._nyquist_px, truncate=2) / allowed

        if over_allowed(lasting).max() <= 1:
            return np.zeros_like(lasting)
        return over_allowed(lasting - self._broad_variance())

    def flashing(self, noise: NoiseMap) -> np.ndarray:
        """How far a few frames outshine the brightest grain, as a ratio of variances."""
        moments = self._totals
        noise_variance = noise.variance(moments.mean, ())
        # Speckle dims at least as far as it varies. Whatever passes only brightens.
        dimming = np.maximum(moments.depth**2, DEEPEST_NOISE**2 * noise_variance)
        contrast = project(moments.variance) / project(dimming)
        patterns = max(independent_patterns(self._count, self._correlation), 1)
        several = contrast / (1 + BRIGHTEST_GRAIN**2 / patterns)
        # One frame is judged against all the others, whose variance is unsure if they are few.
        others = np.maximum(
            moments.variance - moments.height**2 / (self._count - 1), noise_variance
        )
        brightest = BRIGHTEST_GRAIN * (1 + UNSURE_FRAMES / patterns)
        single = project(moments.height**2 / others) / brightest**2
        # Sparse spots of light flash everywhere.
        (usual,) = self._quantiles(contrast, [0.75])
        ratio = np.maximum(several, single) / max(1.0, LONE_POINT_RATIO * float(usual))
        capped = ratio.clip(0, 3) * self._judged  # so that a lone pixel marks nothing
        return ndimage.gaussian_filter(capped, self._nyquist_px, mode="constant", truncate=2)

    def changes_everywhere(self) -> bool:
        """Whether most of the light has a variance that outlasts the patterns: no map shows it."""
        # A median over the field is surer than one place is.
        error = STANDARD_ERRORS / 2 / np.sqrt(self._count)

        def is_notable(lasting: np.ndarray) -> bool:
            (usual,) = self._quantiles(lasting / self._variance, [0.5])
            return bool(usual > self._correlation + max(TOLERATED_SHARE, error))

        lasting = self._variance - self._steps
        return is_notable(lasting) and is_notable(lasting - self._broad_variance())

    def _quantiles(self, image: np.ndarray, shares: list[float]) -> np.ndarray:
        """Of a (y, x) image, in which each place counts by its light."""
        lattice = (slice(None, None, round(2 * self._nyquist_px)),) * 2
        light = project(self._totals.mean)[lattice] * self._judged[lattice]
        light = light.clip(np.finfo(np.float32).tiny).astype(float)
        return np.asarray(np.quantile(image[lattice], shares, weights=light, method="inverted_cdf"))

    def _broad_variance(self) -> np.ndarray:
        """A background that fades or swells is no movement: the solvers set it aside as haze."""
        runs, width = self._totals.run_means, round(HAZE_WIDTH_NYQUIST_PX * self._nyquist_px)
        mean, broad = runs.mean(axis=0), np.zeros_like(runs[0])
        for run in runs:
            change = run - mean
            broad += (change**2 - (change - ndimage.uniform_filter(change, width)) ** 2) / len(runs)
        return np.asarray(broad.clip(0))


def still_part(inner: Region, fast_motion: np.ndarray, nyquist_px: float) -> Region:
    """The largest square of `inner` with no fast motion, or all of it if that is too small.

    `fast_motion` covers the same area as `inner`, in camera pixels.
    """
    half, centres = clear_squares(fast_motion > 0, max(fast_motion.shape))
    if not fast_motion.any() or 2 * half < SMALLEST_STILL_NYQUIST_PX * nyquist_px:
        return inner
    spans = []
    for span, middle, side in zip(inner[-2:], centres[0], fast_motion.shape, strict=True):
        edges = (middle + np.array([-half, half + 1])) * (span.stop - span.start) // side
        spans.append(slice(*(span.start + edges).tolist()))
    return (*inner[:-2], *spans)
