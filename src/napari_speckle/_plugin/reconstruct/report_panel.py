"""The report of the selected result, for the image of its series that is in view."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QApplication, QVBoxLayout, QWidget

from ..._pipeline.report import index_label
from ..._pipeline.report_text import SQUARE_ROOT_CAVEAT, details, headline, optics_notes
from ..layer_facts import EVIDENCE_KEY
from ..layer_stack import ROLE_KEY
from ..ui.canvas import ThemedCanvas
from ..ui.fields import Note, as_tooltip, button, button_row
from ..ui.fold import Fold
from ..ui.job import without_flags
from .compare import Comparison
from .plots import draw_ring_correlation
from .records import (
    MISFIT,
    PSF,
    SQUARE_ROOT,
    WIDE_FIELD,
    companion,
    has_report,
    image_at,
    record_of,
)
from .result_layers import add_evidence, add_square_root
from .world import to_index

# A see-through amber keeps the theme's own text readable.
WARNING_STYLE = (
    "QLabel { background: rgba(230, 160, 0, 60); border-left: 3px solid #e6a000; padding: 4px; }"
)
SLIDING_PAUSE_MS = 80  # a plot for every step of a slider would make it drag
COMPARE_TIP = "Show the wide field and the result side by side, and plot profiles along a line."
CURVE_TIP = (
    "The frames are split in two, and each half is reconstructed. The curves show how well the "
    "halves agree on finer and finer detail. The dot marks the resolution: where the thick curve "
    "falls below the threshold, or the optics allow no more. Right of the dashed line is "
    "super-resolution."
)
EVIDENCE_TIPS = {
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
        self.copy_button = button(
            "Copy methods",
            "Copy a paragraph for the methods section of a paper, with settings and citation.",
            self._copy,
        )
        self.root_button = button("Square root", SQUARE_ROOT_CAVEAT, self._add_square_root)
        self.optics = Note()
        self.evidence_buttons = {
            role: button(f"Show {role}", tip, partial(self._toggle_evidence, role))
            for role, tip in EVIDENCE_TIPS.items()
        }
        self.comparison = Comparison(viewer)
        self.canvas = ThemedCanvas(viewer, height_px=170)
        self.canvas.setToolTip(as_tooltip(CURVE_TIP))
        self._pause = QTimer(self)
        self._pause.setSingleShot(True)
        self._pause.timeout.connect(self._plot)
        self.fold = Fold("Calibration, convergence and methods")
        self.fold.form.addRow(self.details)
        self.fold.form.addRow(self.paragraph)

        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 6, 0, 0)
        layout.setSpacing(4)
        buttons = button_row(self.compare_button, self.copy_button, self.root_button)
        evidence = button_row(*self.evidence_buttons.values())
        for widget in (self.title, self.headline, self.warnings, buttons, self.caveat):
            layout.addWidget(widget)
        for widget in (self.comparison, self.optics, evidence, self.canvas, self.fold):
            layout.addWidget(widget)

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
        self._follow()

    def _follow(self, event: Any = None) -> None:
        layers = list(self._viewer.layers)
        choices = (self._viewer.layers.selection.active, self.layer, *reversed(layers))
        self.layer = layer = next((x for x in choices if x in layers and has_report(x)), None)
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
        self.warnings.say("\n\n".join(f"⚠ {without_flags(text)}" for text in report["warnings"]))
        self.optics.say("\n".join(map(without_flags, optics_notes(image))))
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
        result, widefield, root = (
            companion(layers, self.layer, role) for role in (None, WIDE_FIELD, SQUARE_ROOT)
        )
        is_on, has_both = self.comparison.is_on, None not in (result, widefield)
        self.compare_button.setText("Back to one view" if is_on else "Compare")
        self.compare_button.setEnabled(is_on or has_both)
        missing = "Comparing needs both the result and its wide-field layer. Open them."
        self.compare_button.setToolTip(as_tooltip(COMPARE_TIP if has_both else missing))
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

    def _toggle_evidence(self, role: str) -> None:
        self.comparison.stop()
        layers = self._viewer.layers
        if (evidence := companion(layers, self.layer, role)) is None:
            add_evidence(self._viewer, companion(layers, self.layer, None), role)
        else:
            evidence.visible = not evidence.visible
            layers.move(layers.index(evidence), len(layers))
        self._follow()

    def _toggle_comparison(self) -> None:
        if self.comparison.is_on:
            self.comparison.stop()
            return
        role = SQUARE_ROOT if record_of(self.layer).get(ROLE_KEY) == SQUARE_ROOT else None
        pair = (companion(self._viewer.layers, self.layer, each) for each in (WIDE_FIELD, role))
        self.comparison.start(*pair)

    def _copy(self) -> None:
        QApplication.clipboard().setText(self.paragraph.text())
        self.copy_button.setText("Copied")

    def _add_square_root(self) -> None:
        self.comparison.stop()
        add_square_root(self._viewer, companion(self._viewer.layers, self.layer, None))
