"""Lengths and optics as files state them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tifffile

UNIT_NM = {
    "pm": 1e-3, "picometer": 1e-3, "å": 0.1, "angstrom": 0.1, "nm": 1.0, "nanometer": 1.0,
    "um": 1e3, "μm": 1e3, "μ": 1e3, "micron": 1e3, "micrometer": 1e3, "μmeter": 1e3,
    "mm": 1e6, "millimeter": 1e6, "cm": 1e7, "centimeter": 1e7, "m": 1e9, "meter": 1e9,
    "in": 25.4e6, "inch": 25.4e6, "inche": 25.4e6,
}  # fmt: skip
RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
# What screens and printers use, and what programs write when they know no better.
PLACEHOLDER_DPI = (1, 2.54, 72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 600, 1200)
# Rounded fractions and stage calibrations differ by this much between axes of a square pixel.
SQUARE_TOLERANCE = 1e-3
# Neither light nor ultrasound is sampled outside this range: from 1 nm to 5 mm.
PLAUSIBLE_NM = (1, 5e6)
# A stage's readings scatter. A plane this share of a step out of place still looks the same.
Z_TOLERANCE = 0.25


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """What a file says about the sampling and the optics."""

    pixel_yx_nm: tuple[float, float] | None = None
    z_step_nm: float | None = None
    z_position_nm: float | None = None  # of the focus, if all the frames share one
    na: float | None = None
    emission_nm: tuple[float, ...] = ()
    excitation_nm: tuple[float, ...] = ()

    @property
    def pixel_nm(self) -> float | None:
        """The pixel size, if it is known and the pixels are square."""
        if self.pixel_yx_nm and math.isclose(*self.pixel_yx_nm, rel_tol=SQUARE_TOLERANCE):
            return self.pixel_yx_nm[1]
        return None

    @property
    def warnings(self) -> list[str]:
        if not self.pixel_yx_nm or self.pixel_nm:
            return []
        height, width = self.pixel_yx_nm
        return [
            f"The pixels are not square ({height:g} nm in Y, {width:g} nm in X), so no pixel "
            "size is taken from them. The reconstruction needs square pixels: resample the "
            "frames, or give the size if these values are wrong."
        ]


def positive(value: Any) -> float | None:
    """Return the value as a float, or None unless it is a finite number above zero."""
    try:
        number = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def unit_nm(unit: Any) -> float | None:
    """Return the length of a unit in any of its spellings, or None if it is not a length."""
    text = re.sub(r"\\+u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), str(unit))
    text = re.sub(r"[^\x00-\x7f]+(?=m)|Âµ|Î¼|\ufffd", "µ", text)  # in any wrong encoding
    text = unicodedata.normalize("NFKC", text).strip().lower().replace("metre", "meter")
    return UNIT_NM.get(text) or UNIT_NM.get(text.removesuffix("s") if len(text) > 3 else "")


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


def with_z_positions(
    stated: Metadata, positions_nm: Sequence[float | None]
) -> tuple[Metadata, list[str]]:
    """Take the z-step from the position of each plane, and warn if they are unevenly spaced."""
    known = np.array(positions_nm, float)
    if len(known) < 2 or np.isnan(known).any() or not np.ptp(known):
        return stated, []  # a piezo moves the focus without the stage's reading changing
    planes = np.arange(len(known))
    step_nm, start_nm = np.polyfit(planes, known, 1)
    steps_nm = np.diff(known)
    errors_nm = np.r_[known - start_nm - step_nm * planes, steps_nm - step_nm]
    if np.abs(errors_nm).max() <= Z_TOLERANCE * abs(step_nm):
        return replace(stated, z_step_nm=float(f"{abs(step_nm):.6g}")), []
    return replace(stated, z_step_nm=None), [
        f"The planes are unevenly spaced (steps of {steps_nm.min():.4g} to {steps_nm.max():.4g} "
        "nm), so no z-step is taken from them. Check that none is missing or out of order."
    ]


def without_placeholders(stated: Metadata) -> tuple[Metadata, list[str]]:
    """Drop the lengths that no microscope has, and say so."""
    warnings = []
    for name, what in (("pixel_yx_nm", "pixel size"), ("z_step_nm", "z-step")):
        for size_nm in np.ravel(getattr(stated, name) or ()).tolist():
            if not PLAUSIBLE_NM[0] <= size_nm <= PLAUSIBLE_NM[1]:
                stated = replace(stated, **{name: None})  # type: ignore[arg-type]
                warnings.append(
                    f"The file's {what} of {size_nm:g} nm cannot be true, and is taken as unknown."
                )
    return stated, warnings


def pixel_pair(y_nm: float | None, x_nm: float | None) -> tuple[float, float] | None:
    """Return (y, x). A file that states only the width means square pixels."""
    return (y_nm or x_nm, x_nm) if x_nm else None


def per_channel(values: Iterable[float | None]) -> tuple[float, ...]:
    """Return one value for each channel, or none if any is unknown."""
    listed = list(values)
    known = tuple(value for value in listed if value)
    return known if len(known) == len(listed) else ()


def from_resolution(page: tifffile.TiffPage, described: Mapping[str, Any]) -> Metadata:
    """Read the resolution tags, in the unit of an ImageJ or tifffile description if any."""
    unit = described.get("unit")
    tag_unit = RESOLUTION_UNITS.get(page.tags.valueof(296, 2))
    # As in ImageJ, a tag in centimetres outranks the description. Inches are only the default.
    x_unit = tag_unit if unit is None or tag_unit not in (None, "inch") else unit
    y_unit = described.get("yunit", unit) if x_unit == unit else x_unit
    return Metadata(
        pixel_yx_nm=pixel_pair(_pitch_nm(page, 283, y_unit), _pitch_nm(page, 282, x_unit)),
        z_step_nm=length_nm(
            str(described.get("spacing")).lstrip("-"), described.get("zunit", unit)
        ),
    )


def _pitch_nm(page: tifffile.TiffPage, code: int, unit: Any) -> float | None:
    value = page.tags.valueof(code)
    pixels, length = value[:2] if isinstance(value, tuple) else (value, 1)
    pitch_nm = length_nm(length / pixels, unit) if positive(pixels) else None
    if pitch_nm and unit_nm(unit) in (UNIT_NM["inch"], UNIT_NM["cm"]):
        dpi = UNIT_NM["inch"] / pitch_nm
        if any(math.isclose(dpi, usual, rel_tol=0.015) for usual in PLACEHOLDER_DPI):
            return None
    return pitch_nm
