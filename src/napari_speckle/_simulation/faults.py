"""The ways in which a real acquisition departs from the model."""

from dataclasses import dataclass

import numpy as np

from .._checks import check_count, check_number

DRIFT_DIRECTION = (0.6, 0.8)  # along (y, x)


@dataclass(frozen=True, kw_only=True)
class Faults:
    """Imperfections of a simulated acquisition. The defaults are none.

    Parameters
    ----------
    speckle_contrast
        The share of the illumination that speckles. For scalar light and one photon, that is
        its standard deviation over its mean.
    haze
        Steady out-of-focus light, relative to the light in focus.
    flicker
        Relative spread of the laser's power from frame to frame.
    bleaching
        Fraction of the brightness lost by the last frame.
    drift_px
        Length of a steady drift, in camera pixels. The truth lies at the mean position.
    hot_pixels
        Number of pixels that add a large random charge to every frame.
    """

    speckle_contrast: float = 1.0
    haze: float = 0.0
    flicker: float = 0.0
    bleaching: float = 0.0
    drift_px: float = 0.0
    hot_pixels: int = 0

    def __post_init__(self) -> None:
        check_number("speckle contrast", self.speckle_contrast, 0, 1)
        check_number("haze", self.haze, 0, 1000)
        check_number("flicker", self.flicker, 0, 1)
        check_number("bleaching", self.bleaching, 0, 0.999)
        check_number("drift in pixels", self.drift_px, 0, 100)
        check_count("number of hot pixels", self.hot_pixels, 0, 1e6)


def relative_power(faults: Faults, frames: int, rng: np.random.Generator) -> np.ndarray:
    """The brightness of each frame, with a mean of 1."""
    spread = np.sqrt(np.log1p(faults.flicker**2))
    power = (1 - faults.bleaching) ** np.linspace(0, 1, frames) * rng.lognormal(0, spread, frames)
    return (power / power.mean()).astype(np.float32)


def displacement_px(faults: Faults, frames: int) -> np.ndarray:
    """The sample's (y, x) displacement in each frame, with a mean of 0."""
    time = np.linspace(0, 1, frames)
    return faults.drift_px * np.outer(time - time.mean(), DRIFT_DIRECTION)
