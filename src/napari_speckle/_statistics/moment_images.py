"""The moments of a stack with any axes, as named images that keep its other axes."""

from collections.abc import Sequence

import numpy as np

from .._calibration.frames import Frames, FrameView
from .._errors import SpeckleError
from .._memory import require_memory
from .._steps import Steps, part_of
from .moments import Moments, moment_steps


def moment_image_steps(
    data: Frames,
    axes: str,
    frame_axis: int,
    *,
    volumes: bool = False,
    upsample: int = 1,
    cumulants: Sequence[int] = (),
    pixel: tuple[int, ...] | None = None,
) -> Steps[dict[str, np.ndarray]]:
    """Measure each channel, position and plane. The images have `axes` less the frame axis.

    With `volumes`, the planes along Z share one speckle, and are interpolated and correlated
    together; `pixel` is then (z, y, x).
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
    for done, position in enumerate(positions):
        at = dict(zip(outer, position, strict=True))
        fixed = tuple(at.get(axis, 0) for axis in range(len(axes)))
        frames = FrameView(data, fixed, (frame_axis, *inner), data.shape[frame_axis])
        steps = moment_steps(frames, upsample=upsample, cumulants=cumulants, pixel=pixel)
        named = _named(
            (yield from part_of(steps, done / len(positions), (done + 1) / len(positions)))
        )
        if not images:
            size = len(positions) * sum(image.nbytes for image in named.values())
            require_memory(size, f"Keeping the moments of {len(positions)} stacks")
            images = {name: np.empty(counts + x.shape, x.dtype) for name, x in named.items()}
        for name, image in named.items():
            images[name][position] = image
    return {name: image.transpose(np.argsort(outer + inner)) for name, image in images.items()}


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
