"""The sampling and the optics that a file states, and the conversion of its units to nm and s."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from .._base import CodedWarning

UNIT_NM = {
    "pm": 1e-3, "picometer": 1e-3, "å": 0.1, "angstrom": 0.1, "nm": 1.0, "nanometer": 1.0,
    "um": 1e3, "μm": 1e3, "μ": 1e3, "micron": 1e3, "micrometer": 1e3, "μmeter": 1e3,
    "mm": 1e6, "millimeter": 1e6, "cm": 1e7, "centimeter": 1e7, "m": 1e9, "meter": 1e9,
    "in": 25.4e6, "inch": 25.4e6, "inche": 25.4e6,
}  # fmt: skip
UNIT_S = {
    "ns": 1e-9, "nanosecond": 1e-9, "us": 1e-6, "μs": 1e-6, "usec": 1e-6, "μsec": 1e-6,
    "microsecond": 1e-6, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "s": 1.0, "sec": 1.0,
    "second": 1.0, "min": 60.0, "minute": 60.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0,
}  # fmt: skip
RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
# What screens and printers use, and what programs write when they know no better.
PLACEHOLDER_DPI = (1, 2.54, 72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 600, 1200)
# Rounded fractions and stage calibrations differ by this much between axes of a square pixel.
SQUARE_TOLERANCE = 1e-3
# Neither light nor ultrasound is sampled outside this range: from 1 nm to 5 mm.
PLAUSIBLE_NM = (1, 5e6)
# Time stamps are even if no interval differs from their mean by more than this share of it.
TIME_TOLERANCE = 0.5


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """What a file says about the sampling and the optics."""

    pixel_yx_nm: tuple[float, float] | None = None
    z_step_nm: float | None = None
    z_position_nm: float | None = None  # of the focus, if all the frames share one
    time_step_s: float | None = None  # along T
    is_time_stamped: bool = False  # the step is from OME's stamps, and not only the nominal one
    na: float | None = None
    emission_nm: tuple[float, ...] = ()
    excitation_nm: tuple[float, ...] = ()
    channel_names: tuple[str, ...] = ()

    @property
    def pixel_nm(self) -> float | None:
        """The pixel size, if it is known and the pixels are square."""
        if self.pixel_yx_nm and math.isclose(*self.pixel_yx_nm, rel_tol=SQUARE_TOLERANCE):
            return self.pixel_yx_nm[1]
        return None

    @property
    def warnings(self) -> list[CodedWarning]:
        """One warning if the pixels are not square."""
        if not self.pixel_yx_nm or self.pixel_nm:
            return []
        height, width = self.pixel_yx_nm
        text = (
            f"The pixels are not square ({height:g} nm in Y, {width:g} nm in X), so no pixel "
            "size is taken from them. The reconstruction needs square pixels: resample the "
            "frames, or give the size if these values are wrong."
        )
        return [CodedWarning("doubtful-metadata", text)]


def parse_metadata(
    sizes: Iterable[Any], unit: Any, na: Any = None, emission: Any = (), excitation: Any = ()
) -> Metadata:
    """Metadata from a file's raw values. Whatever is not a positive number is taken as unknown.

    `sizes` are a voxel's (z, y, x), (y, x) or (x,) in `unit`. The wavelengths are in nm, one for
    each channel.
    """
    z_nm, y_nm, x_nm = (length_nm(size, unit) for size in [None, None, None, *sizes][-3:])
    return Metadata(
        pixel_yx_nm=pixel_pair(y_nm, x_nm),
        z_step_nm=z_nm,
        na=positive(na),
        emission_nm=per_channel(map(positive, emission)),
        excitation_nm=per_channel(map(positive, excitation)),
    )


def agreed_metadata(stated: Sequence[Metadata]) -> Metadata:
    """The values on which all agree. The others are unknown."""
    values = {each.name: {getattr(x, each.name) for x in stated} for each in fields(Metadata)}
    return Metadata(**{name: own.pop() for name, own in values.items() if len(own) == 1})


def sole(values: Iterable[Any]) -> Any:
    """The value that all share, or None if there are several or none."""
    different = set(values)
    return different.pop() if len(different) == 1 else None


def positive(value: Any) -> float | None:
    """Return the value as a float, or None unless it is a finite number above zero."""
    try:
        number = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def unit_nm(unit: Any) -> float | None:
    """Return the length of a unit in any of its spellings, or None if it is not a length."""
    return _size_of(unit, UNIT_NM)


def _size_of(unit: Any, sizes: Mapping[str, float]) -> float | None:
    text = re.sub(r"\\+u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), str(unit))
    text = re.sub(r"[^\x00-\x7f]+(?=m)|Âµ|Î¼|\ufffd", "µ", text)  # in any wrong encoding
    text = unicodedata.normalize("NFKC", text).strip().lower().replace("metre", "meter")
    return sizes.get(text) or sizes.get(text.removesuffix("s") if len(text) > 3 else "")


def duration_s(value: Any, unit: Any) -> float | None:
    """Convert a duration, or return None if the value or the unit means nothing."""
    number, factor = positive(value), _size_of(unit, UNIT_S)
    return float(f"{number * factor:.6g}") if number and factor else None


def even_step_s(times_s: Mapping[int, float]) -> float | None:
    """The mean step of time stamps, given by their place along T. None if they are uneven."""
    if len(times_s) < 2:
        return None
    places, times = np.transpose(sorted(times_s.items()))
    step_s = (times[-1] - times[0]) / (places[-1] - places[0])
    errors_s = np.abs(np.diff(times) / np.diff(places) - step_s)
    return duration_s(step_s, "s") if errors_s.max() <= TIME_TOLERANCE * step_s else None


def length_nm(value: Any, unit: Any) -> float | None:
    """Convert a length, or return None if the value or the unit means nothing."""
    number, factor = positive(value), unit_nm(unit)
    return float(f"{number * factor:.12g}") if number and factor else None


def position_nm(value: Any, unit: Any) -> float | None:
    """Convert a stage position, which unlike a length may be zero or negative."""
    try:
        number = float(value) * (unit_nm(unit) or math.nan)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def without_placeholders(stated: Metadata) -> tuple[Metadata, list[CodedWarning]]:
    """Drop the lengths that no microscope has, and say so."""
    warnings = []
    for name, what in (("pixel_yx_nm", "pixel size"), ("z_step_nm", "z-step")):
        sizes_nm = np.ravel(getattr(stated, name) or ())
        for size_nm in sizes_nm[(sizes_nm < PLAUSIBLE_NM[0]) | (sizes_nm > PLAUSIBLE_NM[1])]:
            stated = replace(stated, **{name: None})  # type: ignore[arg-type]
            text = f"The file's {what} of {size_nm:g} nm cannot be true, and is taken as unknown."
            warnings.append(CodedWarning("doubtful-metadata", text))
    return stated, warnings


def pixel_pair(y_nm: float | None, x_nm: float | None) -> tuple[float, float] | None:
    """Return (y, x). A file that states only the width means square pixels."""
    return (y_nm or x_nm, x_nm) if x_nm else None


def per_channel(values: Iterable[float | None]) -> tuple[float, ...]:
    """Return one value for each channel, or none if any is unknown."""
    listed = list(values)
    return tuple(filter(None, listed)) if all(listed) else ()


def channel_names(values: Iterable[Any]) -> tuple[str, ...]:
    """Return a name on one line for each channel, or none if any has none."""
    names = tuple(" ".join(x.split()) if isinstance(x, str) else "" for x in values)
    return names if all(names) else ()


def from_ome_pixels(attributes: Mapping[str, Any], fallback: Metadata) -> Metadata:
    """Read OME's PhysicalSize attributes, which outrank the fallback."""

    def size_nm(letter: str) -> float | None:
        value, unit = (attributes.get(f"PhysicalSize{letter}{end}") for end in ("", "Unit"))
        if unit is None and positive(value) == 1 and positive(attributes.get("PhysicalSizeX")) == 1:
            return None  # what exporters write for an uncalibrated image
        return length_nm(value, unit or "um")

    stated = "PhysicalSizeX" in attributes
    step, unit = (attributes.get(f"TimeIncrement{end}") for end in ("", "Unit"))
    is_timed = step is not None and (unit is not None or positive(step) != 1)
    return replace(
        fallback,
        pixel_yx_nm=pixel_pair(size_nm("Y"), size_nm("X")) if stated else fallback.pixel_yx_nm,
        z_step_nm=size_nm("Z") or fallback.z_step_nm,
        time_step_s=duration_s(step, unit or "s") if is_timed else fallback.time_step_s,
    )


