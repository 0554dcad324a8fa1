"""The part of a stack that somebody is looking at. It decides only the order of the work."""

from dataclasses import dataclass
from math import hypot

from .._screening.frames import FrameView
from .._solvers.blocks import Region


@dataclass(frozen=True, eq=False)
class View:
    """What the viewer shows, in the stack's pixels. It may reach out of the frames."""

    box: Region  # rows and columns
    sliders: tuple[float, ...] = ()  # the place along each axis before those

    def distance_px(self, region: Region) -> tuple[float, float]:
        """A region's distance from the view's edge, and then from its middle."""
        pairs = list(zip(self.box, region[-2:], strict=True))
        return (
            hypot(*(max(a.start - b.stop, b.start - a.stop, 0) for a, b in pairs)),
            hypot(*((a.start + a.stop - b.start - b.stop) / 2 for a, b in pairs)),
        )

    def steps_to(self, frames: FrameView) -> float:
        """How far the sliders are from the middle of one stack of a series."""
        middle = [float(index) for index in frames.fixed]
        middle[frames.kept[0]] += (frames.frame_count - 1) / 2
        return sum(abs(at - own) for at, own in zip(self.sliders, middle, strict=False))
