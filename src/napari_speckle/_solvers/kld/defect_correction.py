"""Gradients of the KLD that evaluate the second grid of tiles only every other time."""

from dataclasses import replace

import numpy as np

from ..mean_term import MeanTerm
from .divergence import Divergence


class CorrectedGradient:
    r"""Stands in for a `Divergence` along one descent, at three quarters of its cost.

    Notes
    -----
    Both grids of tiles see the same frames, so their gradients g₁ and g₂ change alike from step to
    step. Their difference is what the second grid adds. As in defect correction (Stetter, 1978),
    every other call therefore gives 2·g₁ + (g₂ − g₁), with the difference of the call before.
    The cost that comes with it only tells whether the model is valid.
    """

    def __init__(self, divergence: Divergence) -> None:
        self._first, self._second = (
            replace(divergence, batches=[each for each in divergence.batches if each.grid == grid])
            for grid in (0, 1)
        )
        self._difference: np.ndarray | None = None

    def gradient_and_chance(self, sample: np.ndarray, mean: MeanTerm | None) -> np.ndarray:
        """As in `Divergence`, from both grids."""
        first, second = (x.gradient_and_chance(sample, mean) for x in (self._first, self._second))
        self._difference = second[0] - first[0]
        return first + second

    def __call__(self, sample: np.ndarray, mean: MeanTerm | None) -> tuple[float, np.ndarray]:
        """The first grid's cost, and the gradient of both."""
        cost, first = self._first(sample, mean)
        if (difference := self._difference) is None:
            self._difference = difference = self._second(sample, mean)[1] - first
        else:
            self._difference = None
        return cost, 2 * first + difference
