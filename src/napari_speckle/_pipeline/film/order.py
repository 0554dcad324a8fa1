"""The order in which a film's images are solved, and what each takes over from an earlier one."""

from collections.abc import Iterator, Mapping
from itertools import groupby
from math import ceil

from ..job import FilmPart
from ..report.findings import Findings
from ..request.plan import Plan
from ..request.series import Index, Series

# The focus may drift, so the optics are tested again after no more than this many frames.
CHECKED_EVERY_FRAMES = 360
# So many go one by one at the start, where a closed shutter may leave nothing to take over.
LEADING_IMAGES = 2


def waves(plan: Plan) -> Iterator[list[Index]]:
    """Lists of images, each of which needs only those of the lists before it.

    A list ends with an image that checks the optics, for the next list to take over. Positions go
    one after another, so that few images wait for their neighbours.
    """
    series, axis = plan.series, plan.series.time_axis
    assert axis is not None
    period = _checking_period(series)

    def wave(index: Index) -> tuple[Index, int]:
        pairs = zip(series.axes, series.at_time(index, 0), strict=True)
        time = index[axis]
        last = time if time < LEADING_IMAGES else period * ceil(time / period)
        return tuple(at for letter, at in pairs if letter != "C"), last

    for _, indices in groupby(sorted(plan.indices, key=lambda x: (wave(x), x[axis])), wave):
        yield list(indices)


def film_part(plan: Plan, index: Index, solved: Mapping[Index, Findings]) -> FilmPart:
    """An image takes its set-up from the last one before it that ended a list of `waves`."""
    series, axis = plan.series, plan.series.time_axis
    assert axis is not None
    period = _checking_period(series)
    times = {*range(0, index[axis], period), *range(min(index[axis], LEADING_IMAGES))}
    earlier = (solved[series.at_time(index, time)] for time in sorted(times, reverse=True))
    set_up = next(filter(None, (each.set_up for each in earlier)), None)
    surroundings = series.surroundings(index) if series.reach else None
    return FilmPart(set_up, index[axis] % period == 0, surroundings)


def _checking_period(series: Series) -> int:
    return series.lag * max(1, CHECKED_EVERY_FRAMES // series.first.frame_count)
