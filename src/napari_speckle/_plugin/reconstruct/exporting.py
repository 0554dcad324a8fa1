"""Saving a result that is in the viewer as a file, a figure or a page.

`save_as` asks before a file is replaced, so the functions that it calls may overwrite.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from math import floor, log10
from pathlib import Path
from typing import Any

from napari.utils.history import get_save_history, update_save_history
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFileDialog, QMessageBox, QWidget

from ..._io import check_output
from ..._pipeline.report.text import (
    brightness_unit,
    headline,
    index_label,
    length_text,
    with_warnings,
)
from ..._workflows.figures import Picture, report_page, save_figure, side_by_side
from ..forms.fields import Note
from ..layers import records
from ..layers.pictures import Composite, composites, has_plane_in_view, is_projected, shown_axes
from ..layers.records import CHANNEL_KEY, SAVER_KEY, Role, channels_of, facts_of, record_of, role_of
from ..layers.reopening import KEPT_LOOKS, LOOKS_KEY, PLACE_KEY, place_of
from ..layers.sides import Side, pixel_nm_of
from ..layers.world import image_in_view, nearest_in_view
from ..wording import in_widget_words
from ..writer import open_files, view_of, write_images

NOT_IN_FILE_NAMES = re.compile(r'[\x00-\x1f<>:"/\\|?*]')


def save_as(
    note: Note, name: str, kinds: Mapping[str, tuple[str, ...]], write: Callable[[Path], None]
) -> None:
    """Ask for a file, `write` it, and say in `note` how that went.

    `kinds` has the endings of each kind of file, by its name. The first of each is the usual one.
    """
    path = ask_for_file(note.window(), name, kinds)
    if path is None:
        return
    QApplication.setOverrideCursor(Qt.CursorShape.WaitCursor)
    with note.showing_errors():
        write(path)
        note.say(f"Saved {path.name}.")
    QApplication.restoreOverrideCursor()


def ask_for_file(
    parent: QWidget | None, name: str, kinds: Mapping[str, tuple[str, ...]]
) -> Path | None:
    """The file that the user chose and allows to be replaced, if any. See `save_as`."""
    name = NOT_IN_FILE_NAMES.sub("_", name)
    filters = {f"{kind} (*{' *'.join(ends)})": ends for kind, ends in kinds.items()}
    usual = next(iter(kinds.values()))[0]
    # With several kinds, an ending in the suggested name would overrule the kind that is chosen.
    start = Path(get_save_history()[0]) / (name + usual * (len(kinds) == 1))
    text, chosen = QFileDialog.getSaveFileName(parent, "Save", str(start), ";;".join(filters))
    if not text:
        return None
    update_save_history(text)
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
    """Write every channel of a result, with its wide field, its report and its layers' looks.

    Their places are kept as transforms: no pixel is resampled.
    """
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
        {"role": role_of(x), "channel": records.channel_of(x), PLACE_KEY: place_of(x)}
        | view_of(x.as_layer_data_tuple()[1], KEPT_LOOKS)
        for x in layers
    ]
    result.metadata[SAVER_KEY](path, {LOOKS_KEY: looks})


def export_figure(viewer: Any, sides: Sequence[Side], path: Path) -> None:
    """Save the images at the sliders, as they look in the viewer, over their resolutions."""
    caption, shown = [], _in_view(viewer, sides)
    for side in shown:
        for layer in (x for x in side.layers if role_of(x) != Role.WIDE_FIELD):
            image = image_in_view(viewer, layer)
            place = index_label({"index": {k: n for k, n in image["index"].items() if k != "C"}})
            colour = f" ({layer.colormap.name})" if CHANNEL_KEY in facts_of(layer) else ""
            warned = " The report has warnings." * bool(record_of(layer)["report"]["warnings"])
            label = ", ".join(filter(None, (side.label(layer) + colour, place)))
            caption.append(f"{label}: {headline(image)}.{warned}")
    figure = side_by_side(_pictures(shown), [*caption, _display_note(viewer, shown)])
    save_figure(figure, path, overwrite=True, inputs=open_files(viewer.layers))


def export_report(viewer: Any, result: Any, sides: Sequence[Side], path: Path) -> None:
    """Save one page with the report on each channel's image at the sliders."""
    channels = channels_of(list(viewer.layers), result)
    images = {}
    for layer in channels:
        image, label = image_in_view(viewer, layer), facts_of(layer).get(CHANNEL_KEY, "")
        images[index_label(image) + f" ({label})" * (label not in index_label(image))] = image
    warnings = (in_widget_words(w) for x in channels for w in record_of(x)["report"]["warnings"])
    report = with_warnings(record_of(result)["report"], list(dict.fromkeys(warnings)))
    shown = _in_view(viewer, sides)
    pictures, note = _pictures(shown), _display_note(viewer, shown)
    page = report_page(records.result_name(result), report, images, pictures, [note])
    save_figure(page, path, overwrite=True, inputs=open_files(viewer.layers))


def _view_note(viewer: Any, layer: Any) -> str:
    """Which plane a picture shows, unless that is the usual one."""
    if is_projected(viewer, layer):
        return "Maximum along Z. "
    axes = shown_axes(viewer)
    if axes == [-2, -1]:
        return ""
    down, across = (facts_of(layer)["axes"][axis] for axis in axes)
    note = f"{across} runs across and {down} down"
    for cut in {-2, -1} - set(axes):
        depth_nm = (nearest_in_view(viewer, layer)[cut] + 0.5) * pixel_nm_of(layer)
        note += f", {length_text(depth_nm)} into the field along {'YX'[cut]}"
    return f"{note}. "


def _display_note(viewer: Any, shown: Mapping[Side, Composite]) -> str:
    """What a journal wants to be told of the plane, and of how the values became colours."""
    layers = [(side.label(layer), layer) for side in shown for layer in side.layers]
    ranges = "; ".join(
        f"{label}, {_range_text(*layer.contrast_limits)}"
        + f" with gamma {layer.gamma:.2g}" * (layer.gamma != 1)
        for label, layer in layers
    )
    last = layers[-1][1]
    is_moved = any(each.are_channels_apart for each in shown.values())
    moved = "The channels were moved against each other by hand. " * is_moved
    unit = brightness_unit(record_of(last)["report"])
    return f"{_view_note(viewer, last)}{moved}Display range: {ranges} ({unit})."


def _range_text(low: float, high: float) -> str:
    """To a thousandth of the range, which is finer than a grey level."""
    decimals = max(0, 3 - floor(log10(high - low)))
    return " to ".join(f"{round(limit, decimals) + 0.0:.10g}" for limit in (low, high))


def _in_view(viewer: Any, sides: Sequence[Side]) -> dict[Side, Composite]:
    """The sides as the canvas shows them. Seen from the side, one without depth is left out."""
    sides = [x for x in sides if has_plane_in_view(viewer, x.layers[0])] or sides
    return dict(zip(sides, composites(viewer, [side.layers for side in sides]), strict=True))


def _pictures(shown: Mapping[Side, Composite]) -> list[Picture]:
    return [Picture(side.title, each.picture(), each.pixel_nm) for side, each in shown.items()]
