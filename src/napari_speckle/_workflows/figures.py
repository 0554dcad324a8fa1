"""Figures for a paper: images side by side with a scale bar, and the report as one page."""

import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base import SpeckleError
from .._io.atomic import PathLike, atomic_write
from .._io.header import without_folders
from .._pipeline.report.plots import draw_ring_correlation
from .._pipeline.report.text import SQUARE_ROOT_CAVEAT, details, headline, local_notes, optics_notes
from .changes import in_plain_words

FIGURE_SUFFIXES = (".png", ".svg", ".pdf")
PRINT_DPI = 300
PANEL_IN, TITLE_IN, A4_IN, MARGIN_IN = 3.4, 0.3, (8.27, 11.69), 0.5
PAGE_PICTURES_IN, PLOT_IN = 2.1, 1.9
FONT_PT, LINE_IN = 8, 8 * 1.25 / 72
LETTERS_PER_IN = 16.5  # of running text at that size, with room for a line of wide letters
BAR_SHARE = 0.25  # of the image's width, at most
# For the letters of a name that matplotlib's own font lacks, on Linux, Windows and macOS.
FALLBACK_FONTS = ("Noto Sans CJK JP", "Microsoft YaHei", "Malgun Gothic", "Arial Unicode MS")

Row = tuple[float, Callable[[Any], None]]  # its height in inches, and what fills its subfigure


@dataclass(frozen=True, eq=False)
class Picture:
    """`image` is either (y, x, RGB) as it is to be shown, or (y, x), shown in grey."""

    title: str
    image: np.ndarray
    pixel_nm: float

    @property
    def size_nm(self) -> np.ndarray:
        """Its height and width."""
        return np.multiply(self.image.shape[:2], self.pixel_nm)


def side_by_side(pictures: Sequence[Picture], caption: Sequence[str]) -> Any:
    """A matplotlib figure of the pictures at one scale, over some lines of text."""
    width_in = PANEL_IN * len(pictures)
    height_in = _height_in(pictures, width_in, 2 * PANEL_IN)
    with _style():
        images: Row = (height_in, partial(_draw_pictures, pictures))
        figure = _stacked([images, _text(caption, width_in)], width_in)
    # No pixel may be lost in a PNG, with a tenth to spare for the gaps.
    finest_nm = min(each.pixel_nm for each in pictures)
    needed = 1.1 / (finest_nm * _inches_per_nm(pictures, width_in, 2 * PANEL_IN))
    figure.set_dpi(max(PRINT_DPI, math.ceil(needed)))
    return figure


def report_page(
    name: str,
    report: Mapping[str, Any],
    images: Mapping[str, Mapping[str, Any]],
    pictures: Sequence[Picture],
    caption: Sequence[str] = (),
) -> Any:
    """An A4 page, longer if need be. `images` are the report's entries to show, by label."""
    width_in, report = A4_IN[0] - 2 * MARGIN_IN, without_folders(report)
    warnings = [f"Warning: {in_plain_words(text)}" for text in report["warnings"]]
    with _style():
        rows: list[Row] = [
            _text([f"{name}: report by {report['software']}"], width_in, weight="bold"),
            (_height_in(pictures, width_in, PAGE_PICTURES_IN), partial(_draw_pictures, pictures)),
            _text([*caption, *[SQUARE_ROOT_CAVEAT] * (report["quantity"] != "sample")], width_in),
            _text(warnings, width_in, color="#9c4a00"),
        ]
        for label, image in images.items():
            title = ": ".join(filter(None, (label, headline(image))))
            lines = [*local_notes(image), *optics_notes(image), *details(image)]
            height_in, write = _text(lines, width_in / 2)
            rows.append(_text([title], width_in, weight="bold"))
            rows.append((max(height_in, PLOT_IN), partial(_draw_findings, write, image)))
        rows.append(_text([f"Methods: {report['methods_paragraph']}"], width_in))
        return _stacked(rows, width_in, MARGIN_IN, A4_IN[1])


