"""Speckle on the parts of a thick sample that are out of focus."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..model import Grid
from .objective import Objective

# Depths in waves RMS of defocus, for a near and a far slab: at NA 1.4, 0.5 to 1 µm and 1 to 2 µm.
# Anything nearer is imaged too well to be told from the sample.
SLABS_WAVES = ((0.25, 0.5), (0.5, 1.0))
RIM_SINE = 0.9  # a PSF this far from focus hardly depends on it
_FREQUENCIES = np.linspace(0, 1, 65)


@dataclass(frozen=True)
class SlabHaze:
    """Haze from slabs out of focus: fluctuations in proportion to the mean frame around them.

    The spectrum is Σ strength²·s over the slabs, where s is the mean of |h̃|² through a slab.
    """

    cutoff_per_nm: float
    strengths: tuple[float, ...]  # each slab's standard deviation over the mean

    def slab_spectra(self, grid: Grid) -> np.ndarray:
        """Each slab's spectrum on a grid, for a variance of 1."""
        cutoff = self.cutoff_per_nm
        radius = grid.lateral_frequency_per_nm() / cutoff
        densities = _slab_densities() / cutoff**2
        spectra = [np.interp(radius, _FREQUENCIES, density, right=0) for density in densities]
        return np.array(spectra) / np.prod(grid.spacing_nm)

    def spectrum(self, grid: Grid) -> np.ndarray:
        """The spectrum under a mean frame of 1."""
        return np.tensordot(np.square(self.strengths), self.slab_spectra(grid), 1)


@cache
def _slab_densities() -> np.ndarray:
    """The mean of |h̃|² through each slab, with an integral of 1 over a cutoff of 1."""
    steps = len(_FREQUENCIES) - 1
    objective, line = Objective(0.5, 1, RIM_SINE), Grid((1, 4 * steps), (1, 0.25))
    powers = np.array(
        [
            sum(
                np.abs(objective.defocused(waves).transfer(line)[0, : steps + 1]) ** 2
                for waves in np.linspace(*slab, 9)
            )
            for slab in SLABS_WAVES
        ]
    )
    return powers / np.trapezoid(2 * np.pi * _FREQUENCIES * powers, _FREQUENCIES)[:, None]
