"""Where the parts of a simulated sample lie along the axis: its tilt, and layers out of focus."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from ..._optics.model import ImagingModel
from ..microscope import Microscope
from ..scene import SceneLayout

# Distance from the sample in the objective's finest axial period (280 nm at NA 1.4), and the axes
# along which the sample is mirrored there, so that no layer resembles another.
OUT_OF_FOCUS_LAYERS = ((-4, (-1,)), (-2, (-2,)), (3, (-2, -1)))
_SPARE_FOCI = 3


@dataclass(frozen=True)
class Layer:
    """A copy of the sample. Its image is the sum of what each focus makes of its share."""

    depth_nm: float
    brightness: float
    mirrored_axes: tuple[int, ...]
    foci_nm: tuple[float, ...]
    ends: tuple[float, float] = (0, 0)  # the first and last column's defocus, over the largest

    def shares(self, columns: int) -> np.ndarray:
        """Chebyshev interpolation from the foci to each column's own, with axes (focus, x)."""
        count = len(self.foci_nm)
        at_foci = chebvander(chebpts1(count), count - 1)
        at_columns = chebvander(np.linspace(*self.ends, columns), count - 1)
        return ((2 * at_foci @ at_columns.T - 1) / count).astype(np.float32)


LEVEL = Layer(0, 1, (), (0,))


def sample_layers(
    microscope: Microscope, model: ImagingModel, layout: SceneLayout, axial_cutoff_per_nm: float
) -> list[Layer]:
    """The sample itself, and then whatever shines from out of focus."""
    layers = [LEVEL]
    if microscope.tilt_nm:
        layers = [_tilted(microscope.tilt_nm, layout, axial_cutoff_per_nm)]
    if microscope.out_of_focus_light:
        thickness_nm = layout.shape[0] * model.voxel_nm[0] if len(layout.shape) == 3 else 0
        brightness = microscope.out_of_focus_light / len(OUT_OF_FOCUS_LAYERS)
        for periods, axes in OUT_OF_FOCUS_LAYERS:
            depth_nm = periods / axial_cutoff_per_nm + math.copysign(thickness_nm, periods)
            layers.append(Layer(depth_nm, brightness, axes, (depth_nm,)))
    return layers


def _tilted(tilt_nm: float, layout: SceneLayout, axial_cutoff_per_nm: float) -> Layer:
    """A PSF is band-limited along the axis, so one focus for each radian of that is enough."""
    canvas, repeat = layout.canvas, layout.repeats[-1]
    column = np.array([0.5, layout.grid.shape[-1] - 0.5]) / repeat - canvas.margins[-1][0]
    defocus_nm = tilt_nm * (2 * column / canvas.field[-1] - 1)
    reach_nm = np.abs(defocus_nm).max()
    count = math.ceil(2 * np.pi * axial_cutoff_per_nm * reach_nm) + _SPARE_FOCI
    first, last = defocus_nm / reach_nm
    return Layer(0, 1, (), tuple((reach_nm * chebpts1(count)).tolist()), (first, last))
