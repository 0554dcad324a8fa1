"""What the images of a film share, so that they cost less and do not flicker."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base import Steps
from ..._base.regions import Region
from ..._calibration import KnownCalibration
from ..._solvers.estimator import HalfFit, Tuning
from ..._solvers.variance.misfit import measure_variance
from ..blind_optics import EstimatedOptics
from ..source import Source


@dataclass(frozen=True, eq=False)
class FilmSetUp:
    """The offset, optics and tuning that one image of a film found, for the next to take over."""

    offset: float  # in counts
    optics: EstimatedOptics
    patch: Region  # where the `halves` were fitted
    halves: list[HalfFit]
    tunings: dict[str, Tuning]  # by the estimator's name
    activity: float  # that image's mean fluctuation, in its source's unit

    def camera(self, known: KnownCalibration) -> KnownCalibration:
        """What was given, and the offset. Each window's own would be off by a few counts."""
        return replace(known, offset=self.offset) if known.offset is None else known

    def tuning(self, name: str, activity: float) -> Tuning:
        """That of an estimator, for an image whose frames fluctuate so much."""
        tuning = self.tunings[name]
        return replace(tuning, level=tuning.level * activity / self.activity)

    def halves_with(self, variances: list[np.ndarray]) -> list[HalfFit]:
        """The halves with another image's own variances, which bound the resolution it states."""
        pairs = zip(self.halves, variances, strict=True)
        return [replace(half, variance=variance) for half, variance in pairs]


def half_variances(source: Source, patch: Region) -> Steps[list[np.ndarray]]:
    """The speckle's variance in each half of the frames, as `HalfFit.variance` has it."""
    misfit = yield from measure_variance((yield from source.observe(patch)))
    return [misfit.measured - misfit.noise + sign * misfit.raw[1] for sign in (1, -1)]