def from_ome_image(root: Element, image: Element, fallback: Metadata) -> Metadata:
    """Read the pixel size, the objective and the channels of one image in OME-XML."""
    pixels = image.find("{*}Pixels")
    channels = image.findall("{*}Pixels/{*}Channel")
    objectives = root.findall("{*}Instrument/{*}Objective")
    if (used := image.find("{*}ObjectiveSettings")) is not None:
        objectives = [lens for lens in objectives if lens.get("ID") == used.get("ID")]

    def wavelengths_nm(name: str) -> tuple[float, ...]:
        return per_channel(
            length_nm(channel.get(name), channel.get(f"{name}Unit", "nm")) for channel in channels
        )

    stated = from_ome_pixels({} if pixels is None else pixels.attrib, fallback)
    return replace(
        _with_time_stamps(stated, image),
        na=sole(positive(lens.get("LensNA")) for lens in objectives),
        emission_nm=wavelengths_nm("EmissionWavelength"),
        excitation_nm=wavelengths_nm("ExcitationWavelength"),
        channel_names=channel_names(channel.get("Name") for channel in channels),
    )


def _with_time_stamps(stated: Metadata, image: Element) -> Metadata:
    """They outrank the stated step, which is often only what was asked of a slower camera."""
    times_s = {}
    for plane in image.iterfind("{*}Pixels/{*}Plane[@DeltaT][@TheZ='0'][@TheC='0']"):
        with suppress(TypeError, ValueError):
            factor = _size_of(plane.get("DeltaTUnit", "s"), UNIT_S) or math.nan
            times_s[int(plane.get("TheT", 0))] = float(plane.attrib["DeltaT"]) * factor
    if len(set(times_s.values())) < 2:
        return stated
    return replace(stated, time_step_s=even_step_s(times_s), is_time_stamped=True)


