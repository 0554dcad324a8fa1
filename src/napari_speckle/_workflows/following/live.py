"""Frames in, one by one, and the current image out."""

import threading
from collections import deque
from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..._base import CodedWarning, SpeckleError, check_count, finish
from ..._base.blas import one_blas_thread
from ..._base.regions import Region
from ..._calibration import advice
from ..._calibration.known import check_map_shapes
from ..._calibration.light.sequence import independent_patterns
from ..._optics.imaging import require_known, sampling_warnings
from ..._pipeline.report.resolution import LEAST_GAIN, NO_GAIN
from ..._pipeline.request.plan import wanted_region
from ..._pipeline.request.references import build_model, known_calibration
from ..._pipeline.request.settings import Settings
from .accumulation import RECENT_FRAMES, Accumulation
from .camera import quick_calibration
from .picture import agreement_of, enlarged, on_result_grid, sample_from, speckle_variance
from .state import LiveImage
from .symptoms import symptoms_of

SATURATION_FRAMES = 4
MOST_TRAVEL = 0.125  # of the field's side, before a window starts afresh
# A cycle this short is more likely of channels or planes than of patterns.
MOST_INTERLEAVED = 4
DARK = CodedWarning(
    "dark-frames", "The latest frames are dark, and are left out. Check the shutter and the laser."
)
FROZEN = CodedWarning(
    "no-speckle", "The frames are all the same, even in their noise. Check the camera."
)