def save_figure(
    figure: Any, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> None:
    """Save a figure. In SVG and PDF, text stays editable and an image keeps its own pixels."""
    suffix = Path(path).suffix.lower()
    if suffix not in FIGURE_SUFFIXES:
        raise SpeckleError(f"The name of the figure '{path}' must end in .png, .svg or .pdf.")
    with _style(), atomic_write(path, overwrite=overwrite, inputs=inputs) as file:
        figure.savefig(file, format=suffix[1:], dpi=figure.dpi)


def scale_bar(width_nm: float) -> tuple[float, str]:
    """A round length for an image's bar, and its label."""
    most_nm = BAR_SHARE * width_nm
    decade_nm = 10.0 ** math.floor(math.log10(most_nm))
    length_nm = decade_nm * max(step for step in (1, 2, 5) if step * decade_nm <= most_nm * 1.001)
    unit, unit_nm = (("nm", 1), ("µm", 1e3), ("mm", 1e6))[(length_nm >= 1e3) + (length_nm >= 1e6)]
    return length_nm, f"{length_nm / unit_nm:g} {unit}"


@contextmanager
def _style() -> Iterator[None]:
    """The same in any theme and with any matplotlibrc. A name is never read as mathtext."""
    from matplotlib import font_manager, style

    installed = font_manager.get_font_names()
    own = {
        "font.family": ["DejaVu Sans", *(font for font in FALLBACK_FONTS if font in installed)],
        "font.size": FONT_PT,
        "text.parse_math": False,
        "svg.fonttype": "none",
        "pdf.fonttype": 42,
    }
    with style.context(["default", own]):
        yield


def _stacked(rows: list[Row], width_in: float, margin_in: float = 0.08, least_in: float = 0) -> Any:
    from matplotlib.figure import Figure

    heights_in = [height_in for height_in, _ in rows if height_in]
    bottom_in = max(margin_in, least_in - margin_in - sum(heights_in))
    across, down = [margin_in, width_in, margin_in], [margin_in, *heights_in, bottom_in]
    figure = Figure(figsize=(sum(across), sum(down)), dpi=PRINT_DPI)
    grid = figure.add_gridspec(len(down), 3, width_ratios=across, height_ratios=down)
    for place, (_, draw) in enumerate((row for row in rows if row[0]), 1):
        draw(figure.add_subfigure(grid[place, 1], frameon=False))
    return figure


def _text(paragraphs: Sequence[str], width_in: float, **look: Any) -> Row:
    letters = int(width_in * LETTERS_PER_IN)
    lines = [line for text in paragraphs for line in textwrap.wrap(_printable(text), letters)]

    def write(part: Any) -> None:
        step = LINE_IN * part.dpi / part.bbox.height
        for number, line in enumerate(lines):
            part.text(0, 1 - step * (number + 1.2), line, **look)

    return (len(lines) + 0.8) * LINE_IN * bool(lines), write


def _printable(text: str) -> str:
    """SVG cannot hold a control character."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _inches_per_nm(pictures: Sequence[Picture], width_in: float, most_in: float) -> float:
    height_nm, width_nm = np.max([each.size_nm for each in pictures], axis=0)
    return float(min(width_in / len(pictures) / width_nm, most_in / height_nm))


def _height_in(pictures: Sequence[Picture], width_in: float, most_in: float) -> float:
    height_nm = max(each.size_nm[0] for each in pictures)
    return TITLE_IN + height_nm * _inches_per_nm(pictures, width_in, most_in)


def _draw_pictures(pictures: Sequence[Picture], part: Any) -> None:
    from matplotlib.patches import Rectangle
    from matplotlib.patheffects import withStroke

    width_in, height_in = part.bbox.size / part.dpi
    cell_in, top_in = width_in / len(pictures), height_in - TITLE_IN
    inches_per_nm = 0.98 * _inches_per_nm(pictures, width_in, top_in)  # the rest is the gap
    bar_nm, label = scale_bar(min(each.size_nm[1] for each in pictures))
    outline: Any = {"path_effects": [withStroke(linewidth=1.5, foreground="black")]}
    for place, picture in enumerate(pictures):
        (height_nm, width_nm), image = picture.size_nm, picture.image
        down_in, across_in = picture.size_nm * inches_per_nm
        box_in = (cell_in * (place + 0.5) - across_in / 2, top_in - down_in, across_in, down_in)
        axes = part.add_axes(np.divide(box_in, (width_in, height_in) * 2))
        low, high = np.percentile(image, (0.1, 99.9)) if image.ndim == 2 else (None, None)
        extent = (0, width_nm, 0, height_nm)
        axes.imshow(image, "gray", vmin=low, vmax=high, extent=extent, interpolation="none")
        axes.set_axis_off()
        lines = textwrap.wrap(_printable(picture.title), int(cell_in * LETTERS_PER_IN), max_lines=2)
        axes.set_title("\n".join(lines), size=FONT_PT + 2 * (len(lines) < 2), pad=3)
        inset_nm, thick_nm = 0.04 * min(width_nm, height_nm), 0.04 / inches_per_nm
        bar = Rectangle((inset_nm,) * 2, bar_nm, thick_nm, color="white", linewidth=0, **outline)
        axes.add_patch(bar).set_gid(f"scale-bar-{place}")
        # An outline would turn the label into a shape, so it stands on a patch of black.
        behind = {"facecolor": "black", "alpha": 0.5, "linewidth": 0, "pad": 1}
        axes.text(inset_nm, inset_nm + 2 * thick_nm, label, color="white", bbox=behind)


def _draw_findings(write: Callable[[Any], None], image: Mapping[str, Any], part: Any) -> None:
    words, plot = part.subfigures(1, 2, frameon=False)
    write(words)
    if "ring_correlation" in image:
        draw_ring_correlation(plot, image, with_parts=True)
        plot.axes[0].set_position((0.17, 0.21, 0.81, 0.6))
