"""Where the settings overrule what a file says, as settings from another stack easily do."""

import math
from collections.abc import Iterator

from ..._base.coded_warnings import CodedWarning
from ..._io import Stack
from ..._optics.optics import Optics, modality_of
from .references import opened
from .settings import Settings

# Rounding a length or an NA changes it by less. A dye's peak and its filter's middle differ more.
ROUNDING, SAME_COLOUR = 0.01, 0.05


def overrides(stack: Stack, settings: Settings, optics: tuple[Optics, ...]) -> list[CodedWarning]:
    """A warning for each value in the stack's file, or a reference's, that is not the one used."""
    texts = [
        f"The settings give {what} as {given:.4g}{unit}, but the file says {stated:.4g}{unit}. "
        f"{given:.4g}{unit} was used. If the settings came from another stack, leave this one out, "
        "and the file's is used."
        for what, unit, given, stated, tolerance in _pairs(stack, settings, optics)
        if given and stated and not math.isclose(given, stated, rel_tol=tolerance)
    ]
    return [CodedWarning("setting-overrides-file", text) for text in texts]


def _pairs(
    stack: Stack, settings: Settings, optics: tuple[Optics, ...]
) -> Iterator[tuple[str, str, float | None, float | None, float]]:
    """Each quantity's name, unit, value in the settings, value in the file, and tolerance."""
    yield "the pixel size", " nm", settings.pixel_nm, stack.pixel_nm, ROUNDING
    if "Z" in stack.axes:
        yield "the z-step", " nm", settings.z_step_nm, stack.z_step_nm, ROUNDING
    for channel, used in enumerate(optics if modality_of(optics[0]).has_lens else ()):
        yield "the NA", "", used.na, stack.na, ROUNDING
        for name in ("emission", "excitation"):
            if len(stated := getattr(stack, f"{name}_nm")) == len(optics):
                what = f"the {name}" + f" of channel {channel}" * (len(optics) > 1)
                yield what, " nm", getattr(used, f"{name}_nm"), stated[channel], SAME_COLOUR
    for name, reference, given_nm in (
        ("PSF", settings.psf, settings.psf_pixel_nm),
        ("illumination", settings.illumination, settings.illumination_pixel_nm),
        ("slide", settings.slide, settings.illumination_pixel_nm),
    ):
        if reference is not None and given_nm:
            stated_nm = opened(reference).pixel_nm
            yield f"the pixel size of the {name}", " nm", given_nm, stated_nm, ROUNDING
