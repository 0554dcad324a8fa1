"""From the solved images to a result with its report: all of them, or the start of a film."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from threading import Lock
from typing import Any

import numpy as np

from .._base import CodedWarning, Steps, finish
from .brightness import scale_brightness, undo_bleaching
from .field.applying import corrected
from .groups import arrays_of
from .report.building import build_report
from .report.findings import Findings
from .request.plan import Plan
from .request.series import Index
from .result import Reconstruction

Zeros = Callable[[tuple[int, ...]], Any]


class Delivery:
    """Watches the `findings` of a run, which come as the images of its `result` are complete.

    Another thread may ask for the start of a film at any time, also once the run has been closed.
    """

    def __init__(
        self, plan: Plan, result: Reconstruction, findings: dict[Index, Findings], inputs: list[Any]
    ) -> None:
        self._plan, self._result, self._findings, self._inputs = plan, result, findings, inputs
        self._firsts = [each for each in plan.indices if each == plan.series.at_time(each, 0)]
        self._complete_times, self._lock = 0, Lock()
        self._completing: Steps[None] | None = None

    def whole(self, zeros: Zeros | None) -> Steps[Reconstruction]:
        """Once all are complete. It changes the arrays in place, and `zeros` makes any new ones."""
        self._completing = self._complete(zeros)
        while self._advance():
            yield 1.0
        return self._result

    def start_of_film(self) -> Callable[[], Reconstruction] | None:
        """What makes a result of the leading images, if two or more are complete."""
        series, axis = self._plan.series, self._plan.series.time_axis
        if axis is None:
            return None
        while self._complete_times < series.shape[axis] and all(
            series.at_time(index, self._complete_times) in self._findings for index in self._firsts
        ):
            self._complete_times += 1
        count = self._complete_times
        return partial(self._first_images, axis, count) if count > 1 else None

    def _advance(self) -> bool:
        with self._lock:
            return self._completing is not None and next(self._completing, None) is not None

    def _complete(self, zeros: Zeros | None) -> Steps[None]:
        plan, result, findings = self._plan, self._result, self._findings
        scale_brightness(plan, result, findings)
        shares, entries = undo_bleaching(plan, result), {}
        for index in plan.indices:
            for member, entry in zip(plan.members(index), findings[index].entries, strict=True):
                entries[member] = entry.copy()
                if index in shares:
                    entries[member]["bleaching_share"] = shares[index]
        if not any("resolution_map" in entry for entry in entries.values()):
            result = replace(result, resolution_map_nm=None)  # not measured, which NaN cannot say
        result = yield from corrected(plan, result, zeros)
        report = build_report(plan, dict(sorted(entries.items())), self._inputs)
        self._result = replace(result, report=dict(report))

    def _first_images(self, axis: int, count: int) -> Reconstruction:
        plan, series, first = self._plan, self._plan.series, (*[slice(None)] * axis, slice(count))
        with self._lock:
            if self._completing is not None:  # all are there, and some are rescaled already
                finish(self._completing)
                return self._result
            arrays: Any = {key: np.array(x[first]) for key, x in arrays_of(self._result).items()}
        stacks = {index: frames for index, frames in series.stacks.items() if index[axis] < count}
        shape = tuple(count if n == axis else size for n, size in enumerate(series.shape))
        text = f"The run was stopped after {count} of the film's {series.shape[axis]} images."
        warnings, last = (CodedWarning("frames-unused", text),), plan.settings.last_frame
        if series.starts:
            last = series.starts[count - 1] + series.first.frame_count - 1
        plan = replace(
            plan,
            series=replace(series, shape=shape, stacks=stacks, warnings=warnings),
            settings=replace(plan.settings, last_frame=last),
        )
        settings = replace(self._result.settings, last_frame=last)
        result = replace(self._result, **arrays, settings=settings)
        findings = {index: self._findings[index] for index in plan.indices}
        return finish(Delivery(plan, result, findings, self._inputs).whole(None))
