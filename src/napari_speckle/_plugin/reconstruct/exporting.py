"""Saving a result that is in the viewer as a file, a figure or a page.

`save_as` asks before a file is replaced, so the functions that it calls may overwrite.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from math import floor, log10
from pathlib import Path
from typing import Any

import numpy as np
from napari.utils.history import get_save_history, update_save_history
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFileDialog, QMessageBox, QWidget

from ..._io import check_output
from ..._pipeline.report.text import headline, index_label, with_warnings
from ..._workflows.figures import Picture, report_page, save_figure, side_by_side
from ..forms.fields import Note
from ..layers import records
from ..layers.records import CHANNEL_KEY, SAVER_KEY, Role, channels_of, facts_of, record_of, role_of
from ..layers.reopening import LOOKS_KEY
from ..layers.sides import Side, pixel_nm_of
from ..layers.world import image_in_view, plane_in_view
from ..wording import in_widget_words
from ..writer import LOOK_KEYS, open_files, view_of, write_images

GREYS = 256
NOT_IN_FILE_NAMES = re.compile(r'[\x00-\x1f<>:"/\\|?*]')


def save_as(
    note: Note, name: str, kinds: Mapping[str, tuple[str, ...]], write: Callable[[Path], None]
) -> None:
    """Ask for a file, `write` it, and say in `note` how that went.

    `kinds` has the endings of each kind of file, by its name. The first of each is the usual one.
    """
    path = _ask(note.window(), NOT_IN_FILE_NAMES.sub("_", name), kinds)
    if path is None:
        return
    QApplication.setOverrideCursor(Qt.CursorShape.WaitCursor)
    with note.showing_errors():
        write(path)
        update_save_history(str(path))
        note.say(f"Saved {path.name}.")
    QApplication.restoreOverrideCursor()


def _ask(parent: QWidget | None, name: str, kinds: Mapping[str, tuple[str, ...]]) -> Path | None:
    filters = {f"{kind} (*{' *'.join(ends)})": ends for kind, ends in kinds.items()}
    usual = next(iter(kinds.values()))[0]
    # With several kinds, an ending in the suggested name would overrule the kind that is chosen.
    start = Path(get_save_history()[0]) / (name + usual * (len(kinds) == 1))
    text, chosen = QFileDialog.getSaveFileName(parent, "Save", str(start), ";;".join(filters))
    if not text:
        return None
    if text.lower().endswith(tuple(end for ends in kinds.values() for end in ends)):
        return Path(text)  # the dialog has asked about this very name
    path = Path(text + filters.get(chosen, [usual])[0])
    return path if not path.exists() or may_replace(parent, path) else None


def may_replace(parent: QWidget | None, path: Path) -> bool:
    """Ask the user whether a file may be replaced."""
    buttons = QMessageBox.StandardButton
    text = f"{path.name} already exists. Replace it?"
    box = QMessageBox(QMessageBox.Icon.Warning, "Save", text, buttons.Yes | buttons.No, parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setDefaultButton(buttons.No)
    return bool(box.exec() == buttons.Yes)


def save_whole(viewer: Any, result: Any, path: Path) -> None:
    """Write every channel of a result, with its wide field, its report and its layers' looks."""
    everything = list(viewer.layers)
    layers = [
        layer
        for role in (None, Role.WIDE_FIELD, Role.UNCERTAINTY)
        for channel in channels_of(everything, result)
        if (layer := records.companion(everything, channel, role)) is not None
    ]
    if SAVER_KEY not in result.metadata:  # it came from a file of layers, and they are all there is
        write_images(str(path), [x.as_layer_data_tuple() for x in everything if x in layers])
        return
    check_output(path, overwrite=True, inputs=open_files(everything))
    looks = [
        {"role": role_of(x), "channel": records.channel_of(x)}
        | view_of(x.as_layer_data_tuple()[1], LOOK_KEYS)
        for x in layers
    ]
    result.metadata[SAVER_KEY](path, {LOOKS_KEY: looks})


def export_figure(viewer: Any, sides: Sequence[Side], path: Path) -> None:
    """Save the images at the sliders, as they look in the viewer, over their resolutions."""
    caption = []
    for side in sides:
        for layer in (x for x in side.layers if role_of(x) != Role.WIDE_FIELD):
            image = image_in_view(viewer, layer)
            place = index_label({"index": {k: n for k, n in image["index"].items() if k != "C"}})
            colour = f" ({layer.colormap.name})" if CHANNEL_KEY in facts_of(layer) else ""
            warned = " The report has warnings." * bool(record_of(layer)["report"]["warnings"])
            label = ", ".join(filter(None, (side.label(layer) + colour, place)))
            caption.append(f"{label}: {headline(image)}.{warned}")
    figure = side_by_side(_pictures(viewer, sides), [*caption, _display_note(viewer, sides)])
    save_figure(figure, path, overwrite=True, inputs=open_files(viewer.layers))


def export_report(viewer: Any, result: Any, sides: Sequence[Side], path: Path) -> None:
    """Save one page with the report on each channel's image at the sliders."""
    channels = channels_of(list(viewer.layers), result)
    images = {}
    for layer in channels:
        image, label = image_in_view(viewer, layer), facts_of(layer).get(CHANNEL_KEY, "")
        images[index_label(image) + f" ({label})" * label.endswith("nm")] = image
    warnings = (in_widget_words(w) for x in channels for w in record_of(x)["report"]["warnings"])
    report = with_warnings(record_of(result)["report"], list(dict.fromkeys(warnings)))
    pictures, note = _pictures(viewer, sides), _display_note(viewer, sides)
    page = report_page(records.result_name(result), report, images, pictures, [note])
    save_figure(page, path, overwrite=True, inputs=open_files(viewer.layers))


def _is_projected(viewer: Any, layer: Any) -> bool:
    return bool(viewer.dims.ndisplay == 3 and "Z" in facts_of(layer)["axes"])


def _display_note(viewer: Any, sides: Sequence[Side]) -> str:
    """What a journal wants to be told of how the values became colours."""
    layers = [(side.label(layer), layer) for side in sides for layer in side.layers]
    ranges = "; ".join(
        f"{label}, {_range_text(*layer.contrast_limits)}"
        + f" with gamma {layer.gamma:.2g}" * (layer.gamma != 1)
        for label, layer in layers
    )
    is_projected = any(_is_projected(viewer, layer) for _, layer in layers)
    return "Maximum along Z. " * is_projected + f"Display range: {ranges}."


def _range_text(low: float, high: float) -> str:
    """To a thousandth of the range, which is finer than a grey level."""
    decimals = max(0, 3 - floor(log10(high - low)))
    return " to ".join(f"{round(limit, decimals) + 0.0:.10g}" for limit in (low, high))


def _pictures(viewer: Any, sides: Sequence[Side]) -> list[Picture]:
    def colours(layer: Any) -> np.ndarray:
        plane = plane_in_view(viewer, layer, project=_is_projected(viewer, layer))
        low, high = layer.contrast_limits
        shares = np.nan_to_num((plane - low) / (high - low)).clip(0, 1) ** layer.gamma
        table = np.rint(255 * layer.colormap.map(np.linspace(0, 1, GREYS))[:, :3])
        return table.astype(np.uint16)[np.rint(shares * (GREYS - 1)).astype(np.uint8)]

    return [
        Picture(
            side.title,
            np.minimum(sum(map(colours, side.layers)), 255).astype(np.uint8),
            pixel_nm_of(side.layers[0]),
        )
        for side in sides
    ]
