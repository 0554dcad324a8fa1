"""The report that every result carries, as plain JSON values."""

from importlib.metadata import version
from typing import Any

from ..._optics.optics import detection_pupil, illumination_pupil, is_two_photon, modality_of
from ..._screening.report import methods_sentences
from ..._solvers import ESTIMATORS
from ..request.plan import Plan
from .optics import ABERRATIONS
from .prior_text import prior_sentences
from .resolution_map import gains_elsewhere

SOFTWARE = f"napari-speckle {version('napari-speckle')}"
CITATION = (
    'Idier, Labouesse, Allain, Liu, Bourguignon and Sentenac, "On the super-resolution capacity '
    'of imagers using unknown speckle illuminations"'
)


def build_report(
    plan: Plan, entries: dict[tuple[int, ...], dict[str, Any]], inputs: list[dict[str, Any]]
) -> dict[str, Any]:
    """`entries` holds each image's findings, by its index in the series."""
    images = [
        {"index": dict(zip(plan.series.axes, index, strict=True))} | entry
        for index, entry in entries.items()
    ]
    warnings = [
        *plan.stack.warnings,
        *plan.series.warnings,
        *_channel_warnings(plan),
        *_image_warnings(images),
    ]
    return {
        "software": SOFTWARE,
        "quantity": "sample squared" if plan.is_squared else "sample",
        "warnings": warnings,
        "methods_paragraph": _methods_paragraph(plan, images),
        "images": images,
        "inputs": inputs,
    }


def index_label(image: dict[str, Any]) -> str:
    return ", ".join(f"{letter} {position}" for letter, position in image["index"].items())


def _channel_warnings(plan: Plan) -> list[str]:
    channels = plan.optics
    if len(channels) == 1 or len(set(channels)) > 1 or channels[0].emission_nm is None:
        return []
    return [
        f"All {len(channels)} channels were taken to emit at {channels[0].emission_nm:g} nm. "
        "If they differ, give one wavelength for each."
    ]


def _image_warnings(images: list[dict[str, Any]]) -> list[str]:
    """Each warning once, with the images that it concerns unless it concerns all."""
    concerned: dict[str, list[str]] = {}
    for image in images:
        for warning in image["warnings"]:
            concerned.setdefault(warning, []).append(index_label(image))
    return [
        warning
        if len(labels) == len(images)
        else f"{'; '.join(labels[:5])}{' and others' * (len(labels) > 5)}: {warning}"
        for warning, labels in concerned.items()
    ]


def _methods_paragraph(plan: Plan, images: list[dict[str, Any]]) -> str:
    settings = plan.settings
    methods = dict.fromkeys(image["method"] for image in images)
    used = ESTIMATORS | {plan.estimator.name: plan.estimator}
    how = ", or by ".join(used[method].phrase for method in methods)
    what = "The square of the sample's absorption was" if plan.is_squared else "Images were"
    sentences = [
        f"{what} reconstructed from {images[0]['frames']} "
        f"{'volumes' if settings.volumes else 'frames'} each with "
        f"{SOFTWARE}, by {how} ({CITATION}).",
        f"The model used {_optics_phrase(plan, images)}; pixels of {settings.pixel_nm:.4g} nm were "
        f"upsampled {settings.upsample}-fold.",
    ]
    sentences += _learnt_sentences(images)
    if weights := [image["regularisation"] for image in images if "regularisation" in image]:
        chosen = "set by the user" if settings.regularisation else "chosen on held-out frames"
        if settings.sharpness:
            chosen += f", with the sharpness at {settings.sharpness:+g}"
        sentences.append(
            f"The estimate was nonnegative, with a roughness penalty whose weight "
            f"({_span(weights, '.2g')}) was {chosen}."
        )
        sentences += prior_sentences([each["prior"] for each in images if "prior" in each], _span)
    calibrations = [image["calibration"] for image in images]
    corrected = [
        name
        for name, key in (
            ("laser power", "power_variation_fraction"),
            ("drift", "drift_range_nm"),
            ("jitter", "jitter_rms_nm"),
            ("deformation", "deformation_range_nm"),
            ("hot pixels", "hot_pixels"),
        )
        if any(calibration[key] for calibration in calibrations)
    ]
    if any(image.get("plane_bleaching_fraction") for image in images):
        corrected.append("bleaching from plane to plane")
    if corrected:
        sentences.append(f"The frames were corrected for: {', '.join(corrected)}.")
    sentences += methods_sentences([image["screening"] for image in images])
    limits = _span([image["diffraction_limit_nm"] for image in images], ".0f")
    if all(image["super_resolved"] for image in images):
        sentences.append(
            "Fourier ring correlation between independent halves of the frames (threshold 1/7), in "
            "the region with the most signal, gave a lateral resolution of "
            f"{_span([image['resolution_nm'] for image in images], '.0f')} nm, against a "
            f"diffraction limit of {limits} nm."
        )
        if all(axial := [image.get("axial_resolution_nm") or 0 for image in images]):
            sentences.append(
                f"Along the axis it gave {_span(axial, '.0f')} nm, against "
                f"{_span([image['axial_limit_nm'] for image in images], '.0f')} nm."
            )
    else:
        some = " for every image" if any(image["super_resolved"] for image in images) else ""
        some += " in the region with the most signal" * any(map(gains_elsewhere, images))
        sentences.append(
            f"A resolution beyond the diffraction limit ({limits} nm) was not demonstrated{some}."
        )
    return " ".join(sentences + _local_sentences(images))


