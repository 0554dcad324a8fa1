"""The `napari-speckle` command. Each subcommand is a module with `configure` and `run`."""

import argparse
import io
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from .._base import SpeckleError
from .._base.own_process import starting_own_process
from .terminal import Stopped, plain_notices, say, stopping_on_signals

COMMANDS = {
    "demo": "open the viewer on a simulated stack, or save a picture if there is no display",
    "reconstruct": "make a super-resolved image from speckle frames",
    "follow": "show the image while the camera records, and reconstruct when it ends",
    "check": "say within seconds whether a stack is good, and what to change",
    "align": "measure how the channels lie against each other, on beads",
    "flat-field": "measure how the light falls off, on a slide or on many fields",
    "info": "describe a stack",
    "simulate": "write a simulated stack",
    "moments": "write the mean, variance and cumulants of a stack",
    "plan": "say what a set-up can resolve",
}
USER_MISTAKE, INTERRUPTED = 2, 130
CALIBRATION_BYTES = 90e6  # for frames of 512 × 512


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SpeckleError(f"{message}. See '{self.prog} --help'.")


def parse(words: list[str]) -> argparse.Namespace:
    """The arguments in the words after the command's name, with the subcommand's `run`."""
    # Only now, since it imports most of the package.
    from .options import decimal, with_home, with_negatives_pointed, with_quotes_mended

    parser = _Parser(prog="napari-speckle", description="Super-resolution from unknown speckle.")
    parser.add_argument("--version", action="version", version=version("napari-speckle"))
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:  # import only what this call needs
            module = import_module(f"{__name__}.{name.replace('-', '_')}_command")
            subparser.register("type", float, decimal)
            module.configure(subparser)
            subparser.set_defaults(run=module.run)
    return parser.parse_args(with_negatives_pointed(with_home(with_quotes_mended(words))))


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return the exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page lacks ρ and some file names
            stream.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with starting_own_process(_needed_bytes(words)) if argv is None else nullcontext():
            arguments = parse(words)
        # Python cannot answer a signal while the viewer's event loop is idle.
        stopping = nullcontext() if arguments.command == "demo" else stopping_on_signals()
        with plain_notices(), stopping:
            return arguments.run(arguments) or 0
    except SpeckleError as error:
        return _end(str(error), USER_MISTAKE)
    except MemoryError:
        return _end("The memory ran out. Close other programs, or use a region.", USER_MISTAKE)
    except KeyboardInterrupt as stop:
        status = stop.status if isinstance(stop, Stopped) else INTERRUPTED
        return _end(" ".join(["interrupted.", *getattr(stop, "__notes__", ())]), status)


def _needed_bytes(words: list[str]) -> float:
    """Before the words are parsed: a calibration needs about as much memory as a small stack."""
    with suppress(OSError, IndexError, ValueError):
        if words[0] == "reconstruct":
            return min(Path(words[1]).stat().st_size, CALIBRATION_BYTES)
    return 0


def _end(message: str, status: int) -> int:
    with suppress(OSError):  # the terminal may be gone
        say(message)
    return status
