"""What lies under the simulated microscope: test objects, parts of cells, and a test chart."""

from .drawing import Canvas
from .named_samples import SAMPLES, UNBOUND_FRACTION, checked_sample, draw_sample

__all__ = ["SAMPLES", "UNBOUND_FRACTION", "Canvas", "checked_sample", "draw_sample"]
