"""What one stack's reconstruction found out, and the warnings that follow."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._calibration.light.shared_speckle import LEAST_SHARED, NOT_SHARED, shared_between_planes
from ..._calibration.motion.fast_motion import still_part
from ..._optics.grid import Grid
from ..._optics.imaging import diffraction_limit_nm, sampling_warnings
from ..._optics.model import ImagingModel
from ..._optics.optics import Optics, detection_pupil, is_doubtful_two_photon, is_two_photon
from ..._screening.report import describe_spoilage
from ..._solvers import Estimator
from ..._solvers.blocks import Region
from ..._solvers.estimator import HalfFit, Tuning
from ..._solvers.priors.description import describe_prior, describe_stack_prior
from ..._solvers.z_stack.descent import ROUND_EVALUATIONS
from ..._statistics.resolution import (
    MOST_REACH,
    RING_OVER_CUTOFF,
    RingCorrelation,
    axial_correlation,
)
from ..blind_optics import EstimatedOptics
from ..calibrated_stack import ACTIVITY_FRAMES
from ..fallback import Fallback
from ..solver_tasks import BlockFit
from ..source import Source
from ..z_stack import StackSource
from .optics import describe_optics

# A block has not settled if its last step, or a z-stack's last round, changes it by this share.
SETTLED_CHANGE = 0.05
# A measured reach must pass the cutoff by more than a ring's width to count as a gain.
LEAST_GAIN = 1 + RING_OVER_CUTOFF
# Of the model's contrast. It takes sixteen times the light to make up for this.
LOW_CONTRAST = 0.25
# Of the light. Less is the dim margins of a sample, which the misfit layer still shows.
NOTABLE_FAILING_SHARE = 0.01
NO_GAIN = (
    "The two halves of the frames do not agree on detail beyond the diffraction limit, so no gain "
    "in resolution is shown. Record more frames or more light, unless the sample has no fine "
    "detail."
)


@dataclass(frozen=True, eq=False)
class Traces:
    """What the stages of one stack leave behind."""

    source: Source
    optics: Optics
    patch: Region  # where the `halves` were fitted
    halves: list[HalfFit]
    fits: list[BlockFit]
    learnt: EstimatedOptics | None
    fallback: Fallback
    wanted: Region


@dataclass(frozen=True, eq=False)
class Findings:
    """An image's `entries` in the report, and the `contrast` that it is still to be divided by."""

    contrast: float | None
    entries: list[dict[str, Any]]  # one for each plane of a z-stack, and else one
    learnt: EstimatedOptics | None

    @classmethod
    def of(cls, traces: Traces, estimator: Estimator, tuning: Tuning) -> "Findings":
        calibration, halves = traces.source.calibration, traces.halves
        model = traces.source.camera_model(traces.patch)
        recordings = [_recording(each, traces.wanted, model) for each in traces.source.recordings]
        warnings = sampling_warnings(calibration.model)
        limit_nm = diffraction_limit_nm(traces.optics, calibration.model)
        entry: dict[str, Any] = {
            "method": estimator.name,
            "diffraction_limit_nm": limit_nm,
            "resolution_nm": None,
            "super_resolved": False,
        }
        if isinstance(traces.source, StackSource):
            power = traces.source.plane_power
            entry |= {
                "joined_planes": len(power),
                "plane_bleaching_fraction": float(1 - power.min() / power.max()),
            }
        elif len(traces.patch) == 3 and calibration.has_speckle:
            some = calibration.read(traces.source.frames, slice(0, ACTIVITY_FRAMES), traces.patch)
            if shared_between_planes(some - some.mean(axis=0), model.nyquist_px[-1]) < LEAST_SHARED:
                warnings.append(NOT_SHARED)
        entry |= _two_photon(traces.optics, warnings)
        if traces.learnt is not None:
            optics = describe_optics(
                calibration.model,
                traces.optics,
                traces.learnt,
                not traces.fallback.is_withheld,
                warnings,
            )
            entry["optics"] = optics
            if "na" in optics and not np.isclose(
                optics["na"], detection_pupil(traces.optics).collected_na
            ):
                entry["effective_na"] = optics["na"]
            if optics["speckle"] == "fitted":
                for own, _ in recordings:
                    own["calibration"]["speckle_grain_nm"] = optics["speckle_grain_range_nm"][0]
        if traces.fits[0].misfit is not None:
            entry["model_check"] = _model_check(traces.fallback, warnings)
        if estimator.caveat is None:
            entry["regularisation"] = tuning.regularisation
            lights = [fit.prior_light for fit in traces.fits if fit.prior_light]
            weight, is_stack = tuning.regularisation, isinstance(traces.source, StackSource)
            entry["prior"] = (
                describe_stack_prior(weight, tuning.chooses_prior, lights)
                if is_stack
                else describe_prior(weight, tuning.along, lights)
            )
            entry["convergence"] = _convergence(traces.fits, is_stack, warnings)
            if not any(is_flawed for _, is_flawed in recordings):
                # The halves see a vesicle in different places, which says nothing of the rest.
                fast_motion = calibration.fast_motion[traces.patch[-2:]]
                inner = still_part(halves[0].inner, fast_motion, model.nyquist_px[-1])
                calm = [replace(half, inner=inner) for half in halves]
                entry |= _resolution(model, limit_nm, calm, tuning, warnings)
                entry |= _axial_resolution(model, calibration.model, calm)
            entry["measured_in_region"] = [
                edge for span in traces.patch[-2:] for edge in (span.start, span.stop)
            ]
        else:
            warnings.append(estimator.caveat)
        is_modulated = estimator.uses_speckle and model.signal.mean_shows_sample and bool(halves)
        if is_modulated:
            entry |= _light(model, tuning, halves, warnings)
        contrast = tuning.contrast if is_modulated else None
        entries = [entry | own | {"warnings": own["warnings"] + warnings} for own, _ in recordings]
        return cls(contrast, entries, traces.learnt)


