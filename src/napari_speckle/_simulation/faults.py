"""The ways in which a real acquisition departs from the model."""

from dataclasses import dataclass

import numpy as np

from .._base.declaration import check_declared, documented, setting

DRIFT_DIRECTION = (0.6, 0.8)  # a unit vector (y, x), along neither an axis nor a diagonal


@documented
@dataclass(frozen=True, kw_only=True)
class Faults:
    """Imperfections of a simulated acquisition. The defaults are none."""

    speckle_contrast: float = setting(
        float,
        "Speckle contrast",
        "The share of the illumination that speckles. For scalar light and one photon, that is "
        "its standard deviation over its mean.",
        1.0,
        bounds=(0, 1),
    )
    haze: float = setting(
        float, "Haze", "Steady out-of-focus light, over the light in focus.", 0.0, bounds=(0, 1000)
    )
    flicker: float = setting(
        float, "Flicker", "The relative spread of the laser's power.", 0.0, bounds=(0, 1)
    )
    bleaching: float = setting(
        float, "Bleaching", "The share of the light lost by the last frame.", 0.0, bounds=(0, 0.999)
    )
    drift_px: float = setting(
        float,
        "Drift",
        "The length of a steady drift. The truth lies at the mean position.",
        0.0,
        unit="pixels",
        bounds=(0, 100),
    )
    jitter_px: float = setting(
        float,
        "Jitter",
        "How far each frame lies from its place at random: the root mean square of the distance.",
        0.0,
        unit="pixels",
        bounds=(0, 20),
    )
    deformation_px: float = setting(
        float,
        "Deformation",
        "How far the sample's parts creep from the first frame to the last, as a root mean square. "
        "The truth is the sample at the middle of the recording.",
        0.0,
        unit="pixels",
        bounds=(0, 20),
    )
    vesicle_speed_px: float = setting(
        float,
        "Vesicle",
        "The speed of a bright vesicle that crosses the field's centre at the middle of the "
        "recording, or 0 for none. It is not in the truth.",
        0.0,
        unit="pixels/frame",
        bounds=(0, 100),
    )
    hot_pixels: int = setting(
        int,
        "Hot pixels",
        "How many pixels add a large random charge to every frame.",
        0,
        bounds=(0, 1e6),
    )

    def __post_init__(self) -> None:
        check_declared(self)


def relative_power(faults: Faults, frames: int, rng: np.random.Generator) -> np.ndarray:
    """The brightness of each frame, with a mean of 1."""
    spread = np.sqrt(np.log1p(faults.flicker**2))
    power = (1 - faults.bleaching) ** np.linspace(0, 1, frames) * rng.lognormal(0, spread, frames)
    return (power / power.mean()).astype(np.float32)


def travel_px(faults: Faults) -> float:
    """The span of the sample's movement, with what is random to three standard deviations."""
    return faults.drift_px + (6 * faults.jitter_px + 3 * faults.deformation_px) / 2**0.5


def displacement_px(faults: Faults, frames: int, rng: np.random.Generator) -> np.ndarray:
    """The sample's (y, x) displacement in each frame, with a mean of 0."""
    time = np.linspace(0, 1, frames)
    jitter = rng.normal(0, faults.jitter_px / 2**0.5, (frames, 2))
    drift = faults.drift_px * np.outer(time - time.mean(), DRIFT_DIRECTION)
    return drift + jitter - jitter.mean(axis=0)
