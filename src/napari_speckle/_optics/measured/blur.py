"""A blur measured on a bead or a photoacoustic point source, and the objective most like it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..._base.errors import SpeckleError, check_positive
from ..model import Blur, Grid
from ..theory.objective import MODES, Objective
from .bead import isolate_bead, isolate_pulse
from .spectra import Rings, checked_planes

SMALLEST_SIDE_PX = 9
FEWEST_PLANES = 5
FAINTEST_TRANSFER = 2e-3  # of the peak

# How far each parameter of an `Objective` may plausibly move, and the error of a bead's transfer.
SPREADS = np.array([0.1, 0.1, 0.3, *[0.1] * len(MODES)])
TRANSFER_ERROR = 0.02
STARTS = 4


@dataclass(frozen=True, eq=False)
class MeasuredBlur(Blur):
    """A sampled point spread function, whose transform can be taken on any grid."""

    samples: np.ndarray  # scaled to a peak transfer of 1
    positions_nm: list[np.ndarray]  # along each axis, from the centre
    band_per_nm: tuple[float, ...]
    camera_pixel_nm: float  # whose blur is in the samples; 0 for point sampling

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return self.band_per_nm

    def transfer(self, grid: Grid) -> np.ndarray:
        frequencies = [axis.ravel() for axis in grid.frequencies_per_nm()]
        passed = [
            np.flatnonzero(np.abs(axis) < cutoff)
            for axis, cutoff in zip(frequencies, self.cutoff_per_nm, strict=True)
        ]
        asked = [axis[indices] for axis, indices in zip(frequencies, passed, strict=True)]
        along_y, along_x = asked[-2][:, None], asked[-1]
        values = self.samples
        for positions, axis in zip(self.positions_nm, asked, strict=True):  # a separable DFT
            values = np.tensordot(values, np.exp(-2j * np.pi * np.outer(positions, axis)), (0, 0))
        values /= np.sinc(along_y * self.camera_pixel_nm) * np.sinc(along_x * self.camera_pixel_nm)
        transfer = np.zeros(grid.shape, complex)
        transfer[np.ix_(*passed)] = values * (np.hypot(along_y, along_x) < self.cutoff_per_nm[-1])
        return transfer


def measured_blur(
    image: np.ndarray,
    pixel_nm: float,
    *,
    z_step_nm: float | None = None,
    volume: bool = False,
    signed: bool = False,
    cutoff_per_nm: float | None = None,
) -> MeasuredBlur:
    """Make a blur from the image of one point source, anywhere in the field.

    Parameters
    ----------
    image
        With axes (y, x) or (z, y, x), in any unit.
    pixel_nm, z_step_nm
        The image's own spacing. Only a volume needs the z-step.
    volume
        Keep every plane, for 3D frames, rather than the one in focus.
    signed
        The image is a pressure or a field sampled at points, not a camera's intensity.
        A complex image always is.
    cutoff_per_nm
        The lateral cutoff, 2·NA/λ, if it is known. Otherwise it is where the spectrum sinks
        into the noise, which for a dim bead is a little early.
    """
    pixel_nm = check_positive("PSF's pixel size in nm", pixel_nm)
    stack = checked_planes(image, "PSF", "uifc", SMALLEST_SIDE_PX)
    stack = stack.astype(np.result_type(stack, float))
    spacing_nm = [pixel_nm, pixel_nm]
    if volume:
        if len(stack) < FEWEST_PLANES:
            raise SpeckleError(
                f"3D frames need a z-stack of the bead with at least {FEWEST_PLANES} planes, but "
                f"the PSF has {len(stack)}. Record one through the focus."
            )
        if z_step_nm is None:
            raise SpeckleError("The z-step of the PSF stack is unknown. Give it in nm.")
        spacing_nm.insert(0, check_positive("PSF's z-step in nm", z_step_nm))
    signed = signed or np.iscomplexobj(stack)
    samples = (isolate_pulse if signed else isolate_bead)(stack, volume=volume)
    samples, axial_per_px, lateral_per_px = _band_limited(samples)
    lateral = min(cutoff_per_nm or lateral_per_px / pixel_nm, 0.5 / pixel_nm)
    cutoffs = (axial_per_px / spacing_nm[0], lateral, lateral) if volume else (lateral, lateral)
    samples = samples if volume else samples[0]

    energy = np.abs(samples) ** 2
    positions_nm = [
        (along.ravel() - np.sum(energy * along) / energy.sum()) * spacing
        for along, spacing in zip(np.indices(samples.shape, sparse=True), spacing_nm, strict=True)
    ]
    padded = [2 * n for n in samples.shape]
    peak = np.abs(fft.fftn(samples, padded)).max() if signed else samples.sum()
    return MeasuredBlur(samples / peak, positions_nm, cutoffs, 0.0 if signed else pixel_nm)


def _band_limited(samples: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Drop the frequencies that hold only noise; return the axial and lateral cutoffs too."""
    side = fft.next_fast_len(max(max(samples.shape[1:]) + 8, 64))
    padding = [((side - n) // 2, (side - n + 1) // 2) for n in samples.shape[1:]]
    spectrum = fft.fftn(np.pad(samples, [(0, 0), *padding]))
    power, rings = np.abs(spectrum) ** 2, Rings((side, side))
    profiles = np.stack([rings.average(plane) for plane in power])
    floor = power[:, rings.corners].mean()
    wiener = 1 - floor / np.maximum(profiles, floor or 1e-300)
    filtered = fft.ifftn(spectrum * wiener[:, rings.index])

    clear = profiles > max(4 * floor, FAINTEST_TRANSFER**2 * power.max())
    if not clear.any():
        raise SpeckleError(
            "The PSF is no wider than one of its pixels, so its shape cannot be measured. "
            "Record it with finer pixels."
        )
    # The band ends at the first empty ring beyond the strongest.
    strongest = int(profiles.max(axis=0).argmax())
    end = strongest + int(np.argmin(np.append(clear.any(axis=0)[strongest:], False)))
    # A window keeps the stack's abrupt ends from smearing the spectrum along z.
    depth = len(samples)
    window = np.sin(np.pi * (np.arange(depth) + 0.5) / depth)[:, None, None] ** 2
    in_band = (rings.index >= end // 4) & (rings.index < end)
    along_z = (np.abs(fft.fftn(filtered * window)[:, in_band]) ** 2).mean(axis=1)
    axial = np.abs(fft.fftfreq(depth))[along_z >= 1e-3 * along_z.max()].max() + 0.5 / depth
    filtered = filtered if np.iscomplexobj(samples) else filtered.real
    return filtered, min(float(axial), 0.5), end * rings.width_per_px


def nearest_objective(measured: Blur, stated: Objective) -> Objective:
    """Fit the pupil to the measured transfer function, by least squares from a few starts.

    A shift and a brightness are fitted too, and each parameter has a Gaussian prior.
    """
    from scipy import optimize  # slow to import, and only a bead needs it

    cutoff = stated.cutoff_per_nm[-1]
    grid = Grid((20, 20), (0.45 / cutoff,) * 2)
    along_y, along_x = (frequency / cutoff for frequency in grid.frequencies_per_nm())
    target = measured.transfer(grid)

    def errors(values: np.ndarray) -> np.ndarray:
        *departures, y, x, brightness = values
        objective = stated.departed(SPREADS * departures)
        shift = np.exp(2j * np.pi * (y * along_y + x * along_x))
        # Clearing the background takes some of a bead's faint halo, which only changes its sum.
        error = ((1 + brightness) * objective.transfer(grid) * shift - target).ravel()[1:]
        return np.concatenate([error.view(float) / TRANSFER_ERROR, values])

    # Aberrations that only blur have no gradient at zero, and their signs make several valleys.
    starts = np.random.default_rng(0).normal(0, 0.3, (STARTS, len(SPREADS) + 3))
    starts[:, -3:] = 0
    fits = (optimize.least_squares(errors, start, ftol=1e-3, max_nfev=20) for start in starts)
    best = min(fits, key=lambda fit: fit.cost).x
    return stated.departed(SPREADS * best[: len(SPREADS)])
