"""A request to end, or a closed terminal, stops a command as tidily as Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

SIGNAL_NAMES = ("SIGTERM", "SIGHUP", "SIGBREAK")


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
