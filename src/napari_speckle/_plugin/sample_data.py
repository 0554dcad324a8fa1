"""File > Open Sample: a simulated stack of each kind, with its truth."""

from functools import partial
from typing import Any

import numpy as np

from .._io import Stack
from .._io.metadata import per_channel
from .._optics.optics import Optics
from .._simulation import examples
from .._simulation.faults import Faults
from .._simulation.set_up import example_microscope, example_set_up
from .._simulation.simulation import simulate
from .layers.overlay import contrast_limits
from .layers.simulation import CONTRAST_FRAMES, simulation_layers
from .layers.stacks import LayerData, layer_options


def _layers(name: str, sample: str, kind: str = "fluorescence", **settings: Any) -> list[LayerData]:
    settings["optics"], settings["pixel_nm"] = example_set_up(Optics(modality=kind))
    settings["microscope"] = example_microscope(settings["optics"])
    return simulation_layers(simulate(sample, **settings), name, settings | {"sample": sample})


def _two_colours(
    name: str, channel_names: tuple[str, str], across: int, seed: int, **settings: Any
) -> list[LayerData]:
    channels = examples.two_colours(examples.spot_places_nm(across, seed), seed, **settings)
    frames = np.stack([each.frames for each in channels])
    stack = Stack(
        data=frames,
        axes="CTYX",
        pixel_nm=examples.PIXEL_NM,
        na=examples.GREEN.na,
        emission_nm=per_channel(each.optics.emission_nm for each in channels),
        excitation_nm=per_channel(each.optics.excitation_nm for each in channels),
        channel_names=channel_names,
        record={"simulation": {"sample": name}},
    )
    limits = contrast_limits(frames[:, :CONTRAST_FRAMES])
    look = {"name": f"Simulated {name}", "contrast_limits": limits}
    return [(frames, layer_options(stack) | look, "image")]


def control_and_treated() -> list[LayerData]:
    """The same spots twice, under other speckle. The treated ones have half the dye."""
    layers = []
    for seed, (name, photons) in enumerate((("treated", 50), ("control", 100))):
        settings: dict[str, Any] = {"optics": examples.GREEN, "photons": photons, "seed": seed}
        made = examples.spots(examples.spot_places_nm(6, 4), unbound_fraction=0.3, **settings)
        layers += simulation_layers(made, name, settings)[-1:]
    return layers


_MOVING = Faults(jitter_px=0.5, deformation_px=1.5, vesicle_speed_px=0.5, bleaching=0.2)
_deep_filaments = partial(_layers, sample="filaments", frames=100)

# The commands that napari.yaml names.
filaments = partial(_layers, "filaments", "filaments")
star = partial(_layers, "star", "star")
cell = partial(_layers, "cell", "cell", shape=(160, 160))
chart = partial(_layers, "test chart", "chart", shape=(82, 82))  # one chart, at 79 nm
moving_cell = partial(_layers, "moving cell", "filaments", faults=_MOVING)
living_cell = partial(
    _layers, "living cell", "living", shape=(64, 64), frames=400, faults=Faults(bleaching=0.2)
)
bead_slide = partial(_two_colours, "bead slide", ("Green", "Red"), 5, 0)
two_stains = partial(
    _two_colours,
    "two stains",
    ("GFP-Rab5", "mCherry-EEA1"),
    6,
    2,
    apart_nm=80,
    unbound_fraction=0.3,
)
z_stack = partial(_deep_filaments, "z-stack", shape=(10, 40, 40), z_step_nm=150, refocus="replayed")
volumes = partial(_deep_filaments, "3D filaments", shape=(12, 40, 40), z_step_nm=200)
coherent = partial(_layers, "coherent star", "star", "coherent", shape=(64, 64))
holograms = partial(
    _layers, "holograms", "beads", "coherent", shape=(6, 24, 24), z_step_nm=700, holograms=True
)
photoacoustic = partial(
    _layers, "photoacoustic vessels", "filaments", "photoacoustic", shape=(64, 64), frames=500
)
