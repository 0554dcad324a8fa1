"""Many stacks with the same settings: a result for each, and one table of them all."""

import functools
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any, Literal

from .._base import SpeckleError, relay
from .._base.file_system import name_key, portable_stems
from .._base.software import BUILD, METHOD_REVISION
from .._io import Stack, atomic_write, read_record, read_stack
from .._io.atomic import PathLike, replace_patiently, unused_name
from .._io.folder import tiff_files
from .._io.header import without_folders
from .._io.names import group_files, natural_key
from .._io.other.opening import acquisitions, bare_name, foreign_stacks, is_store, split_at_file
from .._pipeline.report.schema import ImageReport, Report
from .._pipeline.report.text import (
    index_label,
    length_text,
    report_of_images,
    warnings_of,
    with_warnings,
)
from .._pipeline.request.identity import has_same_files, has_same_settings
from .._pipeline.request.plan import Plan
from .._pipeline.request.settings import Settings
from .._pipeline.result import Progress, Reconstruction
from .._pipeline.run import planning_steps
from .changes import in_plain_words
from .slides import batch_flat_field_steps
from .tables import csv_bytes
from .to_file import saving_steps

RESULT_SUFFIX = "_speckle.ome.tif"
FLAT_FIELD_NAME = f"batch_flat_field{RESULT_SUFFIX}"  # so that it is never taken for a stack

# `saving_steps`, with what all the stacks of a batch share.
_Save = Callable[..., Generator[Progress, None, Reconstruction]]

TABLE_STEM = "speckle_batch"
COLUMNS = (
    "stack", "result", "status", "image",
    "resolution_nm", "axial_resolution_nm", "diffraction_limit_nm", "warnings", "warning_codes",
)  # fmt: skip


@dataclass(frozen=True)
class Outcome:
    """What became of one stack. `messages` are its warnings, or its error.

    `images` are the entries of its result's report.
    """

    source: Path
    output: Path
    status: Literal["done", "skipped", "failed"]
    messages: tuple[str, ...] = ()
    images: tuple[ImageReport, ...] = field(default=(), repr=False)


def batch_steps(
    paths: Iterable[PathLike],
    folder: PathLike,
    settings: Settings,
    *,
    overwrite: bool = False,
    partial: bool = False,
    own_flat_field: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Generator[Progress | Outcome, None, list[Outcome]]:
    """Reconstruct each stack into `folder`, and yield its outcome as soon as it is known.

    A stack whose result is there already, from the same files and settings, is skipped. If another
    version made that result, `overwrite` redoes it. An outdated one is always redone.
    `own_flat_field` first estimates one from all the stacks, and saves it beside the results.
    """
    groups = group_files(find_stacks(paths))
    outputs = _output_paths(list(groups), Path(folder))
    inputs = [file for files in groups.values() for file in files]
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SpeckleError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another."
        ) from None
    if own_flat_field:
        flat = Path(folder) / FLAT_FIELD_NAME
        measuring = batch_flat_field_steps(groups.values(), settings, flat, overwrite=overwrite)
        settings = yield from relay(measuring, lambda _: Progress(0.0, "Measuring the flat field"))
    save = functools.partial(saving_steps, scheduler=scheduler, workers=workers, protected=inputs)

    def within_batch(news: Progress) -> Progress:
        fraction = (number + news.fraction) / len(groups)
        return replace(news, fraction=fraction, stage=f"{source.name}: {news.stage}", preview=None)

    outcomes: list[Outcome] = []
    seen: set[frozenset[Path]] = set()
    for number, (source, output) in enumerate(zip(groups, outputs, strict=True)):  # noqa: B007
        try:
            stack = read_stack(groups[source], partial=partial)
            if (files := frozenset(path.resolve() for path in stack.sources)) in seen:
                continue  # another part of a series that spans several files
            seen.add(files)
            steps = stack_steps(stack, settings, source, output, overwrite, save)
            outcome = yield from relay(steps, within_batch)
        except Exception as error:  # whatever one file does, the rest must still run
            outcome = failure(source, output, error)
        outcomes.append(outcome)
        yield outcome
    return outcomes


