"""The terminal: the progress and warnings that a command prints, and the signals that stop it."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from .._base.coded_warnings import Notice
from .._base.errors import reworded

SIGNAL_NAMES = ("SIGTERM", "SIGHUP", "SIGBREAK")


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


class Stopped(KeyboardInterrupt):
    """A signal's interruption, with the exit `status` that stands for it."""

    def __init__(self, number: int) -> None:
        self.status = 128 + number  # as a shell reports it


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Meanwhile, raise `Stopped` on any of `SIGNAL_NAMES`."""
    known = (getattr(signal, name) for name in SIGNAL_NAMES if hasattr(signal, name))
    # One that is ignored, as under nohup, or that the caller handles, is left so.
    numbers = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
    if threading.current_thread() is not threading.main_thread():
        numbers = []

    def stop(number: int, _: object) -> None:
        # A closing terminal sends its signal twice, which must not cut the tidying short.
        signal.signal(number, signal.SIG_IGN)
        raise Stopped(number)

    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