class LiveReconstruction:
    """The image of a recording while it is made: `add` each frame, and `refresh` at any time.

    It is for judging the focus, the diffuser and the light, and for knowing when to stop. To
    measure, `reconstruct` the frames. Its memory does not grow with their number. One thread may
    add frames while another refreshes.

    Parameters
    ----------
    settings
        With the optics and the pixel size of one channel of 2D fluorescence. Also used are
        `upsample`, `region`, `calibration`, the camera's maps and measured optics.
    window_frames
        Use only the latest frames, at most so many, as while focusing. By default all are used.
        The attribute of this name may be changed at any time.

    Notes
    -----
    The first 16 frames calibrate the camera. Each frame is then registered and filtered, and the
    square of its fluctuation is summed on a finer grid. The image is the standard deviation that
    the noise does not explain, cut to the band in which two halves of the frames agree, and
    deconvolved.
    """

    def __init__(self, settings: Settings, *, window_frames: int | None = None) -> None:
        if not isinstance(settings, Settings):
            raise SpeckleError(f"The settings must be a Settings, not {type(settings).__name__}.")
        optics, *others = (
            settings.optics if isinstance(settings.optics, tuple) else [settings.optics]
        )
        if others:
            raise SpeckleError("A live image shows one channel. Give the optics of only that one.")
        require_known(
            [optics], settings.pixel_nm, settings.psf, settings.illumination or settings.slide
        )
        self._settings, self._known = settings, known_calibration(settings)
        self._model = finish(build_model(optics, settings.pixel_nm, None, settings, self._known))
        if settings.volumes or not self._model.is_speckled_plane:
            raise SpeckleError(
                "A live image needs 2D fluorescence frames under random speckle. Reconstruct this "
                "recording once it has ended."
            )
        self.window_frames = window_frames
        self._lock, self._count = threading.Lock(), 0
        self._sums: Accumulation | None = None
        self._latest: deque[np.ndarray] = deque(maxlen=SATURATION_FRAMES)
        self._unused: list[np.ndarray] = []  # the first frames, or those since a great change
        self._fault: CodedWarning | None = None

    @property
    def window_frames(self) -> int | None:
        """The most frames that make the image, or None for all."""
        return self._window_frames

    @window_frames.setter
    def window_frames(self, count: int | None) -> None:
        self._window_frames = checked_window(count)

    def add(self, frame: ArrayLike) -> None:
        """Take the next raw frame (y, x). It is copied, so the camera may reuse its buffer."""
        with self._lock, one_blas_thread():
            frame = self._checked(frame)
            self._latest.append(frame)
            self._count += 1
            sums, least = self._sums, advice.DARK_FRAME_POWER
            power = sums.power(frame) if sums else 1
            if sums and least < power < 1 / least and not self._has_moved_on(sums):
                self._unused, self._fault = [], None
                sums.add(frame, self.window_frames)
                return
            self._unused.append(frame)
            is_dark = power <= least
            self._fault = DARK if is_dark and len(self._unused) > 1 else self._fault
            if len(self._unused) == RECENT_FRAMES:
                first, self._unused = np.array(self._unused), []
                if not is_dark or self.window_frames:
                    self._start_from(first)

    def refresh(self) -> LiveImage:
        """The image and its figures, as of now. Raises `SpeckleError` before the first frame."""
        with self._lock:
            if not self._count:
                raise SpeckleError("There is no frame yet. Add one first.")
            sums, count, fault, raw = copy(self._sums), self._count, self._fault, [*self._latest]
            if sums:
                sums.runs = sums.runs.within(self.window_frames)
                sums.recent, sums.tracker = sums.recent.copy(), copy(sums.tracker)
            else:
                raw = self._unused[:] or raw
        with one_blas_thread():
            if sums:
                state = self._super_resolved(sums, count, np.array(raw))
            else:
                mean = np.array(raw).mean(axis=0)
                offset = mean.min() if self._known.offset is None else self._known.offset
                state = self._wide_field(mean - np.float32(offset), count, len(raw))
        found = *filter(None, [fault]), *state.warnings, *sampling_warnings(self._model)
        return replace(state, warnings=found)

    def _checked(self, frame: ArrayLike) -> np.ndarray:
        given = np.asarray(frame)
        if given.ndim != 2 or given.dtype.kind not in "uif":
            raise SpeckleError(
                f"A frame must be one grey image (y, x), and this has shape {given.shape} and type "
                f"{given.dtype}. Add the camera's raw frames one by one."
            )
        if self._latest and given.shape != (shape := self._latest[-1].shape):
            raise SpeckleError(
                f"This frame has shape {given.shape}, and those before it {shape}. After a change "
                "of the camera's region or binning, start afresh."
            )
        check_map_shapes(self._known, given.shape)
        self._region: Region = wanted_region(given.shape, self._settings)
        with np.errstate(over="ignore"):
            values = given.astype(np.float32)
        if given.dtype.kind == "f" and not np.isfinite(values).all():
            raise SpeckleError(
                f"Frame {self._count} holds NaN or infinity. Use the camera's raw frames."
            )
        return values

    def _has_moved_on(self, sums: Accumulation) -> bool:
        """A window should show what is under the objective now, and not where it once was."""
        travel = np.abs(sums.drift_px) / sums.field.camera_shape
        return bool(self.window_frames and travel.max() > MOST_TRAVEL)

    def _start_from(self, first: np.ndarray) -> None:
        if not np.ptp(first, axis=0).any():
            self._fault = FROZEN
            return
        # The offset is not known yet, so the light is judged by a frame's range.
        ranges = np.ptp(np.quantile(first[:, ::2, ::2], [0.01, 0.99], axis=(1, 2)), axis=0)
        if not (is_lit := ranges >= advice.DARK_FRAME_POWER * ranges[-1]).all():
            self._unused = list(first[is_lit])  # the shutter has only just opened
            return
        sums = Accumulation(first, quick_calibration(first, self._model, self._known))
        for frame in first:
            sums.add(frame, self.window_frames)
        self._sums, self._fault = sums, None

    def _wide_field(
        self, mean: np.ndarray, added: int, used: int, has_image: bool = True
    ) -> LiveImage:
        pixel_nm, upsample = self._model.pixel_nm, self._settings.upsample
        mean = mean[self._region].astype(np.float32)
        return LiveImage(
            image=enlarged(mean, upsample) if has_image else mean,
            widefield=mean,
            pixel_nm=pixel_nm / upsample,
            origin_nm=(self._region[0].start * pixel_nm, self._region[1].start * pixel_nm),
            frames_added=added,
            frames_used=used,
            diffraction_limit_nm=1 / self._model.blur.cutoff_per_nm[-1],
        )

    def _super_resolved(self, sums: Accumulation, added: int, raw: np.ndarray) -> LiveImage:
        halves, field, count = sums.runs.halves(), sums.field, sums.runs.count
        total = halves[0] + halves[1] if len(halves) > 1 else halves[0]
        mean = total.mean.astype(np.float32)
        symptoms = symptoms_of(np.array(sums.recent), raw, sums.calibration)
        worth = max(1, round(independent_patterns(count, symptoms.correlation)))
        now = replace(sums.calibration, frame_correlation=symptoms.correlation, is_scan=False)
        period = sums.replays.period_frames
        warnings = [*symptoms.warnings, *advice.similar_speckle(now, count, worth)]
        warnings += _cycle_warnings(period, count)
        observation = sums.observation(mean)
        noise = sums.prefilter.noise(observation, observation.noise_variance).clip(0)
        if period and period < count and sums.first_cycle:  # the halves would share patterns
            halves = sums.first_cycle.halves() * (period >= RECENT_FRAMES)
        agreement = agreement_of(sums, halves, noise) if len(halves) > 1 else None
        is_finer = agreement is not None and agreement.band >= LEAST_GAIN and agreement.reach > 1
        has_gain = is_finer and symptoms.has_speckle
        state = replace(
            self._wide_field(mean, added, count, has_image=not has_gain),
            speckle_contrast=symptoms.contrast,
            drift_nm=tuple((sums.drift_px * self._model.pixel_nm).tolist()),
            warnings=tuple(warnings),
        )
        if not (agreement and has_gain):
            is_overdue = worth >= advice.ENOUGH_FRAMES and symptoms.has_speckle
            return replace(state, warnings=(*warnings, *[NO_GAIN] * is_overdue))
        sample = sample_from(sums, speckle_variance(sums, total, noise), noise, agreement, worth)
        sample *= max(float(mean.mean()), 0) / (float(sample[field.inner].mean()) or 1)
        return replace(
            state,
            image=on_result_grid(field, sample, self._settings.upsample, self._region).copy(),
            resolution_nm=max(state.diffraction_limit_nm / agreement.reach, 2 * state.pixel_nm),
            has_enough_frames=bool(agreement.is_settled and worth >= advice.ENOUGH_FRAMES),
        )


def checked_window(count: int | None) -> int | None:
    """The length of a live image's window, if it is long enough or None."""
    return None if count is None else check_count("window", count, RECENT_FRAMES)


def _cycle_warnings(period: int | None, count: int) -> Iterator[CodedWarning]:
    if period and period <= MOST_INTERLEAVED:
        yield CodedWarning(
            "axes-assumed",
            f"The frames change in a cycle of {period}, as channels or planes do that are recorded "
            "in turn. The image mixes them. Record each to a file of its own, or with named axes.",
        )
    elif period and period < count:
        yield CodedWarning(
            "looped-patterns",
            f"The same {period} patterns recur, so further frames add light but no new speckle. "
            "The resolution is that of the first cycle.",
        )
