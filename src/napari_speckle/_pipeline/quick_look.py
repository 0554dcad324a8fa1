"""The part in view, and first images of it from a bounded share of the frames."""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass
from math import ceil, hypot, prod, sqrt

import numpy as np
from scipy import fft, ndimage

from .._base import SpeckleError, Steps, relay
from .._base.blas import one_blas_thread
from .._base.regions import Region, common, grown, sizes, within
from .._calibration import KnownCalibration
from .._optics.model import Grid, ImagingModel
from .._screening.frames import SMALLEST_SIDE_PX, FrameView, evenly_spaced
from .._screening.patches import best_patch
from .._solvers import VarianceMatching
from .._solvers.cross_validation import VARIANCE_WEIGHTS
from .._solvers.estimator import Tuning
from .._solvers.periodic.recognition import find_periodic_light
from .._solvers.variance.misfit import measure_variance
from .._statistics.resolution import ring_correlation
from .calibrated_stack import calibrate_stack
from .report.resolution import LEAST_GAIN
from .request.plan import Plan
from .source import Source

# The values that are read where a part of a frame can be, and where it must be decoded whole.
MOST_READ_VALUES, MOST_DECODED_VALUES = 60e6, 15e6
# A mean of more pixels is binned, since a screen shows no more.
MOST_SHOWN_PIXELS = 640**2
# The frames are dealt into this many groups, whose differences show the mean's error.
GROUPS = 8
# A frequency passes if its power is this many times that error, and is lifted at most twofold.
LEAST_POWER_OVER_NOISE, DAMPING = 3.0, 0.07
# The variance fit: its pixels, its values over all frames, and its evaluations.
MOST_FITTED_PIXELS, MOST_FITTED_VALUES, EVALUATIONS = 144**2, 1.5e6, 5
FEWEST_FITTED_FRAMES = 30
WEIGHT = 2 * VARIANCE_WEIGHTS.typical  # nothing is tuned, so it errs on the smooth side
MARGIN_NYQUIST_PX = 6
SAMPLED_FRAMES, SAMPLED_SIDE_PX = 5, 512


@dataclass(frozen=True, eq=False)
class View:
    """What the viewer shows, in the stack's pixels. It may reach out of the frames."""

    box: Region  # rows and columns
    sliders: tuple[float, ...] = ()  # the place along each axis before those

    def distance_px(self, region: Region) -> tuple[float, float]:
        """A region's distance from the view's edge, and then from its middle."""
        pairs = list(zip(self.box, region[-2:], strict=True))
        return (
            hypot(*(max(a.start - b.stop, b.start - a.stop, 0) for a, b in pairs)),
            hypot(*((a.start + a.stop - b.start - b.stop) / 2 for a, b in pairs)),
        )

    def steps_to(self, frames: FrameView) -> float:
        """How far the sliders are from the middle of one stack of a series."""
        middle = [float(index) for index in frames.fixed]
        middle[frames.kept[0]] += (frames.frame_count - 1) / 2
        return sum(abs(at - own) for at, own in zip(self.sliders, middle, strict=False))


def quick_look(
    plan: Plan, view: View, image: np.ndarray, with_fit: bool
) -> Generator[bool, None, None]:
    """Draw the part in view into the result's `image`, and yield True after each drawing.

    The first is the deconvolved mean. `with_fit`, a short fit to the variance of a small view
    follows. Nothing is drawn unless the frames are flat and their mean shows the sample, and
    nothing that is found here goes into the result.
    """
    stacks, wanted, upsample = plan.series.stacks, plan.wanted[-2:], plan.settings.upsample
    index = min(stacks, key=lambda index: view.steps_to(stacks[index]))
    frames, model = stacks[index], plan.flat_model(index)
    if model is None or not model.signal.mean_shows_sample:
        return
    shown, zoom = common(view.box, wanted) or wanted, (upsample, upsample)
    margin_px = max(ceil(MARGIN_NYQUIST_PX * model.nyquist_px[-1]), SMALLEST_SIDE_PX)
    region = grown(shown, margin_px, frames.shape[1:])
    can_fit = plan.estimator.uses_speckle and plan.known.noise_spectrum is None
    estimates = [_deconvolved_mean, _variance_fit] if with_fit and can_fit else [_deconvolved_mean]
    for estimate in estimates:
        with one_blas_thread():
            picture = yield from relay(estimate(frames, region, model, upsample), lambda _: False)
        if picture is not None:
            image[index][within(shown, wanted, zoom)] = picture[within(shown, region, zoom)]
            yield True


def reads_regions(frames: FrameView) -> bool:
    """Whether a part of a frame can be read without decoding all of it."""
    return isinstance(frames.data, np.ndarray) or getattr(frames.data, "reads_regions", False)


def most_active_box(frames: FrameView, count: int, wanted: Region, side_px: int) -> Region:
    """The square of the `wanted` (y, x) that changes most, in a few of the first `count` frames."""
    if max(sizes(wanted)) <= side_px:
        return wanted
    step, numbers = 1 + max(sizes(wanted)) // SAMPLED_SIDE_PX, evenly_spaced(count, SAMPLED_FRAMES)
    sampled = np.array([frames.plane(number, wanted)[::step, ::step] for number in numbers])
    with np.errstate(invalid="ignore", over="ignore"):
        changes = np.abs(np.diff(sampled.astype(np.result_type(sampled, np.float32)), axis=0))
    # A spoilt frame or a cosmic ray is in two of the four differences, so the lesser half counts.
    activity = np.quantile(np.nan_to_num(changes, posinf=0), 0.4, axis=0, method="lower")
    sides = [min(side_px, size) for size in sizes(wanted)]
    return best_patch(activity, sides, wanted, frames.shape[-2:], step)


