"""The moments that infinitely many noiseless frames of a given sample would have."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .._base.errors import check_upsample
from .._optics.optics import Optics
from .._simulation.light.detection import sampled_transfer
from .._simulation.samples import checked_sample
from .._simulation.set_up import field_shape, lay_out, simulated_model
from .moments import Moments, flat_pixel, flat_region


def model_moments(
    sample: ArrayLike,
    *,
    optics: Optics,
    pixel_nm: float,
    upsample: int = 2,
    z_step_nm: float | None = None,
    holograms: bool = False,
    psf: ArrayLike | None = None,
    pixel: tuple[int, ...] | None = None,
    region: tuple[slice, ...] | None = None,
) -> Moments:
    """Compute the exact moments of a small periodic field, without noise.

    Parameters
    ----------
    sample
        The density, such as `Simulation.truth`, with pixels `upsample` times finer than the
        camera's.
    optics, pixel_nm, upsample, z_step_nm, holograms, psf
        As for `simulate` without a `Microscope`: the light is scalar. Two-photon optics have
        the covariance of the squared intensity.
    pixel, region
        As for `moments`.

    Returns
    -------
    Moments
        On the camera's grid.

    Notes
    -----
    With R = diag(ρ), the mean is E₀·H·ρ and the covariance H·R·Γ_E·R·H†. Photon noise would add
    the mean to the covariance's diagonal. The cost is one FFT for each camera pixel.
    """
    model = simulated_model(optics, pixel_nm, z_step_nm, holograms, psf)
    check_upsample(upsample)
    density = checked_sample(sample, len(model.voxel_nm))
    field = field_shape(density, None, density.ndim, upsample)
    layout = lay_out(model, field, upsample, periodic=True, drift_px=0)
    density = layout.refine(density[layout.canvas.view])
    grid, shape = layout.grid, field[-2:] if model.hologram_planes else field

    kernel = model.signal.cast(fft.ifftn(sampled_transfer(model, grid)))
    spectrum = model.illumination.spectrum(grid)
    lit = spectrum > 0
    amplitude = np.sqrt(spectrum[lit] / spectrum.size)

    def response(flat_index: int) -> tuple[complex, np.ndarray]:
        """A camera pixel's mean, and its response to each independent wave of the speckle."""
        index = np.unravel_index(flat_index, shape)
        voxel = np.array((field[0] // 2, *index) if model.hologram_planes else index)
        lags = (
            i * (n // m) - np.arange(n) for i, n, m in zip(voxel, grid.shape, field, strict=True)
        )
        seen = kernel[np.ix_(*lags)] * density
        waves = fft.ifftn(seen, norm="forward")[lit]
        return model.illumination.mean * seen.sum(), amplitude * waves

    chosen = None if pixel is None else response(flat_pixel(pixel, shape))[1]
    covariance = None
    if region is not None:
        rows = np.array([response(index)[1] for index in flat_region(region, shape)])
        covariance = model.signal.cast(rows @ rows.conj().T)
    mean, variance, with_chosen = np.zeros((3, *shape), complex)
    for index in range(mean.size):
        mean.flat[index], row = response(index)
        variance.flat[index] = np.vdot(row, row)
        if chosen is not None:
            with_chosen.flat[index] = np.vdot(chosen, row)
    return Moments(
        mean=model.signal.cast(mean),
        variance=variance.real,
        covariance_map=None if chosen is None else model.signal.cast(with_chosen),
        covariance=covariance,
    )
