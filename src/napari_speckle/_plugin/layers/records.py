"""Reading a layer's record, and finding the other layers of its run, whether new or reopened."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .facts import (
    CHANNEL_KEY,
    DESCRIBED_KEY,
    FIELD_KEY,
    METADATA_KEY,
    RUN_KEY,
    current_facts,
    is_result,
)
from .stacks import ROLE_KEY

# Among a new result's facts: the `unique_id` of the layer of its frames.
SOURCE_KEY = "source_layer"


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
