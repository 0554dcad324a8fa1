"""Which variant of each step the solvers use for an imaging model, decided in this one place."""

from dataclasses import dataclass

from .._optics.measured.periodic import PeriodicLight
from .._optics.model import ImagingModel

# Modes of the variance model, by dimension. Each costs two FFTs for every evaluation.
MOST_MODES = {2: 6, 3: 5}
# A z-stack's mean tells most of what further modes would.
MOST_STACK_MODES = 3
# The grid holds this multiple of the cutoff. The rest, up to 2, has too few pairs of frequencies to
# be seen, and would cost a third point a pixel at the usual sampling.
HELD_OVER_CUTOFF = 1.88


@dataclass(frozen=True)
class Recipe:
    """The solvers' choices for one model. They read it as `Field.recipe`."""

    most_modes: int  # of `VarianceModel`
    # The first estimate is sharpened, and then so good that a fit needs only a few steps: L-BFGS
    # with the misfit's own curvature for the variance, and quasi-Newton steps for the KLD.
    starts_near: bool = False
    directs_roughness: bool = False  # the prior is `DirectedRoughness`, and not `Roughness`
    damps_fixed_pattern: bool = False  # see `fixed_pattern_damping`
    # The moments err because the patterns are a random draw, and not by the camera's noise alone.
    has_sampling_error: bool = True
    # The light has only a few frequencies, and so stays correlated over any distance. Tiles are
    # then large, frames are not tapered, and the first estimate comes from the mean.
    has_line_spectrum: bool = False
    # Planes are recorded one by one, so the prior must supply the axial frequencies that the PSF
    # lacks. Roughness is then isotropic, deconvolution iterates, and blocks are as wide as fits.
    fills_missing_cone: bool = False
    held_over_cutoff: float = HELD_OVER_CUTOFF  # the highest frequency that the grid must hold

    @classmethod
    def of(cls, model: ImagingModel) -> "Recipe":
        """The choices that suit the model."""
        if model.is_speckled_plane:
            return cls(
                MOST_MODES[2], starts_near=True, directs_roughness=True, damps_fixed_pattern=True
            )
        if isinstance(light := model.illumination, PeriodicLight):
            reach = 1 + light.cutoff_per_nm[-1] / model.blur.cutoff_per_nm[-1]
            return cls(MOST_MODES[2], held_over_cutoff=min(reach, HELD_OVER_CUTOFF))
        is_random, is_stack = model.illumination.is_random, model.each_plane is not None
        return cls(
            MOST_STACK_MODES if is_stack else MOST_MODES[len(model.voxel_nm)],
            has_sampling_error=is_random,
            has_line_spectrum=not is_random,
            fills_missing_cone=is_stack,
        )
