"""What the names of a set of files say about their order and their axes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from .._base import CodedWarning
from .metadata import position_nm

PART = "+"  # in place of an axis letter: files that continue one recording
LABELS = {
    "T": ("t", "tp", "time", "timepoint"),
    "Z": ("z", "slice", "plane"),
    "C": ("c", "ch", "chan", "channel", "w"),
    "R": ("s", "p", "xy", "pos", "position", "site", "tile"),
    PART: ("part", "chunk", "block"),
}
LETTERS = {label: letter for letter, labels in LABELS.items() for label in labels}
# A depth in place of a plane's number, as in z0.25, z-400nm or z_1.5um.
DEPTH = re.compile(r"(?<![^\W\d_])z[ _=]?([-+]?\d+(?:\.\d+|(?= ?[nuμ]m)))(?: ?([nuμ]m))?")


@dataclass(frozen=True)
class Name:
    """A file name, split into its numbers and the text around them."""

    path: Path
    texts: tuple[str, ...]
    numbers: tuple[int, ...]
    z_position_nm: float | None = None

    def letter(self, field: int) -> str:
        """Return the axis that the word before a number stands for, or I."""
        word = re.search(r"([^\W\d_]*)[ _-]?$", self.texts[field])
        return LETTERS.get(word[1] if word else "", "I")


def natural_key(path: Path) -> tuple:
    """Sort 2 before 10, whatever the case."""
    pieces = re.split(r"(\d+)", str(path.with_suffix("")).casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], path


def parse_names(paths: Sequence[Path]) -> list[Name]:
    """Split names in natural order, with channels that vendors spell out turned to numbers."""
    channels: dict[str, int] = {}

    def numbered(match: re.Match[str]) -> str:
        return f"img_t{match[1]}_c{channels.setdefault(match[2], len(channels))}_z{match[3]}"

    depths = {path: DEPTH.search(path.stem.casefold()) for path in paths}
    planes = sorted({float(depth[1]) for depth in depths.values() if depth})
    names = []
    for path in sorted(paths, key=natural_key):
        stem, depth = path.stem.casefold(), depths[path]
        if depth:
            stem = DEPTH.sub(f"z{planes.index(float(depth[1]))}", stem, count=1)
        stem = re.sub(r"^img_(\d{9})_(.*)_(\d{3})$", numbered, stem)  # Micro-Manager 1.4
        stem = re.sub(r"^chan([a-d])_", lambda match: f"ch{ord(match[1])}_", stem)  # ThorImage
        stem = re.sub(r"(_w\d)[0-9a-f]{8}(-[0-9a-f]+){4}$", r"\1", stem)  # ImageXpress
        stem = re.sub(r"(_w\d)[^_].*?((_s\d+)?_t\d+|_s\d+)$", r"\1\2", stem)  # MetaMorph
        stem = re.sub(r"(_\d{5})_(\d{5})$", r"\1_part\2", stem)  # ScanImage
        pieces = re.split(r"(\d+)", stem)
        depth_nm = position_nm(*depth.groups()) if depth else None
        names.append(Name(path, tuple(pieces[::2]), tuple(map(int, pieces[1::2])), depth_nm))
    return names


def families(names: Sequence[Name]) -> list[list[Name]]:
    """Group names that differ only in their numbers, the largest group first."""
    groups: dict[tuple[str, ...], list[Name]] = {}
    for name in names:
        groups.setdefault(name.texts, []).append(name)
    return sorted(groups.values(), key=len, reverse=True)


def group_files(paths: Sequence[Path]) -> dict[Path, list[Path]]:
    """Put together the files that are planes or parts of one stack, and leave the rest alone.

    A stack of several files goes by the first one's name and their count, as in
    `cell_z001+29.tif`. No such file exists.
    """
    groups: dict[tuple, list[Path]] = {}
    names = {name.path: name for name in parse_names(paths)}
    for path in paths:
        name = names[path]
        within = [name.letter(field) in ("Z", PART) for field in range(len(name.numbers))]
        others = [None if own else n for n, own in zip(name.numbers, within, strict=True)]
        key = (path.parent, name.texts, *others) if any(within) and path.is_file() else (path,)
        groups.setdefault(key, []).append(path)

    def title(first: Path, more: int) -> Path:
        stem = first.stem.removesuffix(".ome")
        return first.with_stem(f"{stem}+{more}") if more else first

    return {title(min(own, key=natural_key), len(own) - 1): own for own in groups.values()}


@dataclass(frozen=True)
class NameGrid:
    """The axes along which files lie, and the place of each file."""

    axes: str
    shape: tuple[int, ...]
    places: Sequence[tuple[int, ...]]
    warnings: list[CodedWarning]


def name_grid(names: Sequence[Name]) -> NameGrid:
    """Give an axis to each labelled number that varies, and one to all the others together."""
    count = len(names)

    def in_order(warning: str = "") -> NameGrid:
        warnings = [CodedWarning("axes-assumed", warning)] if warning else []
        return NameGrid("I", (count,), [(index,) for index in range(count)], warnings)

    if len(groups := families(names)) > 1:
        mixed = f"The files have {len(groups)} kinds of name, and are read as one sequence."
        return in_order(mixed if len(groups[0]) > 1 else "")
    fields: dict[str, list[int]] = {}
    for field in range(len(names[0].numbers)):
        if len({name.numbers[field] for name in names}) > 1:
            fields.setdefault(names[0].letter(field), []).append(field)
    keys = [[tuple(name.numbers[i] for i in own) for name in names] for own in fields.values()]
    ranks = [{key: rank for rank, key in enumerate(sorted(set(column)))} for column in keys]
    indices = [[rank[key] for key in column] for rank, column in zip(ranks, keys, strict=True)]
    places = list(zip(*indices, strict=True)) if indices else [()] * count
    axes, shape = "".join(fields), tuple(map(len, ranks))
    if len(set(places)) < count:
        return in_order()
    if len(axes) > 1 and count in shape:
        # One number counts the files. If the others alternate, they still may be channels.
        cycling = [letter for letter, size in zip(axes, shape, strict=True) if 1 < size < count]
        mixed = f"The names also vary in {' and '.join(cycling)}, but are read as one sequence."
        return in_order(mixed if set(cycling) - {"I"} else "")
    warnings = [warning for rank in ranks if (warning := _numbering_fault(list(rank)))]
    return NameGrid(axes, shape, places, warnings)


def _numbering_fault(keys: list[tuple[int, ...]]) -> CodedWarning | None:
    """Restarts or gaps in the sorted numbers that the files have along one axis."""
    if len(keys[0]) > 1:
        restarts = len({key[-1] for key in keys}) <= len(keys) // 2
        text = "The numbering restarts, but the files are read as one sequence."
        return CodedWarning("axes-assumed", text) if restarts else None
    numbers = [key[0] for key in keys]
    step = min(after - before for before, after in pairwise(numbers))
    expected = range(numbers[0], numbers[-1] + 1, step)
    # Numbers that are mostly absent, or uneven, are times or serial numbers and not a count.
    if not len(numbers) < len(expected) <= 4 * len(numbers) or not set(numbers) < set(expected):
        return None
    return CodedWarning(
        "incomplete-file",
        f"The numbering has gaps: {len(numbers)} of {len(expected)} are there, from {numbers[0]} "
        f"to {numbers[-1]}. The first one missing is {min(set(expected) - set(numbers))}.",
    )
