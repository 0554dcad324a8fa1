"""A stack's layout: where each plane lies in its files, and what is done if some are missing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .._base import CodedWarning, SpeckleError
from .._base.coded_warnings import WarningCode
from .axes import describe
from .lazy import MISSING, RAW, PlaneForm
from .metadata import Metadata
from .scan import Scan, missing_planes

# A stage's readings scatter. A plane this share of a step out of place still looks the same.
Z_TOLERANCE = 0.25


@dataclass
class Layout:
    """A table of planes (of type `lazy.PLANE`), with a letter for each of its axes.

    A format's reader makes one, and then adds what the file states and what is amiss.
    """

    table: np.ndarray
    axes: str
    form: PlaneForm
    stated: Metadata = field(default_factory=Metadata)
    warnings: list[CodedWarning] = field(default_factory=list)
    damage: list[str] = field(default_factory=list)  # faults that the table does not show
    companions: list[Path] = field(default_factory=list)  # files read that hold no plane of it
    header: dict[str, Any] | None = None  # of a file that this package saved
    extras: list["Layout"] = field(default_factory=list)  # its further series

    @property
    def present(self) -> np.ndarray:
        """Whether each plane can be read."""
        return self.table["file"] != MISSING

    def squeezed(self) -> "Layout":
        """Without the axes of length 1."""
        sizes = zip(self.axes, self.table.shape, strict=True)
        axes = "".join(letter for letter, size in sizes if size > 1)
        return replace(self, table=self.table.squeeze(), axes=axes)

    def warn(self, code: WarningCode, text: str) -> None:
        self.warnings.append(CodedWarning(code, text))

    def fit_z_step(self, positions_nm: Sequence[float | None]) -> None:
        """Take the z-step from the position of each plane, or warn if they are unevenly spaced."""
        known = np.array(positions_nm, float)
        if len(known) < 2 or np.isnan(known).any() or not np.ptp(known):
            return  # a piezo moves the focus without the stage's reading changing
        planes, steps_nm = np.arange(len(known)), np.diff(known)
        step_nm, start_nm = np.polyfit(planes, known, 1)
        errors_nm = np.r_[known - start_nm - step_nm * planes, steps_nm - step_nm]
        is_even = np.abs(errors_nm).max() <= Z_TOLERANCE * abs(step_nm)
        fitted_nm = float(f"{abs(step_nm):.6g}") if is_even else None
        self.stated = replace(self.stated, z_step_nm=fitted_nm)
        if not is_even:
            self.warn(
                "doubtful-metadata",
                f"The planes are unevenly spaced (steps of {steps_nm.min():.4g} to "
                f"{steps_nm.max():.4g} nm), so no z-step is taken from them. Check that none is "
                "missing or out of order.",
            )


def arrange(
    pages: np.ndarray, axes: str, shape: Sequence[int], scan: Scan, form: PlaneForm | None = None
) -> Layout:
    """Lay pages along the axes that a header promises. Those that it lacks are MISSING.

    The pages have the form of the file's first, unless another is given.
    """
    form = form or scan.form
    table = missing_planes([*shape, *(size for _, size in form.parts)], scan.path)
    found = pages.ravel()[: table.size]
    table.reshape(-1)[: found.size] = found
    return Layout(table, axes + "".join(letter for letter, _ in form.parts), form)


def full_size_pages(scan: Scan) -> list[int]:
    """Return the directories that are not thumbnails or previews."""
    thumbnails = {index for index, entry in enumerate(scan.directories) if entry.thumbnail}
    every = set(range(len(scan.directories)))
    return sorted(every - thumbnails - _unflagged_previews(scan) or every)


def _unflagged_previews(scan: Scan) -> set[int]:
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
    if _unflagged_previews(scan):
        layout.warn("data-left-out", "The colour preview is left out, and the grey pages are read.")
    return layout


def chain_damage(scan: Scan) -> list[str]:
    """Report a chain of directories that breaks off, where no header gives the true count."""
    if scan.broken_at is None:
        return []
    return [f"'{scan.path.name}' breaks off after page {len(scan.directories)}"]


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
    table = missing_planes([pages * first.form.count], scan.path)
    table["file"], table["part"] = scan.number, RAW[scan.byteorder]
    table["offset"] = first.pixels + np.arange(table.size) * first.form.plane_bytes
    return table


def warn_of_unused(layout: Layout, scan: Scan, used: int) -> None:
    """Warn if the file has more pages than the `used` ones that its header describes."""
    if (total := len(full_size_pages(scan))) > used:
        text = f"The header describes {used} of the file's {total} pages. The rest are left out."
        layout.warn("data-left-out", text)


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
                best.stated = replace(
                    layout.stated,
                    emission_nm=tuple(compress(layout.stated.emission_nm, kept)),
                    excitation_nm=tuple(compress(layout.stated.excitation_nm, kept)),
                    channel_names=tuple(compress(layout.stated.channel_names, kept)),
                )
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
    return as_incomplete(kept if kept.header else kept.squeezed(), fault)


def as_incomplete(kept: Layout, fault: str) -> Layout:
    """What is kept of a stack, with a first warning that gives the fault and what is left."""
    short = kept.squeezed()
    left = f"The whole frames are used: {describe(short.axes, short.table.shape)}."
    text = f"{fault} {left if short.axes else 'One frame is used.'}"
    return replace(kept, warnings=[CodedWarning("incomplete-file", text), *kept.warnings])


def some(items: Iterable[object], separator: str = ", ", most: int = 3) -> str:
    """List the first few items, and count the others."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return separator.join(texts[:most]) + more
