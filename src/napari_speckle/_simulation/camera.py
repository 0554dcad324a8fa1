"""The simulated camera."""

from dataclasses import dataclass

import numpy as np

from .._checks import check_number, check_positive

FULL_SCALE = np.iinfo(np.uint16).max


@dataclass(frozen=True, kw_only=True)
class Camera:
    """A camera with shot noise and read noise, which saturates at 65535 counts.

    By default all its pixels are alike. The spreads give it the fixed pattern of an sCMOS sensor,
    which is the same for the same seed and shape.

    Parameters
    ----------
    gain
        Counts for each detected photon, with any electron multiplication.
    offset
        Counts in the dark.
    read_noise
        Standard deviation of the read-out noise, in photons (electrons).
    excess_noise_factor
        What multiplies the standard deviation of the shot noise: 1.41 for an EMCCD.
    gain_spread, read_noise_spread
        Their standard deviation from pixel to pixel, over their mean.
    offset_spread_counts
        The offset's standard deviation from pixel to pixel.
    row_noise_photons, column_noise_photons
        Standard deviation of the noise that a whole row or column shares, new in every frame.
    """

    gain: float = 2.0
    offset: float = 100.0
    read_noise: float = 1.5
    excess_noise_factor: float = 1.0
    gain_spread: float = 0.0
    read_noise_spread: float = 0.0
    offset_spread_counts: float = 0.0
    row_noise_photons: float = 0.0
    column_noise_photons: float = 0.0

    def __post_init__(self) -> None:
        check_positive("camera gain", self.gain)
        check_number("camera offset", self.offset, 0, FULL_SCALE)
        check_number("read noise", self.read_noise)
        check_number("excess noise factor", self.excess_noise_factor, 1, 3)
        check_number("relative spread of the gain", self.gain_spread, 0, 1)
        check_number("relative spread of the read noise", self.read_noise_spread, 0, 3)
        check_number("spread of the offset in counts", self.offset_spread_counts, 0, FULL_SCALE)
        check_number("row noise in photons", self.row_noise_photons)
        check_number("column noise in photons", self.column_noise_photons)


class SimulatedSensor:
    """The pixels of one camera, each with its own gain, offset and read noise."""

    def __init__(self, camera: Camera, shape: tuple[int, ...], rng: np.random.Generator) -> None:
        def scattered(mean: float, spread: float, deviates: np.ndarray) -> np.ndarray | float:
            # Log-normal: never negative, and with the long tail of an sCMOS's noisy pixels.
            width = float(np.sqrt(np.log1p(spread**2)))
            return mean * np.exp(width * deviates - width**2 / 2) if spread else mean

        gain, read_noise, offset = rng.standard_normal((3, *shape), np.float32)
        self._camera = camera
        self._gain = scattered(camera.gain, camera.gain_spread, gain)
        self._read_noise = scattered(camera.read_noise, camera.read_noise_spread, read_noise)
        spread = camera.offset_spread_counts
        self._offset = camera.offset + spread * offset if spread else camera.offset

    def record(self, photons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The counts that are reported for an expected number of photons."""
        camera, (*leading, rows, columns) = self._camera, photons.shape
        detected = rng.poisson(np.maximum(photons, 0)).astype(np.float32)
        if added_variance := camera.excess_noise_factor**2 - 1:
            # The register gives each electron a gamma-distributed gain: exponential at √2.
            detected = rng.gamma(detected / added_variance, added_variance).astype(np.float32)
        detected += self._read_noise * rng.standard_normal(photons.shape, np.float32)
        if camera.row_noise_photons:
            detected += rng.normal(0, camera.row_noise_photons, (*leading, rows, 1))
        if camera.column_noise_photons:
            detected += rng.normal(0, camera.column_noise_photons, (*leading, 1, columns))
        return np.rint(self._offset + self._gain * detected).clip(0, FULL_SCALE).astype(np.uint16)
