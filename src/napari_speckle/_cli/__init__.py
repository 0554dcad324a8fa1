"""The `napari-speckle` command. Each subcommand is a module with `configure` and `run`."""

import argparse
import io
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import NoReturn

from .._errors import SpeckleError

COMMANDS = {
    "demo": "open the viewer on a simulated stack, or save a picture if there is no display",
    "reconstruct": "make a super-resolved image from speckle frames",
    "info": "describe a stack",
    "simulate": "write a simulated stack",
    "moments": "write the mean, variance and cumulants of a stack",
    "plan": "say what a set-up can resolve",
}
USER_MISTAKE, INTERRUPTED = 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SpeckleError(f"{message}. See '{self.prog} --help'.")


def parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="napari-speckle", description="Super-resolution from unknown speckle.")
    parser.add_argument("--version", action="version", version=version("napari-speckle"))
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:  # import only what this call needs
            module = import_module(f"{__name__}.{name}_command")
            module.configure(subparser)
            subparser.set_defaults(run=module.run)
    return parser.parse_args(words)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return the exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page lacks ρ and some file names
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = parse(list(sys.argv[1:] if argv is None else argv))
        return arguments.run(arguments) or 0
    except SpeckleError as error:
        print(f"napari-speckle: {error}", file=sys.stderr)
        return USER_MISTAKE
    except KeyboardInterrupt:
        print("napari-speckle: interrupted.", file=sys.stderr)
        return INTERRUPTED
