"""The laser beam of a simulated microscope, and the random illuminations that it gives."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np
from scipy import fft

from ..._base import SpeckleError
from ..._optics.model import Grid, plane_offsets_nm
from ..._optics.optics import Optics, illumination_pupil, is_two_photon
from ..._optics.pupil import Pupil, axial_frequency_per_nm, in_sample, ray_cosine
from ..._optics.theory.coherent import FieldSpeckle, inside_pupil
from ..._optics.theory.defocus import circular_fields
from ..microscope import Microscope

_WITHIN_BIN = np.linspace(-0.4, 0.4, 5)
_RADII = 1025

_ALONG_AXIS = np.array([1, 1j, 0]) * 0.5**0.5  # the field of a circularly polarised plane wave


def lit_pupil(pupil: Pupil, microscope: Microscope) -> Pupil:
    """The rays that light the sample: in TIRF, also those that cannot travel in it."""
    if microscope.tirf_inner_na is not None:
        pupil = Pupil(pupil.na, pupil.wavelength_nm, pupil.immersion_index)
    return in_sample(pupil)


def binned_rays(
    pupil: Pupil, microscope: Microscope, y: np.ndarray, x: np.ndarray, bins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One ray for each bin around (y, x): its field, of power 1 over all bins, and its radius.

    Lengths are in radii of the pupil. A ray stands for all the light in its bin, so that even
    a small field has the spectrum of the whole beam, with its edges and its bright rim.
    """
    rotation = np.exp(-1j * np.radians(microscope.streak_angle_deg))
    inner = (microscope.tirf_inner_na or 0) / lit_pupil(pupil, microscope).na
    radii = np.linspace(0, 1, _RADII)
    brightness = np.sum(np.abs(beam_fields(pupil, microscope, radii, 0 * radii)) ** 2, axis=0)
    power, moment = np.zeros((2, *np.broadcast_shapes(y.shape, x.shape)))
    for step_y, step_x in product(_WITHIN_BIN * bins[0], _WITHIN_BIN * bins[1]):
        ray = (x + step_x + 1j * (y + step_y)) * rotation
        radius, in_beam = np.abs(ray), np.hypot(microscope.streak_ratio * ray.real, ray.imag)
        part = np.exp(-2 * (in_beam / (microscope.beam_fill or np.inf)) ** 2)
        part *= ((in_beam <= 1) & (radius >= inner)) * np.interp(radius, radii, brightness)
        power += part
        moment += part * radius
    if not power.any():
        raise SpeckleError(
            "No light passes the TIRF ring in a field this small. Widen the ring or the beam, "
            "or enlarge the field."
        )
    radius = np.divide(moment, power, out=np.zeros_like(power), where=power > 0)
    radius[(y == 0) & (x == 0)] = 0  # the ray on the axis is its own opposite
    fields = beam_fields(pupil, microscope, radius, np.arctan2(y, x))
    return fields * np.sqrt(power / power.sum()) / np.linalg.norm(fields, axis=0), radius


def beam_fields(
    pupil: Pupil, microscope: Microscope, radius: np.ndarray, angle: np.ndarray
) -> np.ndarray:
    """The components (x, y, z) that circularly polarised rays have in the sample."""
    sine = lit_pupil(pupil, microscope).rim_sine
    if microscope.tirf_inner_na is None:
        return circular_fields(radius, angle, sine)
    # Fresnel's transmission at the coverslip. An evanescent ray's cosine is imaginary.
    ratio = pupil.index / pupil.immersion_index
    cosine = ray_cosine(radius, sine)
    sine_after = sine * np.minimum(radius, 1) / ratio
    cosine_after = np.sqrt(1 - sine_after**2 + 0j)
    in_plane = 2 * cosine / (ratio * cosine + cosine_after)
    across = 2j * cosine / (cosine + ratio * cosine_after)
    radial, c, s = in_plane * cosine_after, np.cos(angle), np.sin(angle)
    fields = np.array([radial * c - across * s, radial * s + across * c, -in_plane * sine_after])
    return fields * np.exp(1j * angle) / np.sqrt(2 * cosine)


def speckle_source(
    optics: Optics, grid: Grid, rng: np.random.Generator, *, periodic: bool
) -> Callable[[int], np.ndarray]:
    """Return a function that draws the next few illuminations, in scalar light, on `grid`.

    Each plane wave of the pupil gets a complex Gaussian amplitude, as behind a diffuser.
    Fluorescence sees the intensity of their sum, and coherent imaging the sum itself.
    Two photons see that intensity's square.
    """
    if optics.modality == "photoacoustic":
        return lambda count: rng.standard_exponential((count, *grid.shape), np.float32)

    def gaussian(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape[:-1], 2 * shape[-1]), np.float32).view(np.complex64)

    pupil, coherent = illumination_pupil(optics), optics.modality == "coherent"
    if coherent and periodic and len(grid.shape) == 3:
        # A propagating field never repeats along z; one drawn from the grid's own spectrum does.
        spectrum = FieldSpeckle(pupil, 3).spectrum(grid)
        amplitude = np.sqrt(spectrum / 2).astype(np.float32)
        return lambda count: fft.ifftn(
            amplitude * gaussian(count, *grid.shape), axes=(1, 2, 3), norm="ortho"
        )

    radius = pupil.na / pupil.wavelength_nm
    *_, along_y, along_x = (axis.ravel() for axis in grid.frequencies_per_nm())
    bin_y, bin_x = 1 / np.multiply(grid.shape, grid.spacing_nm)[-2:]
    rows = np.flatnonzero(np.abs(along_y) <= radius + bin_y)
    columns = np.flatnonzero(np.abs(along_x) <= radius + bin_x)
    heights_nm = plane_offsets_nm(grid).astype(np.float32) if len(grid.shape) == 3 else None

    def draw(count: int) -> np.ndarray:
        # An intensity stays periodic when all its waves are tilted alike. A random tilt of under
        # one bin lets them cover the whole pupil, so that even a small field has a disk's spectrum.
        tilt_y, tilt_x = (0 if coherent else 1) * rng.uniform(-0.5, 0.5, (2, count, 1, 1))
        lateral = np.hypot(along_y[rows, None] + tilt_y * bin_y, along_x[columns] + tilt_x * bin_x)
        lit = inside_pupil(pupil, lateral)
        lit[:, 0, 0] = True
        scale = lit / np.sqrt(2 * lit.sum(axis=(1, 2), keepdims=True), dtype=np.float32)
        waves = scale * gaussian(*lit.shape)
        if heights_nm is not None:
            axial = axial_frequency_per_nm(pupil, lateral).astype(np.float32)
            phase = 2 * np.pi * axial[:, None] * heights_nm
            waves = waves[:, None] * (np.cos(phase) + 1j * np.sin(phase))
        field = _sum_of_waves(waves, rows, columns, grid.shape)
        if coherent:
            return field
        intensity = field.real**2 + field.imag**2
        return intensity**2 / 2 if is_two_photon(optics) else intensity

    return draw


