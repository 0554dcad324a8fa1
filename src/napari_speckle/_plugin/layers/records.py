"""A layer's facts and record, which its metadata hold, and the other layers of its run.

napari's Split Stack, projections and Merge copy metadata unchanged to layers with other axes.
`current_facts` notices that, and corrects them.
"""

import re
from collections.abc import Iterable, Mapping, MutableMapping
from itertools import combinations
from typing import Any

import numpy as np

from ..._pipeline.report.text import report_of_images

METADATA_KEY = "napari_speckle"
# The array that the facts describe, by which a slice of it is recognised.
DESCRIBED_KEY = f"{METADATA_KEY}_described"
# In a result's metadata: its PSF and its maps, by role.
EVIDENCE_KEY = f"{METADATA_KEY}_evidence"
# There too: a function (path, view) that writes the whole result, whichever layers are open.
SAVER_KEY = f"{METADATA_KEY}_saver"
# Among a result's facts: a token that the layers of one run share, one that results share with
# their wide field, and the channel's name.
RUN_KEY, FIELD_KEY, CHANNEL_KEY = "run", "wide_field", "channel"
# In a record: which of the images that were made together this one is. The main one has none.
ROLE_KEY = "image"
WAVELENGTHS = ("emission_nm", "excitation_nm")
BY_CHANNEL = (*WAVELENGTHS, "channel_names")

# Among a new result's facts: the `unique_id` of the layer of its frames.
SOURCE_KEY = "source_layer"


def is_result(record: Mapping[str, Any] | None) -> bool:
    """Say whether a record is that of a reconstruction."""
    report = (record or {}).get("report")
    return isinstance(report, Mapping) and bool(report.get("images"))


def current_facts(metadata: MutableMapping[str, Any], data: Any, name: str) -> Mapping[str, Any]:
    """Return a layer's facts, after bringing `metadata` up to date with its data."""
    facts, whole = metadata.get(METADATA_KEY) or {}, metadata.get(DESCRIBED_KEY)
    shape = tuple(data.shape)
    if whole is None or len(shape) == whole.ndim or len(facts.get("axes", "")) != whole.ndim:
        return facts
    if shape[-whole.ndim :] == whole.shape:
        # Merged with other layers, whose facts were lost.
        merged = {"record": {"merged": True}} if is_result(facts.get("record")) else {}
        facts = {**facts, **merged, "axes": "", **dict.fromkeys(BY_CHANNEL, ())}
        metadata.pop(EVIDENCE_KEY, None)
    elif lost := _lost_axes(whole.shape, shape, facts["axes"]):
        # Finding the place can take a read of every slice, and only these depend on it.
        letters = [facts["axes"][axis] for axis in lost]
        matters = "C" in letters or is_result(facts.get("record"))
        place = _place(whole, data, lost, name) if matters else None
        facts = facts_of_slice(facts, lost, dict(zip(letters, place or (), strict=False)))
        held = metadata.pop(EVIDENCE_KEY, None)
        if held and place:
            index = _index(whole.ndim, lost, place)
            metadata[EVIDENCE_KEY] = {
                role: image[index]
                for role, image in held.items()
                if image.shape[:-2] == whole.shape[:-2]
            }
    else:
        return facts
    metadata.update({METADATA_KEY: facts, DESCRIBED_KEY: data})
    return facts


def _lost_axes(whole: tuple[int, ...], part: tuple[int, ...], axes: str) -> tuple[int, ...]:
    """The outermost axes that explain the smaller shape: napari's menu takes the first."""
    choices = combinations(range(axes.find("Y")), max(0, len(whole) - len(part)))
    return next((lost for lost in choices if tuple(np.delete(whole, list(lost))) == part), ())


def _index(ndim: int, lost: tuple[int, ...], place: tuple[int, ...]) -> tuple:
    at = dict(zip(lost, place, strict=True))
    return tuple(at.get(axis, slice(None)) for axis in range(ndim))


