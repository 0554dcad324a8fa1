"""Progress and warnings, on standard error."""

import re
import sys
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from tqdm import tqdm

from .._base.errors import NAMED_SETTING
from .._base.notices import Notice

T = TypeVar("T")
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left"
_LOG_INTERVAL_S = 10  # a log file keeps every redraw


def with_progress(
    steps: Generator[Any, None, T], label: str, fraction: Callable[[Any], float] = float
) -> T:
    """Run a generator under a progress bar. `fraction` reads the part done from what it yields."""
    interval_s = 0.1 if sys.stderr.isatty() else _LOG_INTERVAL_S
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


def with_flags(message: str) -> str:
    """A message of the library, with each setting that it names spelled as a flag."""

    def flag(named: re.Match[str]) -> str:
        name, value = named[1].replace("_", "-"), named[2]
        if value in (None, "True", "False"):
            return f"--{'no-' * (value == 'False')}{name}"
        return f"--{name} {value}"

    return NAMED_SETTING.sub(flag, message)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"napari-speckle: warning: {with_flags(message)}", file=sys.stderr)


@contextmanager
def plain_notices() -> Iterator[None]:
    """Show each `Notice` on a line of its own, clear of the bar and without a line of code."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, Notice):
            tqdm.write(f"napari-speckle: {message}", file=sys.stderr)
        else:
            usual(message, category, *place, **more)

    with warnings.catch_warnings(action="always", category=Notice):
        warnings.showwarning = show
        yield
