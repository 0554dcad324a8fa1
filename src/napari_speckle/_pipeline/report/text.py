"""A report in words, for the terminal and the widget."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from ..._base import CodedWarning
from ..._base.coded_warnings import code_of
from ..._solvers import REPORTED_ESTIMATORS
from ..._solvers.z_stack.estimator import ROUND_EVALUATIONS
from .resolution import gains_elsewhere
from .schema import ImageReport, Report

SQUARE_ROOT_CAVEAT = (
    "Uncorrelated speckle identifies the square of the sample. Its square root is easier to read, "
    "but the gain in resolution is guaranteed for the square alone."
)
COUNTS, ARBITRARY = "counts per camera pixel and frame", "arbitrary units"

R = TypeVar("R", Report, ImageReport)


def warnings_of(report: Mapping[str, Any]) -> list[CodedWarning]:
    """Those of a report or of one of its images. One that was saved with no code is "other"."""
    texts = report.get("warnings", [])
    return list(map(CodedWarning, report.get("warning_codes") or ["other"] * len(texts), texts))


def with_warnings(report: R, warnings: Sequence[str]) -> R:
    """A copy of a report or of one of its images, with these warnings as plain texts and codes."""
    codes = list(map(code_of, warnings))
    return {**report, "warnings": list(map(str, warnings)), "warning_codes": codes}


def report_of_images(report: Report, images: list[ImageReport]) -> Report:
    """A series' report cut down to some of its images, less the warnings about the others."""
    kept, every = (
        {text for image in each for text in image.get("warnings", ())}
        for each in (images, report["images"])
    )
    others = tuple(f": {text}" for text in every - kept)
    own = [warning for warning in warnings_of(report) if not warning.endswith(others)]
    return {**with_warnings(report, own), "images": images}


def index_label(image: Mapping[str, Any]) -> str:
    """An image's place in its series, such as "T 3, C 0". Empty for a single image."""
    return ", ".join(f"{letter} {position}" for letter, position in image["index"].items())


def headline(image: Mapping[str, Any]) -> str:
    """One image's resolution beside the diffraction limit; in a film, that in time too."""
    if (frames := image.get("joined_frames")) is None:
        return _in_space(image)
    seconds = f" ({image['joined_duration_s']:.2g} s)" if "joined_duration_s" in image else ""
    return f"{_in_space(image)}, from about {frames} frames{seconds}"


def _in_space(image: Mapping[str, Any]) -> str:
    limit = f"diffraction limit {length_text(image['diffraction_limit_nm'])}"
    if image["super_resolved"]:
        axial_nm = image.get("axial_resolution_nm")
        depth = f", and {length_text(axial_nm)} along Z" if axial_nm else ""
        return f"Resolution {length_text(image['resolution_nm'])} ({limit}){depth}"
    if gains_elsewhere(image):
        return f"A gain in resolution in places only ({limit})"
    return f"No gain in resolution shown ({limit})"


def trust_note(image: Mapping[str, Any], warnings: int) -> str:
    """What the headline means for the user, given the number of the report's warnings."""
    limit_nm = image["diffraction_limit_nm"]
    if image["super_resolved"]:
        text = (
            f"Detail is {limit_nm / image['resolution_nm']:.1f} times finer than the wide field's"
        )
        if range_nm := (image.get("resolution_map") or {}).get("range_nm"):
            text += ": {} to {}, from place to place".format(*map(length_text, range_nm))
    else:
        text = f"Trust no detail finer than {length_text(limit_nm)}"
        text += ", except where the map of the resolution shows it" * gains_elsewhere(image)
    if not warnings:
        return f"{text}. The checks found no fault."
    return f"{text}. Read the {'warning' if warnings == 1 else f'{warnings} warnings'} first."


def brightness_unit(report: Mapping[str, Any]) -> str:
    """That of the result's values. Earlier releases did not name it, but had the same."""
    has_gain = report["images"][0].get("calibration", {}).get("gain_counts_per_photon")
    return str(report.get("brightness_unit") or (COUNTS if has_gain else ARBITRARY))


def brightness_note(report: Mapping[str, Any], image: Mapping[str, Any]) -> str:
    """The unit of one image's brightness, and what a photon is in it."""
    unit, gain = brightness_unit(report), image["calibration"].get("gain_counts_per_photon")
    photon = f" ({gain:.3g} counts a photon)" if gain and unit == COUNTS else ""
    return f"Brightness is in {unit}{photon}."


def local_notes(image: Mapping[str, Any]) -> list[str]:
    """What the map of the resolution shows, and how the resolution in time varies, if known."""
    return [*_map_notes(image), *_time_notes(image)]


def _time_notes(image: Mapping[str, Any]) -> list[str]:
    if "joined_frames_range" not in image:
        return []
    seconds = f" ({image['duration_s']:.2g} s)" if "duration_s" in image else ""
    return [
        "It draws on {} to {} frames, from place to place. ".format(*image["joined_frames_range"])
        + f"What clearly changes keeps its own {image['frames']}{seconds}, but a change that is "
        "lost in their noise is spread over the others."
    ]


def _map_notes(image: Mapping[str, Any]) -> list[str]:
    if (local := image.get("resolution_map")) is None:
        return []
    if local["range_nm"] is None:
        return ["No place has detail that the frames support."]
    finest, coarsest = map(length_text, local["range_nm"])
    mapped = local["mapped_fraction"]
    text = f"Local resolution: {finest} to {coarsest}, over {mapped:.0%} of the light."
    if image["super_resolved"]:
        figure = length_text(image["resolution_nm"])
        text += f" The {figure} holds over {local['holding_fraction']:.0%}."
    return [text]


