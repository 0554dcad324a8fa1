"""The settings that are still missing for an imaging model, so that all are asked for at once."""

from collections.abc import Iterable

from .._base.errors import SpeckleError
from .imaging import ASK_PIXEL, ASK_PSF
from .optics import ASK_EMISSION, ASK_NA, Optics, modality_of


def unknowns(
    optics: Optics, pixel_nm: float | None, psf: object = None, patterns: object = None
) -> dict[str, str]:
    """The request for each missing value, by its name.

    With a measured `psf`, the lens is needed only for the speckle, unless `patterns` give that.
    """
    modality, has_psf = modality_of(optics), psf is not None
    needs_lens = modality.has_lens and not (has_psf and patterns is not None)
    has_na = optics.na or (has_psf and optics.illumination_na)
    has_colour = optics.emission_nm or (
        optics.excitation_nm and (has_psf or not modality.stokes_ratio)
    )
    requests = {
        "NA": ASK_NA * (needs_lens and not has_na),
        "emission wavelength": ASK_EMISSION * (needs_lens and not has_colour),
        "pixel size": ASK_PIXEL * (pixel_nm is None),
        "PSF": ASK_PSF.format(modality.label) * (not modality.has_lens and not has_psf),
    }
    return {name: request for name, request in requests.items() if request}


def require_known(
    channels: Iterable[Optics], pixel_nm: float | None, psf: object = None, patterns: object = None
) -> None:
    """Raise one `SpeckleError` that asks for all that any channel lacks."""
    requests = (
        text for own in channels for text in unknowns(own, pixel_nm, psf, patterns).values()
    )
    if message := " ".join(dict.fromkeys(requests)):
        raise SpeckleError(message)