def failure(source: Path, output: Path, error: Exception) -> Outcome:
    """The outcome of a stack that raised this."""
    kind = "" if isinstance(error, SpeckleError) else f"{type(error).__name__}: "
    return Outcome(source, output, "failed", (f"{kind}{error}",))


def stack_steps(
    stack: Stack, settings: Settings, source: Path, output: Path, overwrite: bool, save: _Save
) -> Generator[Progress, None, Outcome]:
    """Reconstruct one stack of a batch with `save`, unless its result is there already."""
    plan = yield from planning_steps(stack, settings)
    earlier = _earlier_report(output, plan)
    is_this_version = earlier is not None and earlier.get("build") == BUILD
    if earlier and not _is_outdated(earlier) and (is_this_version or not overwrite):
        note = (
            f"Another version made this result ({earlier['software']}, build "
            f"{earlier.get('build')}). To redo it, pass `overwrite=True`."
        )
        messages = (*warnings_of(earlier), *([] if is_this_version else [note]))
        return Outcome(source, output, "skipped", messages, tuple(earlier["images"]))
    notes: list[str] = []
    move = functools.partial(_move_aside, output, notes) if earlier and not overwrite else None
    report = (yield from save(plan, output, overwrite=overwrite, make_way=move)).report
    return Outcome(source, output, "done", (*notes, *warnings_of(report)), tuple(report["images"]))


def _earlier_report(output: Path, plan: Plan) -> Report | None:
    """That of a result of the same files, if it is outdated or has the same settings too."""
    # Anything else, such as another kind of file of this package, is no result at all.
    with suppress(SpeckleError, KeyError):
        if output.is_file() and (record := without_folders(read_record(output))):
            is_relevant = _is_outdated(record["report"]) or has_same_settings(record, plan)
            return record["report"] if is_relevant and has_same_files(record, plan) else None
    return None


def _is_outdated(report: Report) -> bool:
    return report.get("method_revision", 1) < METHOD_REVISION


def _move_aside(output: Path, notes: list[str]) -> None:
    """Keep an outdated result, since a figure may have been made from it, and note where."""
    kept = unused_name(output, "outdated")
    try:
        replace_patiently(output, kept)
    except OSError as error:
        raise SpeckleError(f"Cannot rename the outdated '{output}': {error.strerror}.") from error
    notes.append(f"The earlier result came from an outdated method. It is kept as '{kept.name}'.")


def outcome_counts(outcomes: list[Outcome]) -> str:
    """Such as "2 done, 0 skipped as finished, 1 failed"."""
    counts = Counter(outcome.status for outcome in outcomes)
    return (
        f"{counts['done']} done, {counts['skipped']} skipped as finished, {counts['failed']} failed"
    )


def find_stacks(paths: Iterable[PathLike]) -> list[Path]:
    """The stacks among files and folders.

    A folder gives its stacks and those of its subfolders, less any results. A folder whose
    files are all single frames is itself one stack.
    """
    given = [Path(path) for path in paths]
    stacks = [
        stack
        for path in given
        for stack in (_stacks_in(path, depth=1) if path.is_dir() else acquisitions(path))
    ]
    if not stacks:
        raise SpeckleError(f"There is no stack in {', '.join(map(str, given))}. Check the folder.")
    return list({stack.resolve(): stack for stack in stacks}.values())


