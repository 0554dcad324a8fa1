"""The moments of a stack with any axes, as named images that keep its other axes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import CodedWarning, SpeckleError, Steps, part_of
from .._base.coded_warnings import code_of
from .._base.limits import require_memory
from .._screening.frames import Frames, FrameView, frame_range, without_mask
from .moments import Moments, moment_steps

# The settings of a reconstruction that hold here too.
FRAME_CHOICES = ("first_frame", "last_frame", "correct_spoilt")


@dataclass(frozen=True, eq=False)
class MomentImages:
    """Images by name, the number of frames chosen, and warnings on those that were left out."""

    images: dict[str, np.ndarray]
    frames: int
    warnings: list[str]


def moment_image_steps(
    data: Frames,
    axes: str,
    frame_axis: int,
    *,
    volumes: bool = False,
    first_frame: int | None = None,
    last_frame: int | None = None,
    **options: Any,
) -> Steps[MomentImages]:
    """Measure each channel, position and plane. The images have `axes` less the frame axis.

    With `volumes`, the planes along Z share one speckle, and are interpolated and correlated
    together; `pixel` is then (z, y, x). The `options` are those of `moments`.
    """
    if volumes and ("Z" not in axes or axes[frame_axis] == "Z"):
        raise SpeckleError(
            f"Volumes need a Z axis besides the frames, but the axes are {axes}, with the frames "
            f"along {axes[frame_axis]}. Measure it as planes."
        )
    inner = [axes.index(letter) for letter in ("ZYX" if volumes else "YX")]
    outer = [axis for axis in range(len(axes)) if axis not in (frame_axis, *inner)]
    counts = tuple(data.shape[axis] for axis in outer)
    positions = list(np.ndindex(counts))
    images: dict[str, np.ndarray] = {}
    concerned: dict[str, list[str]] = {}
    chosen, data = frame_range(data.shape[frame_axis], first_frame, last_frame), without_mask(data)
    for done, position in enumerate(positions):
        at = dict(zip(outer, position, strict=True))
        corner = tuple((at | {frame_axis: chosen.start}).get(a, 0) for a in range(len(axes)))
        steps = moment_steps(FrameView(data, corner, (frame_axis, *inner), len(chosen)), **options)
        found = yield from part_of(steps, done / len(positions), (done + 1) / len(positions))
        for warning in found.warnings:
            label = ", ".join(f"{axes[a]} {n}" for a, n in at.items() if data.shape[a] > 1)
            concerned.setdefault(warning, []).append(label)
        named = _named(found)
        if not images:
            size = len(positions) * sum(image.nbytes for image in named.values())
            require_memory(size, f"Keeping the moments of {len(positions)} stacks")
            images = {name: np.empty(counts + x.shape, x.dtype) for name, x in named.items()}
        for name, image in named.items():
            images[name][position] = image
    warnings = [
        text
        if len(labels) == len(positions)
        else CodedWarning(code_of(text), text).prefixed("; ".join(labels))
        for text, labels in concerned.items()
    ]
    images = {name: image.transpose(np.argsort(outer + inner)) for name, image in images.items()}
    return MomentImages(images, len(chosen), warnings)


def _named(moments: Moments) -> dict[str, np.ndarray]:
    images = {
        "mean": moments.mean,
        "variance": moments.variance,
        "standard deviation": moments.standard_deviation,
        **{f"cumulant {order}": image for order, image in moments.cumulants.items()},
        **({} if moments.covariance_map is None else {"covariance": moments.covariance_map}),
    }
    return {
        name: image.astype(np.complex64 if np.iscomplexobj(image) else np.float32)
        for name, image in images.items()
    }
