"""The corrections that a run is to make, and what its report says of them."""

from dataclasses import dataclass
from typing import Literal, TypedDict

import numpy as np

from ..._base.regions import Region
from ..._calibration.field.similarity import Similarity
from ..request.alignment import ChannelAlignment, described


class AlignmentReport(TypedDict):
    """`shared_region` is what every channel saw: top, bottom, left, right in the image's pixels."""

    source: Literal["calibration", "sample"]
    residual_nm: float
    along_z: bool
    shared_region: list[int]
    channels: list[ChannelAlignment]


class FlatFieldReport(TypedDict):
    """The lists have a value for each channel of the flat field."""

    source: Literal["slide", "samples"]
    fields: int
    offset_counts: list[float]
    dimmest_fraction: list[float]
    error_fraction: list[float]


class CorrectionsReport(TypedDict, total=False):
    """Their keys in a report. `channels_aligned` is there only if there are several."""

    channels_aligned: bool
    alignment: AlignmentReport
    flat_field: FlatFieldReport


@dataclass(frozen=True, eq=False)
class FieldCorrections:
    """Each tuple has an entry for each channel, or is empty.

    Attributes
    ----------
    region
        The (y, x) that was asked for. A run solves more, so that every channel covers it.
    profiles
        The light on each pixel of the frames, over that on the brightest place.
    places, depths_nm
        Where a channel shows what channel 0 shows at a pixel of the frames, and how much deeper.
    """

    region: Region
    report: CorrectionsReport
    profiles: tuple[np.ndarray, ...] = ()
    places: tuple[Similarity, ...] = ()
    depths_nm: tuple[float, ...] = ()
    warnings: tuple[str, ...] = ()

    def methods_sentences(self) -> list[str]:
        """For the methods section of a paper."""
        sentences = []
        if flat := self.report.get("flat_field"):
            source = "measured on a uniform slide"
            if flat["source"] == "samples":
                source = f"estimated from {flat['fields']} fields of the samples"
            sentences.append(
                f"The images were divided by the illumination's profile, {source}, which fell to "
                f"{100 * min(flat['dimmest_fraction']):.0f} % of its peak."
            )
        if aligned := self.report.get("alignment"):
            source = (
                "the sample itself" if aligned["source"] == "sample" else "a calibration sample"
            )
            each = (
                f"channel {n} was {described(x)}" for n, x in enumerate(aligned["channels"]) if n
            )
            sentences.append(
                f"The channels were {'' if aligned['along_z'] else 'laterally '}aligned to channel "
                f"0 by one spline interpolation, as measured on {source}: {'; '.join(each)}."
            )
        elif "channels_aligned" in self.report:
            sentences.append("The channels were not aligned.")
        return sentences
