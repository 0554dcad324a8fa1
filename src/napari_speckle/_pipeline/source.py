"""Calibrated frames, served region by region as the solvers want them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import prod

import numpy as np
from scipy import fft

from .._base import Steps
from .._base.regions import Region, sizes
from .._calibration import Calibration
from .._calibration.camera.outliers import OutlierMeter
from .._optics.measured.periodic import PeriodicLight
from .._optics.model import ImagingModel
from .._screening.frames import Frames
from .._screening.patches import best_patch, clear_patch
from .._screening.validity import Validity
from .._solvers.blind.parameters import COUNT, FieldOptics, with_departures
from .._solvers.blocks import resample, resample_in_pool, resample_nonnegative
from .._solvers.field import Field
from .._solvers.observation import RUNS, Observation

# Frames are read in chunks of about this many values, which fit the processor's cache.
CHUNK_VALUES = 1_500_000
# A region's frames are kept between passes if they are no more than this, and else read again.
CACHED_VALUES = 16_000_000
# Pixels are binned as long as a bin stays under this share of a Nyquist pixel.
BIN_NYQUIST_PX = 0.67
# A pixel that is often clipped, or outside the field, is wrong by this share of its variance.
UNRELIABLE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Source:
    """A stack with its calibration, from which each solver task reads its own region.

    The solvers see values divided by `unit`, the typical noise in counts, so that a stack's scale
    changes nothing. Regions are in camera pixels.
    """

    frames: Frames
    calibration: Calibration
    unit: float
    validity: Validity  # of the stack that `frames` were screened from
    optics: FieldOptics | None = None  # once they have been fitted

    @cached_property
    def bin_px(self) -> int:
        """The side of the squares in which oversampled pixels are averaged."""
        if self.calibration.known.noise_spectrum is not None:
            return 1
        wanted = int(BIN_NYQUIST_PX * self.calibration.model.nyquist_px[-1])
        return max(1, min(wanted, min(self.frames.shape[-2:]) // 4))

    @cached_property
    def model(self) -> ImagingModel:
        """That of the binned pixels, before any fit of the optics."""
        return self.calibration.model.binned(self.bin_px)

    @property
    def recordings(self) -> Sequence["Source"]:
        """The stacks of frames that it is made of, each with its own calibration."""
        return [self]

    @property
    def halves_share_patterns(self) -> bool:
        """Half of a set of fringes is no set, so each half has every frame, and other noise."""
        return not self.model.illumination.is_random

    def departures(self, region: Region) -> np.ndarray:
        """The fitted optics in the middle of a region, as `with_departures` takes them."""
        if self.optics is None:
            return np.zeros(COUNT)
        return self.optics.at(*((span.start + span.stop) / 2 for span in region[-2:]))

    def camera_model(self, region: Region) -> ImagingModel:
        """The model of a region, at the camera's own pixel size."""
        return with_departures(self.calibration.model, self.departures(region))

    def most_active_patch(self, activity: np.ndarray, sides: Sequence[int], area: Region) -> Region:
        """The rectangle with the most `activity`, a (y, x) image of the `area`, off empty pixels.

        It reaches out of an area that is smaller than its `sides`.
        """
        patch = best_patch(activity, sides, area[-2:], self.frames.shape[-2:])
        return (*area[:-2], *clear_patch(~self.validity.imaged, patch))

    def observe(
        self,
        region: Region,
        half: int | None = None,
        core: Region | None = None,
        fault_variance: np.ndarray | None = None,
    ) -> Steps[Observation]:
        """A region of all the frames, or of half 0 or 1 of them, with the optics of its `core`.

        `fault_variance` is that of `Observation`, if an earlier one has measured it.
        """
        pixels = prod(sizes(region))
        is_known = isinstance(self.model.illumination, PeriodicLight)
        splits_noise = half is not None and self.halves_share_patterns and not is_known
        frame_half = None if self.halves_share_patterns else half
        spans = frame_spans(self.frames.shape[0], max(1, CHUNK_VALUES // pixels), frame_half)
        count = sum(sizes(tuple(spans)))

        model, unit = self.calibration.model, np.float32(self.unit)
        rough_mean = self.calibration.mean[region]

        def read() -> Iterator[np.ndarray]:
            for span in spans:
                chunk = self.calibration.read(self.frames, span, region)
                if splits_noise:
                    chunk += (-1) ** (half or 0) * self._noise_draw(chunk, span, region)
                if model.has_mean:
                    chunk -= rough_mean
                chunk /= unit
                yield chunk

        def centred(binned: np.ndarray) -> np.ndarray:
            return np.subtract(binned, rest_of_mean, out=binned) if model.has_mean else binned

        meter = self._outlier_meter((count, *rough_mean.shape)) if fault_variance is None else None
        cache, total, done = [], np.zeros(()), 0
        for chunk in read():
            total = total + chunk.sum(axis=0)
            if meter:
                meter.add(chunk)
            if count * pixels <= CACHED_VALUES * self.bin_px**2:
                cache.append(self._binned(chunk))
            done += len(chunk)
            yield done / count
        rest = (total / count).astype(chunk.dtype)
        rest_of_mean, mean = self._binned(rest), rough_mean * model.has_mean + rest * unit
        cache = [centred(each) for each in cache]
        noise = self.calibration.noise_variance(mean, region) * (1 + splits_noise) / self.unit**2
        empty = self.validity.empty_within(region)
        if meter:
            doubtful = UNRELIABLE_SHARE * meter.variance * self.calibration.unreliable[region]
            faults = (meter.excess(noise) + doubtful).astype(noise.dtype)
            fault_variance = (
                self._binned(faults if empty is None else faults * ~empty) / self.bin_px**2
            )
        noise = self._binned(noise) / self.bin_px**2
        fitted = with_departures(self.model, self.departures(core or region))
        observation = Observation(
            field=Field.around(fitted, noise.shape),
            fluctuations=lambda: cache or (centred(self._binned(each)) for each in read()),
            frame_count=count,
            mean=self._binned(mean) / unit,
            noise_variance=noise,
            fault_variance=fault_variance
            if fault_variance is not None and fault_variance.any()
            else None,
            empty=None if empty is None else self._binned(empty) > 0,
            half=half if is_known else None,
        )
        return replace(observation, noise_correlation=self._correlation(observation))

    def observe_mean(self, region: Region, core: Region) -> Observation:
        """As `observe` for all the frames, but with their mean alone, so that none is read."""
        mean, unit = self.calibration.mean[region], np.float32(self.unit)
        noise = self.calibration.noise_variance(mean, region) / (unit * self.bin_px) ** 2
        mean, noise = self._binned(mean) / unit, self._binned(noise)
        field = Field.around(with_departures(self.model, self.departures(core)), mean.shape)
        observation = Observation(field, tuple, self.frames.shape[0], mean, noise)
        return replace(observation, noise_correlation=self._correlation(observation))

    def to_result(
        self,
        field: Field,
        sample: np.ndarray,
        region: Region,
        upsample: int,
        band_per_nm: float,
        pool: np.ndarray | None = None,
    ) -> np.ndarray:
        """A solver's sample over the `region` that was observed, on the result's grid.

        `pool` is the part of it that is free dye, if the fit tells that apart.
        """
        finer = field.model.zoom(upsample)
        zoom = (*finer[:-2], *[upsample * self.bin_px] * 2)
        if pool is not None:
            image = resample_in_pool(field, sample, pool, zoom)
        elif sample.min() >= 0:
            image = resample_nonnegative(field, sample, zoom, band_per_nm)
        else:
            image = resample(field, sample, zoom)
        hidden = field.model.hidden_shape  # these fill the grid
        layout = list(zip(zoom, field.margins_px, strict=True))[len(hidden) :]
        starts = [0] * len(hidden) + [points * before for points, (before, _) in layout]
        crop = tuple(
            slice(start, start + points * size)
            for start, points, size in zip(starts, finer, hidden + sizes(region), strict=True)
        )
        return self.validity.erase(image[crop] * np.float32(self.unit), region)

    def to_camera(self, image: np.ndarray, region: Region) -> np.ndarray:
        """A misfit of binned pixels on the camera's grid, with what moved too fast marked in it."""
        misfit = np.maximum(self.unbinned(image, region), self.calibration.fast_motion[region[-2:]])
        return self.validity.erase(misfit, region)

    def unbinned(self, image: np.ndarray, region: Region) -> np.ndarray:
        """An image of a region's binned pixels, on the camera's grid."""
        for axis, size in enumerate(sizes(region)):
            image = image.take(np.arange(size) // self.bin_px, axis, mode="clip")
        return image

    def _outlier_meter(self, shape: tuple[int, ...]) -> OutlierMeter | None:
        """Only a camera's white noise is known well enough to tell a fault from it."""
        calibration, model = self.calibration, self.calibration.model
        if not model.signal.counts_photons or calibration.known.noise_spectrum is not None:
            return None
        stated_cutoff = model.blur.cutoff_per_nm[-1] * model.pixel_nm
        return OutlierMeter(shape, calibration.excess_cutoff_per_px or stated_cutoff)

    def _noise_draw(self, chunk: np.ndarray, span: slice, region: Region) -> np.ndarray:
        """Noise like the chunk's own. Adding it and subtracting it give independent copies."""
        # Frame by frame, or a bright spot's noise would be left in both copies.
        variance = self.calibration.noise_variance(chunk, region)
        rng = np.random.default_rng([span.start, *(edge.start for edge in region)])
        return np.sqrt(variance) * rng.standard_normal(chunk.shape, np.float32)

    def _binned(self, images: np.ndarray) -> np.ndarray:
        if (size := self.bin_px) > 1:
            *leading, height, width = images.shape
            images = images[..., : height - height % size, : width - width % size]
            images = images.reshape(*leading, height // size, size, -1, size).mean(axis=(-3, -1))
        return images[..., *[None] * len(self.model.hidden_shape), :, :]

    def _correlation(self, observation: Observation) -> np.ndarray | None:
        if (spectrum := self.calibration.known.noise_spectrum) is None:
            return None
        covariance = fft.ifft2(spectrum) / self.unit**2
        correlation = covariance / max(observation.typical_noise_variance(), covariance[0, 0].real)
        correlation[0, 0] = 1  # photon noise, which is white, makes up the rest
        return self.model.signal.cast(correlation).reshape(
            (1,) * (observation.mean.ndim - 2) + spectrum.shape
        )


def frame_spans(count: int, longest: int, half: int | None = None) -> list[slice]:
    """Slices of at most `longest` frames that cover all the frames, or one half of them."""
    edges = (
        np.linspace(0, count, (1 if half is None else min(RUNS, count)) + 1)
        .round()
        .astype(int)
        .tolist()
    )
    runs = list(pairwise(edges))[half or 0 :: 2]
    return [
        slice(start, min(start + longest, stop))
        for first, stop in runs
        for start in range(first, stop, longest)
    ]
