"""The Measure widget: its form, its answer in sentences, its table, and the spots as a layer."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from qtpy.QtWidgets import QWidget

from ..._base import SpeckleError, Steps, check_number, part_of
from ..._io import atomic_write
from ..._pipeline.report.text import brightness_unit
from ..._workflows.measuring.rows import Field, Row, add_ratios, measure_steps
from ..._workflows.measuring.table import summary_lines, table_csv, table_texts
from ..forms.fields import Button, Note, NumberField, TextTable, as_tooltip
from ..forms.form import fill_column
from ..forms.layer_picker import LayerPicker
from ..forms.panel import Panel
from ..layers import records
from ..layers.overlay import overlay_options
from ..layers.sides import pixel_nm_of, short_name
from ..reconstruct.exporting import save_as
from ..writer import open_files
from .fields import WHOLE, Index, Selection, check_pair, holds_regions, is_result

TABLE_PX, WIDEST_COLUMN_PX = 220, 130
MOST_SHOWN_ROWS, MOST_PARAGRAPHS = 300, 4
OUTLINE_SHARE = 0.005  # of the image's side
RING_OVER_WIDTH = 3
SAME_PIXEL, SAME_GAIN = 1.01, 1.15  # ratios; the gain is only an estimate
RESULT_TIP = "The reconstruction to measure: one channel of it, in the image at the sliders."
REGIONS_TIP = (
    "Each shape or label of this layer gets a row, with its sum and its mean. One that holds a "
    "single spot, or a straight piece of one fibre, also gets its width."
)
DRAW_TIP = "Draw rectangles on the result. napari's other shapes, and painted labels, work too."
SPOTS_TIP = "Also find the spots in the regions, and measure each one's light, width and place."
SECOND_TIP = (
    "Another channel of the same result. It adds how much the two overlap, and how far apart their "
    "spots are."
)
CONTROL_TIP = (
    "Another result, which is measured alike and gives the ratio of brightness. It must have been "
    "recorded with the same exposure and laser power."
)
DIMMEST_TIP = "Peaks that stand out by less than this share of the brightest are passed over."
SERIES_TIP = "Measure every image of a film or a z-stack, each on its own."
KEEP_TIP = "Add to the table instead of replacing it, to collect several cells in one file."
SAVE_TIP = "Save every row as CSV, with the uncertainties, the units and the notes."
TABLE_TIP = (
    "± is one standard deviation: how much the number would vary if the same sample were recorded "
    "again. It says nothing of how cells differ. Point at a row to read its notes."
)
# The rows of each image of a selection.
Found = dict[Index, list[Row]]


class MeasureWidget(Panel):
    """Measures regions and spots of a result, beside a second stain or a control."""

    manual_page = "measuring.md"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Measure")
        form, results = self.form, partial(LayerPicker, napari_viewer, is_result)
        self.result = form.add("Result", results(), RESULT_TIP)
        self.regions, self.draw_button = self._add_regions("Regions", self.result)
        self.spots = form.add("Find spots", CheckBox(), SPOTS_TIP)
        self.second = form.add("Second stain", results(none_label="none"), SECOND_TIP)
        self.control = form.add("Control", results(none_label="none"), CONTROL_TIP)
        self.control_regions, _ = self._add_regions("Its regions", self.control)
        self.dimmest = self.advanced.add("Dimmest spot (%)", NumberField(10), DIMMEST_TIP)
        self.series = self.advanced.add("All planes and time points", CheckBox(), SERIES_TIP)
        self.keeps_rows = self.advanced.add("Keep the earlier rows", CheckBox(), KEEP_TIP)

        self.rows: list[Row] = []
        self._rings: list[Any] = []  # the Points layers of the last run
        self.notes, self.answer, self.saved = Note(), Note(), Note()
        self.table = TextTable(height_px=TABLE_PX)
        view = self.table.native
        view.horizontalHeader().setMaximumSectionSize(WIDEST_COLUMN_PX)
        for part in (self.answer, view):
            part.setToolTip(as_tooltip(TABLE_TIP))
        self.save_button = Button("Save table…", SAVE_TIP, self._save)
        self._output = QWidget()
        fill_column(self._output, self.notes, self.answer, self.save_button, self.saved, view)
        self.body.addWidget(self._output)
        self._output.hide()
        self.watch()

    def check(self) -> None:
        self.form.show_row(self.control_regions, self.control.layer() is not None)
        self._selections()
        self._least_share()

    def run(self) -> None:
        selections = self._selections()
        fields = [
            each.fields(self.viewer, is_series=self.series.value and not number)
            for number, each in enumerate(selections)
        ]
        self.job.start(_steps(fields, self._least_share()), partial(self._show, selections))

    def _add_regions(self, label: str, result: LayerPicker) -> tuple[LayerPicker, Button]:
        picker = LayerPicker(self.viewer, holds_regions, none_label=WHOLE)
        button = Button("Draw", DRAW_TIP, partial(self._draw, picker, result), is_small=True)
        return self.form.add(label, picker, REGIONS_TIP, button), button

    def _draw(self, picker: LayerPicker, result: LayerPicker) -> None:
        if (layer := result.layer()) is None:
            return
        if not hasattr(shapes := picker.layer(), "add_rectangles"):
            shapes = self.viewer.add_shapes(
                name=f"{short_name(layer)} regions",
                ndim=2,
                edge_color="yellow",
                face_color="transparent",
                edge_width=OUTLINE_SHARE * max(layer.data.shape[-2:]),
                **overlay_options(layer, (1, 1)),
            )
            picker.set_layer(shapes)
        self.viewer.dims.ndisplay = 2  # shapes cannot be drawn in the 3D view
        self.viewer.layers.selection.active = shapes
        shapes.mode = "add_rectangle"

    def _least_share(self) -> float | None:
        if not self.spots.value:
            return None
        return check_number("dimmest spot", self.dimmest.required(), 0, 100) / 100

    def _selections(self) -> list[Selection]:
        """What to measure, and then its control if one is chosen."""
        result, second, control = (x.layer() for x in (self.result, self.second, self.control))
        if result is None:
            raise SpeckleError("Reconstruct a stack first, or open a saved result.")
        if second is not None:
            check_pair(self.viewer, result, second)
        own = Selection([x for x in (result, second) if x is not None], self.regions.layer())
        if control is None:
            return [own]
        units = {brightness_unit(records.record_of(x)["report"]) for x in (result, control)}
        if len(units) > 1:
            raise SpeckleError("The control is in another unit. Choose one of the same modality.")
        stains = [control]
        if second is not None and records.shares(result, second, records.RUN_KEY):
            for other in records.channels_of(self.viewer.layers, control):
                if other != control and records.channel_of(other) == records.channel_of(second):
                    check_pair(self.viewer, control, other)
                    stains.append(other)
        return [own, Selection(stains, self.control_regions.layer())]

    def _show(self, selections: list[Selection], found: list[Found]) -> str:
        own, *control = ([row for rows in each.values() for row in rows] for each in found)
        if control:
            add_ratios(own, control[0])
            doubts = _unlike(*(each.stains[0] for each in selections))
            for row in own:
                row.notes += doubts
        new = [*own, *(control[0] if control else ())]
        new.sort(key=lambda row: bool(row.spot) and not row.is_summary)
        self.rows = self.rows * self.keeps_rows.value + new
        notes = dict.fromkeys(note for row in new if row.is_summary for note in row.notes)
        self.notes.say("\n".join(f"⚠ {note}" for note in notes), "advice")
        paragraphs = summary_lines(new)
        self.answer.say("\n\n".join(paragraphs) if len(paragraphs) <= MOST_PARAGRAPHS else "")
        self._fill_table(self.rows[:MOST_SHOWN_ROWS])
        self._add_rings(selections, found)
        self.saved.say("")
        self._output.show()
        self.reveal(self._output)
        count = f"The table has {len(self.rows)} {'row' if len(self.rows) == 1 else 'rows'}."
        is_cut = len(self.rows) > MOST_SHOWN_ROWS
        return count + f" The first {MOST_SHOWN_ROWS} are shown, and all are saved." * is_cut

    def _fill_table(self, rows: Sequence[Row]) -> None:
        self.table.value = table_texts(rows)
        for number, row in enumerate(rows):
            self.table.explain_row(number, " ".join(row.notes))
        self.table.native.resizeColumnsToContents()

    def _add_rings(self, selections: list[Selection], found: list[Found]) -> None:
        """A Points layer for each stain, with a ring around each spot that was measured."""
        for layer in (x for x in list(self.viewer.layers) if x in self._rings):
            self.viewer.layers.remove(layer)
        self._rings = []
        for selection, images in zip(selections[::-1], found[::-1], strict=True):
            for number, stain in enumerate(selection.stains):
                spots = [
                    (index, row)
                    for index, rows in images.items()
                    for row in rows
                    if row.number == number and row.spot and not row.is_summary
                ]
                if spots:
                    is_shown = stain.visible and selection is selections[0]
                    self._rings.append(_rings(self.viewer, stain, spots, is_shown))

    def _save(self) -> None:
        content = table_csv(self.rows)

        def write(path: Path) -> None:
            with atomic_write(path, overwrite=True, inputs=open_files(self.viewer.layers)) as file:
                file.write(content)

        name = f"{self.rows[0].result} measurements" if self.rows else "measurements"
        save_as(self.saved, name, {"Table": (".csv",)}, write)


def _steps(
    fields: list[dict[Index, Callable[[], Field]]], least_share: float | None
) -> Steps[list[Found]]:
    found: list[Found] = [{} for _ in fields]
    count, done = sum(map(len, fields)), 0
    for own, readers in zip(found, fields, strict=True):
        for index, read in readers.items():
            steps = measure_steps(read(), least_share)
            own[index] = yield from part_of(steps, done / count, (done := done + 1) / count)
    return found


def _unlike(result: Any, control: Any) -> list[str]:
    """What shows that a control was recorded otherwise, so that its brightness does not compare."""
    made = [records.record_of(layer) for layer in (result, control)]
    gains = [x["report"]["images"][0]["calibration"].get("gain_counts_per_photon") for x in made]
    sizes_nm = [each["settings"]["pixel_nm"] for each in made]
    differs = {
        "channel": len({records.facts_of(x).get(records.CHANNEL_KEY) for x in (result, control)})
        > 1,
        "pixel size": max(sizes_nm) > SAME_PIXEL * min(sizes_nm),
        "camera gain": all(gains) and max(gains) > SAME_GAIN * min(gains),
    }
    return [f"The control has another {what}." for what, is_so in differs.items() if is_so]


def _rings(viewer: Any, stain: Any, spots: list[tuple[Index, Row]], is_shown: bool) -> Any:
    keys = ("y_nm", "x_nm", "width_nm")
    sizes_px = np.array([[row.values[key].value for key in keys] for _, row in spots])
    sizes_px /= pixel_nm_of(stain)
    return viewer.add_points(
        [(*index, *at) for (index, _), at in zip(spots, sizes_px[:, :2], strict=True)],
        name=f"{stain.name} spots",
        size=RING_OVER_WIDTH * sizes_px[:, 2],
        features={"spot": [row.spot for _, row in spots]},
        face_color="transparent",
        border_color=stain.colormap.map(1.0)[0],
        visible=is_shown,
        **overlay_options(stain, (1,) * stain.ndim),
    )
