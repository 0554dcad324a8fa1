"""The optics as one vector of departures from the stated ones, which may vary over the field."""

from dataclasses import dataclass, replace

import numpy as np

from ..._optics.model import ImagingModel
from ..._optics.theory.objective import MODES
from ..._optics.theory.speckle import SHAPE_PARAMETERS, SLABS_WAVES, SlabHaze

# Places in the vector: those of an `Objective`, then `RealSpeckle.shape`, then the haze's.
APERTURE, VECTORIAL, ATTENUATION = range(3)
WAVES = slice(3, 3 + len(MODES))
DEFOCUS, SPHERICAL = (WAVES.start + MODES.index(name) for name in ("defocus", "spherical"))
ASTIGMATISM, COMA, TREFOIL = (
    [WAVES.start + place for place, mode in enumerate(MODES) if name in mode]
    for name in ("astigmatism", "coma", "trefoil")
)
# These only blur, so their common sign cannot be known.
EVEN = [DEFOCUS, *ASTIGMATISM, SPHERICAL]
OBJECTIVE = slice(0, WAVES.stop)
SPECKLE = slice(OBJECTIVE.stop, OBJECTIVE.stop + SHAPE_PARAMETERS)
STRETCH = SPECKLE.start
SHEAR = [STRETCH + 1, STRETCH + 2]
RADIAL = list(range(STRETCH + 3, SPECKLE.stop - 2))
FOURFOLD = [SPECKLE.stop - 2, SPECKLE.stop - 1]
HAZE = list(range(SPECKLE.stop, SPECKLE.stop + len(SLABS_WAVES)))
AXIAL_STRETCH = HAZE[-1] + 1  # of a z-stack's PSF, in logarithm
COUNT = AXIAL_STRETCH + 1
# Parameters that are kept or dropped together.
GROUPS = [[APERTURE], [ATTENUATION], [VECTORIAL], [SPHERICAL], ASTIGMATISM, COMA, TREFOIL]
GROUPS += [HAZE, SHEAR]
# Over the field, a parameter is a sum of these terms: 1, y, x, y², y·x and x².
TERMS, SLOPES = 6, [1, 2]
# One PSF serves where the wavefront stays this close to its own, in waves RMS.
STEADY_WAVES = 0.035
# Whatever only blurs has no gradient at zero, so it starts from this many waves, or this much haze.
SMALL_START = 0.025
# Of the stated NA: what an engraving, a magnification and a filter's band can be off by together.
WIDEST_APERTURE = 1.05


def with_departures(stated: ImagingModel, values: np.ndarray) -> ImagingModel:
    """The model that a vector of `COUNT` departures describes. What was measured is kept."""
    blur = stated.blur.departed(values[OBJECTIVE]).stretched(values[AXIAL_STRETCH])
    speckle = stated.illumination.departed(values[SPECKLE])
    haze = SlabHaze(stated.blur.cutoff_per_nm[-1], tuple(values[HAZE].tolist()))
    return replace(
        stated, blur=blur, illumination=speckle, haze=haze if values[HAZE].any() else None
    )


def only(like: np.ndarray, parameters: list[int], terms: list[int] | None = None) -> np.ndarray:
    """A mask, shaped `like` the coefficients, of these parameters' terms or else constants."""
    chosen = np.zeros(like.shape, bool)
    chosen[np.ix_(parameters, terms or [0])] = True
    return chosen


def field_terms(y: np.ndarray | float, x: np.ndarray | float) -> np.ndarray:
    """(1, y, x, y², y·x, x²) along the first axis, for y and x from −1 to 1 over the field."""
    y, x = np.broadcast_arrays(y, x)
    return np.array([np.ones(y.shape), y, x, y * y, y * x, x * x])


@dataclass(frozen=True, eq=False)
class FieldOptics:
    """Departures from the stated optics, as a smooth function of the place in the frame."""

    coefficients: np.ndarray  # (parameter, term)
    centre_px: np.ndarray  # (y, x)
    half_size_px: np.ndarray
    limits_px: np.ndarray  # the corners beyond which the departures level off

    def at(self, y_px: np.ndarray | float, x_px: np.ndarray | float) -> np.ndarray:
        """The departures at places in camera pixels, along the first axis."""
        axes = zip((y_px, x_px), self.limits_px.T, self.centre_px, self.half_size_px, strict=True)
        y, x = ((np.clip(at, *limits) - centre) / half for at, limits, centre, half in axes)
        return np.tensordot(self.coefficients, field_terms(y, x), 1)

    def over_field(self) -> np.ndarray:
        """The departures on a grid over the fitted field, with axes (parameter, y, x)."""
        return self.at(*np.ix_(*np.linspace(self.limits_px[0], self.limits_px[1], 17).T))

    def steady_lengths_px(self) -> tuple[float, ...]:
        """How long a region may be, along y and x, for one PSF to serve all of it."""
        waves = self.over_field()[WAVES]
        steps_px = np.ptp(self.limits_px, axis=0) / (waves.shape[1] - 1)
        slopes = (np.linalg.norm(np.diff(waves, axis=axis), axis=0).max() for axis in (1, 2))
        return tuple(
            float(2 * STEADY_WAVES * step / slope) if slope else np.inf
            for step, slope in zip(steps_px, slopes, strict=True)
        )
