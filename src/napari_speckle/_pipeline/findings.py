"""What one stack's reconstruction found out, and the warnings that follow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._physics.airy import AiryBlur
from .._physics.grid import Grid
from .._physics.imaging import sampling_warnings
from .._physics.model import ImagingModel
from .._statistics.resolution import RingCorrelation, ring_correlation
from .estimate import BlockFit, HalfFit, Tuning
from .settings import Method
from .survey import Survey

# A last step that changes a block by more than this share of its norm has not settled.
SETTLED_CHANGE = 0.05
# A measured reach must pass the cutoff by more than a ring's width to count as a gain.
LEAST_GAIN = 1.1
# The last ring below twice the cutoff holds too few pairs of frequencies to be measured.
MOST_REACH = 1.9
LOW_CONTRAST = 0.25


@dataclass(frozen=True, eq=False)
class Findings:
    """An image's `entry` in the report, and the `contrast` that it is still to be divided by."""

    contrast: float | None
    entry: dict[str, Any]

    @classmethod
    def of(
        cls,
        found: Survey,
        method: Method,
        tuning: Tuning,
        halves: list[HalfFit],
        fits: list[BlockFit],
        aperture: float,
    ) -> "Findings":
        """`aperture` is the factor by which the stated NA was corrected."""
        calibration = found.source.calibration
        model = calibration.model
        warnings = [*sampling_warnings(model), *calibration.warnings]
        # A lower effective NA must not make a gain easier to claim.
        limit_nm = min(aperture, 1) / model.blur.cutoff_per_nm[-1]
        entry: dict[str, Any] = {
            "method": method,
            "frames": found.source.frames.shape[0],
            "calibration": calibration.summary(),
            "diffraction_limit_nm": limit_nm,
            "resolution_nm": None,
            "super_resolved": False,
        }
        if aperture != 1 and isinstance(model.blur, AiryBlur):
            entry["effective_na"] = model.blur.na
            warnings.append(
                f"The frames fit an NA of {model.blur.na:.2f} better than the stated "
                f"{model.blur.na / aperture:.2f}, so that was used. Check the pixel size, the "
                "wavelength and the focus. If they are right, the objective may be aberrated: "
                "give the image of a bead as the PSF."
            )
        if method in ("kld", "variance"):
            entry["regularisation"] = tuning.regularisation
            entry["convergence"] = _convergence(fits, warnings)
            entry |= _resolution(model, limit_nm, halves, calibration.has_speckle, warnings)
            entry["measured_in_region"] = [
                edge for span in found.patch[-2:] for edge in (span.start, span.stop)
            ]
        elif method == "deconvolution":
            warnings.append("This image is a deconvolved wide field. It is not super-resolved.")
        else:
            warnings.append(
                "The square-root method fades at the edges, does not measure its resolution, and "
                "is noisier than the default. Use the default method for an image to publish."
            )
        is_modulated = method != "deconvolution" and model.pixel_blur
        if is_modulated:
            entry |= _light(model, tuning, halves, warnings)
        return cls(tuning.contrast if is_modulated else None, entry | {"warnings": warnings})


def _convergence(fits: list[BlockFit], warnings: list[str]) -> dict[str, Any]:
    # Empty blocks wander freely, and nobody sees it: weigh each change by the block's light.
    norms = np.array([np.linalg.norm(fit.image) for fit in fits], float)
    changes = np.array([min(fit.last_change, 1) for fit in fits])
    change = float(np.linalg.norm(changes * norms)) / max(float(np.linalg.norm(norms)), 1e-300)
    if change > SETTLED_CHANGE:
        warnings.append(
            f"The fit had not settled: its last step still changed the image by {change:.0%}. "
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
    has_speckle: bool,
    warnings: list[str],
) -> dict[str, Any]:
    """The lesser of two reaches: that of the halves' images, and that of their raw variances.

    Positivity and the penalty continue a spectrum past the data, and do so alike in both halves.
    The variances have been through neither, so they agree only where the frames hold something.
    """
    cutoff = model.blur.cutoff_per_nm[-1]

    def curve(images: list[np.ndarray]) -> RingCorrelation:
        return ring_correlation(
            images, halves[0].inner, halves[0].spacing_nm, cutoff, model.pixel_nm
        )

    images, variances = curve([h.sample for h in halves]), curve([h.variance for h in halves])
    theory = min(MOST_REACH, 1 + model.illumination.cutoff_per_nm[-1] / cutoff)
    reach = min(images.reach(), variances.reach(), theory if has_speckle else 1.0)
    is_gain = reach * cutoff * limit_nm >= LEAST_GAIN
    if has_speckle and not is_gain:
        warnings.append(
            "The two halves of the frames do not agree on detail beyond the diffraction limit, so "
            "no gain in resolution is shown. Record more frames or more light, unless the sample "
            "has no fine detail."
        )
    return {
        "resolution_nm": 1 / (reach * cutoff) if reach else None,
        "super_resolved": is_gain,
        "ring_correlation": {
            "frequency_per_um": (1000 * cutoff * images.frequency).round(4).tolist(),
            "images": images.correlation.round(3).tolist(),
            "variances": variances.correlation.round(3).tolist(),
            "threshold": images.threshold.round(3).tolist(),
        },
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
