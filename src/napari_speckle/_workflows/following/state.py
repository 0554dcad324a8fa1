"""The current image of a recording, and what is known of it."""

from dataclasses import dataclass, field
from math import hypot

import numpy as np

from ..._pipeline.report.text import length_text


@dataclass(frozen=True, kw_only=True, eq=False)
class LiveImage:
    """What the frames so far show. `str` gives its figures in one line.

    Attributes
    ----------
    image
        float32 (y, x), on the grid of a `Reconstruction`, with the sample where it was at the
        start. It is in counts above the camera's offset. While `resolution_nm` is None, it is only
        the wide field.
    widefield
        The mean of the frames, on the camera's grid.
    pixel_nm, origin_nm
        The size of a pixel of `image`, and the (y, x) of its corner from that of the frames.
    frames_added, frames_used
        All that were given, and those that make the image. A window leaves some out, and so does
        a closed shutter.
    speckle_contrast
        How much the latest frames change beyond their noise, over their brightness. None at first.
    drift_nm
        The (y, x) by which the sample has moved since the start.
    resolution_nm
        The finest period on which two independent halves of the frames agree, or None.
    diffraction_limit_nm
        The finest period that the objective passes.
    has_enough_frames
        Whether twice as many frames would add little.
    warnings
        What is wrong with the latest frames. Each is a text with a `code`.
    """

    image: np.ndarray = field(repr=False)
    widefield: np.ndarray = field(repr=False)
    pixel_nm: float
    origin_nm: tuple[float, float]
    frames_added: int
    frames_used: int
    speckle_contrast: float | None = None
    drift_nm: tuple[float, float] = (0.0, 0.0)
    resolution_nm: float | None = None
    diffraction_limit_nm: float
    has_enough_frames: bool = False
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        used = f"{self.frames_used} of " * (self.frames_used < self.frames_added)
        parts = [f"{used}{self.frames_added} frames"]
        if self.speckle_contrast is not None:
            parts += [
                f"contrast {self.speckle_contrast:.2f}",
                f"drift {hypot(*self.drift_nm):.0f} nm",
            ]
        resolution_nm = self.resolution_nm
        parts.append(f"resolution {length_text(resolution_nm)}" if resolution_nm else "wide field")
        return ", ".join(parts + ["more frames would add little"] * self.has_enough_frames)
