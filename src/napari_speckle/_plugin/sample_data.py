"""File > Open Sample: a simulated stack of each kind, with its truth."""

from typing import Any

from .._optics.optics import Optics
from .._simulation.faults import Faults
from .._simulation.set_up import example_microscope, example_set_up
from .._simulation.simulation import simulate
from .layers.simulation import simulation_layers
from .reader import LayerData


def filaments() -> list[LayerData]:
    return _layers("filaments", "filaments", "fluorescence")


def star() -> list[LayerData]:
    return _layers("star", "star", "fluorescence")


def cell() -> list[LayerData]:
    return _layers("cell", "cell", "fluorescence", shape=(160, 160))


def chart() -> list[LayerData]:
    return _layers("test chart", "chart", "fluorescence", shape=(82, 82))  # one chart, at 79 nm


def moving_cell() -> list[LayerData]:
    faults = Faults(jitter_px=0.5, deformation_px=1.5, vesicle_speed_px=0.5, bleaching=0.2)
    return _layers("moving cell", "filaments", "fluorescence", faults=faults)


def z_stack() -> list[LayerData]:
    stack = {"shape": (10, 40, 40), "z_step_nm": 150, "frames": 100, "refocus": "replayed"}
    return _layers("z-stack", "filaments", "fluorescence", **stack)


def volumes() -> list[LayerData]:
    return _layers(
        "3D filaments", "filaments", "fluorescence", shape=(12, 40, 40), z_step_nm=200, frames=100
    )


def coherent() -> list[LayerData]:
    return _layers("coherent star", "star", "coherent", shape=(64, 64))


def holograms() -> list[LayerData]:
    return _layers(
        "holograms", "beads", "coherent", shape=(6, 24, 24), z_step_nm=700, holograms=True
    )


def photoacoustic() -> list[LayerData]:
    return _layers(
        "photoacoustic vessels", "filaments", "photoacoustic", shape=(64, 64), frames=500
    )


def _layers(name: str, sample: str, modality: str, **settings: Any) -> list[LayerData]:
    settings["optics"], settings["pixel_nm"] = example_set_up(Optics(modality=modality))
    settings["microscope"] = example_microscope(settings["optics"])
    return simulation_layers(simulate(sample, **settings), name, settings)
