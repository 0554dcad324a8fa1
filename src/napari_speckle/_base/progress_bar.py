"""Running a generator to its end under a bar, in a terminal or a notebook."""

import sys
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

from tqdm import tqdm

from .steps import T

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left"
_LOG_INTERVAL_S = 10  # a log file keeps every redraw


def with_progress(
    steps: Generator[Any, None, T], label: str, fraction: Callable[[Any], float] = float
) -> T:
    """Run a generator under a progress bar. `fraction` reads the part done from what it yields."""
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    interval_s = 0.1 if is_watched else _LOG_INTERVAL_S
    with (
        closing(steps),
        tqdm(total=1.0, desc=label, bar_format=_FORMAT, mininterval=interval_s, miniters=0) as bar,
    ):
        while True:
            try:
                bar.update(min(fraction(next(steps)), 1) - bar.n)
            except StopIteration as end:
                bar.n = 1
                return end.value
            except BaseException:
                bar.leave = False  # the message that follows stands alone
                raise
