"""Python's garbage collection, kept to the viewer's thread while any job runs.

The collector runs in whichever thread happens to allocate, and destroys there the Qt objects that
napari, magicgui or this plugin have left in cycles. In a job's thread that crashes the viewer.
"""

import gc
import time
from functools import cache

from qtpy.QtCore import QObject, QTimer

YOUNG_MS = 200
# A full collection halts the viewer for a moment, and only jobs of many minutes need one.
FULL_S = 120.0


class Collector(QObject):
    """Collects on a timer, in place of Python, from each `hold` to its `release`."""

    def __init__(self) -> None:
        super().__init__()
        self._holds, self._full_at_s = 0, 0.0
        self._thresholds = gc.get_threshold()
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._collect)

    def hold(self) -> None:
        """Call it in the viewer's thread, before a job starts."""
        self._holds += 1
        if self._holds == 1:
            self._thresholds = gc.get_threshold()
            # Not `gc.disable`: Dask, if imported meanwhile, would keep it so for good.
            gc.set_threshold(0)
            self._full_at_s = time.monotonic() + FULL_S
            self._timer.start(YOUNG_MS)

    def release(self) -> None:
        """Call it in the viewer's thread, once that job's thread has finished."""
        self._holds -= 1
        if not self._holds:
            self._timer.stop()
            gc.set_threshold(*self._thresholds)

    def _collect(self) -> None:
        if time.monotonic() > self._full_at_s:
            self._full_at_s = time.monotonic() + FULL_S
            gc.collect()
        elif gc.get_count()[0] > self._thresholds[0]:
            gc.collect(1)


@cache
def collector() -> Collector:
    """The one that all jobs share."""
    return Collector()
