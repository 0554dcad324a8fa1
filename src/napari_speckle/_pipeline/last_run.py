"""The last run's work, kept in memory for one that differs only in its sharpness or by a crop."""

from dataclasses import dataclass, replace
from math import prod

from .._base import Steps
from .._base.limits import memory_limit
from .._base.regions import Region, common
from .request.identity import frames_checksum, settings_checksum
from .request.plan import Plan

# Of the memory limit. The viewer holds the frames and the results beside it.
MOST_KEPT_SHARE = 0.15
# For each point of a result, and each pixel of a calibrated frame. A fit and a refit are kept.
KEPT_BYTES_PER_POINT, KEPT_BYTES_PER_PIXEL = 28, 24


@dataclass(frozen=True, eq=False)
class KeptRun:
    """A full run, by the checksums of its `settings` and `frames`. `work` backs a `WorkStore`."""

    settings: str
    frames: str
    wanted: Region
    sharpness: float
    size_bytes: float
    work: dict[str, bytes]


class LastRun:
    """Goes by the value of every pixel and setting, so no edit can pass unseen. It holds no frames.

    A run that was cancelled may still be in its last step when the next begins, so each run works
    on a `KeptRun` of its own, which becomes `kept` when it ends.
    """

    kept: KeptRun | None = None

    def may_serve(self, plan: Plan) -> bool:
        """Whether the plan can go on from `kept`, as far as can be told without the frames."""
        kept, wanted = self.kept, plan.wanted
        if kept is None or len(wanted) != len(kept.wanted):
            return False
        return common(wanted, kept.wanted) == wanted and kept.settings == settings_checksum(plan)

    def start(self, plan: Plan, cores: int) -> Steps[KeptRun | None]:
        """A copy of `kept` if that serves, or else an empty one. None if memory is too short."""
        self.kept = earlier = self.kept if self.may_serve(plan) else None
        size_bytes = earlier.size_bytes if earlier else _kept_bytes(plan)
        is_small = size_bytes <= MOST_KEPT_SHARE * memory_limit()
        if not is_small or plan.workers_beside(size_bytes, cores) < cores:
            self.kept = None
            return None
        frames = yield from frames_checksum(plan)
        if earlier and earlier.frames == frames:
            return replace(earlier, work=dict(earlier.work))
        self.kept = None
        settings, sharpness = settings_checksum(plan), plan.settings.sharpness
        return KeptRun(settings, frames, plan.wanted, sharpness, _kept_bytes(plan), work={})


def _kept_bytes(plan: Plan) -> float:
    # The solver's grid has two points a pixel, however few the result has.
    points = max(prod(plan.image_shape), 4 * prod(plan.field_shape))
    fits = KEPT_BYTES_PER_POINT * points * (3 if plan.settings.uncertainty else 1)
    calibration = KEPT_BYTES_PER_PIXEL * prod(plan.series.first.shape[1:])
    return len(plan.series.stacks) * (fits + calibration)
