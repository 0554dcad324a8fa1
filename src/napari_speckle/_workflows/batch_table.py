"""A batch's resolutions and warnings, in one table."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from .._io import atomic_write
from .._io.other.search import split_at_file
from .._io.publishing import without_folders
from .._pipeline.report.schema import Report
from .._pipeline.report.text import index_label, length_text, report_of_images, with_warnings
from .batch import Outcome
from .changes import in_plain_words
from .tables import csv_bytes

TABLE_STEM = "speckle_batch"
COLUMNS = (
    "stack", "result", "status", "image",
    "resolution_nm", "axial_resolution_nm", "diffraction_limit_nm", "warnings", "warning_codes",
)  # fmt: skip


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
