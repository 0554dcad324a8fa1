"""Finished tasks and images of a long run, kept so that the same run can go on after a kill."""

import hashlib
import json
import shutil
import time
from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.notices import notify
from ..._base.software import BUILD
from ..._io import Stack
from ..._io.atomic import free_bytes
from ..report.findings import Findings
from ..request.inputs import input_files
from ..request.plan import Plan
from ..request.settings import REFERENCES
from ..request.settings_file import settings_to_record
from .packing import pack_without, unpack
from .tasks import Executor, Task, Update
from .user_cache import cache_folder, make_private, read_private, write_private

# A run that ends sooner is quicker to repeat than to think about, and writes nothing.
SHORT_RUN_S = 5.0
MOST_UNWRITTEN_BYTES = 32e6
# Left free for other programs, since this is usually the system's disk.
SPARE_BYTES = 1e9
ABANDONED_S = 14 * 24 * 3600
WHOLE_IMAGE = "image"
DIGEST_BYTES = hashlib.sha256().digest_size

Index = tuple[int, ...]


class Checkpoints:
    """Each image of a series has a folder, with a file for each task or else one for the whole.

    Without a `folder`, nothing is kept. `reserved_bytes` stay free for the result.
    """

    def __init__(self, folder: Path | None = None, reserved_bytes: float = 0) -> None:
        self._folder, self._reserved_bytes = folder, reserved_bytes
        self._can_write, self._has_resumed = folder is not None, False
        self._writes_from_s = time.monotonic() + SHORT_RUN_S
        self._unwritten: list[tuple[Path, bytes]] = []
        self._stages: Counter[Index] = Counter()
        self._data: Any = None

    @classmethod
    def of(cls, plan: Plan, reserved_bytes: float) -> "Checkpoints":
        """For a stack that is exactly what its files hold."""
        inputs = input_files(plan.stack, plan.settings)
        references = (getattr(plan.settings, name) for name in REFERENCES)
        identity = [
            [BUILD, version("numpy"), version("scipy")],
            inputs,
            list(map(str, plan.stack.sources)),  # which of the images in a file
            # Unlike the time of modification, no program can put this back after an edit.
            [Path(file["path"]).stat().st_ctime_ns for file in inputs],
            [plan.stack.axes, plan.stack.shape],
            settings_to_record(plan.settings),
            # A layer's scale may differ from that in its file.
            [(each.pixel_nm, each.z_step_nm) for each in references if isinstance(each, Stack)],
        ]
        runs = cache_folder("runs")
        with suppress(OSError):
            for run in runs.iterdir():
                last_s = max(path.stat().st_mtime for path in (run, *run.iterdir()))
                if time.time() - last_s > ABANDONED_S:
                    shutil.rmtree(run)
        name = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:32]
        return cls(runs / name, reserved_bytes)

    @property
    def hold_work(self) -> bool:
        return self._folder is not None and any(self._folder.glob("*/*"))

    def read_frames_from(self, data: Any) -> None:
        """Results refer to the frames, which are never stored."""
        self._data = data

    def run(
        self, executor: Executor, tasks: Sequence[Task], owners: Sequence[tuple[Index, int]]
    ) -> Generator[Update, None, None]:
        """The next stage of some images. `owners` has each task's image, and its number there."""
        if self._folder is None:
            yield from executor(tasks)
            return
        paths = [self._path(index, f"{self._stages[index]}-{n}") for index, n in owners]
        self._stages.update({index for index, _ in owners})
        wanted: list[int] = []
        for number, path in enumerate(paths):
            if (result := self._read(path)) is None:
                wanted.append(number)
            else:
                yield Update((number + 1 - len(wanted)) / len(tasks), number, result)
        for index in {owners[number][0] for number in wanted}:
            self._forget_later_stages(index)
        if not wanted:
            return
        with closing(executor([tasks[number] for number in wanted])) as updates:
            for update in updates:
                if update.index is not None:
                    update = replace(update, index=(number := wanted[update.index]))
                    self._keep(paths[number], update.result)
                self._write_if_due()
                yield replace(update, fraction=1 - (1 - update.fraction) * len(wanted) / len(tasks))

    def keep_image(self, index: Index, arrays: dict[str, np.ndarray], findings: Findings) -> None:
        if self._can_write:
            self._keep(self._path(index, WHOLE_IMAGE), (arrays, findings))
            self._write_if_due()

    def finished_image(self, index: Index, arrays: dict[str, np.ndarray]) -> Findings | None:
        """Fill in `arrays`, if the image was kept."""
        if self._folder is None or (kept := self._read(self._path(index, WHOLE_IMAGE))) is None:
            return None
        for name, array in arrays.items():
            array[...] = kept[0][name]
        return kept[1]

    def discard(self) -> None:
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _path(self, index: Index, name: str) -> Path:
        assert self._folder is not None
        return self._folder / "-".join(map(str, ("at", *index))) / name

    def _read(self, path: Path) -> Any:
        try:
            content = read_private(path)
        except OSError:
            return None
        digest, packed = content[:DIGEST_BYTES], content[DIGEST_BYTES:]
        if digest != _digest(path, packed):  # cut short by a kill, or damaged since
            return None
        if not self._has_resumed:
            self._has_resumed = True
            notify("Going on from where an earlier run of these files and settings stopped.")
        return unpack(packed, lambda _: self._data)

    def _forget_later_stages(self, index: Index) -> None:
        """On another processor, what is redone may differ a little from what they built on."""
        with suppress(OSError):
            for path in self._path(index, WHOLE_IMAGE).parent.glob("*-*"):
                stage = path.name.partition("-")[0]
                if not stage.isdecimal() or int(stage) >= self._stages[index]:
                    path.unlink()

    def _keep(self, path: Path, value: Any) -> None:
        # Packed at once, because the stages are free to change what they are given.
        if self._can_write:
            self._unwritten.append((path, pack_without(value, self._data)))

    def _write_if_due(self) -> None:
        size_bytes = sum(len(packed) for _, packed in self._unwritten)
        if time.monotonic() < self._writes_from_s and size_bytes < MOST_UNWRITTEN_BYTES:
            return
        unwritten, self._unwritten = self._unwritten, []
        try:
            for path, packed in unwritten:
                self._write(path, packed)
        except OSError as error:
            self._can_write = False
            notify(
                f"Finished blocks cannot be kept in {cache_folder('runs')} "
                f"({error.strerror or error}). The run goes on, but cannot resume beyond here."
            )

    def _write(self, path: Path, packed: bytes) -> None:
        make_private(path.parent)
        if free_bytes(path.parent) < len(packed) + self._reserved_bytes + SPARE_BYTES:
            raise OSError("the disk is nearly full")
        write_private(path, _digest(path, packed), packed)
        if path.name == WHOLE_IMAGE:
            for task in path.parent.glob("*-*"):
                task.unlink(missing_ok=True)


def _digest(path: Path, packed: bytes) -> bytes:
    """It covers the run, the image and the task too, so a file is good in one place only."""
    digest = hashlib.sha256("/".join(path.parts[-3:]).encode())
    digest.update(packed)
    return digest.digest()
