"""`napari-speckle follow`: the image while the camera records, or a folder that is watched."""

import argparse
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._base import SpeckleError
from .._base.coded_warnings import code_of
from .._io import check_output
from .._pipeline.request.inputs import reference_files
from .._pipeline.request.settings import Settings
from .._workflows.batch import Outcome, outcome_counts, save_table
from .._workflows.following.follower import IDLE_S, Follower, News
from .._workflows.following.live_file import live_path, save_live
from .._workflows.following.unattended import FolderWatch
from .options import add_output
from .reconstruct_command import (
    add_settings,
    names_folder,
    reconstruct_to_file,
    settings_from,
    tell_outcome,
)
from .terminal import say, warn


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "If the output ends in .tif, the input is one recording, and Ctrl+C finishes it early. If "
        "it is a folder, each stack that appears in the input is reconstructed, until Ctrl+C."
    )
    about = "a TIFF, NDTiff, Zarr or folder of frames, or a folder of stacks; it may come later"
    parser.add_argument("recording", metavar="RECORDING", help=about)
    add_output(parser, "RESULT.ome.tif|FOLDER")
    add = parser.add_argument_group("following").add_argument
    idle = f"a recording has ended once it has not grown for this long ({IDLE_S:g})"
    add("--idle-s", type=float, default=IDLE_S, metavar="S", help=idle)
    window = "make the live image of only the latest frames, as while focusing"
    add("--live-window", type=int, metavar="FRAMES", help=window)
    shown = "the channel, plane or position of the live image, from 0, as in C1 Z3 (the first)"
    add("--show", type=_place, nargs="+", default=[], metavar="C1", help=shown)
    add_settings(parser)
    add = parser.add_argument_group("running").add_argument
    add("--workers", type=int, metavar="N", help="cores to use (default: all)")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed scheduler")


def _place(text: str) -> tuple[str, int]:
    if not (found := re.fullmatch(r"([A-Za-z])=?(\d+)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a letter and a number, such as C1")
    return found[1].upper(), int(found[2])


def run(arguments: argparse.Namespace) -> None:
    settings = settings_from(arguments)
    options = {name: getattr(arguments, name) for name in ("overwrite", "scheduler", "workers")}
    (_watch_folder if names_folder(arguments.output) else _follow)(arguments, settings, **options)


def _follow(arguments: argparse.Namespace, settings: Settings, **options: Any) -> None:
    current = live_path(Path(arguments.output))
    inputs = [arguments.recording, *reference_files(settings)]
    if Path(arguments.output).resolve() == Path(arguments.recording).resolve():
        raise SpeckleError("The output is the recording itself. Choose another name.")
    for path in (arguments.output, current):
        check_output(path, arguments.overwrite, inputs)
    window, watched = arguments.live_window, dict(arguments.show)
    follower = Follower(arguments.recording, settings, window, arguments.idle_s, watched)
    with _calling_on_ctrl_c(follower.stop):
        news = _show(follower, current)
    kept = f" The last image is '{current}'." * current.exists()
    if not news.can_finish:
        raise SpeckleError(news.message + kept)
    say(news.message)
    try:
        reconstruct_to_file(follower.stack(), settings, arguments.output, **options)
    except SpeckleError as error:
        raise SpeckleError(f"{error}{kept}") from error
    with suppress(OSError):
        current.unlink()


def _show(follower: Follower, current: Path) -> News:
    """Print each new state, and keep its image in the file `current`. Returns the last news."""
    message, is_saved = "", True
    codes: set[str] = set()
    for news in follower.steps():
        if news.message != message and not news.has_ended:
            say(message := news.message)
        if news.live and (news.is_refreshed or (news.has_ended and not is_saved)):
            was_saved, is_saved = is_saved, save_live(news.live, current)
            warn(
                [f"Cannot update '{current}'. Close it in other programs."] * (was_saved > is_saved)
            )
        if news.live and news.is_refreshed:
            # A warning is spelled out when it comes, and then named for as long as it holds.
            warn(each for each in news.live.warnings if code_of(each) not in codes)
            codes = set(map(code_of, news.live.warnings))
            named = f" [{', '.join(sorted(codes))}]" * bool(codes)
            print(f"{news.live}{named}", file=sys.stderr, flush=True)
    return news


@contextmanager
def _calling_on_ctrl_c(stop: Callable[[], None]) -> Iterator[None]:
    """Meanwhile, the first Ctrl+C calls `stop`, and only a second interrupts."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def first(*_: object) -> None:
        signal.signal(signal.SIGINT, usual)
        stop()

    usual = signal.signal(signal.SIGINT, first)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


def _watch_folder(arguments: argparse.Namespace, settings: Settings, **options: Any) -> None:
    if arguments.live_window or arguments.show:
        raise SpeckleError("A folder of stacks has no live image. For one, name a result's file.")
    folder, results = Path(arguments.recording), Path(arguments.output)
    watch = FolderWatch(folder, results, settings, arguments.idle_s, **options)
    say(f"Watching '{folder}' for stacks. Ctrl+C ends it.")
    outcomes: dict[Path, Outcome] = {}
    try:
        for news in watch.steps():
            if isinstance(news, Outcome):
                outcomes[news.source] = news
                tell_outcome(news)
    finally:
        if outcomes:
            print(outcome_counts([*outcomes.values()]))
            print(f"The table of results is {save_table([*outcomes.values()], results)}")