def _stacks_in(folder: Path, depth: int) -> list[Path]:
    if is_store(folder):
        return acquisitions(folder)
    entries = sorted(folder.iterdir(), key=natural_key)
    files = [file for file in tiff_files(entries) if not file.name.lower().endswith(RESULT_SUFFIX)]
    others = foreign_stacks(folder, entries)
    # A snapshot that goes with a stack of another format is no stack that has failed.
    names = {bare_name(split_at_file(stack)[0]).casefold() for stack in others}
    snapshots = [x for x in files if folder in others or bare_name(x).casefold() in names]
    files = [file for file in files if file not in snapshots or not _is_one_frame(file)]
    stacks = ([folder] if len(files) > 1 and all(map(_is_one_frame, files)) else files) + others
    inner = [
        entry
        for entry in entries
        if depth and entry.is_dir() and not entry.name.startswith(".") and not is_store(entry)
    ]
    return stacks + [stack for entry in inner for stack in _stacks_in(entry, depth - 1)]


def _is_one_frame(file: Path) -> bool:
    try:
        return all(size == 1 for size in read_stack(file).shape[:-2])
    except SpeckleError:
        return False  # it is reported when it is reconstructed


def _output_paths(sources: list[Path], folder: Path) -> list[Path]:
    """Named after the sources, with as much of their paths as tells them apart."""

    def name(source: Path, parents: int) -> str:
        whole, inner = split_at_file(source)
        stem = bare_name(whole)
        return "_".join([*whole.parts[1:-1][len(whole.parts) - 2 - parents :], stem, *inner])

    names = [name(source, 0) for source in sources]
    repeats = Counter(name_key(each) for each in names)
    names = [
        name(s, 1) if repeats[name_key(n)] > 1 else n for s, n in zip(sources, names, strict=True)
    ]
    return [folder / f"{stem}{RESULT_SUFFIX}" for stem in portable_stems(names)]


def save_table(outcomes: Sequence[Outcome], folder: Path) -> Path:
    """Write the table under a free name, unless it is there already. None is ever replaced."""
    content = csv_bytes([COLUMNS, *(row for outcome in outcomes for row in _rows(outcome))])
    for number in count(1):
        path = folder / f"{TABLE_STEM}{f'_{number}' * (number > 1)}.csv"
        if not path.exists():
            with atomic_write(path) as file:
                file.write(content)
            break
        with suppress(OSError):
            if path.read_bytes() == content:
                break
    return path


def stack_name(outcome: Outcome) -> str:
    """The stack's name. A folder's ends in a slash, or a spreadsheet would take 007 for 7."""
    file, inner = split_at_file(outcome.source)
    return "/".join([file.name, *inner]) + "/" * outcome.source.is_dir()


def resolution_text(outcome: Outcome) -> str:
    """The range over a stack's images, in a few characters."""
    if outcome.status == "failed":
        return "failed"
    gained = sorted(
        image["resolution_nm"] or 0 for image in outcome.images if image["super_resolved"]
    )
    if not gained:
        return "no gain"
    low, high = length_text(gained[0]), length_text(gained[-1])
    text = low if low == high else f"{low.removesuffix(high[-3:])}–{high}"
    total = len(outcome.images)
    return text if len(gained) == total else f"{text} ({len(gained)} of {total})"


def _rows(outcome: Outcome) -> Iterator[tuple[Any, ...]]:
    name = stack_name(outcome)
    if outcome.status == "failed":
        yield name, None, "failed", *[None] * 4, _cell_text(outcome.messages), None
    report = with_warnings(Report(images=list(outcome.images)), outcome.messages)
    for image in outcome.images:
        has_gain = image["super_resolved"]
        own = report_of_images(report, [image])
        yield (
            name,
            outcome.output.name,
            "super-resolved" if has_gain else "no gain",
            index_label(image),
            image["resolution_nm"] if has_gain else None,
            image.get("axial_resolution_nm"),
            image["diffraction_limit_nm"],
            _cell_text(own["warnings"]),
            " ".join(dict.fromkeys(own["warning_codes"])),
        )


def _cell_text(messages: Sequence[str]) -> str:
    return " ".join(map(in_plain_words, without_folders(messages)))