def _optics_phrase(plan: Plan, images: list[dict[str, Any]]) -> str:
    settings, channels = plan.settings, plan.optics
    parts = []
    if settings.psf is not None:
        parts.append("a measured point spread function")
    else:
        pupils = [detection_pupil(optics) for optics in channels]
        wavelengths = " and ".join(f"{pupil.wavelength_nm:g}" for pupil in pupils)
        light = modality_of(channels[0]).light
        parts.append(
            f"the {light} point spread function of an objective of NA {pupils[0].na:g} "
            f"detecting at {wavelengths} nm"
        )
    if settings.illumination is not None or settings.slide is not None:
        parts.append("the measured spectrum of the illumination")
    elif any(image.get("optics", {}).get("speckle") == "periodic" for image in images):
        parts.append("the spectrum of the periodic illumination, as the frames show it")
    elif plan.is_squared:
        parts.append("uncorrelated speckle")
    else:
        wavelengths = " and ".join(
            f"{illumination_pupil(optics).wavelength_nm:.0f}" for optics in channels
        )
        kind = "two-photon excitation by " * any(map(is_two_photon, channels))
        parts.append(f"{kind}speckle at {wavelengths} nm")
    return " and ".join(parts)


def _learnt_sentences(images: list[dict[str, Any]]) -> list[str]:
    learnt = [image["optics"] for image in images if "optics" in image]
    sentences = []
    if fitted := [optics for optics in learnt if optics["psf"] == "fitted"]:
        aberrations = [
            f"{title.lower()} of {_span(waves, '.2f')}"
            for name, (_, title, _) in ABERRATIONS.items()
            if any(waves := [optics["aberrations_waves"][name] for optics in fitted])
        ]
        found = (
            f"{', '.join(aberrations)} waves RMS" if aberrations else "no significant aberration"
        )
        sentences.append(
            "The point spread function was fitted to the frames together with the sample, which "
            f"gave an effective NA of {_span([optics['na'] for optics in fitted], '.2f')}, a full "
            f"width at half maximum of {_span([o['psf_fwhm_nm'] for o in fitted], '.0f')} nm in "
            f"the middle of the field, and {found}."
        )
    if grains := [o["speckle_grain_range_nm"] for o in learnt if o["speckle"] == "fitted"]:
        sentences.append(
            "The spectrum of the speckle was fitted, which gave a finest period of "
            f"{_span([grain for pair in grains for grain in pair], '.0f')} nm."
        )
    if shares := [i["model_check"]["failing_fraction"] for i in images if "model_check" in i]:
        failing = f"{100 * max(shares):.2g} % of the light, which is shown only deconvolved"
        sentences.append(
            "The model was tested tile by tile against independent halves of the frames, and "
            + (f"failed on up to {failing}." if max(shares) else "passed everywhere.")
        )
    return sentences


def _local_sentences(images: list[dict[str, Any]]) -> list[str]:
    maps = [image.get("resolution_map", {}) for image in images]
    if not all(each.get("range_nm") for each in maps):
        return []

    def share(key: str) -> str:
        return f"{_span([100 * each[key] for each in maps], '.0f')} % of the light"

    ends_nm = [end for each in maps for end in each["range_nm"]]
    sentence = (
        f"Ring correlation in a sliding window gave {_span(ends_nm, '.0f')} nm (5th to 95th "
        f"percentile) over the {share('mapped_fraction')} where it found detail"
    )
    if all(image["super_resolved"] for image in images):
        sentence += f", and bore the figure out to within a tenth over {share('holding_fraction')}"
    return [f"{sentence}."]


def _span(values: list[float], style: str) -> str:
    low, high = (format(value, style) for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"
