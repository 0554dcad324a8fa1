"""What the pipeline asks of every estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, sqrt
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np

from .._base.coded_warnings import CodedWarning
from .._base.errors import SpeckleError
from .._base.steps import Steps
from .._optics.model import ImagingModel
from .._statistics.resolution import RingCorrelation, ring_correlation
from .blocks import Region
from .mean_term import MeanTerm, fixed_pattern_damping
from .observation import Observation
from .priors.choice import PriorLight
from .priors.description import PriorReport, describe_prior
from .problem import Misfit, Problem
from .reweighting import reweighted

if TYPE_CHECKING:  # it starts from a deconvolution, which is an estimator
    from .variance.misfit import VarianceMisfit

# Two halves must each have a variance.
FEWEST_FRAMES = 4

P = TypeVar("P", bound=Problem)


@dataclass(frozen=True)
class Tuning:
    """What the blocks of a stack share."""

    regularisation: float
    contrast: float = 1.0  # of the speckle, over the model's
    uses_mean: bool = False
    level: float = 1.0  # a typical value of the sample
    band_per_nm: float = inf  # finer detail is left out of the result
    # If not 0, a fit is given only so many: a refit at another weight, or a first look.
    evaluations: int = 0
    is_refit: bool = False  # its start is its own estimate, at a weight nearby
    # How many times as heavy the penalty is along structures, or 0.
    along: float = 0.0
    chooses_prior: bool = False  # place by place, in each block

    def problem(self, observation: Observation, misfit: Misfit) -> Problem:
        return self.problem_as(Problem, observation, misfit)

    def problem_as(self, kind: type[P], observation: Observation, misfit: Misfit) -> P:
        damping = fixed_pattern_damping(observation, self.contrast)
        mean = MeanTerm(observation.field, observation.mean, self.contrast, True, damping)
        return kind(
            observation, misfit, mean if self.uses_mean else None, self.level, along=self.along
        )

    @classmethod
    def between(cls, first: "Tuning", second: "Tuning") -> "Tuning":
        return cls(
            regularisation=sqrt(first.regularisation * second.regularisation),
            contrast=sqrt(first.contrast * second.contrast),
            uses_mean=first.uses_mean or second.uses_mean,
            level=(first.level + second.level) / 2,
            along=max(first.along, second.along),
            chooses_prior=first.chooses_prior,
        )


@dataclass(frozen=True)
class TuningOptions:
    """What the user gave in place of tuned values."""

    regularisation: float | None = None
    sharpening: float = 1.0  # divides it
    speckle_contrast: float | None = None
    haze_fraction: float | None = None
    # Another estimator goes on from the fit, and must still see in it which beads are real.
    is_start: bool = False
    is_plain: bool = False  # nothing is assumed of shapes


@dataclass(frozen=True, eq=False)
class HalfFit:
    """A patch as half the frames show it. Images are on the solver's grid."""

    tuning: Tuning
    sample: np.ndarray
    variance: np.ndarray  # the speckle's, as measured before any fit
    inner: Region
    spacing_nm: tuple[float, ...]
    light: float  # the mean frame's mean
    # The fit at the weight that the user asked for, if that is not the tuned one.
    delivered: np.ndarray | None = None

    def ring_correlation(self, images: list[np.ndarray], model: ImagingModel) -> RingCorrelation:
        """Between two images on its grid."""
        cutoff = model.blur.cutoff_per_nm[-1]
        return ring_correlation(images, self.inner, self.spacing_nm, cutoff, model.pixel_nm)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A block's sample, on the solver's grid."""

    sample: np.ndarray
    evaluations: int = 0
    last_change: float = 0.0
    # Maps the misfit over what is allowed, on the camera's grid, if the fit can be tested.
    test: Callable[[], Steps[np.ndarray]] | None = None
    # What it took from the frames, if that is small and spares a refit the work.
    measurement: np.ndarray | None = None
    # The frames' variance, if it measured that. The map of the resolution is drawn from it.
    variance: "VarianceMisfit | None" = None
    pool: np.ndarray | None = None  # the part of the sample that is free dye
    prior_light: PriorLight | None = None


class Estimator(ABC):
    """Checks a request, tunes itself on two halves of a patch, and fits each block."""

    name: str  # in settings and reports
    label: str  # in the form
    phrase: str  # ends "Images were reconstructed by"
    title = "reconstruction"  # of its image
    # Why its result has no stated resolution and no test of its fit; None if it has both.
    caveat: CodedWarning | None = None
    last_step = "step"  # what an estimate's `last_change` is the change of, in words
    uses_speckle = True
    needs_whole_field = False
    for_z_stacks: "Estimator | None" = None  # its form that solves a z-stack as one volume
    preset: ClassVar[Tuning | None] = None  # in place of `tune`
    # The time for each pixel of the tuning patch and of the field, for the progress bar.
    costs = (0.0, 1.0)

    def is_default_for(self, model: ImagingModel) -> bool:
        return False

    def check(self, model: ImagingModel, nyquist_sizes: np.ndarray, frame_count: int) -> None:
        """Refuse a field, of these sizes in Nyquist pixels, that it cannot solve."""
        if self.uses_speckle and frame_count < FEWEST_FRAMES:
            raise SpeckleError(
                f"There are only {frame_count} frames, and speckle statistics need at least "
                f"{FEWEST_FRAMES}. Record 100 or more, or choose `method='deconvolution'`."
            )
        if len(nyquist_sizes) < len(model.voxel_nm):
            raise SpeckleError(
                f"Depth lies in the correlations between a hologram's pixels, which the "
                f"{self.name} method does not use. Leave out `method`."
            )

    def warm_start(
        self, model: ImagingModel, options: TuningOptions
    ) -> tuple["Estimator", TuningOptions] | None:
        """The estimator whose tuning and fit it goes on from, and what to ask of that."""
        return None

    def tune(
        self, own: Observation, other: Observation, options: TuningOptions, earlier: HalfFit | None
    ) -> Steps[HalfFit]:
        """Fit its `own` half of the frames, and score each choice on the `other`."""
        raise NotImplementedError(f"{self.name} needs a preset, or a way to tune itself")

    def reweighted(
        self, observation: Observation, tuning: Tuning, sample: np.ndarray, old_weight: float
    ) -> np.ndarray | None:
        """The start of a refit, from its own estimate at another weight. None fits afresh."""
        return reweighted(observation, sample, tuning.level, (old_weight, tuning.regularisation))

    def describe_prior(self, tuning: Tuning, lights: Sequence[PriorLight]) -> PriorReport:
        """The report's `prior` entry. `lights` has the `prior_light` of each block that has one."""
        return describe_prior(tuning.regularisation, tuning.along, lights)

    @abstractmethod
    def fit(
        self, observation: Observation, tuning: Tuning, start: np.ndarray | None
    ) -> Steps[Estimate]:
        """Estimate the sample. `start` is the forerunner's estimate, or its own to refit."""