def _sum_of_waves(
    waves: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """The fields whose spectra are `waves` in these rows and columns, and elsewhere 0."""
    leading, (height, width) = waves.shape[:-2], shape[-2:]
    strips = np.zeros((*leading, height, len(columns)), np.complex64)
    strips[..., rows, :] = waves
    field = np.zeros((*leading, height, width), np.complex64)
    field[..., columns] = fft.ifft(strips, axis=-2, norm="forward", overwrite_x=True)
    return fft.ifft(field, norm="forward", overwrite_x=True)


class VectorSpeckle:
    """Draws the excitation, of mean 1, on `grid` moved to each of `depths_nm`.

    A freely rotating dye absorbs the intensity of all three components alike. Each speckles
    differently, which lowers the contrast.
    """

    def __init__(
        self,
        optics: Optics,
        microscope: Microscope,
        grid: Grid,
        depths_nm: Sequence[float],
        rng: np.random.Generator,
    ) -> None:
        self._microscope, self._shape, self._rng = microscope, grid.shape, rng
        self._is_two_photon = is_two_photon(optics)
        pupil = illumination_pupil(optics)
        lit = lit_pupil(pupil, microscope)
        rim_per_nm = lit.na / lit.wavelength_nm
        bins = 1 / (rim_per_nm * np.multiply(grid.shape, grid.spacing_nm)[-2:])
        # From −n to n, so that reversing both axes gives each ray's opposite.
        self._rows, self._columns = (np.arange(-n, n + 1) for n in (1 / bins + 0.5).astype(int))
        y, x = self._rows[:, None] * bins[0], self._columns * bins[1]
        fields, radius = binned_rays(pupil, microscope, y, x, bins)
        self._fields = (np.sqrt(1 - microscope.zero_order) * fields).astype(np.complex64)
        self._axis = (len(self._rows) // 2, len(self._columns) // 2)
        self._unscattered = np.sqrt(microscope.zero_order) * _ALONG_AXIS

        planes = grid.shape[0] if len(grid.shape) == 3 else 1
        planes_nm = (np.arange(planes) - (planes - 1) / 2) * grid.spacing_nm[0]
        axial_per_nm = axial_frequency_per_nm(lit, radius * rim_per_nm)
        cycles = (np.multiply.outer(depth + planes_nm, axial_per_nm) for depth in depths_nm)
        self._propagations = [np.exp(2j * np.pi * each).astype(np.complex64) for each in cycles]

    def __call__(self, count: int) -> Iterator[np.ndarray]:
        """The next `count` illuminations, at one depth after another."""
        size = (count, 1, len(self._rows), 2 * len(self._columns))
        amplitudes = self._rng.standard_normal(size, np.float32).view(np.complex64) * 0.5**0.5
        if self._microscope.binary_modulator:  # a real field pairs each ray with its opposite
            amplitudes = (amplitudes + amplitudes[..., ::-1, ::-1].conj()) * 0.5**0.5
        for propagation in self._propagations:
            light = self._intensity(amplitudes * propagation)
            if self._is_two_photon:
                light *= light / self._mean_square(propagation)[:, None, None]
            yield light.reshape(count, *self._shape)

    def _intensity(self, amplitudes: np.ndarray) -> np.ndarray:
        intensity = np.zeros((*amplitudes.shape[:2], *self._shape[-2:]), np.float32)
        for component, unscattered in zip(self._fields, self._unscattered, strict=True):
            rays = amplitudes * component
            rays[..., *self._axis] += unscattered
            field = _sum_of_waves(rays, self._rows, self._columns, self._shape)
            intensity += field.real**2 + field.imag**2
        return intensity

    def _mean_square(self, propagation: np.ndarray) -> np.ndarray:
        """The intensity's mean square in each plane, by Isserlis's theorem for Gaussian fields."""
        fields, steady = self._fields.reshape(3, -1), self._unscattered.conj()
        coherence = fields @ fields.conj().T
        variance = np.sum(np.abs(coherence) ** 2) + 2 * (steady @ coherence @ steady.conj()).real
        variance = np.full(len(propagation), variance)
        if self._microscope.binary_modulator:
            pairs = (fields[:, None] * fields[:, ::-1]).reshape(9, -1)
            pseudo = propagation.reshape(len(propagation), -1) ** 2 @ pairs.T
            variance += np.sum(np.abs(pseudo) ** 2, axis=1)
            variance += 2 * (pseudo @ np.outer(steady, steady).ravel()).real
        return (1 + variance).astype(np.float32)