def _affordable_frames(frames: FrameView, pixels: int) -> int:
    if reads_regions(frames):
        return int(MOST_READ_VALUES / pixels)
    return int(MOST_DECODED_VALUES / prod(frames.shape[1:]))


def _deconvolved_mean(
    frames: FrameView, region: Region, model: ImagingModel, upsample: int
) -> Steps[np.ndarray | None]:
    """On the result's grid. None if the frames are blank there."""
    shape = sizes(region)
    bin_px = ceil(sqrt(prod(shape) / MOST_SHOWN_PIXELS))
    count = max(GROUPS, _affordable_frames(frames, prod(shape)))
    # At random, since every n-th frame could fall in step with a scan or a set of fringes.
    numbers = np.random.default_rng(0).permutation(frames.shape[0])[:count]
    means = []
    for group in np.array_split(numbers, min(GROUPS, len(numbers))):
        total = np.zeros(shape, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            for number in sorted(group.tolist()):
                total += frames[(slice(number, number + 1), *region)][0]
            means.append(_binned(total, bin_px) / len(group))
        yield 0.0
    groups = np.array(means)
    if not (is_finite := np.isfinite(groups)).all():
        groups[~is_finite] = groups[is_finite].min() if is_finite.any() else 0
    if not (span := float(groups.max()) - float(groups.min())):
        return None
    darkest = np.quantile(groups.mean(axis=0)[::2, ::2], 0.01)  # stands in for the offset
    sharp = span * _wiener_filtered((groups - darkest) / span, model.binned(bin_px))
    return sharp.clip(0).repeat(bin_px * upsample, 0).repeat(bin_px * upsample, 1)


def _variance_fit(
    frames: FrameView, region: Region, model: ImagingModel, upsample: int
) -> Steps[np.ndarray | None]:
    """On the result's grid. None unless the region is small, and its speckle bears the fit out."""
    pixels = prod(sizes(region))
    count = min(frames.shape[0], int(MOST_FITTED_VALUES / pixels))
    is_quick = pixels <= MOST_FITTED_PIXELS and count <= _affordable_frames(frames, pixels)
    if not is_quick or count < FEWEST_FITTED_FRAMES or not model.illumination.is_random:
        return None
    with suppress(SpeckleError, np.linalg.LinAlgError):  # the run itself will name the fault
        values = frames[(slice(0, count), *region)]
        whole = (slice(0, values.shape[1]), slice(0, values.shape[2]))
        unscreened = KnownCalibration(correct_spoilt=False)
        source = (yield from calibrate_stack(values, model, unscreened, whole)).source
        calibration = source.calibration
        if not calibration.has_speckle or calibration.is_scan or calibration.excess_cutoff_per_px:
            return None
        observation = yield from source.observe(whole)
        if (yield from find_periodic_light(observation)) is not None:
            return None
        if (band_per_nm := (yield from _agreed_band_per_nm(source, whole))) is None:
            return None
        level = float(np.abs(observation.mean).mean())
        tuning = Tuning(WEIGHT, level=level, evaluations=EVALUATIONS)
        found = yield from VarianceMatching().fit(observation, tuning, None)
        return source.to_result(observation.field, found.sample, whole, upsample, band_per_nm)
    return None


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


def _binned(image: np.ndarray, bin_px: int) -> np.ndarray:
    image = np.pad(image, [(0, -side % bin_px) for side in image.shape], "edge")
    corners = np.ndindex(bin_px, bin_px)
    return np.sum([image[y::bin_px, x::bin_px] for y, x in corners], axis=0) / bin_px**2


def _wiener_filtered(means: np.ndarray, model: ImagingModel) -> np.ndarray:
    """Wiener's filter on the mean of (group, y, x), whose noise at each frequency is their scatter.

    So it needs no calibration, and it removes the lattice that a part of a scan leaves in a mean.
    The gain is max(0, 1 − 3·N/P)·(1 + d)·|h̃|/(|h̃|² + d), for noise N, power P and damping d.
    """
    spectra = fft.dctn(means, axes=(1, 2), norm="ortho")
    spectrum, shape = spectra.mean(axis=0), means.shape[1:]
    noise = ndimage.uniform_filter(spectra.var(axis=0, ddof=1) / len(means), 3).clip(0)
    power = ndimage.uniform_filter(spectrum**2, 3).clip(0)
    signal_share = (1 - LEAST_POWER_OVER_NOISE * noise / (power + 1e-30)).clip(0)
    # A cosine series has the frequencies of a mirrored image, which is twice as large.
    mirrored = Grid(tuple(2 * side for side in shape), model.voxel_nm)
    transfer = np.abs(model.transfer(mirrored))[: shape[0], : shape[1]].astype(np.float32)
    gain = signal_share * transfer * (1 + DAMPING) / (transfer**2 + DAMPING)
    gain[0, 0] = 1
    return fft.idctn(spectrum * gain, norm="ortho")
