"""The report that every result carries, with its paragraph for the methods section of a paper."""

from importlib.metadata import version
from typing import Any

from ..._base import CodedWarning
from ..._base.coded_warnings import code_of
from ..._base.software import BUILD, METHOD_REVISION
from ..._optics.optics import detection_pupil, illumination_pupil, is_two_photon, modality_of
from ..._screening.report import methods_sentences
from ..._solvers import PATTERN_FIT, REPORTED_ESTIMATORS
from ..._solvers.priors.description import PriorReport
from ..._solvers.wide_field import MeanFrame
from ..request.plan import Plan
from .optics import ABERRATIONS
from .resolution import gains_elsewhere
from .schema import ImageReport, Report
from .text import ARBITRARY, COUNTS, index_label, with_warnings

SOFTWARE = f"napari-speckle {version('napari-speckle')}"
CITATION = (
    'Idier, Labouesse, Allain, Liu, Bourguignon and Sentenac, "On the super-resolution capacity '
    'of imagers using unknown speckle illuminations"'
)
# The report's key that is not zero once each has been corrected.
CORRECTIONS = {
    "laser power": "power_variation_fraction",
    "drift": "drift_range_nm",
    "jitter": "jitter_rms_nm",
    "deformation": "deformation_range_nm",
    "hot pixels": "hot_pixels",
    "bleaching from plane to plane": "plane_bleaching_fraction",
}

MOST_NAMED_IMAGES = 5


def methods_paragraph(plan: Plan, images: list[ImageReport]) -> str:
    """What was done to a series, and with what result, for the methods section of a paper."""
    settings = plan.settings
    methods = dict.fromkeys(image["method"] for image in images)
    used = REPORTED_ESTIMATORS | {each.name: each for each in (plan.estimator, MeanFrame())}
    how = ", or by ".join(used[method].phrase for method in methods)
    cited = "" if set(methods) == {PATTERN_FIT.name} else f" ({CITATION})"
    what = "The square of the sample's absorption was" if plan.is_squared else "Images were"
    sentences = [
        f"{what} reconstructed from {images[0]['frames']} "
        f"{'volumes' if settings.volumes else 'frames'} each with "
        f"{SOFTWARE}, by {how}{cited}.",
        f"The model used {_optics_phrase(plan, images)}; pixels of {settings.pixel_nm:.4g} nm were "
        f"upsampled {settings.upsample}-fold.",
    ]
    if timing := plan.series.timing:
        span = f", and each took {timing.duration_s:.4g} s to record" if timing.duration_s else ""
        sentences.append(f"The images were {timing.step_s:.4g} s apart{span}.")
    sentences += _film_sentences(plan, images)
    sentences += _fitted_optics_sentences(images)
    if weights := [image["regularisation"] for image in images if "regularisation" in image]:
        held_out = _halves(images) if _is_periodic(images) else "held-out frames"
        chosen = "set by the user" if settings.regularisation else f"chosen on {held_out}"
        if settings.sharpness:
            chosen += f", with the sharpness at {settings.sharpness:+g}"
        sentences.append(
            f"The estimate was nonnegative, with a roughness penalty whose weight "
            f"({_span(weights, '.2g')}) was {chosen}."
        )
        sentences += _prior_sentences([each["prior"] for each in images if "prior" in each])
    sentences += _correction_sentences(images)
    sentences += plan.corrections.methods_sentences() if plan.corrections else []
    sentences.append(_brightness_sentence(plan, images))
    sentences += methods_sentences([image["screening"] for image in images])
    return " ".join(sentences + _resolution_sentences(images) + _local_sentences(images))


def _film_sentences(plan: Plan, images: list[ImageReport]) -> list[str]:
    reason, period = plan.film.reason, plan.film.period_frames
    sentences = [f"That number of frames was chosen because {reason}."] * bool(reason)
    if joined := [image for image in images if "joined_frames" in image]:
        seconds = [image["joined_duration_s"] for image in joined if "joined_duration_s" in image]
        sentences.append(
            "Movement within each window of frames was undone by optical flow. Each image was then "
            "averaged with its motion-compensated neighbours wherever they differed by no more "
            f"than chance, and so drew on {_span([x['joined_frames'] for x in joined], 'd')} frames"
            + (f" ({_span(seconds, '.3g')} s)" if seconds else "")
            + ", as the median over its light. Successive images are therefore not independent."
        )
    if period:
        sentences.append(f"The same {period} illumination patterns were replayed throughout.")
    if any("bleaching_share" in image for image in images):
        sentences.append("Bleaching was undone by a smooth fit to the wide field's mean over time.")
    return sentences


def _is_periodic(images: list[ImageReport]) -> bool:
    return any(image["optics"]["speckle"] == "periodic" for image in images if "optics" in image)


