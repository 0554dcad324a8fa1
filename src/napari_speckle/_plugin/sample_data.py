"""File > Open Sample: a simulated stack of each kind, with its truth."""

from functools import partial
from typing import Any

from .._optics.optics import Optics
from .._simulation.faults import Faults
from .._simulation.set_up import example_microscope, example_set_up
from .._simulation.simulation import simulate
from .layers.simulation import simulation_layers
from .layers.stacks import LayerData


def _layers(name: str, sample: str, kind: str = "fluorescence", **settings: Any) -> list[LayerData]:
    settings["optics"], settings["pixel_nm"] = example_set_up(Optics(modality=kind))
    settings["microscope"] = example_microscope(settings["optics"])
    return simulation_layers(simulate(sample, **settings), name, settings)


_MOVING = Faults(jitter_px=0.5, deformation_px=1.5, vesicle_speed_px=0.5, bleaching=0.2)
_deep_filaments = partial(_layers, sample="filaments", frames=100)

# The commands that napari.yaml names.
filaments = partial(_layers, "filaments", "filaments")
star = partial(_layers, "star", "star")
cell = partial(_layers, "cell", "cell", shape=(160, 160))
chart = partial(_layers, "test chart", "chart", shape=(82, 82))  # one chart, at 79 nm
moving_cell = partial(_layers, "moving cell", "filaments", faults=_MOVING)
z_stack = partial(_deep_filaments, "z-stack", shape=(10, 40, 40), z_step_nm=150, refocus="replayed")
volumes = partial(_deep_filaments, "3D filaments", shape=(12, 40, 40), z_step_nm=200)
coherent = partial(_layers, "coherent star", "star", "coherent", shape=(64, 64))
holograms = partial(
    _layers, "holograms", "beads", "coherent", shape=(6, 24, 24), z_step_nm=700, holograms=True
)
photoacoustic = partial(
    _layers, "photoacoustic vessels", "filaments", "photoacoustic", shape=(64, 64), frames=500
)
