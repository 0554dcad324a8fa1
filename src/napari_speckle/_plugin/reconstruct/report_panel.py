"""The report of the selected result, for the image of its series that is in view."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from magicgui.widgets import ComboBox
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QApplication, QSizePolicy, QWidget

from ..._pipeline.report.building import index_label
from ..._pipeline.report.plots import draw_ring_correlation
from ..._pipeline.report.text import (
    SQUARE_ROOT_CAVEAT,
    details,
    headline,
    local_notes,
    optics_notes,
)
from ..._workflows.batch import RESULT_SUFFIX
from ..forms.canvas import ThemedCanvas
from ..forms.fields import Note, as_tooltip, button, button_row, fill_column, single_shot
from ..forms.fold import Fold
from ..forms.job import in_widget_words
from ..layers.facts import EVIDENCE_KEY, FIELD_KEY
from ..layers.records import (
    MISFIT,
    PSF,
    RESOLUTION,
    SQUARE_ROOT,
    WIDE_FIELD,
    channel_of,
    channels_of,
    companion,
    has_report,
    image_at,
    record_of,
    result_name,
    results_among,
    role_of,
    shares,
)
from ..layers.results import add_evidence, add_square_root
from ..layers.sides import Side, differ_in_prior, sides_of
from ..layers.world import put_depth_third, to_index
from .compare import Comparison
from .exporting import export_figure, export_report, save_whole
from .save_dialog import save_as

# A see-through amber keeps the theme's own text readable.
WARNING_STYLE = (
    "QLabel { background: rgba(230, 160, 0, 60); border-left: 3px solid #e6a000; padding: 4px; }"
)
SLIDING_PAUSE_MS = 80  # a plot for every step of a slider would make it drag
COMPARE_TIP = "Show two images side by side, and plot profiles along a line."
PNG, SVG, PDF = ({kind: (f".{kind.lower()}",)} for kind in ("PNG", "SVG", "PDF"))
CURVE_TIP = (
    "The frames are split in two, and each half is reconstructed. The curves show how well the "
    "halves agree on finer and finer detail. The dot marks the resolution: where the thick curve "
    "falls below the threshold, or the optics allow no more. Right of the dashed line is "
    "super-resolution."
)
EVIDENCE_TIPS = {
    RESOLUTION: "The finest detail that the frames support around each place, in nm. It is clear "
    "where they support none, as in an even pool of dye.",
    PSF: "The image of a point in the middle of the field, as used. It appears in the top left "
    "corner, at the scale of the result.",
    MISFIT: "Red where the model does not explain the frames. The result there is only a "
    "deconvolved wide field.",
}


class ReportPanel(QWidget):
    """Stays with a result until another is selected. `changed` follows `image`."""

    changed = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self.layer: Any = None
        self.image: Mapping[str, Any] | None = None
        self.title, self.headline, self.warnings = Note(), Note(), Note()
        self.caveat, self.details, self.paragraph = Note(), Note(), Note()
        self.headline.setStyleSheet("QLabel { font-weight: bold; }")
        self.warnings.setStyleSheet(WARNING_STYLE)
        self.compare_button = button("Compare", COMPARE_TIP, self._toggle_comparison)
        self._rivals: dict[str, str] = {"with the wide field": ""}
        self.rival = ComboBox(
            choices=lambda _: list(self._rivals.items()),
            tooltip="What Compare and Export figure put beside this result.",
        )
        # A long name must not widen the dock.
        self.rival.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.rival.changed.connect(self._follow_rival)
        self.save_button = button(
            "Save result…",
            "Write all channels, the wide field, the settings and the report in one OME-TIFF.",
            self._save,
        )
        self.figure_button = button(
            "Export figure…",
            "Save the two images side by side with a scale bar, as PNG, SVG or PDF. They have the "
            "colours and contrast of their layers.",
            self._export_figure,
        )
        self.page_button = button(
            "Export report…", "Save this report as one page, with the images.", self._export_report
        )
        self.saved = Note()
        self.copy_button = button(
            "Copy methods",
            "Copy a paragraph for the methods section of a paper, with settings and citation.",
            self._copy,
        )
        self.root_button = button("Square root", SQUARE_ROOT_CAVEAT, self._add_square_root)
        self.optics, self.local = Note(), Note()
        self.evidence_buttons = {
            role: button(f"Show {role}", tip, partial(self._toggle_evidence, role))
            for role, tip in EVIDENCE_TIPS.items()
        }
        self.comparison = Comparison(viewer)
        self.canvas = ThemedCanvas(viewer, height_px=170)
        self.canvas.setToolTip(as_tooltip(CURVE_TIP))
        self._pause = single_shot(self, self._plot)
        self.fold = Fold("Calibration, convergence and methods")
        self.fold.form.addRow(self.details)
        self.fold.form.addRow(self.paragraph)

        comparing: Any = button_row(self.compare_button, self.rival.native)
        comparing.layout().setStretchFactor(self.rival.native, 1)
        fill_column(
            self,
            *(self.title, self.headline, self.local, self.warnings, comparing, self.comparison),
            button_row(self.save_button, self.figure_button),
            button_row(self.copy_button, self.page_button),
            *(self.saved, self.caveat, self.optics),
            button_row(*self.evidence_buttons.values(), self.root_button),
            *(self.canvas, self.fold),
            top_px=6,
        ).setSpacing(4)

        layers = viewer.layers
        for emitter in (
            layers.selection.events.active,
            layers.events.inserted,
            layers.events.removed,
            layers.events.renamed,
            viewer.dims.events.point,
        ):
            emitter.connect(self._follow)
        self.comparison.toggled.connect(self._follow)
        viewer.dims.events.ndisplay.connect(self._show_depth)
        self._follow()

    def _follow(self, event: Any = None) -> None:
        layers = list(self._viewer.layers)
        choices = (self._viewer.layers.selection.active, self.layer, *reversed(layers))
        layer = next((x for x in choices if x in layers and has_report(x)), None)
        if layer is not None and role_of(layer) == WIDE_FIELD:  # which several runs may share
            stays = self.layer in results_among(layers) and shares(layer, self.layer, FIELD_KEY)
            results = (self.layer if stays else companion(layers, layer, None), layer)
            layer = next(x for x in results if x is not None)
        if layer is not self.layer:
            self.saved.say("")
        self.layer = layer
        self.setVisible(layer is not None)
        image = None
        if layer is not None:
            image = image_at(layer, to_index(self._viewer, layer, self._viewer.dims.point))
            result = companion(layers, layer, None)
            name = (layer if result is None else result).name
            self.title.say(f"Report on {name}" + f", {index_label(image)}" * bool(image["index"]))
            self._offer_tools(layers)
        if image is not self.image:
            self.image = image
            if image is not None:
                self._show(record_of(layer)["report"], image)
            self.changed.emit()

    def _show(self, report: Mapping[str, Any], image: Mapping[str, Any]) -> None:
        self.headline.say(headline(image))
        self.local.say("\n".join(local_notes(image)))
        self.warnings.say("\n\n".join(f"⚠ {in_widget_words(text)}" for text in report["warnings"]))
        self.optics.say("\n".join(map(in_widget_words, optics_notes(image))))
        is_squared = report["quantity"] == "sample squared"
        self.caveat.say(SQUARE_ROOT_CAVEAT if is_squared else "")
        self.root_button.setVisible(is_squared)
        note = image["calibration"].get("note")
        self.details.say("\n".join([*details(image), *([note] if note else [])]))
        self.paragraph.say(report["methods_paragraph"])
        self.copy_button.setText("Copy methods")
        self.canvas.setVisible("ring_correlation" in image)
        self._pause.start(SLIDING_PAUSE_MS)

    def _plot(self) -> None:
        image = self.image or {}
        has_curve = "ring_correlation" in image
        self.canvas.plot(partial(draw_ring_correlation, image=image) if has_curve else None)

    def _offer_tools(self, layers: list[Any]) -> None:
        result, root = (companion(layers, self.layer, role) for role in (None, SQUARE_ROOT))
        self._offer_rivals(layers, result)
        is_on, has_both = self.comparison.is_on, bool(self._sides())
        self.compare_button.setText("Back to one view" if is_on else "Compare")
        self.compare_button.setEnabled(is_on or has_both)
        missing = "Comparing needs the result, and its wide-field layer or another result."
        self.compare_button.setToolTip(as_tooltip(COMPARE_TIP if has_both else missing))
        for each in (self.save_button, self.figure_button, self.page_button):
            each.setEnabled(result is not None)
        self.root_button.setEnabled(result is not None and root is None)
        reason = "The ρ² layer is not open." if root is None else "It is among the layers already."
        self.root_button.setToolTip(
            as_tooltip(SQUARE_ROOT_CAVEAT if self.root_button.isEnabled() else reason)
        )
        held = {} if result is None else result.metadata.get(EVIDENCE_KEY, {})
        for role, each in self.evidence_buttons.items():
            evidence = companion(layers, self.layer, role)
            each.setVisible(evidence is not None or role in held)
            each.setText(
                f"{'Hide' if evidence is not None and evidence.visible else 'Show'} {role}"
            )

    def _offer_rivals(self, layers: list[Any], result: Any) -> None:
        rivals, first_choice = {"with the wide field": ""}, ""
        own = [] if result is None else channels_of(layers, result)
        for other in reversed(results_among(layers)) if own else ():
            if other not in own and channel_of(other) == channel_of(result):
                rivals[f"with {result_name(other)}"] = str(other.unique_id)
                if not first_choice and differ_in_prior(other, result):
                    first_choice = str(other.unique_id)
        if rivals != self._rivals and not self.comparison.is_on:
            self._rivals = rivals
            chosen = self.rival.value
            with self.rival.changed.blocked():
                self.rival.native.clear()  # magicgui knows entries by their labels, which change
                self.rival.reset_choices()
                self.rival.value = chosen if chosen and chosen in rivals.values() else first_choice

    def _result(self) -> Any:
        return companion(self._viewer.layers, self.layer, None)

    def _sides(self, *, with_rival: bool = True) -> list[Side]:
        layers = list(self._viewer.layers)
        shown = self.layer if role_of(self.layer) == SQUARE_ROOT else self._result()
        rivals = (x for x in layers if with_rival and str(x.unique_id) == self.rival.value)
        return [] if shown is None else sides_of(layers, shown, next(rivals, None))

    def _or_alone(self, sides: list[Side]) -> list[Side]:
        return sides or [Side("Result", channels_of(self._viewer.layers, self._result()))]

    def _follow_rival(self) -> None:
        if self.comparison.is_on:
            layer = self.layer
            self.comparison.stop()
            self._viewer.layers.selection.active = layer
            if sides := self._sides():
                self.comparison.start(sides)
        self._follow()

    def _show_depth(self, event: Any) -> None:
        if self.layer is not None and self._viewer.dims.ndisplay == 3:
            put_depth_third(self._viewer, self.layer)

    def _save(self) -> None:
        result = self._result()
        # With this ending, a batch does not take it for frames.
        name = result_name(result).replace(" reconstruction", "").replace("_speckle", "")
        kinds = {"OME-TIFF": (".ome.tif", ".tif", ".tiff")}
        name += RESULT_SUFFIX.removesuffix(".ome.tif")
        save_as(self.saved, name, kinds, partial(save_whole, self._viewer, result))

    def _export_figure(self) -> None:
        sides = self.comparison.sides or self._or_alone(self._sides())
        name = f"{result_name(self._result())} figure"
        save_as(self.saved, name, PNG | SVG | PDF, partial(export_figure, self._viewer, sides))

    def _export_report(self) -> None:
        result, sides = self._result(), self._or_alone(self._sides(with_rival=False))
        write = partial(export_report, self._viewer, result, sides)
        save_as(self.saved, f"{result_name(result)} report", PDF | PNG | SVG, write)

    def _toggle_evidence(self, role: str) -> None:
        self.comparison.stop()
        layers = self._viewer.layers
        if (evidence := companion(layers, self.layer, role)) is None:
            add_evidence(self._viewer, self._result(), role)
        else:
            evidence.visible = not evidence.visible
            layers.move(layers.index(evidence), len(layers))
        self._follow()

    def _toggle_comparison(self) -> None:
        if self.comparison.is_on:
            self.comparison.stop()
        else:
            self.comparison.start(self._sides())

    def _copy(self) -> None:
        QApplication.clipboard().setText(self.paragraph.text())
        self.copy_button.setText("Copied")

    def _add_square_root(self) -> None:
        self.comparison.stop()
        add_square_root(self._viewer, self._result())
