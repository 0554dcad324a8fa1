"""Cutting a file's axes into stacks of frames, each of which gives one image."""

from dataclasses import dataclass
from itertools import product

from .._calibration.frames import FrameView, frame_range
from .._errors import SpeckleError
from .._io import AmbiguousAxis, Stack, choose_frame_axis
from .._io.axes import describe
from .._simulation.provenance import recorded_frame_axis
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Series:
    """The stacks in a file, by their index along the axes that the result keeps."""

    axes: str
    shape: tuple[int, ...]
    frame_axis: str
    stacks: dict[tuple[int, ...], FrameView]
    warnings: tuple[str, ...]

    @property
    def first(self) -> FrameView:
        return next(iter(self.stacks.values()))

    @property
    def channel_count(self) -> int:
        return self.shape[self.axes.index("C")] if "C" in self.axes else 1

    def channel(self, index: tuple[int, ...]) -> int:
        return index[self.axes.index("C")] if "C" in self.axes else 0


def split_series(stack: Stack, settings: Settings) -> Series:
    """Find the frame axis, and loop over the other axes and over windows of frames."""
    axes, shape = stack.axes, stack.shape
    if len(axes) != len(shape):
        raise SpeckleError(
            f"The axes {axes!r} do not fit data of shape {shape}. Give a letter to each axis."
        )
    inside = [len(axes) - 2, len(axes) - 1]
    if settings.volumes:
        if "Z" not in axes or shape[axes.index("Z")] < 2:
            raise SpeckleError(
                f"This stack ({describe(axes, shape)}) has no planes along Z, so its frames are "
                "not volumes. Leave out --volumes."
            )
        inside.insert(0, axes.index("Z"))
    requested = settings.frame_axis or recorded_frame_axis(stack.record, axes)
    frame_axis = _frame_axis(
        axes, [1 if a in inside[:-2] else n for a, n in enumerate(shape)], requested
    )

    chosen = frame_range(shape[frame_axis], settings.first_frame, settings.last_frame)
    total = len(chosen)
    length = settings.window_frames or total
    if length > total:
        raise SpeckleError(
            f"A window of {length} frames does not fit in the {total} frames there are. Shorten it."
        )
    starts = range(chosen.start, chosen.stop - length + 1, settings.window_step or length)
    unused = chosen.stop - starts[-1] - length
    warnings = [
        f"The last {unused} of the {total} frames fill no window and were left out."
    ] * bool(unused)

    choices = [
        starts if axis == frame_axis else range(1 if axis in inside else size)
        for axis, size in enumerate(shape)
    ]
    looped = [axis for axis, choice in enumerate(choices) if len(choice) > 1]
    stacks = {
        tuple(choices[axis].index(fixed[axis]) for axis in looped): FrameView(
            stack.data, fixed, (frame_axis, *inside), length
        )
        for fixed in product(*choices)
    }
    # Windows follow one another in time, whatever the file called its frames.
    window_letter = "T" if "T" not in (axes[a] for a in looped if a != frame_axis) else "Q"
    letters = "".join(window_letter if axis == frame_axis else axes[axis] for axis in looped)
    return Series(
        letters,
        tuple(len(choices[axis]) for axis in looped),
        axes[frame_axis],
        stacks,
        tuple(warnings),
    )


def _frame_axis(axes: str, shape: list[int], requested: str | None) -> int:
    try:
        return choose_frame_axis(axes, shape, requested)
    except AmbiguousAxis as error:
        if "Z" not in error.candidates:
            raise
        hint = " If the planes along Z share one 3D speckle, use --volumes instead."
        raise AmbiguousAxis(f"{error}{hint}", error.candidates) from None
