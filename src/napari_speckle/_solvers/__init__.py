"""The estimators, and what they share. A new one is an entry in `ESTIMATORS`."""

from .estimator import Estimator
from .kld.estimator import DivergenceFit
from .periodic.estimator import PatternFit
from .square_root import SquareRoot
from .variance.estimator import VarianceMatching
from .wide_field import Deconvolution

# The default for a model is the first that says that it is.
ESTIMATORS: dict[str, Estimator] = {
    each.name: each for each in (DivergenceFit(), VarianceMatching(), Deconvolution(), SquareRoot())
}
# Stands in for the speckle's estimators under fringes or a grid of spots, so no setting names it.
PATTERN_FIT = PatternFit()
# Whatever a report may name as its method.
REPORTED_ESTIMATORS = ESTIMATORS | {PATTERN_FIT.name: PATTERN_FIT}