def _place(whole: Any, part: Any, lost: tuple[int, ...], name: str) -> tuple[int, ...] | None:
    """Where along the lost axes the part lay, or None if it is no slice, as for a projection."""
    middle = tuple(size // 2 for size in part.shape[:-2])
    plane = np.asarray(part[middle])
    # The name that Split Stack gave is tried first, which also decides between equal slices.
    named = tuple(map(int, re.findall(r" layer (\d+)", name)))[-len(lost) :]
    places = sorted(np.ndindex(*np.take(whole.shape, lost)), key=lambda place: place != named)
    for place in places:
        other = np.asarray(whole[_index(whole.ndim, lost, place)][middle])
        if np.array_equal(other, plane, equal_nan=True):
            return place
    return None


def facts_of_slice(facts: Mapping[str, Any], lost: tuple[int, ...], at: dict[str, int]) -> dict:
    """The facts of what is left without some axes. `at` has the place along each, if known."""
    axes = "".join(letter for axis, letter in enumerate(facts["axes"]) if axis not in lost)
    own = {**facts, "axes": axes}
    for key in BY_CHANNEL if "C" in facts["axes"] and "C" not in axes else ():
        if len(values := tuple(facts.get(key) or ())) > 1:
            own[key] = values[at["C"] : at["C"] + 1] if "C" in at else ()
    if is_result(record := facts.get("record") or {}):
        report = record["report"]
        images = [
            image
            for image in report["images"]
            if all(at.get(letter, index) == index for letter, index in image["index"].items())
        ]
        if images:
            own["record"] = {**record, "report": report_of_images(report, images)}
    return own


class Role:
    """The values of a record's `ROLE_KEY`, which saved files hold. The result itself has none."""

    WIDE_FIELD, UNCERTAINTY, SQUARE_ROOT = "wide field", "uncertainty", "square root"
    PSF, MISFIT, RESOLUTION = "PSF", "misfit", "resolution"


def facts_of(layer: Any) -> Mapping[str, Any]:
    """What the plugin keeps in a layer's metadata: axes, calibration, sources and record."""
    if DESCRIBED_KEY in layer.metadata and hasattr(layer.data, "shape"):
        return current_facts(layer.metadata, layer.data, layer.name)
    return layer.metadata.get(METADATA_KEY) or {}


def record_of(layer: Any) -> Mapping[str, Any]:
    """How a layer was made. That of a result has its "settings" and its "report"."""
    return facts_of(layer).get("record") or {}


def has_report(layer: Any) -> bool:
    return layer is not None and is_result(record_of(layer))


def role_of(layer: Any) -> str | None:
    return record_of(layer).get(ROLE_KEY)


def channel_of(layer: Any) -> int:
    """The number of a result's channel. The only one is 0."""
    return int(record_of(layer)["report"]["images"][0]["index"].get("C", 0))


def result_name(layer: Any) -> str:
    """A layer's name without its channel's."""
    label = facts_of(layer).get(CHANNEL_KEY)
    return str(layer.name.replace(f" {label}", "") if label else layer.name)


def shares(layer: Any, other: Any, key: str) -> bool:
    """Whether two layers have the same `RUN_KEY`, `FIELD_KEY` or `SOURCE_KEY`."""
    return key in facts_of(layer) and facts_of(layer)[key] == facts_of(other).get(key)


def companion(layers: Iterable[Any], layer: Any, role: str | None) -> Any:
    """The layer of the same run and channel that has a role (None for the result), if it is open.

    Reruns share a wide field, whose result is then the topmost.
    """
    if role == role_of(layer):
        return layer
    alike = [x for x in with_role(layers, role) if _indices(x) == _indices(layer)]
    key = FIELD_KEY if Role.WIDE_FIELD in (role, role_of(layer)) else RUN_KEY
    # Layers that were saved one by one have only their report in common.
    found = [x for x in alike if shares(layer, x, key)] or [
        x for x in alike if record_of(x)["report"] == record_of(layer)["report"]
    ]
    return found[-1] if found else None


def channels_of(layers: Iterable[Any], layer: Any) -> list[Any]:
    """A layer and the open layers of its other channels, in the channels' order."""
    others = {
        channel_of(other): other
        for other in with_role(layers, role_of(layer))
        if shares(layer, other, RUN_KEY)
        and other.data.shape == layer.data.shape
        and _indices(other, but="C") == _indices(layer, but="C")
    }
    return sorted((others | {channel_of(layer): layer}).values(), key=channel_of)


def with_role(layers: Iterable[Any], role: str | None) -> list[Any]:
    """The layers of any run that have a role. With None, the results themselves."""
    return [layer for layer in layers if has_report(layer) and role_of(layer) == role]


def _indices(layer: Any, but: str = "") -> list[dict[str, int]]:
    images = record_of(layer)["report"]["images"]
    return [image["index"] | {but: 0} for image in images]


def image_at(layer: Any, index: np.ndarray) -> dict[str, Any]:
    """The report's entry for the image of a series that is nearest to an index of the layer."""
    position = dict(zip(facts_of(layer).get("axes", ""), index.tolist(), strict=False))

    def distance(image: Mapping[str, Any]) -> float:
        return sum(abs(position.get(letter, 0) - at) for letter, at in image["index"].items())

    return min(record_of(layer)["report"]["images"], key=distance)
