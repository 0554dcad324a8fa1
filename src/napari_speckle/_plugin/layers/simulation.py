"""A simulation as layers, calibrated as if the reader had opened them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._io import Stack
from ..._simulation.acquisition import simulation_facts
from ..._simulation.simulation import Simulation, simulated_images
from .overlay import contrast_limits, overlay_options, with_first_axis
from .records import ROLE_KEY
from .sliders import follow_time
from .stacks import LayerData, displayed, layer_options

CONTRAST_FRAMES = 8  # that set the contrast of a series


def simulation_layers(
    result: Simulation, name: str, settings: Mapping[str, Any], source: Any = None
) -> list[LayerData]:
    """The frames, on top of the hidden truth, illuminations and PSF.

    `settings` are the keywords that `simulate` was given. The layers are laid over `source`,
    the layer that served as the sample, if one is given.
    """
    facts = simulation_facts(name, settings)
    facts["time_step_s"] = result.time_step_s
    if result.time_step_s:
        follow_time()
    holograms = result.frames.ndim == result.truth.ndim
    layers = []
    for role, image, axes, zoom in reversed(list(simulated_images(result))):
        is_series, space = "T" in axes, axes.removeprefix("T")
        stack = Stack(
            data=image,
            axes=axes,
            pixel_nm=result.pixel_nm / zoom,
            z_step_nm=result.z_step_nm and result.z_step_nm / zoom,
            **facts | ({"record": facts["record"] | {ROLE_KEY: role}} if role != "frames" else {}),
        )
        options = layer_options(stack, zoom=(1 if holograms else zoom, zoom, zoom))
        if source is not None:
            placed = overlay_options(source, [zoom / result.upsample] * len(space))
            options |= with_first_axis(placed, "T") if is_series else placed
        elif holograms and "Z" in space:
            # Depth shares the frames' slider, and napari wants one kind of unit along an axis.
            for key, value in (("scale", 1.0), ("units", "pixel")):
                options[key] = (*options[key][:-3], value, *options[key][-2:])
        first = np.asarray(image[:CONTRAST_FRAMES]) if is_series else image
        options |= {
            "name": f"Simulated {name}" + ("" if role == "frames" else f" {role}"),
            "visible": role == "frames",
            "contrast_limits": contrast_limits(np.abs(first) if np.iscomplexobj(first) else first),
        }
        layers.append((displayed(stack), options, "image"))
    return layers