def details(image: Mapping[str, Any]) -> list[str]:
    """What was found for one image, a line for each value."""
    calibration, convergence = image["calibration"], image.get("convergence")
    values = {**calibration, **image.get("optics", {}), **image.get("model_check", {}), **image}
    known = REPORTED_ESTIMATORS.get(image["method"])
    lines = [
        f"Method: {known.label.lower() if known else image['method']}, on {image['frames']} frames"
    ]
    for key, template in (
        ("joined_planes", "Planes solved as one volume: {}"),
        ("gain_counts_per_photon", "Gain: {:.3g} counts per photon"),
        ("offset_counts", "Offset: {:.4g} counts"),
        ("read_noise_counts", "Read noise: {:.3g} counts"),
        ("photons_per_pixel", "Light: {:.3g} photons a pixel and frame"),
        ("saturated_fraction", "Saturated pixels: {:.2%}"),
        ("hot_pixels", "Hot pixels repaired: {}"),
        ("power_variation_fraction", "Flicker and bleaching corrected: {:.1%}"),
        ("drift_range_nm", "Drift corrected: {:.0f} nm"),
        ("jitter_rms_nm", "Jitter corrected: {:.0f} nm"),
        ("deformation_range_nm", "Deformation corrected: {:.0f} nm"),
        ("fast_movement_fraction", "Moved too fast to correct: {:.1%} of the field"),
        ("psf_fwhm_nm", "PSF width at half maximum: {:.0f} nm"),
        ("perfect_psf_fwhm_nm", "That of a perfect objective: {:.0f} nm"),
        ("effective_na", "Effective NA: {:.2f}"),
        ("speckle_grain_nm", "Speckle grain: {:.0f} nm"),
        ("speckle_contrast", "Speckle contrast: {:.2f}"),
        ("haze_fraction", "Haze removed: {:.0%} of the light"),
        ("failing_fraction", "Light that the model does not fit: {:.1%}"),
        ("regularisation", "Smoothing weight: {:.2g}"),
    ):
        if values.get(key) is not None:
            lines.append(template.format(values[key]) + " (given)" * (key in calibration["given"]))
    lines += _prior_lines(image)
    if convergence:
        most, change = convergence["most_evaluations"], convergence["last_change_fraction"]
        last = f"of up to {most} steps"
        if "joined_planes" in image and "prior" in image:  # earlier releases took single steps
            last = f"{ROUND_EVALUATIONS} of up to {most} evaluations"
        lines.append(f"Convergence: the last {last} changed the image by {change:.1%}")
    return lines


def _prior_lines(image: Mapping[str, Any]) -> list[str]:
    """A line for each prior of one image. Results of earlier releases name none."""
    if not (prior := image.get("prior")):
        return []

    def smoothing(roughness: Mapping[str, float]) -> str:
        if roughness["along_factor"] == 1:
            return "alike in all directions"
        return (
            f"{roughness['along_factor']:g} times as strong along fibres, and "
            f"{roughness['across_factor']:g} times across"
        )

    if not (pool := prior.get("pool")):
        return [f"Smoothing: {smoothing(prior['roughness'])}"]
    if "sparsity" in prior:
        last = f"Sparsity outside a pool: reweighted ℓ1 norm of weight {prior['sparsity']:g}"
    else:
        dots = prior["unsmoothed_along_fraction"]
        last = f"Kept as dots, and smoothed along nothing: {dots:.0%} of the light"
    return [
        f"Taken to lie in a pool of dye: {pool['light_fraction']:.0%} of the light, "
        f"and in an uneven one {pool['texture_light_fraction']:.0%}",
        f"In a pool: total variation of {pool['total_variation']:.2g}; structures must stand out "
        f"by {pool['threshold_standard_deviations']:g} standard deviations",
        f"Smoothing in a pool: weight {pool['roughness']['weight']:.2g}, "
        f"{smoothing(pool['roughness'])}",
        f"Smoothing elsewhere: {smoothing(prior['roughness'])}",
        last,
    ]


def optics_notes(image: Mapping[str, Any]) -> list[str]:
    """What the fit found of the microscope, less what the warnings already say."""
    optics = image.get("optics", {})
    notes = ["Two-photon excitation."] * image.get("two_photon", False)
    is_fitted = optics.get("psf") == "fitted" and image.get("model_check", {}).get("passed", True)
    if is_fitted and not any(optics["aberrations_waves"].values()):
        notes.append("No aberration was found.")
    return notes + [text for text in optics.get("findings", []) if text not in image["warnings"]]


def summary(report: Mapping[str, Any]) -> list[str]:
    """A line for each image of a series, or all that was found for a single image."""
    images = report["images"]
    # The planes of one volume share their resolution.
    images = [image for image in images if not (image.get("joined_planes") and image["index"]["Z"])]
    if len(images) == 1:
        (image,) = images
        notes = [*local_notes(image), brightness_note(report, image), *optics_notes(image)]
        return [headline(image), *notes, *details(image)]
    return [*film_notes(report), *(f"{index_label(image)}: {headline(image)}" for image in images)]


def film_notes(report: Mapping[str, Any]) -> list[str]:
    """Why a film has its window, if that was chosen, and whether its patterns are replayed."""
    film = report.get("film") or {}
    if reason := film.get("window_reason"):
        return [f"The window is {film['window_frames']} frames, since {reason}."]
    period = film.get("pattern_period_frames")
    return [f"The same {period} patterns are replayed."] if period else []


def length_text(length_nm: float) -> str:
    """In nm, or from 10 µm on in µm."""
    return f"{length_nm:.0f} nm" if length_nm < 10_000 else f"{length_nm / 1000:.1f} µm"
