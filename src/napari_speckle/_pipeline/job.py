"""One image's share of a run: what it is given, and what it leaves for a later run."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .._calibration import KnownCalibration
from .._optics.model import ImagingModel
from .._optics.optics import Optics
from .._screening.frames import Frames
from .._solvers import Estimator
from .._solvers.blocks import Block, Region
from .._solvers.estimator import HalfFit
from .blind_optics import EstimatedOptics
from .request.settings import Settings
from .solver_tasks import BlockFit, BlockPass
from .source import Source

# The blocks' fits by their number, for an estimator's name and the half of the frames (None: all).
Fits = Mapping[tuple[str, int | None], Mapping[int, BlockFit]]


@dataclass(frozen=True, eq=False)
class Job:
    """The frames of one image or volume, and the arrays of `Reconstruction` that it fills in."""

    recordings: list[Frames]  # one for each plane of a z-stack, and else one
    optics: Optics
    model: ImagingModel
    first_optics: EstimatedOptics | None  # of the channel's first image, for the rest to share
    known: KnownCalibration
    settings: Settings
    estimator: Estimator
    wanted: Region
    image: np.ndarray
    widefield: np.ndarray
    uncertainty: np.ndarray | None
    psf: np.ndarray | None
    misfit: np.ndarray | None
    resolution_map_nm: np.ndarray | None
    keeps_work: bool = False

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """The whole field in camera pixels: (y, x), or (z, y, x)."""
        return (*(span.stop for span in self.wanted[:-2]), *self.recordings[0].shape[-2:])


@dataclass(frozen=True, eq=False)
class Refits:
    """As much as has been refitted for one `change` of the sharpness."""

    change: float = 0.0
    halves: list[HalfFit] = field(default_factory=list)
    fits: Fits = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Work:
    """What a run has found of one image. A run that differs little can go on from it."""

    wanted: Region
    sharpness: float
    source: Source
    widefield: np.ndarray
    optics: EstimatedOptics | None
    patch: Region  # where the `halves` were fitted
    blocks: list[Block]
    halves: list[HalfFit] = field(default_factory=list)
    passes: list[BlockPass] = field(default_factory=list)
    fits: Fits = field(default_factory=dict)
    refits: Refits = field(default_factory=Refits)
