"""First images of the part in view, from a bounded share of the frames. The blocks replace them."""

from dataclasses import dataclass
from math import ceil, prod, sqrt

import numpy as np
from scipy import fft, ndimage

from .._base.errors import SpeckleError
from .._base.steps import Steps
from .._calibration import KnownCalibration, calibrate
from .._optics.grid import Grid
from .._optics.model import ImagingModel
from .._screening.frames import SMALLEST_SIDE_PX, FrameView
from .._screening.validity import Validity
from .._solvers import VarianceMatching
from .._solvers.blind.periodic_light import find_periodic_light
from .._solvers.blocks import Region, common, grown, within
from .._solvers.cross_validation import VARIANCE_WEIGHTS
from .._solvers.estimator import Tuning
from .._solvers.variance.misfit import measure_variance
from .._statistics.resolution import ring_correlation
from .report.findings import LEAST_GAIN
from .request.plan import Plan
from .source import Source
from .view import View

# The mean: the values that are read where a part of a frame can be, and where it must be decoded
# whole; and its pixels, beyond which it is binned, since a screen shows no more.
MOST_READ_VALUES, MOST_DECODED_VALUES, MOST_SHOWN_PIXELS = 60e6, 15e6, 640**2
# The frames are dealt into this many groups, whose differences show the mean's error.
GROUPS = 8
# A frequency passes if its power is this many times that error, and is lifted at most twofold.
DOUBT, DAMPING = 3.0, 0.07
# The variance fit: its pixels, its values over all frames, and its evaluations.
MOST_FITTED_PIXELS, MOST_FITTED_VALUES, EVALUATIONS = 144**2, 1.5e6, 5
FEWEST_FITTED_FRAMES = 30
WEIGHT = 2 * VARIANCE_WEIGHTS.typical  # nothing is tuned, so it errs on the smooth side
MARGIN_NYQUIST_PX = 6


@dataclass(frozen=True, eq=False)
class QuickLook:
    """Nothing that it finds goes into the result."""

    plan: Plan
    index: tuple[int, ...]  # in the series
    model: ImagingModel
    shown: Region
    read: Region

    @classmethod
    def at(cls, plan: Plan, view: View) -> "QuickLook | None":
        """None unless the frames are flat and their mean shows the sample."""
        stacks = plan.series.stacks
        index = min(stacks, key=lambda index: view.steps_to(stacks[index]))
        model = plan.models[plan.series.channel(index)]
        model = model.each_plane or model
        if len(model.voxel_nm) > 2 or not model.signal.mean_shows_sample:
            return None
        shown = common(view.box, plan.wanted[-2:]) or plan.wanted[-2:]
        margin_px = max(ceil(MARGIN_NYQUIST_PX * model.nyquist_px[-1]), SMALLEST_SIDE_PX)
        return cls(plan, index, model, shown, grown(shown, margin_px, stacks[index].shape[1:]))

    def draw_mean(self, image: np.ndarray) -> Steps[bool]:
        """Put the deconvolved mean into the result's `image`, and say whether there was one."""
        frames, bin_px = self._frames, ceil(sqrt(self._pixels / MOST_SHOWN_PIXELS))
        most = MOST_READ_VALUES / self._pixels
        if not reads_regions(frames):
            most = MOST_DECODED_VALUES / prod(frames.shape[1:])
        # At random, since every n-th frame could fall in step with a scan or a set of fringes.
        numbers = np.random.default_rng(0).permutation(frames.shape[0])[: max(GROUPS, int(most))]
        means = []
        for group in np.array_split(numbers, min(GROUPS, len(numbers))):
            total = np.zeros([span.stop - span.start for span in self.read], np.float32)
            with np.errstate(over="ignore", invalid="ignore"):
                for number in sorted(group.tolist()):
                    total += frames[(slice(number, number + 1), *self.read)][0]
                means.append(_binned(total, bin_px) / len(group))
            yield 0.0
        groups = np.array(means)
        if not (is_finite := np.isfinite(groups)).any():
            return False
        groups[~is_finite] = groups[is_finite].min()
        if not (span := float(groups.max()) - float(groups.min())):
            return False
        darkest = np.quantile(groups.mean(axis=0)[::2, ::2], 0.01)  # stands in for the offset
        plain = span * _deconvolved((groups - darkest) / span, self.model.binned(bin_px))
        zoom = bin_px * self.plan.settings.upsample
        self._draw(image, plain.clip(0).repeat(zoom, 0).repeat(zoom, 1))
        return True

    def draw_fit(self, image: np.ndarray) -> Steps[bool]:
        """The same for a short fit to the variance, of a small view whose speckle bears it out."""
        frames, known = self._frames, self.plan.known
        count = min(frames.shape[0], int(MOST_FITTED_VALUES / self._pixels))
        if (
            self._pixels > MOST_FITTED_PIXELS
            or count < FEWEST_FITTED_FRAMES
            or not (self.plan.estimator.uses_speckle and self.model.illumination.is_random)
            or known.noise_spectrum is not None
            or (not reads_regions(frames) and count * prod(frames.shape[1:]) > MOST_DECODED_VALUES)
        ):
            return False
        try:
            fitted = yield from self._fit(frames[(slice(0, count), *self.read)])
        except (SpeckleError, np.linalg.LinAlgError):  # the run itself will name the fault
            return False
        if fitted is not None:
            self._draw(image, fitted)
        return fitted is not None

    def _fit(self, values: np.ndarray) -> Steps[np.ndarray | None]:
        calibration = yield from calibrate(values, self.model, KnownCalibration())
        if not calibration.has_speckle or calibration.is_scan or calibration.excess_cutoff_per_px:
            return None
        whole = (slice(0, values.shape[1]), slice(0, values.shape[2]))
        unit = float(np.sqrt(np.median(calibration.noise_variance(calibration.mean, whole))))
        source = Source(values, calibration, unit, Validity.assumed(values))
        observation = yield from source.observe(whole)
        if (yield from find_periodic_light(observation)) is not None:
            return None
        if (band_per_nm := (yield from _agreed_band_per_nm(source, whole))) is None:
            return None
        level = float(np.abs(observation.mean).mean())
        tuning = Tuning(WEIGHT, level=level, evaluations=EVALUATIONS)
        found = yield from VarianceMatching().fit(observation, tuning, None)
        upsample = self.plan.settings.upsample
        return source.to_result(observation.field, found.sample, whole, upsample, band_per_nm)

    @property
    def _frames(self) -> FrameView:
        return self.plan.series.stacks[self.index]

    @property
    def _pixels(self) -> int:
        return prod(span.stop - span.start for span in self.read)

    def _draw(self, image: np.ndarray, picture: np.ndarray) -> None:
        zoom = (self.plan.settings.upsample,) * 2
        place = within(self.shown, self.plan.wanted[-2:], zoom)
        image[self.index][place] = picture[within(self.shown, self.read, zoom)]


