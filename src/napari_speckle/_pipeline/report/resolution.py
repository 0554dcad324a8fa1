"""The resolution that the two halves of the frames agree on: one figure, and a map."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base import CodedWarning
from ..._base.coded_warnings import code_of
from ..._base.regions import common, within
from ..._calibration.motion.fast_motion import still_part
from ..._optics.model import ImagingModel
from ..._solvers.estimator import HalfFit
from ..._statistics.resolution import MOST_REACH, RING_OVER_CUTOFF, axial_correlation
from ..job import BlockFit, Job, Work
from .schema import ImageReport

# A measured reach must pass the cutoff by more than a ring's width to count as a gain.
LEAST_GAIN = 1 + RING_OVER_CUTOFF
# The range leaves out this share of the mapped light at each end, as chance and rims.
RANGE_TAIL = 0.05
NO_GAIN = CodedWarning(
    "no-gain",
    "The two halves of the frames do not agree on detail beyond the diffraction limit, so no gain "
    "in resolution is shown. Record more frames or more light, unless the sample has no fine "
    "detail.",
)
GAIN_ELSEWHERE = CodedWarning(
    "gain-elsewhere",
    "The brightest part of the field shows no gain in resolution, so no single figure is stated. "
    "Other places do: read them from the map of the resolution.",
)

# Joins one array a block, with so many points a camera pixel, into the last argument.
Blend = Callable[[list[np.ndarray], tuple[int, ...], np.ndarray], None]


def add_resolution(entry: ImageReport, work: Work) -> None:
    """Where the lesser of two ring correlations ends: of the halves' images, or raw variances.

    Positivity and the penalty continue a spectrum past the data, and do so alike in both halves.
    The variances have been through neither, so they agree only where the frames hold something.
    Ring correlation is blind to smoothing, so it is scaled by what the user's smoothing leaves.
    """
    model, calibration = work.source.camera_model(work.patch), work.source.calibration
    # The halves see a vesicle in different places, which says nothing of the rest.
    fast_motion = calibration.fast_motion[work.patch[-2:]]
    inner = still_part(work.halves[0].inner, fast_motion, model.nyquist_px[-1])
    first, cutoff = replace(work.halves[0], inner=inner), model.blur.cutoff_per_nm[-1]
    pairs = (
        [half.sample if half.delivered is None else half.delivered for half in work.halves],
        [half.variance for half in work.halves],
    )
    images, variances = (first.ring_correlation(pair, model) for pair in pairs)
    tuned = first.ring_correlation([half.sample for half in work.halves], model)
    whole = tuned.shared_power.clip(1e-300)
    left = np.sqrt(images.shared_power.clip(0, whole) / whole)
    lesser = np.minimum(images.correlation, variances.correlation) * left
    band_per_nm = work.passes[-1].tuning.band_per_nm
    most = min(
        MOST_REACH, 1 + model.illumination.mean_reach_per_nm() / cutoff, band_per_nm / cutoff
    )
    reach = min(replace(images, correlation=lesser).reach(), most)
    entry["resolution_nm"] = 1 / (reach * cutoff) if reach else None
    entry["super_resolved"] = reach * cutoff * entry["diffraction_limit_nm"] >= LEAST_GAIN
    entry["warnings"] += [NO_GAIN] * (not entry["super_resolved"])
    entry["ring_correlation"] = {
        "frequency_per_um": (1000 * cutoff * images.frequency).round(4).tolist(),
        "images": images.correlation.round(3).tolist(),
        "variances": variances.correlation.round(3).tolist(),
        "delivered": lesser.round(3).tolist(),
        "threshold": images.threshold.round(3).tolist(),
        "most_per_um": 1000 * cutoff * most,
    }
    if model.frame_dimensions == 3:
        entry["axial_resolution_nm"] = _axial_resolution_nm(model, first, pairs)
        entry["axial_limit_nm"] = 1 / calibration.model.blur.cutoff_per_nm[0]


def _axial_resolution_nm(
    model: ImagingModel, fit: HalfFit, pairs: tuple[list[np.ndarray], ...]
) -> float | None:
    cutoffs = model.blur.cutoff_per_nm
    reach = min(
        *(axial_correlation(pair, fit.inner, fit.spacing_nm, cutoffs).reach() for pair in pairs),
        MOST_REACH,
        1 + model.illumination.cutoff_per_nm[0] / cutoffs[0],
        model.nyquist_px[0],
    )
    return 1 / (reach * cutoffs[0]) if reach else None


def add_resolution_map(
    entry: ImageReport, job: Job, work: Work, fits: list[BlockFit], blend: Blend
) -> None:
    """Fill in the job's map, and add `resolution_map` to its entry if it could be measured.

    The entry's own figure is withdrawn if the map finds nothing where that was measured.
    """
    if (map_nm := job.resolution_map_nm) is None:
        return
    map_nm[...] = np.nan
    pieces = [fit.finest_per_nm for fit in fits if fit.finest_per_nm is not None]
    # Whatever withholds the figure, such as replayed patterns, would deceive the map as well.
    if not pieces or "ring_correlation" not in entry:
        return
    # A block that claims nothing must not pull its neighbour's value towards 0.
    total, share = np.empty_like(map_nm), np.empty_like(map_nm)
    blend(pieces, (1, 1), total)
    blend([piece > 0 for piece in pieces], (1, 1), share)
    is_claimed = work.source.validity.erase(share > 0.5, job.wanted)
    # Over a whole patch, even a camera's fixed pattern in an empty pool makes the halves agree.
    is_inside = common(work.patch, job.wanted) == work.patch
    if not is_claimed[within(work.patch, job.wanted, (1, 1)) if is_inside else ...].any():
        entry["warnings"] += [NO_GAIN] * entry["super_resolved"]
        entry["resolution_nm"], entry["super_resolved"] = None, False
    if job.misfit is not None:
        is_claimed &= job.misfit <= 1  # elsewhere the image is a deconvolved wide field
    if (finest_nm := _finest_nm(entry, job)) is not None:
        map_nm[is_claimed] = np.maximum(share[is_claimed] / total[is_claimed], finest_nm)
    zoom = job.settings.upsample
    phases = [job.image[y::zoom, x::zoom] for y, x in np.ndindex(zoom, zoom)]
    _add_summary(entry, map_nm, sum(phases[1:], phases[0]))
    if gains_elsewhere(entry):
        warnings = entry["warnings"]
        entry["warnings"] = [GAIN_ELSEWHERE if code_of(x) == "no-gain" else x for x in warnings]


def gains_elsewhere(entry: Mapping[str, Any]) -> bool:
    """Whether the map shows a gain that the figure does not, as beside a bright nucleus."""
    local = entry.get("resolution_map")
    has_gain = local is not None and local["super_resolved_fraction"] > RANGE_TAIL
    return has_gain and not entry["super_resolved"]


def _finest_nm(entry: ImageReport, job: Job) -> float | None:
    """What the optics, the result's pixels and the user's smoothing leave; None for nothing."""
    settings = job.settings
    limits_nm = [
        1000 / entry["ring_correlation"]["most_per_um"],
        2 * job.model.pixel_nm / settings.upsample,
    ]
    # A correlation is blind to smoothing. The figure allows for it, and so bounds the map.
    if settings.sharpness < 0 or settings.regularisation is not None:
        if entry["resolution_nm"] is None:
            return None
        limits_nm.append(entry["resolution_nm"])
    return float(max(limits_nm))


def _add_summary(entry: ImageReport, map_nm: np.ndarray, image: np.ndarray) -> None:
    """Shares are of the image's light, so that an empty background counts for nothing."""
    light = image.clip(0)

    def share(where: np.ndarray) -> float:
        return float(light[where].sum(dtype=float) / max(light.sum(dtype=float), 1e-30))

    is_mapped, range_nm = np.isfinite(map_nm), None
    if share(is_mapped):
        # A weighted `np.quantile` sorts stably, which takes several times as long.
        order = np.argsort(mapped_nm := map_nm[is_mapped])
        below = light[is_mapped][order].cumsum(dtype=float)
        ends = np.multiply((RANGE_TAIL, 1 - RANGE_TAIL), below[-1])
        range_nm = mapped_nm[order[np.searchsorted(below, ends)]]
    figure_nm = entry["resolution_nm"]
    entry["resolution_map"] = {
        "range_nm": None if range_nm is None else range_nm.tolist(),
        "mapped_fraction": share(is_mapped),
        "super_resolved_fraction": share(map_nm * LEAST_GAIN <= entry["diffraction_limit_nm"]),
        # Neither measure is finer than a ring is wide.
        "holding_fraction": figure_nm and share(map_nm <= LEAST_GAIN * figure_nm),
    }
