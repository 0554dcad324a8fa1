"""Super-resolution from frames lit by unknown speckle.

Only the names in `__all__` are public. Each is imported on first use, so that napari's start-up
pays nothing for this package.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._base.errors import SpeckleError
    from ._calibration import KnownCalibration
    from ._io import Stack, read_stack
    from ._optics.optics import Optics
    from ._pipeline.request.settings import Settings
    from ._pipeline.request.settings_file import load_settings
    from ._pipeline.result import Reconstruction
    from ._pipeline.run import reconstruct
    from ._simulation.camera import Camera
    from ._simulation.faults import Faults
    from ._simulation.microscope import Microscope
    from ._simulation.simulation import Simulation, simulate
    from ._statistics.model_moments import model_moments
    from ._statistics.moments import Moments, moments

__all__ = [
    "Camera",
    "Faults",
    "KnownCalibration",
    "Microscope",
    "Moments",
    "Optics",
    "Reconstruction",
    "Settings",
    "Simulation",
    "SpeckleError",
    "Stack",
    "load_settings",
    "model_moments",
    "moments",
    "read_stack",
    "reconstruct",
    "simulate",
]

_HOMES = {
    "_calibration": ("KnownCalibration",),
    "_base.errors": ("SpeckleError",),
    "_io": ("Stack", "read_stack"),
    "_optics.optics": ("Optics",),
    "_pipeline.result": ("Reconstruction",),
    "_pipeline.run": ("reconstruct",),
    "_pipeline.request.settings": ("Settings",),
    "_pipeline.request.settings_file": ("load_settings",),
    "_simulation.camera": ("Camera",),
    "_simulation.faults": ("Faults",),
    "_simulation.microscope": ("Microscope",),
    "_simulation.simulation": ("Simulation", "simulate"),
    "_statistics.model_moments": ("model_moments",),
    "_statistics.moments": ("Moments", "moments"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
