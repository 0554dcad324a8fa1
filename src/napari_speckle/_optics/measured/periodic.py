"""Light that is a few plane waves, whose amplitudes are known in every frame."""

from dataclasses import dataclass

import numpy as np

from ..model import Grid, Illumination
from .illumination import Fringes

DIRECTIONS = np.linspace(0, np.pi, 36, endpoint=False)


@dataclass(frozen=True, eq=False)
class PeriodicLight(Illumination):
    """Frame m departs from the mean light by Re Σⱼ a_mj·exp(2πi·kⱼ·r).

    Two-beam, three-beam and hexagonal fringes and grids of spots differ only in their waves. Each
    wave's phase is known up to one constant, which every block finds for itself.
    """

    wave_vectors_per_nm: np.ndarray  # k, as (wave, 2) along y and x; one of each opposite pair
    amplitudes: np.ndarray  # a, complex, as (frame, wave)
    haze_fraction: float  # of the mean frame, which the waves do not modulate
    detection_cutoff_per_nm: float

    is_random = False

    @property
    def cutoff_per_nm(self) -> tuple[float, ...]:
        return (float(np.hypot(*self.wave_vectors_per_nm.T).max()),) * 2

    @property
    def period_nm(self) -> float:
        """That of the coarsest of the strong waves."""
        power = (np.abs(self.amplitudes) ** 2).sum(axis=0)
        return float(1 / np.hypot(*self.wave_vectors_per_nm[power > power.max() / 10].T).min())

    def spectrum(self, grid: Grid) -> np.ndarray:
        vectors = np.concatenate([self.wave_vectors_per_nm, -self.wave_vectors_per_nm])
        variances = np.tile((np.abs(self.amplitudes) ** 2).mean(axis=0) / 4, 2)
        return Fringes(vectors, variances, np.zeros((2, 2)), 1, 1).spectrum(grid)

    def reaches_per_nm(self) -> np.ndarray:
        """How far past the cutoff the shifted passbands reach, in each of the `DIRECTIONS`."""
        cutoff, (down, across) = self.detection_cutoff_per_nm, self.wave_vectors_per_nm.T
        along = np.abs(np.outer(np.sin(DIRECTIONS), down) + np.outer(np.cos(DIRECTIONS), across))
        left = cutoff**2 - (down**2 + across**2 - along**2)
        return ((left > 0) * (along + np.sqrt(left.clip(0))) - cutoff).max(axis=1).clip(0)

    def mean_reach_per_nm(self) -> float:
        """That of the worst direction, since a few waves can leave whole sectors empty."""
        return float(self.reaches_per_nm().min())
