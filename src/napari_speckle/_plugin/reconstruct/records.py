"""What a result's layers say about themselves, whether they are new or reopened."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..layer_facts import DESCRIBED_KEY, METADATA_KEY, current_facts, is_result
from ..layer_stack import ROLE_KEY

# The values of a record's `ROLE_KEY`. The result itself has none.
WIDE_FIELD, UNCERTAINTY, SQUARE_ROOT = "wide field", "uncertainty", "square root"
PSF, MISFIT = "PSF", "misfit"
# Among a new result's facts: the `unique_id` of the layer of its frames.
SOURCE_KEY = "source_layer"
LOOKS: dict[str | None, dict[str, Any]] = {
    UNCERTAINTY: {"colormap": "viridis"},
    # Clear where the model fits, and fully red where it fails.
    MISFIT: {"colormap": "red", "blending": "additive", "contrast_limits": (0.5, 1.0)},
    PSF: {"colormap": "inferno", "contrast_limits": (0.0, 1.0), "gamma": 0.5},
}


def facts_of(layer: Any) -> Mapping[str, Any]:
    if DESCRIBED_KEY in layer.metadata and hasattr(layer.data, "shape"):
        return current_facts(layer.metadata, layer.data, layer.name)
    return layer.metadata.get(METADATA_KEY) or {}


def record_of(layer: Any) -> Mapping[str, Any]:
    return facts_of(layer).get("record") or {}


def has_report(layer: Any) -> bool:
    return layer is not None and is_result(record_of(layer))


def companion(layers: Iterable[Any], layer: Any, role: str | None) -> Any:
    """The layer of the same run that has a role (None for the result), if it is open."""
    report = record_of(layer)["report"]
    found = [
        other
        for other in layers
        if record_of(other).get("report") == report and record_of(other).get(ROLE_KEY) == role
    ]
    # A repeated run has an equal report, but not the same one.
    own = [x for x in found if record_of(x)["report"]["images"][0] is report["images"][0]]
    return next(iter(own or found), None)


def image_at(layer: Any, index: np.ndarray) -> dict[str, Any]:
    """The report's entry for the image of a series that is nearest to an index of the layer."""
    position = dict(zip(facts_of(layer).get("axes", ""), index.tolist(), strict=False))

    def distance(image: Mapping[str, Any]) -> float:
        return sum(abs(position.get(letter, 0) - at) for letter, at in image["index"].items())

    return min(record_of(layer)["report"]["images"], key=distance)
