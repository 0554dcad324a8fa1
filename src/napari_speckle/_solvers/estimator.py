"""The protocol of an estimator, and the records that it takes from and gives to the pipeline."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, sqrt
from typing import ClassVar

import numpy as np

from .._base import CodedWarning, SpeckleError, Steps
from .._base.regions import Region
from .._optics.model import ImagingModel
from .._statistics.resolution import RingCorrelation, ring_correlation
from .field import Field
from .mean_term import MeanTerm, fixed_pattern_damping
from .observation import Observation
from .priors.choice import PriorLight
from .priors.description import PriorReport, describe_prior
from .problem import Misfit, Problem, reweighted
from .variance.misfit import VarianceMisfit

# Two halves must each have a variance.
FEWEST_FRAMES = 4
# Of `Tuning.contrast`. Two-photon speckle reaches 2.2, and sparse spots more.
CONTRAST_RANGE = (0.03, 10)


@dataclass(frozen=True)
class Tuning:
    """The hyperparameters that are chosen on one patch, and then serve all the blocks."""

    regularisation: float  # β, the weight of the roughness penalty
    contrast: float = 1.0  # of the speckle, over the model's
    uses_mean: bool = False  # the mean frame is fitted, beside the fluctuations
    level: float = 1.0  # a typical value of the sample
    band_per_nm: float = inf  # finer detail is left out of the result
    # If not 0, a fit is given only so many: a refit at another weight, or a first look.
    evaluations: int = 0
    is_refit: bool = False  # its start is its own estimate, at a weight nearby
    # How many times as heavy the penalty is along structures, or 0.
    along: float = 0.0
    chooses_prior: bool = False  # place by place, in each block

    def mean_term(self, observation: Observation) -> MeanTerm | None:
        """The residual of the mean frame, if that is fitted."""
        if not self.uses_mean:
            return None
        damping = fixed_pattern_damping(observation, self.contrast)
        return MeanTerm(observation.field, observation.mean, self.contrast, True, damping)

    def problem(self, observation: Observation, misfit: Misfit) -> Problem:
        """The penalised fit of `misfit` under this tuning."""
        mean = self.mean_term(observation)
        return Problem(observation, misfit, mean, self.level, along=self.along)

    @classmethod
    def between(cls, first: "Tuning", second: "Tuning") -> "Tuning":
        """The tuning for all the frames, from those of the two halves."""
        return cls(
            regularisation=sqrt(first.regularisation * second.regularisation),
            contrast=sqrt(first.contrast * second.contrast),
            uses_mean=first.uses_mean or second.uses_mean,
            level=(first.level + second.level) / 2,
            band_per_nm=min(first.band_per_nm, second.band_per_nm),
            along=max(first.along, second.along),
            chooses_prior=first.chooses_prior,
        )


@dataclass(frozen=True)
class TuningOptions:
    """What the user gave in place of tuned values."""

    regularisation: float | None = None
    sharpening: float = 1.0  # divides the regularisation, whether given or tuned
    speckle_contrast: float | None = None
    haze_fraction: float | None = None
    # Another estimator goes on from the fit, and must still see in it which beads are real.
    is_start: bool = False
    is_plain: bool = False  # nothing is assumed of shapes

    def contrast(self, field: Field) -> float | None:
        """The given speckle contrast over the model's, as in `Tuning.contrast`."""
        of_model = float(np.sqrt(field.speckle_spectrum.mean()))
        return None if self.speckle_contrast is None else self.speckle_contrast / of_model


@dataclass(frozen=True, eq=False)
class HalfFit:
    """A patch as half the frames show it. Images are on the solver's grid."""

    tuning: Tuning
    sample: np.ndarray
    variance: np.ndarray  # the speckle's, as measured before any fit
    inner: Region  # the points within the camera's field
    spacing_nm: tuple[float, ...]
    light: float  # the mean frame's mean
    # The fit at the weight that the user asked for, if that is not the tuned one.
    delivered: np.ndarray | None = None

    def ring_correlation(self, images: list[np.ndarray], model: ImagingModel) -> RingCorrelation:
        """The Fourier ring correlation between two images on its grid."""
        cutoff = model.blur.cutoff_per_nm[-1]
        return ring_correlation(images, self.inner, self.spacing_nm, cutoff, model.pixel_nm)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A block's sample, on the solver's grid."""

    sample: np.ndarray
    evaluations: int = 0
    last_change: float = 0.0  # relative to its norm, in the estimator's `last_step`
    # Maps the misfit over what is allowed, on the camera's grid, if the fit can be tested.
    test: Callable[[], Steps[np.ndarray]] | None = None
    # What spares a refit some work, in a form of the estimator's own. The pipeline only keeps it,
    # and hands it back as `Observation.measurement`.
    measurement: np.ndarray | None = None
    # The frames' variance, if it measured that. The map of the resolution is drawn from it.
    variance: VarianceMisfit | None = None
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
    settled_change = 0.05  # a block has not settled if that is greater
    uses_speckle = True
    needs_whole_field = False
    for_z_stacks: "Estimator | None" = None  # its form that solves a z-stack as one volume
    preset: ClassVar[Tuning | None] = None  # in place of `tune`
    # The time for each pixel of the tuning patch and of the field, for the progress bar.
    costs = (0.0, 1.0)
    film_evaluations = 0  # as `Tuning.evaluations`, for a window that will be joined with others

    def is_default_for(self, model: ImagingModel) -> bool:
        """Whether it is the method to use when none is named."""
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
        """Hold-out cross-validation: fit its `own` half of the frames, and score on the `other`.

        `earlier` is the same half's result from the estimator that `warm_start` named.
        """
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
        """Estimate the sample. `start` is the warm start's estimate, or its own to refit."""
