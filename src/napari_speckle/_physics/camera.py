"""The simulated camera."""

from dataclasses import dataclass

import numpy as np

from .checks import check_number, check_positive

FULL_SCALE = np.iinfo(np.uint16).max


@dataclass(frozen=True, kw_only=True)
class Camera:
    """A camera with shot noise and read noise, which saturates at 65535 counts.

    Parameters
    ----------
    gain
        Counts for each detected photon.
    offset
        Counts in the dark.
    read_noise
        Standard deviation of the read-out noise, in photons (electrons).
    """

    gain: float = 2.0
    offset: float = 100.0
    read_noise: float = 1.5

    def __post_init__(self) -> None:
        check_positive("camera gain", self.gain)
        check_number("camera offset", self.offset, 0, FULL_SCALE)
        check_number("read noise", self.read_noise)


def record(camera: Camera, photons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The counts that a camera reports for an expected number of photons."""
    detected = rng.poisson(np.maximum(photons, 0)).astype(np.float32)
    detected += camera.read_noise * rng.standard_normal(photons.shape, np.float32)
    return np.rint(camera.offset + camera.gain * detected).clip(0, FULL_SCALE).astype(np.uint16)
