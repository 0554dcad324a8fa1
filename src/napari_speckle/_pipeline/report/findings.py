"""What one stack's reconstruction found out, and the warnings that follow."""

from dataclasses import dataclass

import numpy as np

from ..._base import CodedWarning
from ..._base.coded_warnings import code_of
from ..._base.regions import edges_px
from ..._calibration.advice import faint_speckle
from ..._calibration.light.fluctuations import LEAST_SHARED, NOT_SHARED, shared_between_planes
from ..._optics.imaging import diffraction_limit_nm, sampling_warnings
from ..._optics.model import Grid
from ..._optics.optics import Optics, is_doubtful_two_photon, is_two_photon
from ..._screening.report import describe_spoilage
from ..blind_optics import EstimatedOptics
from ..calibrated_stack import ACTIVITY_FRAMES
from ..fallback import Fallback
from ..film.set_up import FilmSetUp
from ..job import BlockFit, Job, Work
from .optics import add_optics
from .resolution import add_resolution
from .schema import ImageReport

# Of the light. Less is the dim margins of a sample, which the misfit layer still shows.
NOTABLE_FAILING_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Findings:
    """An image's `entries` in the report, and the `contrast` that it is still to be divided by."""

    contrast: float | None
    entries: list[ImageReport]  # one for each plane of a z-stack, and else one
    optics: EstimatedOptics | None
    # In a film: what the next images may take over, and the structures' velocity as in `Flow`.
    set_up: FilmSetUp | None = None
    velocity_px: np.ndarray | None = None

    @classmethod
    def of(cls, job: Job, work: Work, fits: list[BlockFit], fallback: Fallback) -> "Findings":
        """`fits` are those of the last of the passes of the `work`."""
        source, estimator, tuning = work.source, work.passes[-1].estimator, work.passes[-1].tuning
        model = source.camera_model(work.patch)
        own_region = job.wanted[1 - len(source.frames.shape) :]
        spoilages = [
            describe_spoilage(
                each.validity, own_region, needs_new_patterns=not source.halves_share_patterns
            )
            for each in source.recordings
        ]
        entry: ImageReport = {
            "method": estimator.name,
            "diffraction_limit_nm": diffraction_limit_nm(job.optics, source.calibration.model),
            "resolution_nm": None,
            "super_resolved": False,
            "warnings": [*sampling_warnings(source.calibration.model)],
        }
        _add_planes(entry, work)
        _add_two_photon(entry, job.optics)
        if work.optics is not None:
            add_optics(entry, source.calibration.model, job.optics, work.optics, fallback)
        if fallback.failing_share or (job.misfit is not None and work.halves):
            _add_model_check(entry, fallback)
        if estimator.caveat is None:
            lights = [fit.prior_light for fit in fits if fit.prior_light]
            entry["regularisation"] = tuning.regularisation
            entry["prior"] = estimator.describe_prior(tuning, lights)
            # A film's short window is given fewer steps, and is allowed half of its own error.
            chance = source.frames.shape[0] ** -0.5 * bool(job.film and tuning.evaluations)
            most = max(estimator.settled_change, chance / 2)
            _add_convergence(entry, fits, estimator.last_step, most)
            codes = {code_of(w) for each in source.recordings for w in each.calibration.warnings}
            if "altered-values" not in codes and not any(each.is_flawed for each in spoilages):
                add_resolution(entry, work)
            entry["measured_in_region"] = edges_px(work.patch)
        else:
            entry["warnings"].append(estimator.caveat)
        is_modulated = estimator.uses_speckle and model.signal.mean_shows_sample and work.halves
        if is_modulated:
            _add_light(entry, work)
        entries = []
        for each, spoilage in zip(source.recordings, spoilages, strict=True):
            own = entry.copy()
            own["frames"], own["screening"] = each.frames.shape[0], spoilage.entry
            own["calibration"] = each.calibration.summary()
            own["warnings"] = [*spoilage.warnings, *each.calibration.warnings, *entry["warnings"]]
            if "optics" in own and own["optics"]["speckle"] == "fitted":
                own["calibration"]["speckle_grain_nm"] = own["optics"]["speckle_grain_range_nm"][0]
            entries.append(own)
        return cls(tuning.contrast if is_modulated else None, entries, work.optics)


