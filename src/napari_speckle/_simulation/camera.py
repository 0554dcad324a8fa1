"""The simulated camera."""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from .._base.declaration import check_declared, documented, setting

FULL_SCALE = np.iinfo(np.uint16).max


def _trait(label: str, help: str, default: float, high: float = inf, **details: Any) -> Any:
    return setting(float, label, help, default, **{"bounds": (0, high)} | details)


@documented
@dataclass(frozen=True, kw_only=True)
class Camera:
    """A camera with shot noise and read noise, which saturates at 65535 counts.

    By default all its pixels are alike. The spreads give it the fixed pattern of an sCMOS sensor,
    which is the same for the same seed and shape.
    """

    gain: float = _trait(
        "Gain",
        "The counts that one photon adds, with any electron multiplication.",
        2.0,
        unit="counts/photon",
        is_positive=True,
    )
    offset: float = _trait("Offset", "The counts in the dark.", 100.0, FULL_SCALE, unit="counts")
    read_noise: float = _trait(
        "Read noise",
        "The standard deviation in the dark: 1 to 2 for an sCMOS.",
        1.5,
        unit="photons",
    )
    excess_noise_factor: float = _trait(
        "Excess noise factor", "Multiplies the photon noise: 1.41 for an EMCCD.", 1.0, bounds=(1, 3)
    )
    gain_spread: float = _trait(
        "Gain spread", "How much the gain differs between pixels: 0.01 is 1 %.", 0.0, 1
    )
    read_noise_spread: float = _trait(
        "Read noise spread", "How much the read noise differs between pixels: 0.3 is 30 %.", 0.0, 3
    )
    offset_spread_counts: float = _trait(
        "Offset SD", "How much the offset differs between pixels.", 0.0, FULL_SCALE, unit="counts"
    )
    row_noise_photons: float = _trait(
        "Row noise", "Noise that a whole row shares, new in every frame.", 0.0, unit="photons"
    )
    column_noise_photons: float = _trait(
        "Col. noise", "Noise that a whole column shares, new in every frame.", 0.0, unit="photons"
    )

    def __post_init__(self) -> None:
        check_declared(self)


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
        """The uint16 counts for an expected number of photons, of shape (..., y, x).

        counts = offset + gain·(Poisson(photons) + read noise + row and column noise), where an
        excess noise factor F multiplies the variance of the Poisson term by F².
        """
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
