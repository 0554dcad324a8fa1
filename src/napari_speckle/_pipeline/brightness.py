"""The brightness of a series: one scale for each channel, and bleaching undone if that is asked."""

import numpy as np

from .report.findings import Findings
from .request.plan import Plan
from .request.series import Index
from .result import Reconstruction

# Of the polynomial in time that stands for the logarithm of the light. Several dyes bleach at
# several rates, and a higher degree would follow the sample's own changes.
MOST_DEGREE = 3


def scale_brightness(plan: Plan, result: Reconstruction, findings: dict[Index, Findings]) -> None:
    """Divide by one contrast a channel, in place: its error then cannot make a series flicker."""
    contrasts: dict[int, list[float]] = {}
    for index, found in findings.items():
        if found.contrast is not None:
            contrasts.setdefault(plan.series.channel(index), []).append(found.contrast)
    medians = {channel: np.median(values) for channel, values in contrasts.items()}
    for index, found in findings.items():
        place = plan.place(index)
        contrast = 1 if found.contrast is None else medians[plan.series.channel(index)]
        image = result.image[place]  # a copy, if the result is on disk
        image /= contrast
        if result.uncertainty is not None:
            noise = result.uncertainty[place]
            noise /= contrast
            result.uncertainty[place] = noise * (2 * image) if plan.is_squared else noise
        result.image[place] = image**2 if plan.is_squared else image


def undo_bleaching(plan: Plan, result: Reconstruction) -> dict[Index, float]:
    """Divide each image and wide field, in place, by the share of the first one's light left then.

    That share is a smooth fit to the mean of the wide fields, and is returned for each image.
    """
    shares: dict[Index, float] = {}
    if (axis := plan.series.time_axis) is None or not plan.settings.correct_bleaching:
        return shares
    count = plan.series.shape[axis]
    for first in (index for index in plan.indices if not index[axis]):
        film = [plan.series.at_time(first, time) for time in range(count)]
        light = np.array([result.widefield[plan.place(index)].mean(dtype=float) for index in film])
        if np.count_nonzero(is_lit := light > 0) < 2:
            continue
        degree = int(np.clip((is_lit.sum() - 1) // 3, 1, MOST_DEGREE))
        times, light = np.flatnonzero(is_lit), light[is_lit]
        curve = np.polynomial.Polynomial.fit(times, np.log(light), degree, w=light)
        shares |= {index: float(np.exp(curve(time) - curve(0))) for time, index in enumerate(film)}
    for index, share in shares.items():
        for array in (result.image, result.widefield, result.uncertainty):
            if array is not None:
                array[plan.place(index)] = array[plan.place(index)] / np.float32(share)
    return shares