def from_resolution(page: tifffile.TiffPage, described: Mapping[str, Any]) -> Metadata:
    """Read the resolution tags, in the unit of an ImageJ or tifffile description if any."""
    unit = described.get("unit")
    tag_unit = RESOLUTION_UNITS.get(page.tags.valueof(296, 2))
    # As in ImageJ, a tag in centimetres outranks the description. Inches are only the default.
    x_unit = tag_unit if unit is None or tag_unit not in (None, "inch") else unit
    y_unit = described.get("yunit", unit) if x_unit == unit else x_unit
    z_nm = length_nm(str(described.get("spacing")).lstrip("-"), described.get("zunit", unit))
    sizes_nm = z_nm, _pitch_nm(page, 283, y_unit), _pitch_nm(page, 282, x_unit)
    step_s = duration_s(described.get("finterval"), described.get("tunit", "s"))
    return replace(parse_metadata(sizes_nm, "nm"), time_step_s=step_s)


def _pitch_nm(page: tifffile.TiffPage, code: int, unit: Any) -> float | None:
    value = page.tags.valueof(code)
    pixels, length = value[:2] if isinstance(value, tuple) else (value, 1)
    pitch_nm = length_nm(length / pixels, unit) if positive(pixels) else None
    if pitch_nm and unit_nm(unit) in (UNIT_NM["inch"], UNIT_NM["cm"]):
        dpi = UNIT_NM["inch"] / pitch_nm
        if any(math.isclose(dpi, usual, rel_tol=0.015) for usual in PLACEHOLDER_DPI):
            return None
    return pitch_nm
