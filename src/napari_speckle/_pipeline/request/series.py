"""Cutting a file's axes into stacks of frames, each of which gives one image."""

from dataclasses import dataclass, replace
from itertools import product
from math import ceil, inf
from typing import NamedTuple

from ..._base import CodedWarning, SpeckleError
from ..._io import AmbiguousAxis, Stack, choose_frame_axis
from ..._io.axes import describe
from ..._screening.frames import FrameView, first_number, frame_range
from ..._simulation.acquisition import recorded_frame_axis
from .settings import Settings

# A stack's place along each axis of a series.
Index = tuple[int, ...]


# An image draws on at most so many windows on either side, and on no more frames than the second.
MOST_NEIGHBOURS, MOST_NEIGHBOUR_FRAMES = 3, 150


class FilmFacts(NamedTuple):
    """What the start of a film showed."""

    period_frames: int | None = None  # after which the patterns are replayed
    reason: str | None = None  # for the window, if that was chosen


class Timing(NamedTuple):
    """When the images along T were recorded, in seconds from the stack's first frame."""

    first_s: float  # the middle of the first image's frames, or else their start
    step_s: float
    duration_s: float | None  # of one image's frames


@dataclass(frozen=True, eq=False)
class Series:
    """The stacks in a file, by their index along the axes that the result keeps."""

    axes: str
    shape: tuple[int, ...]
    frame_axis: str
    stacks: dict[Index, FrameView]
    warnings: tuple[CodedWarning, ...]
    timing: Timing | None = None  # if there is an axis T, and its step is known
    time_axis: int | None = None  # of `axes`: that of the windows, or else of the time points
    starts: range | None = None  # the first frame of each window, if there are several
    chosen: range = range(0)  # the frames that are not left out

    @property
    def first(self) -> FrameView:
        """Any stack, since all have the same shape."""
        return next(iter(self.stacks.values()))

    @property
    def channel_count(self) -> int:
        """1 if there is no axis C."""
        return self.shape[self.axes.index("C")] if "C" in self.axes else 1

    def channel(self, index: Index) -> int:
        """The channel of that stack."""
        return index[self.axes.index("C")] if "C" in self.axes else 0

    def typical(self, channel: int) -> FrameView:
        """The first time point and position, at the middle plane: the likeliest to be in focus."""
        sizes = zip(self.axes, self.shape, strict=True)
        return self.stacks[tuple({"C": channel, "Z": n // 2}.get(axis, 0) for axis, n in sizes)]

    def at_time(self, index: Index, time: int) -> Index:
        """The stack of the same film at another place along the `time_axis`."""
        return tuple(time if axis == self.time_axis else at for axis, at in enumerate(index))

    def recording(self, channel: int) -> list[FrameView]:
        """All the frames of a channel's typical film in their order, as one or more stacks."""
        typical = self.typical(channel)
        if self.starts or self.time_axis is None:
            return [typical.at_frames(self.chosen)]
        index = next(index for index, frames in self.stacks.items() if frames is typical)
        return [self.stacks[self.at_time(index, t)] for t in range(self.shape[self.time_axis])]

    @property
    def reach(self) -> int:
        """On how many neighbours on either side an image of a film may draw."""
        return min(MOST_NEIGHBOURS, MOST_NEIGHBOUR_FRAMES // self.first.frame_count)

    @property
    def lag(self) -> int:
        """How many images away the nearest is that shares no frame with one."""
        return ceil(self.first.frame_count / self.starts.step) if self.starts else 1

    @property
    def pace(self) -> float:
        """The time to that image, over that from a window's first frame to its last, or else 0."""
        return self.lag * self.starts.step / (self.first.frame_count - 1) if self.starts else 0.0

    def neighbours(self, index: Index) -> list[list[Index]]:
        """The earlier and the later images that one may draw on, each with the nearest first."""
        assert self.time_axis is not None
        now, times = index[self.time_axis], range(self.shape[self.time_axis])
        lags = range(self.lag, self.lag * self.reach + 1, self.lag)
        sides = ([now + sign * lag for lag in lags] for sign in (-1, 1))
        return [[self.at_time(index, time) for time in side if time in times] for side in sides]

    def surroundings(self, index: Index) -> dict[float, FrameView]:
        """As many frames as a window has, before and after it, as `find_flow` takes them."""
        frames = self.stacks[index]
        own, length = first_number(frames), frames.frame_count
        spans = (
            range(max(start, self.chosen.start), min(start + length, self.chosen.stop))
            for start in (own - length, own + length)
        )
        return {
            ((span[0] + span[-1]) / 2 - own) / (length - 1) - 0.5: frames.at_frames(span)
            for span in spans
            if len(span) >= length / 4
        }

    def first_of_channel(self, index: Index) -> Index:
        """The first stack of the same channel."""
        return tuple(at if axis == "C" else 0 for axis, at in zip(self.axes, index, strict=True))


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
                "not volumes. Leave out `volumes`."
            )
        inside.insert(0, axes.index("Z"))
    sizes = [1 if axis in inside[:-2] else size for axis, size in enumerate(shape)]
    frame_axis = _frame_axis(axes, sizes, settings.frame_axis or evident_frame_axis(stack))

    chosen = frame_range(shape[frame_axis], settings.first_frame, settings.last_frame)
    total = len(chosen)
    length = settings.window_frames or settings.frames_per_plane or total
    if settings.frames_per_plane:
        _check_flat_stack(stack, frame_axis, total, length)
    if length > total:
        raise SpeckleError(
            f"A window of {length} frames does not fit in the {total} frames there are. Shorten it."
        )
    starts = range(chosen.start, chosen.stop - length + 1, settings.window_step or length)
    unused = chosen.stop - starts[-1] - length
    text = f"The last {unused} of the {total} frames fill no window and were left out."
    warnings = (CodedWarning("frames-unused", text),) if unused else ()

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
    window_letter = "Z" if settings.frames_per_plane else window_letter
    letters = "".join(window_letter if axis == frame_axis else axes[axis] for axis in looped)
    counts = tuple(len(choices[axis]) for axis in looped)
    timing, step_s = None, settings.time_step_s or stack.time_step_s
    if step_s and "T" in letters:
        timing = Timing(0.0, step_s, None)
        if looped[letters.index("T")] == frame_axis:
            middle = starts.start + (length - 1) / 2
            timing = Timing(middle * step_s, starts.step * step_s, length * step_s)
    series = Series(letters, counts, axes[frame_axis], stacks, warnings, timing, chosen=chosen)
    if frame_axis in looped and not settings.frames_per_plane:
        return replace(series, time_axis=looped.index(frame_axis), starts=starts)
    return replace(series, time_axis=letters.index("T") if "T" in letters else None)


def evident_frame_axis(stack: Stack) -> str | None:
    """T beside Z, in a simulation or in a z-stack that has more frames than planes."""
    sizes = dict(zip(stack.axes, stack.shape, strict=False))
    is_z_stack = stack.z_step_nm is not None and sizes.get("T", 0) > sizes.get("Z", inf)
    return "T" if is_z_stack else recorded_frame_axis(stack.record, stack.axes)


def _check_flat_stack(stack: Stack, frame_axis: int, total: int, frames_per_plane: int) -> None:
    if (z := stack.axes.find("Z")) not in (-1, frame_axis) and stack.shape[z] > 1:
        raise SpeckleError(
            f"This stack ({describe(stack.axes, stack.shape)}) has its planes along Z already. "
            "Leave out `frames_per_plane`."
        )
    if total % frames_per_plane:
        raise SpeckleError(
            f"{total} frames are no whole number of planes of {frames_per_plane}. Check that "
            "number, or leave out an unfinished plane (`last_frame`)."
        )


def _frame_axis(axes: str, shape: list[int], requested: str | None) -> int:
    try:
        return choose_frame_axis(axes, shape, requested)
    except AmbiguousAxis as error:
        if "Z" not in error.candidates:
            raise
        hint = " In a z-stack, the frames are usually along T."
        raise AmbiguousAxis(f"{error}{hint}", error.candidates) from None
