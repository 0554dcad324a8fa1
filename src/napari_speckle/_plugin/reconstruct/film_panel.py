"""What takes a film out of the viewer: a movie, and a kymograph along a drawn line."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import SpinBox
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from ..._base import SpeckleError
from ..._io import atomic_write
from ..._workflows import kymographs
from ..._workflows.figures import save_figure
from ..._workflows.movies import Movie, clock_texts, movie_steps
from ..forms.canvas import ThemedCanvas
from ..forms.fields import Button, Note, as_tooltip, single_shot
from ..forms.form import Form, fill_column
from ..forms.job import JobRunner
from ..layers import records
from ..layers.overlay import overlay_options
from ..layers.pictures import Section, added_colours, composites
from ..layers.sliders import time_axis, times_s
from ..layers.world import nearest_in_view, shows_yx, to_world
from ..writer import open_files
from .compare import LINE_COLOUR
from .exporting import ask_for_file, save_as
from .report_panel import ReportPanel

MOVIES = {"MP4": (".mp4",), "GIF": (".gif",)}
KYMOGRAPHS = {"PNG": (".png",), "SVG": (".svg",), "PDF": (".pdf",), "Table": (".csv",)}
PAUSE_MS = 80  # napari is still finishing a shape when it announces it
LONGEST_LINE_OVER_FIELD = 100
# A layer's events that change the kymograph.
REDRAWN_ON = {"data", "visible", "contrast_limits", "gamma", "colormap", "translate", "affine"}
MOVIE_TIP = "Save the film as MP4 or GIF, as it looks now, with a scale bar and a clock."
SPEED_TIP = "How fast the movie plays. Its clock shows the recorded time at any speed."
KYMOGRAPH_TIP = (
    "Plot the brightness along a line against time. A moving spot leaves a slanted track."
)
WIDTH_TIP = "How many of the film's pixels are averaged across the kymograph's line."
HINT = "Drag a line along the movement. For a curved one, use the layer's path tool."


class FilmPanel(QWidget):
    """Shown while `report` is that of a film. `line` is the Shapes layer of the kymograph."""

    plotted = Signal()  # the first line was drawn

    def __init__(self, viewer: Any, report: ReportPanel) -> None:
        super().__init__()
        self._viewer, self._report = viewer, report
        self.line: Any = None
        self.kymograph: kymographs.Kymograph | None = None
        self._place: tuple = ()  # the film and its other sliders, when it was last plotted
        self.job = JobRunner("Export movie…", lambda: None, self._export_movie, MOVIE_TIP)
        self.kymograph_button = Button("Kymograph", KYMOGRAPH_TIP, self._toggle_kymograph)
        self.job.buttons.addWidget(self.kymograph_button, 1)
        self.form = Form()
        self.speed = self.form.add("Movie (images/s)", SpinBox(value=10, min=1, max=50), SPEED_TIP)
        self.width_px = self.form.add("Line (pixels)", SpinBox(value=3, min=1, max=99), WIDTH_TIP)
        self.hint, self.saved, self.canvas = Note(), Note(), ThemedCanvas(viewer, height_px=200)
        self.canvas.setToolTip(as_tooltip(KYMOGRAPH_TIP))
        tip = "Save it as a figure, or its values as CSV."
        self.export_button = Button("Export kymograph…", tip, self._export_kymograph)
        parts = (self.job, self.form, self.hint, self.canvas, self.export_button, self.saved)
        fill_column(self, *parts, top_px=6)
        self._pause = single_shot(self, self._plot)
        self.width_px.changed.connect(self._plot_soon)
        report.changed.connect(self._follow)
        # A film and its wide field share their report, which does not change between them.
        viewer.layers.selection.events.active.connect(self._follow, position="last")
        viewer.layers.events.connect(self._notice)
        viewer.dims.events.order.connect(self._plot_soon)
        viewer.dims.events.ndisplay.connect(self._plot_soon)
        self._follow()
        self._plot()

    def _channels(self) -> list[Any]:
        """The film's channels, less those that the user has hidden. Empty if it is no film."""
        layers, layer = list(self._viewer.layers), self._report.layer
        result = None if layer is None else records.companion(layers, layer, None)
        if result is None or result not in layers or time_axis(result) is None:
            return []
        channels = records.channels_of(layers, result)
        return [each for each in channels if each.visible] or channels

    def _follow(self, *_: Any) -> None:
        channels, place = self._channels(), ()
        self.setVisible(bool(channels) or self.job.is_running)
        if channels:
            index = nearest_in_view(self._viewer, channels[0])[:-2]
            del index[2 + (time_axis(channels[0]) or 0)]
            place = (channels[0].unique_id, *index)
        if place != self._place:
            self._place = place
            self._plot_soon()

    def _notice(self, event: Any) -> None:
        if event.type in REDRAWN_ON or event.type == "removed":
            self._plot_soon()

    def _plot_soon(self, *_: Any) -> None:
        if self.line is not None:
            self._pause.start(PAUSE_MS)

    def _export_movie(self) -> None:
        film = (channels := self._channels())[0]
        (shown,) = composites(self._viewer, [channels])
        if (times := times_s(film)) is None:
            clock = [f"image {n}" for n in range(film.data.shape[time_axis(film)])]
        else:
            clock = clock_texts(times, times[1] - times[0])
        if path := ask_for_file(self.window(), records.result_name(film), MOVIES):
            movie = Movie(shown.picture, clock, shown.pixel_nm, self.speed.value)
            steps = movie_steps(movie, path, overwrite=True, inputs=open_files(self._viewer.layers))
            untimed = " The time step is unknown, so its clock counts images." * (times is None)
            self.job.start(steps, lambda _: f"Saved {path.name}.{untimed}")

    def _toggle_kymograph(self) -> None:
        self._report.comparison.stop()
        if self.line in list(self._viewer.layers):
            self._viewer.layers.remove(self.line)
        else:
            film = self._channels()[0]
            self.line = self._viewer.add_shapes(
                name=f"{records.result_name(film)} (kymograph)",
                ndim=2,
                edge_color=LINE_COLOUR,
                metadata={records.METADATA_KEY: {"record": {"profile": True}}},
                **overlay_options(film, (1, 1)),
            )
            self.line.mode = "add_line"
        self._plot()

    def _plot(self) -> None:
        self._pause.stop()
        if self.line not in list(self._viewer.layers):
            self.line = None
        before, self.kymograph = self.kymograph, None
        self.saved.say("")
        self.hint.say("")
        if self.line is not None and (channels := self._channels()):
            with self.hint.showing_errors():
                self.kymograph = self._measure(channels)
            if self.kymograph is None and not self.hint.text():
                self.hint.say(HINT)
        self.kymograph_button.setText("Kymograph" if self.line is None else "Close kymograph")
        self.form.show_row(self.width_px, self.line is not None)
        self.export_button.setVisible(self.kymograph is not None)
        found = self.kymograph
        self.canvas.plot(partial(kymographs.draw_kymograph, kymograph=found) if found else None)
        if found and not before:
            self.plotted.emit()

    def _measure(self, channels: list[Any]) -> kymographs.Kymograph | None:
        """Along the newest line or path, in each channel where that lies in the viewer."""
        viewer, film = self._viewer, channels[0]
        if not shows_yx(viewer):
            raise SpeckleError("A kymograph is drawn in the 2D view of Y and X.")
        shapes = zip(self.line.data, self.line.shape_type, strict=True)
        paths = [x for x, kind in shapes if kind in ("line", "path") and np.ptp(x, axis=0).any()]
        if not paths:
            return None
        if np.ptp(paths[-1], axis=0).max() > LONGEST_LINE_OVER_FIELD * max(film.data.shape[-2:]):
            raise SpeckleError("The line is far longer than the image. Draw it within the image.")
        sections = [Section(viewer, layer) for layer in channels]
        step = float(np.linalg.norm(sections[0].matrix[:, -1]))
        corners = np.array([to_world(viewer, self.line, corner) for corner in paths[-1]])
        if viewer.dims.displayed[0] > viewer.dims.displayed[1]:
            corners = corners[:, ::-1]
        points = kymographs.points_along(corners, step, self.width_px.value)
        times = range(film.data.shape[time_axis(film)])
        values = [
            kymographs.mean_across(map(x.plane, times), x.pixels_at(points)) for x in sections
        ]
        names = [records.facts_of(layer).get(records.CHANNEL_KEY, "") for layer in channels]
        return kymographs.Kymograph(
            dict(zip(names, values, strict=True)),
            added_colours([x.coloured(own) for x, own in zip(sections, values, strict=True)]),
            step * sections[0].unit_nm,
            times_s(film),
        )

    def _export_kymograph(self) -> None:
        kymograph, inputs = self.kymograph, open_files(self._viewer.layers)
        assert kymograph is not None

        def write(path: Path) -> None:
            if path.suffix.lower() == ".csv":
                with atomic_write(path, overwrite=True, inputs=inputs) as file:
                    file.write(kymographs.kymograph_csv(kymograph))
            else:
                figure = kymographs.kymograph_figure(kymograph)
                save_figure(figure, path, overwrite=True, inputs=inputs)

        name = f"{records.result_name(self._channels()[0])} kymograph"
        save_as(self.saved, name, KYMOGRAPHS, write)
