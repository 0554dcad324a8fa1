"""From the viewer's layers to what is measured: planes of results, and regions on their pixels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Labels, Shapes
from scipy import ndimage
from skimage.draw import polygon

from ..._base import SpeckleError
from ..._base.regions import whole
from ..._pipeline.report.text import brightness_unit, index_label
from ..._workflows.measuring.plane import Area, Plane
from ..._workflows.measuring.rows import Field, Stain
from ..layers import records
from ..layers.records import Role, facts_of, record_of
from ..layers.sides import pixel_nm_of, short_name
from ..layers.world import nearest_in_view, to_index, to_world

WHOLE = "whole image"
NOT_ALIGNED = (
    "The two stains were not aligned. A shift between colours, often 100 nm, decides their overlap "
    "and their distance: reconstruct them with an alignment."
)
ALIGNED_ON_SAMPLE = "The stains were aligned on the sample itself, which hides a true separation."
ELLIPSE_CORNERS = 64
SAME_PLACE_PX = 0.01
Index = tuple[int, ...]


def is_result(layer: Any) -> bool:
    return records.has_report(layer) and records.role_of(layer) is None


def holds_regions(layer: Any) -> bool:
    """Shapes or labels, but for the plugin's own line across a comparison."""
    return isinstance(layer, Labels | Shapes) and not record_of(layer).get("profile")


def check_pair(viewer: Any, first: Any, second: Any) -> None:
    """Raise `SpeckleError` unless two stains are different layers on the same pixels."""
    if first == second:
        raise SpeckleError(
            "The second stain is the result itself. Choose another channel, or none."
        )
    corners = np.zeros((3, first.ndim))
    corners[1:, -2:] = np.diag(first.data.shape[-2:])
    seen = [to_index(viewer, second, to_world(viewer, first, at))[-2:] for at in corners]
    is_moved = not np.allclose(seen, corners[:, -2:], atol=SAME_PLACE_PX)
    if is_moved or first.data.shape != second.data.shape:
        raise SpeckleError(
            f"{first.name} and {second.name} do not lie on the same pixels. Choose two channels of "
            "one result, and undo any move by hand: an alignment does that exactly."
        )


@dataclass(frozen=True, eq=False)
class Selection:
    """One or two `stains`, and the Shapes or Labels layer of their `regions`, if any."""

    stains: list[Any]
    regions: Any = None

    def fields(self, viewer: Any, *, is_series: bool) -> dict[Index, Callable[[], Field]]:
        """What reads each image, in any thread: all of the series, or the one at the sliders."""
        first = self.stains[0]
        in_view = tuple(nearest_in_view(viewer, first)[:-2])
        indices = list(np.ndindex(first.data.shape[:-2])) if is_series else [in_view]
        read = [_reader(layer) for layer in self.stains]
        regions, remarks = self._regions(viewer, in_view), self._remarks()
        varies = isinstance(self.regions, Labels) and self.regions.ndim > 2

        def field(index: Index, regions: dict[str, Area]) -> Field:
            stains = [each(index) for each in read]
            entry = stains[0].plane.entry
            place = index_label({"index": {k: n for k, n in entry["index"].items() if k != "C"}})
            return Field(stains, regions, place, **remarks)

        each = {x: self._regions(viewer, x) if varies else regions for x in indices}
        if not any(each.values()):
            raise SpeckleError(
                f"No region of {self.regions.name} lies on {first.name}. Draw a rectangle, an "
                "ellipse or a polygon on it, or choose the whole image."
            )
        return {index: partial(field, index, areas) for index, areas in each.items()}

    def _remarks(self) -> dict[str, Any]:
        reports = [record_of(layer)["report"] for layer in self.stains]
        notes = ["The result's report has warnings."] * any(each["warnings"] for each in reports)
        if len(self.stains) == 1:
            return {"notes": notes}
        alignment = reports[0].get("alignment") or {}
        if not (
            records.shares(self.stains[0], self.stains[1], records.RUN_KEY)
            and reports[0].get("channels_aligned")
        ):
            return {"notes": [NOT_ALIGNED, *notes]}
        notes += [ALIGNED_ON_SAMPLE] * (alignment.get("source") == "sample")
        return {"notes": notes, "residual_nm": alignment.get("residual_nm") or 0}

    def _regions(self, viewer: Any, index: Index) -> dict[str, Area]:
        """Less the rim that an aligned channel did not see, which is 0."""
        result, shape = self.stains[0], self.stains[0].data.shape[-2:]
        if self.regions is None:
            areas = {WHOLE: Area(whole(shape), np.ones(shape, bool))}
        elif isinstance(self.regions, Labels):
            areas = _labelled(viewer, self.regions, result, index)
        else:
            areas = _drawn(viewer, self.regions, result)
        if edges := (record_of(result)["report"].get("alignment") or {}).get("shared_region"):
            is_seen = np.zeros(shape, bool)
            is_seen[edges[0] : edges[1], edges[2] : edges[3]] = True
            areas = {name: Area(x.box, x.mask & is_seen[x.box]) for name, x in areas.items()}
        return {name: area for name, area in areas.items() if area.mask.any()}


