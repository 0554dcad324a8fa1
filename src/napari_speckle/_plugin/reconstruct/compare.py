"""A result beside its wide field or another result, with one line across both."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QWidget

from ..._io import atomic_write
from ..._pipeline.report.text import length_text
from ..._workflows.line_profiles import LineProfile, draw_profiles, profiles_csv
from ..forms.canvas import ThemedCanvas
from ..forms.fields import Button, Note, as_tooltip, single_shot
from ..forms.form import fill_column
from ..layers.overlay import overlay_options
from ..layers.records import METADATA_KEY, result_name
from ..layers.sides import CommonScale, Side, line_profiles, shared_unit, steps_in_view_nm
from ..layers.world import bring_into_view, fit_to, shows_yx, to_world
from ..versions import HAS_CAPTIONS, camera_of, grid_of, show_caption
from ..writer import open_files
from .exporting import save_as

GRID = {"shape": (1, 2), "spacing": 6, "enabled": True}
LINE_WIDTH_OVER_FIELD = 0.006
ZOOMED_IN = 1.5  # times the zoom that fits the whole result
LINE_COLOUR = "#ffd400"
EXPORT_TIP = "Save the profiles and their widths as CSV."
WIDTH_TIP = (
    "The full width of the highest peak, half-way between its top and the lowest value on the "
    "line. It is the width of that feature, and not the image's resolution."
)


class Comparison(QWidget):
    """Arranges the viewer, shows the profiles, and puts everything back in `stop`."""

    changed = Signal()  # it has started or stopped, or a line was drawn

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self.sides: list[Side] = []
        self._scale: CommonScale | None = None
        self.profiles: list[LineProfile] = []
        self.lines: list[Any] = []  # the Shapes layer over each
        self.hint, self.canvas = Note(), ThemedCanvas(viewer, height_px=170)
        self.widths, self.saved = Note(), Note()
        self.widths.setToolTip(as_tooltip(WIDTH_TIP))
        self.export_button = Button("Export profiles…", EXPORT_TIP, self._export)
        self.captions = Note()
        parts = (self.captions, self.hint, self.canvas, self.widths, self.export_button, self.saved)
        fill_column(self, *parts)
        self.hide()
        # The list must not be rearranged from inside one of its own events.
        self._stop_soon = single_shot(self, self.stop)
        events = viewer.layers.events
        for emitter in (events.inserted, events.removed, events.reordered):
            emitter.connect(self._notice_change)
        grid_of(viewer).events.enabled.connect(self._notice_change)
        for name in ("point", "ndisplay"):
            getattr(viewer.dims.events, name).connect(self._plot)
        self._restart_soon = single_shot(self, self._restart)
        viewer.dims.events.order.connect(self._notice_turn)

    @property
    def is_on(self) -> bool:
        return bool(self.sides)

    def start(self, sides: list[Side], *, has_common_scale: bool = False) -> None:
        """Show the two sides in napari's grid, each under a layer to draw the line in."""
        self.stop()
        result = sides[1].layers[0]
        viewer, layers, grid = self._viewer, self._viewer.layers, grid_of(self._viewer)
        self._before = [(layer, layer.visible) for layer in layers]
        self._grid_before = {name: getattr(grid, name) for name in ("stride", *GRID)}
        self._active_before = layers.selection.active
        camera = camera_of(viewer)
        self._view_before = (tuple(camera.center), camera.zoom)
        fit_to(viewer, result)
        is_zoomed_in = viewer.dims.ndisplay == 2 and self._view_before[1] > ZOOMED_IN * camera.zoom
        for layer in layers:
            layer.visible = any(layer in side.layers for side in sides)
        for side in reversed(sides):
            for layer in side.layers:
                layers.move(layers.index(layer), len(layers))
            self.lines.insert(0, self._add_line_layer(result, f"{side.title} (line)"))
        # A cell holds a side's channels and its line, counted from the top of the list.
        grid.stride = -len(sides[0].layers) - 1
        for name, value in GRID.items():
            setattr(grid, name, value)
        bring_into_view(viewer, result)
        fit_to(viewer, result)
        if is_zoomed_in:  # the user is looking at a detail
            camera.center, camera.zoom = self._view_before
        self.sides, self._axes = sides, set(viewer.dims.order[-2:])
        self.captions.say(
            "" if HAS_CAPTIONS else f"Left: {sides[0].title}. Right: {sides[1].title}."
        )
        self.use_common_scale(has_common_scale)
        self.show()
        self.changed.emit()

    def use_common_scale(self, is_wanted: bool) -> None:
        """Give both sides one scale of brightness, or each its own again."""
        if self._scale is not None:
            self._scale.release()
        self._scale = CommonScale(self.sides) if is_wanted and self.is_on else None
        self._plot()

    def stop(self) -> None:
        """Restore the grid, the camera, and the order and visibility of the layers."""
        self._stop_soon.stop()
        if not self.is_on:
            return
        viewer, layers = self._viewer, self._viewer.layers
        lines, self.lines, self.sides = self.lines, [], []
        self.use_common_scale(False)
        for name, value in reversed(self._grid_before.items()):
            setattr(grid_of(viewer), name, value)
        selected = layers.selection.active
        known = [*lines, *(layer for layer, _ in self._before)]
        for line in lines:
            if line in list(layers):
                layers.remove(line)
        remaining = [state for state in self._before if state[0] in list(layers)]
        for place, (layer, is_visible) in enumerate(remaining):
            layers.move(layers.index(layer), place)
            layer.visible = is_visible
        active = self._active_before if selected in known else selected
        if active in list(layers):
            layers.selection.active = active
        self._before, self._active_before = [], None
        camera_of(viewer).center, camera_of(viewer).zoom = self._view_before
        self._show_profiles([])
        self.hide()
        self.changed.emit()

    def _add_line_layer(self, result: Any, name: str) -> Any:
        # With Y and X alone, the line stays in view while the sliders move.
        ndim = 2 if shows_yx(self._viewer) or self._viewer.dims.ndisplay == 3 else result.ndim
        line = self._viewer.add_shapes(
            name=name,
            ndim=ndim,
            edge_color=LINE_COLOUR,
            edge_width=LINE_WIDTH_OVER_FIELD * max(result.data.shape[-2:]),
            opacity=1,
            metadata={METADATA_KEY: {"record": {"profile": True}}},
            **overlay_options(result, (1,) * ndim),
        )
        line.mode = "add_line"
        show_caption(line)  # the images' own names are too long for a caption
        line.events.data.connect(self._mirror)
        return line

    def _notice_change(self, event: Any = None) -> None:
        if self.is_on:
            self._stop_soon.start(0)

    def _notice_turn(self, event: Any = None) -> None:
        if self.is_on and set(self._viewer.dims.order[-2:]) != self._axes:
            self._restart_soon.start(0)

    def _restart(self) -> None:
        """The line's layers must have the axes that are now in view."""
        if self.is_on and not self._stop_soon.isActive():
            self.start(self.sides, has_common_scale=self._scale is not None)

    def _mirror(self, event: Any) -> None:
        """Keep the newest line alone, and the same over both images."""
        if not self.is_on or str(event.action).endswith("ing"):
            return
        drawn = event.source
        kinds = zip(drawn.data, drawn.shape_type, strict=True)
        lines = [ends for ends, kind in kinds if kind == "line" and np.ptp(ends, axis=0).any()]
        # napari is still finishing the shape when it announces it.
        QTimer.singleShot(0, partial(self._show_line, drawn, lines[-1:]))

    def _show_line(self, drawn: Any, newest: list[np.ndarray]) -> None:
        for line in self.lines:
            if line != drawn or len(line.data) != len(newest):
                with line.events.data.blocker(self._mirror):
                    line.data = []
                    if newest:
                        line.add_lines(newest)
        self._plot()
        self.changed.emit()

    def _plot(self, event: Any = None) -> None:
        if not self.is_on or self._stop_soon.isActive():
            return
        line, layers = self.lines[0], (side.layers[0] for side in self.sides)
        is_flat = set(self._viewer.dims.displayed) == self._axes and all(
            steps_in_view_nm(self._viewer, layer) is not None for layer in layers
        )
        if not (line.data and is_flat):
            self.hint.say(
                "Drag a line across either image to plot both profiles. Hold Space to pan."
                if is_flat
                else "Profiles are drawn in a 2D view of Y and X, or of either and a Z with a step."
            )
            self._show_profiles([])
            return
        ends = np.array([to_world(self._viewer, line, end) for end in line.data[-1]])
        self.hint.say("")
        self._show_profiles(line_profiles(self._viewer, self.sides, ends))

    def _show_profiles(self, profiles: list[LineProfile]) -> None:
        self.profiles = profiles
        unit = shared_unit(self.sides) if self._scale else ""
        self.canvas.plot(partial(draw_profiles, profiles=profiles, unit=unit) if profiles else None)
        lines = ["Width at half maximum"] * bool(profiles)
        for each in profiles:
            half = each.half_maximum
            width = length_text(half.width_nm) if half else "no whole peak; extend the line"
            lines.append(f"{each.label}: {width}")
        self.widths.say("\n".join(lines))
        self.export_button.setVisible(bool(profiles))
        self.saved.say("")

    def _export(self) -> None:
        content = profiles_csv(self.profiles)

        def write(path: Path) -> None:
            with atomic_write(path, overwrite=True, inputs=open_files(self._viewer.layers)) as file:
                file.write(content)

        name = f"{result_name(self.sides[1].layers[0])} profiles"
        save_as(self.saved, name, {"Table": (".csv",)}, write)