def _recording(source: Source, wanted: Region, model: ImagingModel) -> tuple[dict[str, Any], bool]:
    """What one stack of frames says of itself, and whether it is flawed beyond repair."""
    own, is_random = wanted[1 - len(source.frames.shape) :], model.illumination.is_random
    spoilage = describe_spoilage(source.validity, own, needs_new_patterns=is_random)
    entry = {
        "frames": source.frames.shape[0],
        "calibration": source.calibration.summary(),
        "screening": spoilage.entry,
        "warnings": [*spoilage.warnings, *source.calibration.warnings],
    }
    return entry, spoilage.is_flawed


def _two_photon(optics: Optics, warnings: list[str]) -> dict[str, Any]:
    if is_doubtful_two_photon(optics):
        warnings.append(
            f"The excitation ({optics.excitation_nm:g} nm) is longer than the emission "
            f"({optics.emission_nm:g} nm), so it was taken to be two-photon. If it was not, the "
            "two are swapped: correct them and reconstruct again."
        )
    return {"two_photon": True} if is_two_photon(optics) else {}


def _model_check(fallback: Fallback, warnings: list[str]) -> dict[str, Any]:
    failing = f"No model of the optics fits {fallback.failing_share:.0%} of the light"
    remedy = "Check the focus, the values given, and that the sample held still."
    if fallback.is_withheld:
        warnings.append(f"{failing}, so no detail beyond the wide field's is shown. {remedy}")
    elif fallback.failing_share > NOTABLE_FAILING_SHARE:
        warnings.append(
            f"{failing}. There, where the misfit is above 1, the image is only a deconvolved "
            f"wide field, and the stated resolution does not hold. {remedy}"
        )
    return {"failing_fraction": fallback.failing_share, "passed": not fallback.is_withheld}


def _convergence(fits: list[BlockFit], is_stack: bool, warnings: list[str]) -> dict[str, Any]:
    # Empty blocks wander freely, and nobody sees it: weigh each change by the block's light.
    norms = np.array([np.linalg.norm(fit.image) for fit in fits], float)
    changes = np.array([min(fit.last_change, 1) for fit in fits])
    change = float(np.linalg.norm(changes * norms)) / max(float(np.linalg.norm(norms)), 1e-300)
    if change > SETTLED_CHANGE:
        last = f"round of {ROUND_EVALUATIONS} evaluations" if is_stack else "step"
        warnings.append(
            f"The fit had not settled: its last {last} still changed the image by {change:.0%}. "
            "Check the NA, the wavelengths and the pixel size."
        )
    return {
        "blocks": len(fits),
        "most_evaluations": max(fit.evaluations for fit in fits),
        "last_change_fraction": change,
        "settled": change <= SETTLED_CHANGE,
    }