def _reader(layer: Any) -> Callable[[Index], Stain]:
    record, pixel_nm, data = record_of(layer), pixel_nm_of(layer), layer.data
    names = short_name(layer), facts_of(layer).get(records.CHANNEL_KEY, "")
    misfit = layer.metadata.get(records.EVIDENCE_KEY, {}).get(Role.MISFIT)

    def read(index: Index) -> Stain:
        image = np.nan_to_num(_plane(data, index).astype(np.float32))
        entry = records.image_at(layer, np.array(index))
        plane = Plane(image, pixel_nm, record["settings"]["upsample"], entry)
        is_doubtful = None if misfit is None else _enlarged(_plane(misfit, index) > 1, image.shape)
        return Stain(*names, brightness_unit(record["report"]), plane, is_doubtful)

    return read


def _plane(data: Any, index: Index) -> np.ndarray:
    """The (y, x) at an index, of an array that may lack its outer axes or have fewer planes."""
    sizes = data.shape[:-2]
    own = ((0,) * len(sizes) + index)[len(index) :]
    return np.asarray(data[tuple(min(at, size - 1) for at, size in zip(own, sizes, strict=True))])


def _enlarged(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return mask[
        np.ix_(*(np.arange(n) * own // n for own, n in zip(mask.shape, shape, strict=True)))
    ]


def _drawn(viewer: Any, shapes: Any, result: Any) -> dict[str, Area]:
    """Each shape's pixels, in any plane. Lines and paths have none."""
    areas = {}
    for number, (corners, kind) in enumerate(zip(shapes.data, shapes.shape_type, strict=True), 1):
        if kind in ("line", "path"):
            continue
        at = np.array(
            [to_index(viewer, result, to_world(viewer, shapes, x)[-2:])[-2:] for x in corners]
        )
        if kind == "ellipse":  # napari keeps the rectangle around it
            angles = np.linspace(0, 2 * np.pi, ELLIPSE_CORNERS, endpoint=False)
            at = at.mean(axis=0) + np.c_[np.cos(angles), np.sin(angles)] @ (at[[1, 3]] - at[0]) / 2
        mask = np.zeros(result.data.shape[-2:], bool)
        mask[polygon(at[:, 0], at[:, 1], mask.shape)] = True
        if (area := Area.of(mask)) is not None:
            areas[f"shape {number}"] = area
    return areas


def _labelled(viewer: Any, labels: Any, result: Any, index: Index) -> dict[str, Area]:
    """Each label's pixels in one image of a result, though the labels have another grid."""
    corner, down, across = (
        to_index(viewer, labels, to_world(viewer, result, (*index, *at)))
        for at in ((0, 0), (1, 0), (0, 1))
    )
    data = labels.data[0] if labels.multiscale else labels.data
    plane = _plane(data, tuple(np.rint(corner[:-2]).clip(0).astype(int)))
    values, numbers = np.unique(plane, return_inverse=True)
    numbers = ndimage.affine_transform(
        numbers.reshape(plane.shape) + 1,
        np.c_[down - corner, across - corner][-2:],
        corner[-2:],
        result.data.shape[-2:],
        order=0,
        mode="grid-constant",
    )
    boxes = enumerate(zip(values, ndimage.find_objects(numbers), strict=False), 1)
    return {
        f"label {value}": Area(box, numbers[box] == n) for n, (value, box) in boxes if value and box
    }
