"""Reconstructing each stack that appears in a folder, once it has stopped growing."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from ..._base import SpeckleError, check_positive
from ..._base.file_system import file_key, portable_stems
from ..._io import Stack, read_stack
from ..._io.growing.files import recording_name
from ..._io.names import group_files, natural_key
from ..._io.other.opening import bare_name, split_at_file
from ..._pipeline.request.inputs import reference_files
from ..._pipeline.request.settings import Settings
from ..._pipeline.result import Progress
from ..batch import RESULT_SUFFIX, TABLE_STEM, Outcome, failure, find_stacks, stack_steps
from ..to_file import saving_steps
from .follower import IDLE_S

LOOK_S = 1.0
# Looking at a folder of very many files takes at most this share of the time.
LOOKING_SHARE = 0.1

# Each file's size, and its time of change in ns.
Stamps = dict[Path, tuple[int, int]]


class FolderWatch:
    """Saves a result in `results` for each stack in `folder` and its subfolders, as a batch does.

    A stack's turn comes when none of its files has changed for `idle_s`. One whose result is there
    already is skipped, and one that failed is tried again only if it changes.
    """

    def __init__(
        self,
        folder: Path,
        results: Path,
        settings: Settings,
        idle_s: float = IDLE_S,
        *,
        overwrite: bool = False,
        scheduler: str | None = None,
        workers: int | None = None,
    ) -> None:
        self._folder, self._results = folder.absolute(), results.absolute()
        self._settings, self._overwrite = settings, overwrite
        self._idle_s = check_positive("idle time", idle_s)
        self._save = partial(saving_steps, scheduler=scheduler, workers=workers)
        self._stamps: Stamps = {}
        self._changed_at: dict[Path, float] = {}  # of the files that are not yet quiet
        self._quiet: set[Path] = set()  # the files that have become so since the last search
        self._done: dict[Path, list] = {}  # the stamps that a stack's files had at its turn
        if folder.exists() and not folder.is_dir():
            raise SpeckleError(
                f"'{folder}' is one recording, so the output should end in .ome.tif."
            )
        try:
            results.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SpeckleError(f"Cannot make the folder {results}: {error.strerror}.") from None

    def steps(self) -> Iterator[Progress | Outcome | None]:
        """For ever. It yields None whenever it has nothing to do."""
        while True:
            start = time.monotonic()
            self._look()
            pause_s = max(min(LOOK_S, self._idle_s), (time.monotonic() - start) / LOOKING_SHARE)
            yield from self._reconstruct()
            yield None
            time.sleep(pause_s)

    def _look(self) -> None:
        stamps, now = dict(self._files()), time.monotonic()
        changed = {path: now for path, stamp in stamps.items() if self._stamps.get(path) != stamp}
        waiting = {path: at for path, at in self._changed_at.items() if path in stamps} | changed
        self._changed_at = {path: at for path, at in waiting.items() if now - at < self._idle_s}
        self._quiet |= waiting.keys() - self._changed_at.keys()
        self._stamps = stamps

    def _files(self) -> Iterator[tuple[Path, tuple[int, int]]]:
        for inner, _, names in os.walk(self._folder):
            for name in names:
                if not (name.startswith((".speckle-", TABLE_STEM)) or name.endswith(RESULT_SUFFIX)):
                    with suppress(OSError):
                        status = (path := Path(inner, name)).stat()
                        yield path, (status.st_size, status.st_mtime_ns)

    def _reconstruct(self) -> Iterator[Progress | Outcome]:
        """Each stack of which a file has newly become quiet, unless another still grows."""
        quiet, self._quiet = _with_folders(self._quiet), set()
        groups: dict[Path, list[Path]] = {}
        with suppress(SpeckleError, OSError):  # there is none, or a folder has just gone
            groups = group_files(find_stacks([self._folder])) if quiet else {}
        references = set(map(file_key, reference_files(self._settings)))
        for source, paths in groups.items():
            own = {split_at_file(path)[0] for path in paths}
            if quiet & own and not references & set(map(file_key, own)) and self._is_quiet(own):
                try:
                    yield from self._one(source, paths)
                except Exception as error:  # whatever one stack does, the rest must still run
                    yield failure(source, self._output(source), error)
                self._look()  # it may have taken minutes

    def _one(self, source: Path, paths: list[Path]) -> Iterator[Progress | Outcome]:
        stack = read_stack(paths)
        # Any file of a set opens all of it. The first speaks for them, so the result has one name.
        first = min(stack.sources, key=natural_key)
        source = first if len(paths) == 1 and source.is_file() else source
        state = [(file, self._stamps.get(file)) for file in sorted(stack.sources)]
        if _is_result(stack) or (source.is_file() and self._done.get(source) == state):
            return
        self._done[source] = state if source.is_file() else []
        save, output = partial(self._save, protected=paths), self._output(source)
        yield (yield from stack_steps(stack, self._settings, source, output, self._overwrite, save))

    def _is_quiet(self, paths: set[Path]) -> bool:
        """Whether these files or folders are, and the files that continue them."""
        growing = _with_folders(set(self._changed_at))
        shared = {path.parent / recording_name(path) for path in self._changed_at}
        return not any(x in growing or x.parent / recording_name(x) in shared for x in paths)

    def _output(self, source: Path) -> Path:
        """Named by its path in the folder alone, so that later stacks change no name."""
        file, inner = split_at_file(source)
        folders = file.relative_to(self._folder).parts[:-1] if self._folder in file.parents else ()
        stem = portable_stems(["_".join([*folders, bare_name(file), *inner])])[0]
        return self._results / f"{stem}{RESULT_SUFFIX}"


def _with_folders(files: set[Path]) -> set[Path]:
    return files.union(*(folder.parents for folder in {file.parent / "_" for file in files}))


def _is_result(stack: Stack) -> bool:
    """Whether this package made it, and not as a simulation."""
    return bool(stack.record) and "simulation" not in (stack.record or ())