def _halves(images: list[ImageReport]) -> str:
    if _is_periodic(images):
        return "two copies of the frames that opposite draws of their noise made independent"
    return "independent halves of the frames"


def _prior_sentences(priors: list[PriorReport]) -> list[str]:
    """These follow the sentence on the roughness penalty."""
    sentences = []
    pools = [prior["pool"] for prior in priors if "pool" in prior]
    each = [prior["roughness"] for prior in priors] + [pool["roughness"] for pool in pools]
    if directed := [roughness for roughness in each if roughness["along_factor"] > 1]:
        test = (
            "fits to two halves of the frames agreed that they were beaded"
            if pools
            else "they were more beaded than speckle can make them"
        )
        factors = _span([roughness["along_factor"] for roughness in directed], "g")
        sentences.append(
            f"The penalty was {factors} times as strong along fibres and edges, and "
            f"{directed[0]['across_factor']:g} times across them, except where {test}."
        )
    elif priors:
        sentences.append("The penalty was alike in all directions.")
    if sparsities := [prior["sparsity"] for prior in priors if "sparsity" in prior]:
        sentences.append(
            f"Outside a pool, a reweighted ℓ1 penalty of weight {_span(sparsities, '.2g')} "
            "gathered the light into structures."
        )
    if pools:
        where, who = "both halves showed", "they"
        if sparsities:  # a z-stack's halves are not fitted apart
            where, who = "a first fit showed", "two halves of the frames"

        def spanned(key: str, style: str = ".2g", factor: float = 1) -> str:
            return _span([factor * pool[key] for pool in pools], style)  # type: ignore[literal-required]

        sentences.append(
            f"Where {where} a pool of free dye ({spanned('light_fraction', '.0f', 100)} "
            "% of the light), the sample was modelled as that pool, with a total-variation penalty "
            f"of weight {spanned('total_variation')} ({spanned('texture_total_variation')} where "
            f"{who} agreed on a texture), plus sparse structures above it, with a threshold of "
            f"{spanned('threshold_standard_deviations')} standard deviations of the noise and a "
            f"roughness weight of {_span([pool['roughness']['weight'] for pool in pools], '.2g')}."
        )
    return sentences


def _correction_sentences(images: list[ImageReport]) -> list[str]:
    corrected = [
        name
        for name, key in CORRECTIONS.items()
        if any({**image, **image["calibration"]}.get(key) for image in images)
    ]
    return [f"The frames were corrected for: {', '.join(corrected)}."] * bool(corrected)


def brightness_unit(plan: Plan) -> str:
    """That of the image. Only light that is counted has a scale which two stacks share."""
    return COUNTS if plan.models[0].signal.counts_photons else ARBITRARY


def _brightness_sentence(plan: Plan, images: list[ImageReport]) -> str:
    if (unit := brightness_unit(plan)) == ARBITRARY:
        return f"Brightness is in {unit}."
    gains = [image["calibration"]["gain_counts_per_photon"] or 0 for image in images]
    photon = f" ({_span(gains, '.3g')} counts per photon)" if all(gains) else ""
    haze = " and without out-of-focus haze" * any(image.get("haze_fraction") for image in images)
    return f"Brightness is in {unit}{photon}, above the camera's offset{haze}."


def _resolution_sentences(images: list[ImageReport]) -> list[str]:
    limits = _span([image["diffraction_limit_nm"] for image in images], ".0f")
    if not all(image["super_resolved"] for image in images):
        some = " for every image" if any(image["super_resolved"] for image in images) else ""
        some += " in the region with the most signal" * any(map(gains_elsewhere, images))
        return [
            f"A resolution beyond the diffraction limit ({limits} nm) was not demonstrated{some}."
        ]
    sentences = [
        f"Fourier ring correlation between {_halves(images)} (threshold 1/7), in "
        "the region with the most signal, gave a lateral resolution of "
        f"{_span([image['resolution_nm'] or 0 for image in images], '.0f')} nm, against a "
        f"diffraction limit of {limits} nm."
    ]
    if all(axial := [image.get("axial_resolution_nm") or 0 for image in images]):
        sentences.append(
            f"Along the axis it gave {_span(axial, '.0f')} nm, against "
            f"{_span([image['axial_limit_nm'] for image in images], '.0f')} nm."
        )
    return sentences


def _optics_phrase(plan: Plan, images: list[ImageReport]) -> str:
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
    elif _is_periodic(images):
        parts.append("the periodic illumination that the frames show")
    elif plan.is_squared:
        parts.append("uncorrelated speckle")
    else:
        wavelengths = " and ".join(
            f"{illumination_pupil(optics).wavelength_nm:.0f}" for optics in channels
        )
        kind = "two-photon excitation by " * any(map(is_two_photon, channels))
        parts.append(f"{kind}speckle at {wavelengths} nm")
    return " and ".join(parts)


