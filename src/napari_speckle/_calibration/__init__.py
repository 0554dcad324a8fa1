"""What a stack says of its own camera, light source, stage and speckle."""

from .calibrating import calibrate
from .calibration import Calibration
from .known import KnownCalibration
from .light.slide import slide_illumination
