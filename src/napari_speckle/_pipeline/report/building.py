"""The report that every result carries, put together from the findings of its images."""

from typing import Any

from ..._base.coded_warnings import CodedWarning, code_of
from ..._base.software import BUILD, METHOD_REVISION
from ..request.plan import Plan
from .methods import SOFTWARE, methods_paragraph
from .schema import ImageReport, Report
from .text import index_label, with_warnings

MOST_NAMED_IMAGES = 5


def build_report(
    plan: Plan, entries: dict[tuple[int, ...], ImageReport], inputs: list[Any]
) -> Report:
    """`entries` holds each image's findings, by its index in the series."""
    images: list[ImageReport] = [
        {"index": dict(zip(plan.series.axes, index, strict=True)), **entry}
        for index, entry in entries.items()
    ]
    report: Report = {
        "software": SOFTWARE,
        "quantity": "sample squared" if plan.is_squared else "sample",
        "methods_paragraph": methods_paragraph(plan, images),
        "images": [with_warnings(image, image["warnings"]) for image in images],
        "inputs": inputs,
        "method_revision": METHOD_REVISION,
        "build": BUILD,
    }
    warnings = [*plan.stack.warnings, *plan.series.warnings, *_channel_warnings(plan)]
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
