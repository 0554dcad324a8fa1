"""The report of the selected result, for the image of its series that is in view."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QApplication, QWidget

from ..._pipeline.report.plots import draw_ring_correlation
from ..._pipeline.report.text import (
    SQUARE_ROOT_CAVEAT,
    brightness_note,
    details,
    film_notes,
    headline,
    index_label,
    local_notes,
    optics_notes,
    trust_note,
)
from ..._workflows.batch import RESULT_SUFFIX
from ..forms.canvas import ThemedCanvas
from ..forms.fields import Button, Choice, Note, as_tooltip, single_shot
from ..forms.form import Fold, fill_column, side_by_side
from ..layers import records
from ..layers.records import Role
from ..layers.results import add_companion
from ..layers.sides import CommonScale, Side, differ_in_prior, shared_unit, short_name, sides_of
from ..layers.world import image_in_view, put_depth_third
from ..wording import in_widget_words
from .compare import Comparison
from .exporting import export_figure, export_report, save_as, save_whole

SLIDING_PAUSE_MS = 80  # a plot for every step of a slider would make it drag
COMPARE_TIP = "Show two images side by side, and plot profiles along a line."
OTHER_TIP = "What Compare and Export figure put beside this result."
SCALE_TIP = (
    "Show both images from 0 to one white level, in Compare and in the exported figure, so that "
    "half the dye looks half as bright. Untick it to give each its own contrast."
)
SAVE_TIP = "Write all channels, the wide field, the settings and the report in one OME-TIFF."
FIGURE_TIP = (
    "Save the two images side by side with a scale bar, as PNG, SVG or PDF. They have the colours "
    "and contrast of their layers."
)
PAGE_TIP = "Save this report as one page, with the images."
METHODS_TIP = "Copy a paragraph for the methods section of a paper, with settings and citation."
PNG, SVG, PDF = ({kind: (f".{kind.lower()}",)} for kind in ("PNG", "SVG", "PDF"))
CURVE_TIP = (
    "The frames are split in two, and each half is reconstructed. The curve shows how well the "
    "halves agree on finer and finer detail. The dot marks the resolution: where the curve falls "
    "below what is needed, or the optics allow no more (grey). Right of the dashed line is "
    "super-resolution."
)
EVIDENCE_WORDS = {Role.RESOLUTION: "resolution", Role.MISFIT: "doubtful areas", Role.PSF: "PSF"}
EVIDENCE_TIPS = {
    Role.RESOLUTION: "The finest detail that the frames support around each place, in nm. It is "
    "clear where they support none, as in an even pool of dye.",
    Role.PSF: "The image of a point in the middle of the field, as used. It appears in the top "
    "left corner, at the scale of the result.",
    Role.MISFIT: "Red where the model does not explain the frames. The result there is only a "
    "deconvolved wide field.",
}


class ReportPanel(QWidget):
    """Shows a result's report, and the buttons that compare, save and export it.

    It stays with `layer` until another result is selected. `image` is the report's entry for the
    image at the sliders, and `changed` is emitted when that becomes another.
    """

    changed = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self.layer: Any = None
        self.image: Mapping[str, Any] | None = None
        self.title, self.headline, self.local, self.warnings = Note(), Note(), Note(), Note()
        self.saved, self.caveat, self.optics = Note(), Note(), Note()
        self.trust, self.unit = Note(), Note()
        self.headline.setStyleSheet("QLabel { font-weight: bold; }")
        self.compare_button = Button("Compare", COMPARE_TIP, self._toggle_comparison, is_small=True)
        self._others: dict[str, str] = {}  # the ids of the results to compare with, by label
        self.other = Choice(empty="with the wide field")
        self.other.tooltip = OTHER_TIP
        self.other.changed.connect(self._follow_other)
        self.same_scale = CheckBox(text="Same brightness scale", tooltip=as_tooltip(SCALE_TIP))
        self._scale_choices = {False: False, True: True}  # by whether the other is a result
        self.same_scale.changed.connect(self._follow_scale)
        self.save_button = Button("Save result…", SAVE_TIP, self._save)
        self.figure_button = Button("Export figure…", FIGURE_TIP, self._export_figure)
        self.page_button = Button("Export report…", PAGE_TIP, self._export_report)
        self.copy_button = Button("Copy methods", METHODS_TIP, self._copy)
        show_root = partial(self._toggle_companion, Role.SQUARE_ROOT)
        self.root_button = Button("Square root", SQUARE_ROOT_CAVEAT, show_root)
        self.evidence_buttons = {
            role: Button("", tip, partial(self._toggle_companion, role))
            for role, tip in EVIDENCE_TIPS.items()
        }
        self.comparison = Comparison(viewer)
        self.canvas = ThemedCanvas(viewer, height_px=170)
        self.canvas.setToolTip(as_tooltip(CURVE_TIP))
        self._pause = single_shot(self, self._plot)
        self.fold = Fold("How this was checked")
        buttons = self.evidence_buttons
        for part in (self.local, self.canvas, self.optics, buttons[Role.PSF]):
            self.fold.form.add("", part)
        self.details = self.fold.form.add("", Note())
        self.paragraph = self.fold.form.add("", Note())
        fill_column(
            self,
            *(self.title, self.headline, self.trust, self.warnings, self.unit, self.caveat),
            side_by_side(buttons[Role.RESOLUTION], buttons[Role.MISFIT], self.root_button),
            side_by_side(self.compare_button, self.other.native),
            *(self.same_scale, self.comparison),
            side_by_side(self.save_button, self.figure_button),
            side_by_side(self.copy_button, self.page_button),
            *(self.saved, self.fold),
            top_px=6,
        ).setSpacing(4)

        selection, events = viewer.layers.selection.events, viewer.layers.events
        for emitter in (selection.active, events.inserted, events.removed):
            emitter.connect(self._follow)
        viewer.dims.events.point.connect(self._follow)
        self.comparison.changed.connect(self._follow)
        viewer.dims.events.ndisplay.connect(self._show_depth)
        self._follow()

    def _follow(self, event: Any = None) -> None:
        if event is None or event.type == "inserted":
            for each in self._viewer.layers:
                each.events.name.connect(self._follow)
        layer = self._layer_to_report()
        if layer is not self.layer:
            self.saved.say("")
        self.layer = layer
        self.setVisible(layer is not None)
        image = None
        if layer is not None:
            image, result = image_in_view(self._viewer, layer), self._companion()
            name = (layer if result is None else result).name
            self.title.say(f"Report on {name}" + f", {index_label(image)}" * bool(image["index"]))
            self._offer_others(result)
            self._offer_tools(result)
        if image is not self.image:
            self.image = image
            if image is not None:
                self._show(records.record_of(layer)["report"], image)
            self.changed.emit()

    def _layer_to_report(self) -> Any:
        """The selected layer if it has a report, or else the last one, or else the topmost."""
        layers = list(self._viewer.layers)
        choices = (self._viewer.layers.selection.active, self.layer, *reversed(layers))
        layer = next((x for x in choices if x in layers and records.has_report(x)), None)
        if layer is None or records.role_of(layer) != Role.WIDE_FIELD:
            return layer
        # Several runs may share a wide field.
        if self.layer in records.with_role(layers, None) and records.shares(
            layer, self.layer, records.FIELD_KEY
        ):
            return self.layer
        return records.companion(layers, layer, None) or layer

    def _show(self, report: Mapping[str, Any], image: Mapping[str, Any]) -> None:
        self.headline.say(headline(image))
        count = len(report["warnings"])
        is_sound = image["super_resolved"] and not count
        self.trust.say("✓ " * is_sound + trust_note(image, count), "good" * is_sound)
        self.unit.say(brightness_note(report, image))
        self.local.say("\n".join([*film_notes(report), *local_notes(image)]))
        warnings = (f"⚠ {in_widget_words(text)}" for text in report["warnings"])
        self.warnings.say("\n\n".join(warnings), "advice")
        self.optics.say("\n".join(map(in_widget_words, optics_notes(image))))
        is_squared = report["quantity"] == "sample squared"
        self.caveat.say(SQUARE_ROOT_CAVEAT if is_squared else "")
        self.root_button.setVisible(is_squared)
        note = image["calibration"].get("note")
        self.details.say(in_widget_words("\n".join([*details(image), *([note] if note else [])])))
        self.paragraph.say(report["methods_paragraph"])
        self.copy_button.setText("Copy methods")
        self.canvas.setVisible("ring_correlation" in image)
        self._pause.start(SLIDING_PAUSE_MS)

    def _plot(self) -> None:
        image = self.image or {}
        has_curve = "ring_correlation" in image
        self.canvas.plot(partial(draw_ring_correlation, image=image) if has_curve else None)

    def _offer_tools(self, result: Any) -> None:
        is_on = self.comparison.is_on
        self.compare_button.setText("Back to one view" if is_on else "Compare")
        missing = "Comparing needs the result, and its wide-field layer or another result."
        self.compare_button.disable_for("" if is_on or self._sides() else missing)
        unit = shared_unit(self.comparison.sides or self._sides())
        self.same_scale.enabled = bool(unit)
        with self.same_scale.changed.blocked():
            self.same_scale.value = bool(unit) and self._scale_choices[self.other.value is not None]
        for each in (self.save_button, self.figure_button, self.page_button):
            each.setEnabled(result is not None)
        if self._companion(Role.SQUARE_ROOT) is not None:
            self.root_button.disable_for("It is among the layers already.")
        else:
            self.root_button.disable_for("The ρ² layer is not open." if result is None else "")
        held = {} if result is None else result.metadata.get(records.EVIDENCE_KEY, {})
        for role, each in self.evidence_buttons.items():
            layer = self._companion(role)
            each.setVisible(layer is not None or role in held)
            verb = "Hide" if layer is not None and layer.visible else "Show"
            each.setText(f"{verb} {EVIDENCE_WORDS[role]}")

    def _offer_others(self, result: Any) -> None:
        """List the results to compare with. One that differs only in its prior is preferred."""
        layers, others, preferred = self._viewer.layers, {}, None
        own = [] if result is None else records.channels_of(layers, result)
        for other in reversed(records.with_role(layers, None)) if own else ():
            if other not in own and records.channel_of(other) == records.channel_of(result):
                others[f"with {records.result_name(other)}"] = str(other.unique_id)
                if not preferred and differ_in_prior(other, result):
                    preferred = str(other.unique_id)
        if others != self._others and not self.comparison.is_on:
            self._others = others
            self.other.offer(others, default=preferred)

    def _companion(self, role: str | None = None) -> Any:
        """The open layer with a role in the run that is shown. By default, the result."""
        return records.companion(self._viewer.layers, self.layer, role)

    def _sides(self, *, with_other: bool = True) -> list[Side]:
        layers = list(self._viewer.layers)
        shown = self.layer if records.role_of(self.layer) == Role.SQUARE_ROOT else self._companion()
        others = (x for x in layers if with_other and str(x.unique_id) == self.other.value)
        return [] if shown is None else sides_of(layers, shown, next(others, None))

    def _or_alone(self, sides: list[Side]) -> list[Side]:
        return sides or [
            Side("Result", records.channels_of(self._viewer.layers, self._companion()))
        ]

    def _follow_other(self) -> None:
        if self.comparison.is_on:
            layer = self.layer
            self.comparison.stop()
            self._viewer.layers.selection.active = layer
            if self._sides():
                self._toggle_comparison()
        self._follow()

    def _follow_scale(self, is_wanted: bool) -> None:
        self._scale_choices[self.other.value is not None] = is_wanted
        self.comparison.use_common_scale(is_wanted)

    def _show_depth(self, event: Any) -> None:
        if self.layer is not None and self._viewer.dims.ndisplay == 3:
            put_depth_third(self._viewer, self.layer)

    def _save(self) -> None:
        result = self._companion()
        # With this ending, a batch does not take it for frames.
        name = short_name(result).replace("_speckle", "")
        kinds = {"OME-TIFF": (".ome.tif", ".tif", ".tiff")}
        name += RESULT_SUFFIX.removesuffix(".ome.tif")
        save_as(self.saved, name, kinds, partial(save_whole, self._viewer, result))

    def _export_figure(self) -> None:
        sides = self.comparison.sides or self._or_alone(self._sides())

        def write(path: Path) -> None:
            with ExitStack() as looks:
                if self.same_scale.value and not self.comparison.is_on:
                    looks.callback(CommonScale(sides).release)
                export_figure(self._viewer, sides, path)

        name = f"{records.result_name(self._companion())} figure"
        save_as(self.saved, name, PNG | SVG | PDF, write)

    def _export_report(self) -> None:
        result, sides = self._companion(), self._or_alone(self._sides(with_other=False))
        write = partial(export_report, self._viewer, result, sides)
        save_as(self.saved, f"{records.result_name(result)} report", PDF | PNG | SVG, write)

    def _toggle_companion(self, role: str) -> None:
        self.comparison.stop()
        layers = self._viewer.layers
        if (layer := self._companion(role)) is None:
            add_companion(self._viewer, self._companion(), role)
        else:
            layer.visible = not layer.visible
            layers.move(layers.index(layer), len(layers))
        self._follow()

    def _toggle_comparison(self) -> None:
        if self.comparison.is_on:
            self.comparison.stop()
        else:
            self.comparison.start(self._sides(), has_common_scale=self.same_scale.value)

    def _copy(self) -> None:
        QApplication.clipboard().setText(self.paragraph.text())
        self.copy_button.setText("Copied")
