"""How a simulated acquisition departs from the model: its camera, its light and its sample."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
from scipy import fft, ndimage

from .._base.declaration import check_declared, documented, setting
from .samples import Canvas, own_time_step_s

FULL_SCALE = np.iinfo(np.uint16).max
MOST_PHOTONS = 1e9  # far beyond any camera, and within what a Poisson draw can give

DRIFT_DIRECTION = (0.6, 0.8)  # a unit vector (y, x), along neither an axis nor a diagonal
# The Gaussian σ over which a deformation is smooth: about a micrometre under an oil objective.
DEFORMATION_SIGMA_RESOLUTIONS = 5
VESICLE_SIGMA_RESOLUTIONS = 0.5
VESICLE_BRIGHTNESS = 30  # at its centre, over the sample's mean: it outshines a filament


def _trait(label: str, help: str, default: float, high: float = inf, **details: Any) -> Any:
    usual = {"bounds": (0, high), "plausible": (0, MOST_PHOTONS)}
    return setting(float, label, help, default, **usual | details)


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
        plausible=(1 / MOST_PHOTONS, FULL_SCALE),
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


def _fault(label: str, help: str, high: float, unit: str = "") -> Any:
    return setting(float, label, help, 0.0, unit=unit, bounds=(0, high))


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
    haze: float = _fault("Haze", "Steady out-of-focus light, over the light in focus.", 1000)
    flicker: float = _fault("Flicker", "The relative spread of the laser's power.", 1)
    bleaching: float = _fault("Bleaching", "The share of the light lost by the last frame.", 0.999)
    drift_px: float = _fault(
        "Drift", "The length of a steady drift. The truth lies at the mean position.", 100, "pixels"
    )
    jitter_px: float = _fault(
        "Jitter",
        "How far each frame lies from its place at random: the root mean square of the distance.",
        20,
        "pixels",
    )
    deformation_px: float = _fault(
        "Deformation",
        "How far the sample's parts move from the first frame to the last, as a root mean square. "
        "The truth is the sample at the middle of the recording.",
        20,
        "pixels",
    )
    vesicle_speed_px: float = _fault(
        "Vesicle",
        "The speed of a bright vesicle that crosses the field's centre at the middle of the "
        "recording, or 0 for none. It is not in the truth.",
        100,
        "pixels/frame",
    )
    hot_pixels: int = setting(
        int,
        "Hot pixels",
        "How many pixels add a large random charge to every frame.",
        0,
        bounds=(0, 1e6),
    )
    replayed_patterns: int | None = setting(
        int,
        "Replayed patterns",
        "The light repeats after this many frames, as a modulator's stored patterns do.",
        bounds=(1, inf),
        empty="all are new",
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


def changes_shape(sample: object, faults: Faults) -> bool:
    """Whether each frame needs a sample of its own."""
    return bool(faults.deformation_px or faults.vesicle_speed_px or own_time_step_s(sample))


class MovingSample:
    """A sample that deforms steadily by a smooth random field, and that a vesicle crosses.

    `density_at` gives it without those, by the frames since the middle one. Every plane of a
    volume deforms alike, and the vesicle stays in the middle one.
    """

    def __init__(
        self,
        density_at: Callable[[float], np.ndarray],
        canvas: Canvas,
        upsample: int,
        faults: Faults,
        frames: int,
        rng: np.random.Generator,
    ) -> None:
        self._density_at, self.canvas, self._frames = density_at, canvas, frames
        density = density_at(0)
        self._step = upsample * faults.vesicle_speed_px * np.array(DRIFT_DIRECTION)
        self._peak = VESICLE_BRIGHTNESS * density[canvas.view].mean()
        sigma = DEFORMATION_SIGMA_RESOLUTIONS * canvas.resolution_px[-1]
        noise = fft.fft2(rng.normal(size=(2, *density.shape[-2:])))
        shifts = fft.ifft2(ndimage.fourier_gaussian(noise, (0, sigma, sigma))).real
        size = np.sqrt(2 * np.mean(shifts[:, *canvas.view[-2:]] ** 2))
        self._shifts_px = shifts * upsample * faults.deformation_px / size  # the truth's pixels

    def at(self, frame: float) -> np.ndarray:
        """The density on the canvas in this frame."""
        since_middle = frame - (self._frames - 1) / 2
        density = self._density_at(since_middle)
        if self._shifts_px.any():
            shape = density.shape[-2:]
            origins = np.indices(shape) - self._shifts_px * since_middle / max(self._frames - 1, 1)
            planes = [
                ndimage.map_coordinates(plane, origins, mode="grid-wrap")
                for plane in density.reshape(-1, *shape)
            ]
            density = np.reshape(planes, density.shape).clip(0)
        if self._step.any():
            places = np.array([(span.start + span.stop - 1) / 2 for span in self.canvas.view])
            places[-2:] += since_middle * self._step
            sigmas = VESICLE_SIGMA_RESOLUTIONS * np.array(self.canvas.resolution_px)
            offsets = np.moveaxis(np.indices(density.shape), 0, -1) - places
            squares = offsets**2 @ sigmas**-2
            density = density + self._peak * np.exp(-squares / 2)
        return density
