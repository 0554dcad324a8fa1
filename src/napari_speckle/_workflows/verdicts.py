"""The verdicts of the quick check, topic by topic, from the advice that a report gives."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from math import ceil
from typing import Literal

import numpy as np

from .._base.coded_warnings import WarningCode, code_of
from .._calibration import Calibration, advice
from .._optics.imaging import nyquist_nm, sampling_warnings
from .._optics.measured.periodic import PeriodicLight
from .._optics.model import Grid, ImagingModel
from .._pipeline.film.window import SHORTEST_WINDOW_FRAMES
from .._pipeline.request.series import FilmFacts, Series
from .._pipeline.source import Source
from .._screening.frames import evenly_spaced
from .._screening.report import describe_spoilage

CONTRAST_FRAMES = 48


@dataclass(frozen=True)
class Finding:
    """The verdict on one topic. A problem spoils the result, and advice would make it better."""

    topic: str
    level: Literal["good", "advice", "problem"]
    text: str
    code: WarningCode | None = None  # of its first warning; None if it is good


def verdict(topic: str, warnings: Iterable[str], good: str, is_problem: bool = False) -> Finding:
    """The warnings as advice, or as a problem. If there are none, the `good` text."""
    if not (found := list(warnings)):
        return Finding(topic, "good", good)
    return Finding(topic, "problem" if is_problem else "advice", " ".join(found), code_of(found[0]))


def judge_frames(source: Source, frame_count: int, pixel_nm: float | None) -> Iterator[Finding]:
    """A finding for each topic that applies. `source` holds the first of `frame_count` frames."""
    calibration = source.calibration
    yield _speckle(source)
    yield _frames(source, frame_count)
    if calibration.gain:
        yield judge_photons(calibration, calibration.gain)
    if calibration.model.signal.counts_photons:
        clipping = advice.saturation(calibration)
        is_much = calibration.saturated_fraction > advice.MUCH_SATURATION
        yield verdict("saturation", clipping, "The camera is not saturated.", is_much)
        if not calibration.is_scan:
            movement = calibration.correction.movement
            moving = advice.moving_sample(calibration, movement, frame_count, pixel_nm)
            yield verdict("movement", moving, "The sample holds still.")
    if filtered := [each for each in calibration.warnings if code_of(each) == "altered-values"]:
        yield verdict("denoising", filtered, "", is_problem=True)
    spoilage = describe_spoilage(
        source.validity, needs_new_patterns=calibration.expects_speckle, makes_claims=False
    )
    yield verdict("spoilt frames", spoilage.warnings, "No frame is spoilt.", spoilage.is_flawed)


def judge_sampling(model: ImagingModel, excess_cutoff_per_px: float | None) -> Finding:
    """Whether the pixels suit the stated optics, and those the detail that the frames hold."""
    warnings = list(advice.excess_detail(model, excess_cutoff_per_px)) or sampling_warnings(model)
    limit_nm = nyquist_nm(model.blur)[-1]
    text = f"Pixels of {model.pixel_nm:.4g} nm suit these optics, which need about {limit_nm:.0f}"
    return verdict("sampling", warnings, f"{text} nm or less.")


def _speckle(source: Source) -> Finding:
    model = source.calibration.model
    if not source.calibration.has_speckle:
        return Finding("speckle", "problem", str(advice.NO_SPECKLE), advice.NO_SPECKLE.code)
    if not model.signal.counts_photons:
        return Finding("speckle", "good", "The speckle changes from frame to frame.")
    if isinstance(light := model.illumination, PeriodicLight):
        text = (
            f"The light is fringes or a grid of spots, with a period of {light.period_nm:.0f} nm."
        )
        return Finding("speckle", "good", text)
    contrast = _contrast(source)
    text = f"The speckle changes the brightness by {100 * contrast:.0f} % from frame to frame."
    return verdict("speckle", advice.faint_speckle(contrast, dense_contrast(model), text), text)


def _contrast(source: Source) -> float:
    """The fluctuation beyond the noise, over the brightness, both as root mean squares."""
    calibration, frames = source.calibration, source.frames
    numbers = evenly_spaced(frames.shape[0], CONTRAST_FRAMES)
    some = np.concatenate([calibration.read(frames, slice(n, n + 1), ()) for n in numbers])
    excess = some.var(axis=0, ddof=1) - calibration.noise_variance(calibration.mean, ())
    power = np.mean(calibration.mean.astype(float) ** 2)
    return float(np.sqrt(max(excess.mean(dtype=float), 0) / power)) if power else 0.0


def dense_contrast(model: ImagingModel) -> float:
    """That of a thin, even sample, which is the least: a sparser one averages fewer grains."""
    grid = Grid((64, 64), (model.nyquist_px[-1] * model.pixel_nm / 2,) * 2)
    passed = model.illumination.spectrum(grid) * abs(model.transfer(grid)) ** 2
    return float(np.sqrt(np.mean(passed)))


def _frames(source: Source, count: int) -> Finding:
    calibration, fewest = source.calibration, advice.FEWEST_ADVISED_FRAMES
    if calibration.is_scan or not calibration.expects_speckle:
        unmeasured = ", so movement cannot be measured" * calibration.is_scan
        text = f"The {count} frames are steps of one pattern{unmeasured}."
        warnings = [*advice.few_frames(count, count, fewest)] if calibration.expects_speckle else []
        finding = verdict("frames", warnings, text)
        return replace(finding, text=" ".join([text, *warnings]))
    seen = source.validity.planes[0].count
    worth = round(count * calibration.independent_frames / seen)
    warnings = list(advice.similar_speckle(calibration, count, worth))
    # A few frames that are spoilt, or a trace of correlation, are no reason to record again.
    worth = worth if warnings or 2 * source.frames.shape[0] < seen else count
    warnings = warnings or list(advice.few_frames(count, worth, advice.ENOUGH_FRAMES))
    text = f"The {count} frames are worth about {worth}."
    text = text if worth < count else f"There are {count} frames."
    return verdict("frames", warnings, text, worth < fewest)


def judge_photons(calibration: Calibration, gain: float) -> Finding:
    """Whether the structures in the calibration's mean frame give enough light."""
    light = calibration.mean.clip(0).astype(float)
    # Weighted by the light itself, so that an empty background does not count.
    photons = float((light**2).sum() / max(light.sum(), 1e-30)) / gain
    text = f"The structures give about {float(f'{photons:.2g}'):g} photons a pixel in each frame."
    pooled = photons * max(calibration.model.nyquist_px[-1], 1) ** 2
    return verdict(
        "photons", advice.few_photons(pooled, text), text, pooled < advice.TOO_FEW_PHOTONS
    )


def judge_film(series: Series, facts: FilmFacts, is_joined: bool) -> Finding:
    """How a recording is cut into the windows of `series`, and whether they are long enough."""
    assert series.starts
    count, length = len(series.starts), series.first.frame_count
    text = f"The {len(series.chosen)} frames make a film of {count} images, of {length} frames each"
    text += f", since {facts.reason}." if facts.reason else "."
    most = length * min(2 * series.reach + 1, ceil(count / series.lag)) if is_joined else length
    if most > length:
        text += f" Where the sample stays the same, an image draws on up to {most} frames."
    if facts.period_frames and not facts.reason:
        text += f" The same {facts.period_frames} patterns are replayed."
    fewest = SHORTEST_WINDOW_FRAMES if is_joined else advice.FEWEST_ADVISED_FRAMES
    if length >= fewest or facts.reason:
        return Finding("film", "good", text)
    remedy = f"So few leave whatever moves mottled: use a window of {fewest} or more."
    return Finding(
        "film", "problem" if 2 * length < fewest else "advice", f"{text} {remedy}", "few-frames"
    )