def _fitted_optics_sentences(images: list[ImageReport]) -> list[str]:
    used = [image["optics"] for image in images if "optics" in image]
    sentences = []
    if fitted := [optics for optics in used if optics["psf"] == "fitted"]:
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
    if grains := [o["speckle_grain_range_nm"] for o in used if o["speckle"] == "fitted"]:
        sentences.append(
            "The spectrum of the speckle was fitted, which gave a finest period of "
            f"{_span([grain for pair in grains for grain in pair], '.0f')} nm."
        )
    if shares := [i["model_check"]["failing_fraction"] for i in images if "model_check" in i]:
        failing = f"{100 * max(shares):.2g} % of the light, which is shown only deconvolved"
        halves = " and independent halves of the frames" * bool(used)
        halves = " and the changes between frames" if _is_periodic(images) else halves
        sentences.append(
            f"The result was tested place by place against the wide field{halves}, and "
            + (f"failed on up to {failing}." if max(shares) else "passed everywhere.")
        )
    return sentences


def _local_sentences(images: list[ImageReport]) -> list[str]:
    maps = [image["resolution_map"] for image in images if "resolution_map" in image]
    ends_nm = [end for each in maps for end in each["range_nm"] or ()]
    if len(ends_nm) < 2 * len(images):
        return []
    mapped = _span([100 * each["mapped_fraction"] for each in maps], ".0f")
    sentence = (
        f"Ring correlation in a sliding window gave {_span(ends_nm, '.0f')} nm (5th to 95th "
        f"percentile) over the {mapped} % of the light where it found detail"
    )
    if all(image["super_resolved"] for image in images):
        holding = _span([100 * (each["holding_fraction"] or 0) for each in maps], ".0f")
        sentence += f", and bore the figure out to within a tenth over {holding} % of the light"
    return [f"{sentence}."]


def _span(values: list[float], style: str) -> str:
    low, high = (format(value, style) for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def build_report(
    plan: Plan, entries: dict[tuple[int, ...], ImageReport], inputs: list[Any]
) -> Report:
    """`entries` holds each image's findings, by its index in the series."""
    images: list[ImageReport] = [
        {"index": dict(zip(plan.series.axes, index, strict=True)), **entry}
        for index, entry in entries.items()
    ]
    if timing := plan.series.timing:
        for image in images:
            image["time_s"] = timing.first_s + image["index"]["T"] * timing.step_s
            if timing.duration_s:
                image["duration_s"] = timing.duration_s
            if timing.duration_s and "joined_frames" in image:
                windows = image["joined_frames"] / image["frames"]
                apart_s = plan.series.lag * timing.step_s
                image["joined_duration_s"] = timing.duration_s + (windows - 1) * apart_s
    report: Report = {
        "software": SOFTWARE,
        "quantity": "sample squared" if plan.is_squared else "sample",
        "brightness_unit": brightness_unit(plan),
        "methods_paragraph": methods_paragraph(plan, images),
        "images": [with_warnings(image, image["warnings"]) for image in images],
        "inputs": inputs,
        "method_revision": METHOD_REVISION,
        "build": BUILD,
    }
    warnings = [*plan.stack.warnings, *plan.series.warnings, *_channel_warnings(plan)]
    if plan.series.starts or plan.joins_windows:
        report["film"] = {
            "window_frames": plan.series.first.frame_count,
            "window_reason": plan.film.reason,
            "joined": any("joined_frames" in image for image in images),
            "pattern_period_frames": plan.film.period_frames,
        }
    if plan.corrections:
        report |= plan.corrections.report
        warnings += plan.corrections.warnings
    return with_warnings(report, warnings + _image_warnings(images))


def _channel_warnings(plan: Plan) -> list[CodedWarning]:
    channels = plan.optics
    if len(channels) == 1 or len(set(channels)) > 1 or channels[0].emission_nm is None:
        return []
    text = (
        f"All {len(channels)} channels were taken to emit at {channels[0].emission_nm:g} nm. "
        "If they differ, give one wavelength for each."
    )
    return [CodedWarning("same-wavelength", text)]


def _image_warnings(images: list[ImageReport]) -> list[str]:
    """Each warning once, with the images that it concerns unless it concerns all."""
    concerned: dict[str, list[str]] = {}
    for image in images:
        for warning in image["warnings"]:
            concerned.setdefault(warning, []).append(index_label(image))

    def labelled(warning: str, labels: list[str]) -> str:
        named = "; ".join(labels[:MOST_NAMED_IMAGES])
        others = " and others" * (len(labels) > MOST_NAMED_IMAGES)
        return CodedWarning(code_of(warning), f"{named}{others}: {warning}")

    return [
        warning if len(labels) == len(images) else labelled(warning, labels)
        for warning, labels in concerned.items()
    ]
