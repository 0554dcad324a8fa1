"""Settings that are allowed, but that no dye or not this camera can have."""

from collections.abc import Iterator

from ..._base import CodedWarning
from ..._calibration import KnownCalibration
from ..._calibration.camera.contradictions import camera_warnings
from ..._optics.imaging import states_lens, theoretical_blur
from ..._optics.optics import Optics, modality_of
from ..._optics.wavelengths import wavelength_warnings
from .series import Series


def setting_doubts(
    series: Series, optics: tuple[Optics, ...], known: KnownCalibration, pixel_nm: float | None
) -> Iterator[CodedWarning]:
    """The warnings of each channel, from a few frames of its typical stack.

    Raises `SpeckleError` for a value of the camera that leaves nothing to reconstruct.
    """
    for channel, own in enumerate(optics):
        cutoff_per_px = None
        if pixel_nm and states_lens(own):
            cutoff_per_px = pixel_nm * theoretical_blur(own, 2).cutoff_per_nm[-1]
        frames, counts_photons = series.typical(channel), modality_of(own).signal.counts_photons
        of_camera = camera_warnings(frames, known, counts_photons, cutoff_per_px)
        for warning in (*wavelength_warnings(own), *of_camera):
            yield warning.prefixed(f"Channel {channel}") if len(optics) > 1 else warning
