"""What the command prints beside its results: progress, warnings, and settings as flags."""

import sys
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from tqdm import tqdm

from .._base.coded_warnings import Notice
from .._base.errors import reworded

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

    def flag(name: str, value: str) -> str:
        flag = f"--{'no-' * (value == 'False')}{name.replace('_', '-')}"
        return flag if value in ("", "True", "False") else f"{flag} {value}"

    return reworded(message, flag)


def say(message: str, label: str = "") -> None:
    """Print a message on standard error, clear of any progress bar. `label` is left as it is."""
    tqdm.write(f"napari-speckle: {label}{with_flags(message)}", file=sys.stderr)


def warn(messages: Iterable[str]) -> None:
    """Print each message as a warning."""
    for message in messages:
        say(message, "warning: ")


@contextmanager
def plain_notices() -> Iterator[None]:
    """Show each `Notice` on a line of its own, clear of the bar and without a line of code."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, Notice):
            say(str(message))
        else:
            usual(message, category, *place, **more)

    with warnings.catch_warnings(action="always", category=Notice):
        warnings.showwarning = show
        yield
