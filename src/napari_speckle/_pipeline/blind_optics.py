"""The task that estimates a stack's optics from its frames, on patches spread over its field."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from .._base import Steps, part_of
from .._base.regions import Region, sizes
from .._base.spare_cores import head_start, side_by_side
from .._optics.measured.periodic import PeriodicLight
from .._optics.theory.objective import Objective
from .._solvers.blind.optics_fit import Freedom, OpticsFit, agrees_with, fit_optics
from .._solvers.blind.parameters import COUNT, TERMS, FieldOptics, field_terms
from .._solvers.blind.patch import Patch, prepare_patch
from .._solvers.kld.tiles import TILE_NYQUIST_PX
from .._solvers.periodic.recognition import find_periodic_light
from .source import Source

# Three patches a side tell a tilt from a curved field, and both from a plain defocus.
MOST_PATCHES_A_SIDE = 3
# Tiles along a patch: of several patches, and of a lone one, which must tell the optics alone.
PATCH_TILES, LONE_PATCH_TILES = 3, 5
# Of the task's time, for the progress bar.
PREPARING_SHARE = 0.12
# Wide enough to part the peaks of a grid of spots, and too narrow for distortion to smear them.
SPECTRUM_NYQUIST_PX = 128
# A wrong pixel size is put right by one fit, or two. Other causes call for more at every size.
MOST_RESCALINGS = 2


@dataclass(frozen=True, eq=False)
class EstimatedOptics:
    """The fitted optics, where in the frame they apply, and which parameters were free."""

    fit: OpticsFit
    optics: FieldOptics  # the fit's coefficients, placed in the frame
    freedom: Freedom
    is_shared: bool = False  # with the first image of the series
    # For frames too sharp for the stated NA: the pixel size at which a new fit agrees with it.
    fitting_pixel_nm: float | None = None

    @property
    def periodic_light(self) -> PeriodicLight | None:
        """The fringes or the grid of spots that were found in place of speckle, if any."""
        light = self.fit.illumination
        return light if isinstance(light, PeriodicLight) else None

    def applied_to(self, source: Source) -> Source:
        """A copy of the source that observes through these optics."""
        start = _with_model(source, blur=self.fit.blur, illumination=self.fit.illumination)
        return replace(start, optics=self.optics)


def freedom_of(source: Source, stated_na: float | None) -> Freedom:
    """What was stated is fitted, unless the user says otherwise. What was measured is kept."""
    model, known = source.recordings[0].calibration.model, source.calibration.known
    is_speckle_free = model.illumination.can_be_fitted and known.speckle_grain_nm is None
    return Freedom(
        psf=model.blur.can_be_fitted and known.correct_na,
        # A z-stack's fit sees only variances, in which isolated points pass for a coarse grain.
        speckle=is_speckle_free and len(source.recordings) == 1,
        stated_na=stated_na,
    )


def lay_out_patches(
    source: Source, activity: np.ndarray, field: Region
) -> tuple[list[Region], list[Region]]:
    """The most active square in each cell of a grid over the `field` that `activity` covers.

    That of the most active cell comes first. The corners and the middle of a full grid show whether
    the optics change over the field, so the other four are kept in reserve for when they do.
    """
    tile_px = round(TILE_NYQUIST_PX[2][-1] * source.model.nyquist_px[-1]) * source.bin_px
    cells, sides = [], []
    for span in field:
        tiles = (span.stop - span.start) // tile_px
        count = int(np.clip(tiles // PATCH_TILES, 1, MOST_PATCHES_A_SIDE))
        edges = np.linspace(span.start, span.stop, count + 1).astype(int).tolist()
        cells.append([slice(*edges[n : n + 2]) for n in range(count)])
        # Fewer patches fill their cells, and a lone one reaches out of a small region.
        side = {1: max(span.stop - span.start, LONE_PATCH_TILES * tile_px), 2: edges[1] - edges[0]}
        sides.append(side.get(count, PATCH_TILES * tile_px))
    top, left = (span.start for span in field)
    parts = [
        (activity[y.start - top : y.stop - top, x.start - left : x.stop - left], (y, x))
        for y, x in product(*cells)
    ]
    is_full = len(parts) == MOST_PATCHES_A_SIDE**2 and all(part.any() for part, _ in parts)
    parts, spare = (parts[::2], parts[1::2]) if is_full else (parts, [])
    parts.sort(key=lambda part: -part[0].mean())
    parts = [part for part in parts if part[0].any()] or parts[:1]  # not those under a mask
    first, reserve = (
        [source.most_active_patch(part, sides, cell) for part, cell in each]
        for each in (parts, spare)
    )
    return first, reserve


def estimate_optics(
    source: Source,
    field: Region,
    activity: np.ndarray,
    freedom: Freedom,
    first: EstimatedOptics | None,
) -> Steps[EstimatedOptics]:
    """Fit the optics, unless the frames agree with those of the `first` image of their series.

    `activity` is a (y, x) image of the `field`, which is highest where the frames say most.
    """
    centre, half_size = _middle(field), np.divide(sizes(field), 2)
    finding = periodic_light_in(source, field, activity)
    with head_start(_fitted(source, field, activity, freedom, first)) as fitting:
        if freedom.speckle and (light := (yield from part_of(finding, 0, 0))):
            kept = OpticsFit(source.calibration.model.blur, light, np.zeros((COUNT, TERMS)), None)
            everywhere = FieldOptics(kept.coefficients, centre, half_size, np.array([centre] * 2))
            return EstimatedOptics(kept, everywhere, replace(freedom, psf=False, speckle=False))
        found = yield from fitting
    if found.is_shared or not found.fit.wanted_na:
        return found
    settling = _fitting_pixel_nm(source, field, activity, found)
    return replace(found, fitting_pixel_nm=(yield from part_of(settling, 1, 1)))


def periodic_light_in(
    source: Source, field: Region, activity: np.ndarray
) -> Steps[PeriodicLight | None]:
    """The fringes or the grid of spots in the most active part of the `field`, if there are any."""
    side = round(SPECTRUM_NYQUIST_PX * source.calibration.model.nyquist_px[-1])
    window = source.most_active_patch(activity, [side] * 2, field)
    observation = yield from source.observe(window, fault_variance=np.zeros(()))  # none is sought
    return (yield from part_of(find_periodic_light(observation), 1, 1))


def _fitting_pixel_nm(
    source: Source, field: Region, activity: np.ndarray, found: EstimatedOptics
) -> Steps[float | None]:
    """Follow the pixel size that each fit calls for, until one calls for no larger. Else None."""
    model = source.calibration.model
    pixel_nm = model.pixel_nm
    for _ in range(MOST_RESCALINGS):
        assert found.fit.wanted_na and isinstance(model.blur, Objective)
        pixel_nm *= found.fit.wanted_na / model.blur.na
        rescaled = _with_model(source, voxel_nm=(pixel_nm, pixel_nm))
        found = yield from _fitted(rescaled, field, activity, found.freedom, None)
        if not found.fit.wanted_na:
            return pixel_nm
    return None


def _fitted(
    source: Source,
    field: Region,
    activity: np.ndarray,
    freedom: Freedom,
    first: EstimatedOptics | None,
) -> Steps[EstimatedOptics]:
    centre, half_size = _middle(field), np.divide(sizes(field), 2)

    def prepare(regions: list[Region], like: Patch | None) -> Steps[list[Patch]]:
        def steps(region: Region) -> Steps[Patch]:
            observation = yield from part_of(source.observe(region), 0, 0)
            terms = field_terms(*(_middle(region) - centre) / half_size)
            return (yield from part_of(prepare_patch(observation, terms, like), 0, 0))

        if like is None:
            like = yield from steps(regions[0])
            return [like, *(yield from prepare(regions[1:], like))]
        return (yield from side_by_side(map(steps, regions)))

    regions, reserve = lay_out_patches(source, activity, field)
    patches = yield from part_of(prepare(regions, None), 0, PREPARING_SHARE)
    if first is not None and first.periodic_light is None:
        checking = agrees_with(patches, freedom, first.fit)
        if (yield from part_of(checking, PREPARING_SHARE, 0.3)):
            return replace(first, is_shared=True)
    fitting = fit_optics(patches, freedom, prepare(reserve, patches[0]))
    fit = yield from part_of(fitting, 0.3 if first else PREPARING_SHARE, 1)
    places = np.array([_middle(region) for region in regions + reserve])
    # A fitted surface is believed a little past the patches.
    margin = np.array(sizes(regions[0]))
    limits = np.array([places.min(axis=0) - margin, places.max(axis=0) + margin])
    limits = limits.clip(centre - half_size, centre + half_size)
    return EstimatedOptics(fit, FieldOptics(fit.coefficients, centre, half_size, limits), freedom)


def _with_model(source: Source, **parts: Any) -> Source:
    model = replace(source.calibration.model, **parts)
    return replace(source, calibration=replace(source.calibration, model=model))


def _middle(region: Region) -> np.ndarray:
    return np.array([(span.start + span.stop) / 2 for span in region])
