"""What a stack says of its own camera, light source, stage and speckle."""

from .known import KnownCalibration
from .result import Calibration
from .run import calibrate
from .slide import slide_illumination

__all__ = ["Calibration", "KnownCalibration", "calibrate", "slide_illumination"]