def _agreed_band_per_nm(source: Source, region: Region) -> Steps[float | None]:
    """How far the raw variances of two halves of the frames agree, if beyond the wide field."""
    variances = []
    for half in (0, 1):
        misfit = yield from measure_variance((yield from source.observe(region, half)))
        variances.append(misfit.measured - misfit.noise)
    field, cutoff = misfit.field, source.model.blur.cutoff_per_nm[-1]
    curve = ring_correlation(
        variances, field.inner, field.grid.spacing_nm, cutoff, source.model.pixel_nm
    )
    return curve.reach() * cutoff if curve.reach() >= LEAST_GAIN else None


def reads_regions(frames: FrameView) -> bool:
    return isinstance(frames.data, np.ndarray) or getattr(frames.data, "reads_regions", False)


def _binned(image: np.ndarray, bin_px: int) -> np.ndarray:
    image = np.pad(image, [(0, -side % bin_px) for side in image.shape], "edge")
    corners = np.ndindex(bin_px, bin_px)
    return np.sum([image[y::bin_px, x::bin_px] for y, x in corners], axis=0) / bin_px**2


def _deconvolved(means: np.ndarray, model: ImagingModel) -> np.ndarray:
    """Wiener's filter on the mean of these, whose noise at each frequency is their scatter.

    So it needs no calibration, and it removes the lattice that a part of a scan leaves in a mean.
    """
    spectra = fft.dctn(means, axes=(1, 2), norm="ortho")
    spectrum, shape = spectra.mean(axis=0), means.shape[1:]
    scatter = spectra.var(axis=0, ddof=1) / len(means)
    noise = ndimage.uniform_filter(scatter, 3).clip(0)
    power = ndimage.uniform_filter(spectrum**2, 3).clip(0)
    trust = (1 - DOUBT * noise / (power + 1e-30)).clip(0)
    # A cosine series has the frequencies of a mirrored image, which is twice as large.
    mirrored = Grid(tuple(2 * side for side in shape), model.voxel_nm)
    transfer = np.abs(model.transfer(mirrored))[: shape[0], : shape[1]].astype(np.float32)
    gain = trust * transfer * (1 + DAMPING) / (transfer**2 + DAMPING)
    gain[0, 0] = 1
    return fft.idctn(spectrum * gain, norm="ortho")
