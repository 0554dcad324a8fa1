"""The blocks' local resolution as one map, and what the report says of it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._solvers.blocks import common, within
from .findings import LEAST_GAIN, NO_GAIN, Findings, Traces

if TYPE_CHECKING:
    from ..stages import Job

# The range leaves out this share of the mapped light at each end, as chance and rims.
RANGE_TAIL = 0.05
GAIN_ELSEWHERE = (
    "The brightest part of the field shows no gain in resolution, so no single figure is stated. "
    "Other places do: read them from the map of the resolution."
)

Assemble = Callable[[list[np.ndarray], tuple[int, ...], np.ndarray], None]


def with_resolution_map(
    findings: Findings, traces: Traces, job: "Job", assemble: Assemble
) -> Findings:
    """Fill in the job's map, and add `resolution_map` to its entry if it could be measured.

    The entry's own figure is withdrawn if the map finds nothing where that was measured.
    """
    if (map_nm := job.resolution_map_nm) is None:
        return findings
    map_nm[...] = np.nan
    pieces = [fit.finest_per_nm for fit in traces.fits if fit.finest_per_nm is not None]
    (entry,) = findings.entries
    # Whatever withholds the figure, such as replayed patterns, would deceive the map as well.
    if not pieces or "ring_correlation" not in entry:
        return findings
    # A block that claims nothing must not pull its neighbour's value towards 0.
    total, share = np.empty_like(map_nm), np.empty_like(map_nm)
    assemble(pieces, (1, 1), total)
    assemble([piece > 0 for piece in pieces], (1, 1), share)
    is_claimed = traces.source.validity.erase(share > 0.5, job.wanted)
    # Over a whole patch, even a camera's fixed pattern in an empty pool makes the halves agree.
    is_inside = common(traces.patch, job.wanted) == traces.patch
    if not is_claimed[within(traces.patch, job.wanted, (1, 1)) if is_inside else ...].any():
        warnings = entry["warnings"] + [NO_GAIN] * entry["super_resolved"]
        entry = entry | {"resolution_nm": None, "super_resolved": False, "warnings": warnings}
    if job.misfit is not None:
        is_claimed &= job.misfit <= 1  # elsewhere the image is a deconvolved wide field
    if (finest_nm := _finest_nm(entry, job)) is not None:
        map_nm[is_claimed] = np.maximum(share[is_claimed] / total[is_claimed], finest_nm)
    zoom = job.settings.upsample
    light = job.image.reshape(len(map_nm), zoom, -1, zoom).sum(axis=(1, 3)).clip(0)
    entry = entry | {"resolution_map": _summary(map_nm, light, entry)}
    if gains_elsewhere(entry):
        entry["warnings"] = [GAIN_ELSEWHERE if x == NO_GAIN else x for x in entry["warnings"]]
    return replace(findings, entries=[entry])


def gains_elsewhere(entry: Mapping[str, Any]) -> bool:
    """Whether the map shows a gain that the figure does not, as beside a bright nucleus."""
    share = entry.get("resolution_map", {}).get("super_resolved_fraction", 0)
    return not entry["super_resolved"] and share > RANGE_TAIL


def _finest_nm(entry: dict[str, Any], job: "Job") -> float | None:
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


def _summary(map_nm: np.ndarray, light: np.ndarray, entry: dict[str, Any]) -> dict[str, Any]:
    """Shares are of the image's light, so that an empty background counts for nothing."""

    def share(where: np.ndarray) -> float:
        return float(light[where].sum(dtype=float) / max(light.sum(dtype=float), 1e-30))

    is_mapped, range_nm = np.isfinite(map_nm), None
    if share(is_mapped):
        ends, weights = (RANGE_TAIL, 1 - RANGE_TAIL), light[is_mapped].astype(float)
        range_nm = np.quantile(map_nm[is_mapped], ends, weights=weights, method="inverted_cdf")
    figure_nm = entry["resolution_nm"]
    return {
        "range_nm": None if range_nm is None else range_nm.tolist(),
        "mapped_fraction": share(is_mapped),
        "super_resolved_fraction": share(map_nm * LEAST_GAIN <= entry["diffraction_limit_nm"]),
        # Neither measure is finer than a ring is wide.
        "holding_fraction": figure_nm and share(map_nm <= LEAST_GAIN * figure_nm),
    }