def _add_planes(entry: ImageReport, work: Work) -> None:
    source, calibration = work.source, work.source.calibration
    if len(units := [each.unit for each in source.recordings]) > 1:
        entry["joined_planes"] = len(units)
        entry["plane_bleaching_fraction"] = 1 - min(units) / max(units)
    elif len(work.patch) == 3 and calibration.has_speckle:
        some = calibration.read(source.frames, slice(0, ACTIVITY_FRAMES), work.patch)
        nyquist_px = calibration.model.nyquist_px[-1]
        if shared_between_planes(some - some.mean(axis=0), nyquist_px) < LEAST_SHARED:
            entry["warnings"].append(NOT_SHARED)


def _add_two_photon(entry: ImageReport, optics: Optics) -> None:
    if is_two_photon(optics):
        entry["two_photon"] = True
    if is_doubtful_two_photon(optics):
        text = (
            f"The excitation ({optics.excitation_nm:g} nm) is longer than the emission "
            f"({optics.emission_nm:g} nm), so it was taken to be two-photon. If it was not, the "
            "two are swapped: correct them and reconstruct again."
        )
        entry["warnings"].append(CodedWarning("two-photon-assumed", text))


def _add_model_check(entry: ImageReport, fallback: Fallback) -> None:
    share = fallback.failing_share
    entry["model_check"] = {"failing_fraction": share, "passed": not fallback.is_withheld}
    failing = f"No model of the optics fits {share:.0%} of the light"
    remedy = "Check the focus, the values given, the diffuser, and that the sample held still."
    if fallback.is_withheld:
        text = f"{failing}, so no detail beyond the wide field's is shown. {remedy}"
        entry["warnings"].append(CodedWarning("model-fails", text))
    elif share > NOTABLE_FAILING_SHARE:
        text = (
            f"{failing}. There, where the misfit is above 1, the image is only a deconvolved "
            f"wide field, and the stated resolution does not hold. {remedy}"
        )
        entry["warnings"].append(CodedWarning("model-fails-in-places", text))


def _add_convergence(entry: ImageReport, fits: list[BlockFit], last_step: str, most: float) -> None:
    # Empty blocks wander freely, and nobody sees it: weigh each change by the block's light.
    norms = np.array([np.linalg.norm(fit.image) for fit in fits], float)
    changes = np.array([min(fit.last_change, 1) for fit in fits])
    change = float(np.linalg.norm(changes * norms)) / max(float(np.linalg.norm(norms)), 1e-300)
    entry["convergence"] = {
        "blocks": len(fits),
        "most_evaluations": max(fit.evaluations for fit in fits),
        "last_change_fraction": change,
        "settled": change <= most,
    }
    if change > most:
        text = (
            f"The fit had not settled: its last {last_step} still changed the image by "
            f"{change:.0%}. Check the NA, the wavelengths and the pixel size."
        )
        entry["warnings"].append(CodedWarning("not-converged", text))


def _add_light(entry: ImageReport, work: Work) -> None:
    tuning, halves = work.passes[-1].tuning, work.halves
    illumination = work.source.camera_model(work.patch).illumination
    grid = Grid(halves[0].sample.shape, halves[0].spacing_nm)
    contrast = tuning.contrast * float(np.sqrt(illumination.spectrum(grid).mean()))
    in_focus = float(np.mean([h.sample[h.inner].mean() for h in halves])) / tuning.contrast
    light = float(np.mean([h.light for h in halves]))
    entry["speckle_contrast"], entry["mean_frame_used"] = contrast, tuning.uses_mean
    entry["haze_fraction"] = max(0.0, 1 - in_focus / light) if light > 0 else None
    measured = f"The speckle's contrast is only {contrast:.2f}, where 1 is possible."
    entry["warnings"] += faint_speckle(tuning.contrast, 1, measured)
