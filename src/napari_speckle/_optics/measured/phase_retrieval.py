"""Parametric phase retrieval: the objective whose PSF is most like a measured one."""

import numpy as np

from ..grid import Grid
from ..model import Blur
from ..theory.objective import MODES, Objective

# How far each parameter of an `Objective` may plausibly move, and the error of a bead's transfer.
SPREADS = np.array([0.1, 0.1, 0.3, *[0.1] * len(MODES)])
TRANSFER_ERROR = 0.02
STARTS = 4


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