def _resolution(
    model: ImagingModel,
    limit_nm: float,
    halves: list[HalfFit],
    tuning: Tuning,
    warnings: list[str],
) -> dict[str, Any]:
    """Where the lesser of two curves ends: that of the halves' images, or of their raw variances.

    Positivity and the penalty continue a spectrum past the data, and do so alike in both halves.
    The variances have been through neither, so they agree only where the frames hold something.
    Ring correlation is blind to smoothing, so it is scaled by what the user's smoothing leaves.
    """
    cutoff = model.blur.cutoff_per_nm[-1]

    def curve(images: list[np.ndarray]) -> RingCorrelation:
        return halves[0].ring_correlation(images, model)

    images = tuned = curve([half.sample for half in halves])
    if any(half.delivered is not None for half in halves):
        images = curve([h.sample if h.delivered is None else h.delivered for h in halves])
    variances = curve([half.variance for half in halves])
    whole = tuned.shared_power.clip(1e-300)
    left = np.sqrt(images.shared_power.clip(0, whole) / whole)
    lesser = replace(
        images, correlation=np.minimum(images.correlation, variances.correlation) * left
    )
    theory = min(
        MOST_REACH, 1 + model.illumination.mean_reach_per_nm() / cutoff, tuning.band_per_nm / cutoff
    )
    reach = min(lesser.reach(), theory)
    is_gain = reach * cutoff * limit_nm >= LEAST_GAIN
    if not is_gain:
        warnings.append(NO_GAIN)
    return {
        "resolution_nm": 1 / (reach * cutoff) if reach else None,
        "super_resolved": is_gain,
        "ring_correlation": {
            "frequency_per_um": (1000 * cutoff * images.frequency).round(4).tolist(),
            "images": images.correlation.round(3).tolist(),
            "variances": variances.correlation.round(3).tolist(),
            "delivered": lesser.correlation.round(3).tolist(),
            "threshold": images.threshold.round(3).tolist(),
            "most_per_um": 1000 * cutoff * theory,
        },
    }


def _axial_resolution(
    model: ImagingModel, stated: ImagingModel, halves: list[HalfFit]
) -> dict[str, Any]:
    """As the lateral one: where the halves' images or their raw variances cease to agree."""
    if model.frame_dimensions == 2:
        return {}
    first, cutoffs = halves[0], model.blur.cutoff_per_nm
    pairs = (
        [h.sample if h.delivered is None else h.delivered for h in halves],
        [h.variance for h in halves],
    )
    reach = min(
        axial_correlation(pair, first.inner, first.spacing_nm, cutoffs).reach() for pair in pairs
    )
    theory = min(
        MOST_REACH, 1 + model.illumination.cutoff_per_nm[0] / cutoffs[0], model.nyquist_px[0]
    )
    return {
        "axial_resolution_nm": 1 / (min(reach, theory) * cutoffs[0]) if reach else None,
        "axial_limit_nm": 1 / stated.blur.cutoff_per_nm[0],
    }


def _light(
    model: ImagingModel, tuning: Tuning, halves: list[HalfFit], warnings: list[str]
) -> dict[str, Any]:
    grid = Grid(halves[0].sample.shape, halves[0].spacing_nm)
    contrast = tuning.contrast * float(np.sqrt(model.illumination.spectrum(grid).mean()))
    in_focus = float(np.mean([h.sample[h.inner].mean() for h in halves])) / tuning.contrast
    light = float(np.mean([h.light for h in halves]))
    if tuning.contrast < LOW_CONTRAST:
        warnings.append(
            f"The speckle's contrast is only {contrast:.2f}, where 1 is possible. Hold the "
            "diffuser still during each exposure, and use a polarised, single-mode laser."
        )
    return {
        "speckle_contrast": contrast,
        "haze_fraction": max(0.0, 1 - in_focus / light) if light > 0 else None,
        "mean_frame_used": tuning.uses_mean,
    }
