"""Planes arranged along axes, and what is done when some are missing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .._base.errors import SpeckleError
from .axes import describe
from .lazy import MISSING, RAW
from .metadata import Metadata
from .scan import PlaneForm, Scan, missing_planes


@dataclass
class Layout:
    """A table of planes, with a letter for each of its axes."""

    table: np.ndarray
    axes: str
    form: PlaneForm
    stated: Metadata = field(default_factory=Metadata)
    warnings: list[str] = field(default_factory=list)
    damage: list[str] = field(default_factory=list)  # faults that the table does not show
    companions: list[Path] = field(default_factory=list)  # files read that hold no plane of it
    signed: bool = False
    header: dict[str, Any] | None = None  # of a file that this package saved
    extras: list["Layout"] = field(default_factory=list)

    @property
    def present(self) -> np.ndarray:
        """Whether each plane can be read."""
        return self.table["file"] != MISSING

    def squeezed(self) -> "Layout":
        sizes = zip(self.axes, self.table.shape, strict=True)
        axes = "".join(letter for letter, size in sizes if size > 1)
        return replace(self, table=self.table.squeeze(), axes=axes)


def arrange(
    pages: np.ndarray, axes: str, shape: Sequence[int], scan: Scan, form: PlaneForm
) -> Layout:
    """Lay pages along the axes that a header promises. Those that it lacks are MISSING."""
    table = missing_planes([*shape, *(size for _, size in form.parts)], scan.stamp.path)
    found = pages.ravel()[: table.size]
    table.reshape(-1)[: found.size] = found
    return Layout(table, axes + "".join(letter for letter, _ in form.parts), form)


def full_size_pages(scan: Scan) -> list[int]:
    """Return the directories that are not thumbnails or previews."""
    previews = unflagged_previews(scan)
    indices = [
        index
        for index, entry in enumerate(scan.directories)
        if not entry.thumbnail and index not in previews
    ]
    return indices or list(range(len(scan.directories)))


def unflagged_previews(scan: Scan) -> set[int]:
    """Return the 8-bit colour pages that stand beside at least as many grey ones."""
    forms = {n: entry.form for n, entry in enumerate(scan.directories) if not entry.thumbnail}
    colour = {
        index
        for index, form in forms.items()
        if form.dtype.itemsize == 1 and (len(form.shape) == 3 or form.parts == (("S", 3),))
    }
    return colour if 2 * len(colour) <= len(forms) else set()


def plain_layout(scan: Scan) -> Layout:
    """Take each page as a frame."""
    indices = full_size_pages(scan)
    form = scan.directories[indices[0]].form
    layout = arrange(scan.planes(indices, form), "I", [len(indices)], scan, form)
    layout.damage += chain_damage(scan)
    if unflagged_previews(scan):
        layout.warnings.append("The colour preview is left out, and the grey pages are read.")
    return layout


def chain_damage(scan: Scan) -> list[str]:
    """Report a chain of directories that breaks off, where no header gives the true count."""
    if scan.broken_at is None:
        return []
    return [f"'{scan.stamp.path.name}' breaks off after page {len(scan.directories)}"]


def promised_pages(tiff: tifffile.TiffFile, scan: Scan, count: int) -> np.ndarray:
    """Return up to `count` pages, which may follow the first with no directories of their own."""
    first = scan.directories[0]
    indices = full_size_pages(scan)[:count]
    listed = scan.planes(indices, first.form)
    if len(indices) == count or first.pixels is None:
        return listed
    page_bytes = first.form.plane_bytes * first.form.count
    if any(scan.directories[i].pixels != first.pixels + i * page_bytes for i in indices):
        return listed
    # The run ends where anything else begins, or directories would be read as pixels.
    others = [scan.broken_at or 0, *(entry.offset for entry in scan.directories)]
    others += [tag.valueoffset for tag in tiff.pages.first.tags]
    end = min([scan.stamp.size, *(offset for offset in others if offset > first.pixels)])
    pages = min(count, (end - first.pixels) // page_bytes)
    if pages <= len(indices):
        return listed
    table = missing_planes([pages * first.form.count], scan.stamp.path)
    table["file"], table["part"] = scan.number, RAW[scan.byteorder]
    table["offset"] = first.pixels + np.arange(table.size) * first.form.plane_bytes
    return table


def unused_pages(scan: Scan, used: int) -> list[str]:
    """Warn of pages beyond those that the header describes."""
    total = len(full_size_pages(scan))
    if total <= used:
        return []
    return [f"The header describes {used} of the file's {total} pages. The rest are left out."]


def whole_part(layout: Layout) -> Layout | None:
    """Drop the fewest positions along one axis that leave no plane missing."""
    present = layout.present
    if present.all():
        return layout
    best, best_size = None, 0
    for axis, letter in enumerate(layout.axes):
        others = tuple(other for other in range(present.ndim) if other != axis)
        kept = np.asarray(present.all(axis=others))
        if (size := kept.sum() * (present.size // kept.size)) > best_size:
            best, best_size = replace(layout, table=layout.table.compress(kept, axis)), size
            if letter == "C":
                best.stated = _keep_channels(layout.stated, kept)
    return best


def require_whole(layout: Layout, name: Path, partial: bool) -> Layout:
    """Refuse a damaged stack with its counts or, if `partial`, keep its whole frames and warn."""
    found, promised = int(layout.present.sum()), layout.table.size
    if found == promised and not layout.damage:
        return layout
    counts = f"{found} of {promised} frames" if found < promised else f"{found} frame(s)"
    cause = f" ({some(dict.fromkeys(layout.damage), '; ')})" if layout.damage else ""
    fault = f"'{name}' is truncated or incomplete: only {counts} can be read{cause}."
    kept = whole_part(layout)
    if kept is None:
        raise SpeckleError(f"{fault} Copy or export it again.")
    if not partial:
        raise SpeckleError(
            f"{fault} Copy it again, or pass `partial=True` to use the whole frames."
        )
    kept = kept if kept.header else kept.squeezed()
    return replace(kept, warnings=[f"{fault} {kept_text(kept)}", *kept.warnings])


def kept_text(layout: Layout) -> str:
    """Say what is left of an incomplete stack."""
    short = layout.squeezed()
    if short.table.size == 1:
        return "One frame is used."
    return f"The whole frames are used: {describe(short.axes, short.table.shape)}."


def some(items: Iterable[object], separator: str = ", ", most: int = 3) -> str:
    """List the first few items, and count the others."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return separator.join(texts[:most]) + more


def _keep_channels(stated: Metadata, kept: np.ndarray) -> Metadata:
    def keep(values: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(value for value, wanted in zip(values, kept, strict=False) if wanted)

    return replace(
        stated,
        emission_nm=keep(stated.emission_nm),
        excitation_nm=keep(stated.excitation_nm),
    )
