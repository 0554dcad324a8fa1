"""One layer for each channel of an image, in the colour of its light."""

from bisect import bisect
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._io.axes import distinct
from .facts import CHANNEL_KEY, METADATA_KEY, facts_of_slice
from .overlay import Placed, with_axes

# napari's colormaps, and the emission at which each gives way to the next. Far red cannot be
# seen, and is magenta by custom.
HUES = ("blue", "cyan", "green", "yellow", "red", "magenta")
HUE_EDGES_NM = (470, 500, 550, 590, 650)
# For channels whose colour is taken or unknown. The first two suit colour-blind eyes.
SPARE_HUES = ("green", "magenta", "cyan", "yellow", "red", "blue")


def channel_colours(emission_nm: Sequence[float], count: int) -> list[str]:
    """A colormap for each channel, none twice while another is free."""
    wanted = [HUES[bisect(HUE_EDGES_NM, nm)] for nm in emission_nm if len(emission_nm) == count]
    spare = (hue for hue in SPARE_HUES if hue not in wanted)
    return [
        wanted[n] if wanted and wanted[n] not in wanted[:n] else next(spare, "gray")
        for n in range(count)
    ]


def by_channel(data: Any, options: dict[str, Any], *, keeps_place: bool = True) -> list[Placed]:
    """Split an image along C, without copying it. One with no such axis is returned as it is.

    With `keeps_place`, axes before C stay on their sliders, and each channel shows all along C.
    """
    facts = options["metadata"][METADATA_KEY]
    axis = facts["axes"].find("C")
    if axis < 0 or (count := data.shape[axis]) == 1:
        return [(data, options)]
    emission_nm = facts.get("emission_nm") or ()
    labels = [f"{nm:g} nm" for nm in emission_nm]
    labels = labels if len(set(labels)) == count else [f"C {n}" for n in range(count)]
    scale, translate = np.array(options["scale"], float), np.array(options["translate"], float)
    translate[axis] += scale[axis] * (count - 1) / 2
    scale[axis] *= count
    axes = facts["axes"].replace("C", distinct(facts["axes"][:-2] + "C")[-1])
    layers = []
    for n, colour in enumerate(channel_colours(emission_nm, count)):
        own = facts_of_slice(facts, (axis,), {"C": n}) | {"axes": axes, CHANNEL_KEY: labels[n]}
        part = data[(slice(None),) * axis + (slice(n, n + 1),)]
        first = next((a for a, size in enumerate(part.shape[:-2]) if size > 1), part.ndim - 2)
        kept = [a for a in range(first, part.ndim) if keeps_place or a != axis]
        look = {
            "scale": scale,
            "translate": translate,
            "colormap": colour,
            # The first hides what lies under the result, which must not add to it.
            "blending": "additive" if n else "translucent_no_depth",
            "metadata": options["metadata"] | {METADATA_KEY: own},
        }
        shared = {key: value for key, value in options.items() if key != "contrast_limits"}
        layers.append(with_axes(part, shared | look, kept))
    return layers


def with_channel(name: str, options: dict[str, Any]) -> str:
    """A layer's name, ending in its channel's if it has one."""
    label = options["metadata"][METADATA_KEY].get(CHANNEL_KEY)
    return f"{name} {label}" if label else name
