"""Making napari's slider step through a film's images, and show the time in seconds.

The world's axis keeps counting frames. With seconds as its unit, napari would drop every unit and
the scale bar as soon as a stack without a time step was open too.
"""

from typing import Any
from weakref import WeakKeyDictionary, ref

import napari
import numpy as np
from napari.layers import Image

from ..._workflows.movies import clock_texts
from ..versions import unwrapped
from .records import facts_of, has_report, record_of
from .world import nearest_in_view, to_world

# Of a step. napari rounds the number of steps down, and would lose the last image.
SPARE_STEP = 1e-6
FIGURE_SPACE = "\u2007"  # as wide as a digit

_sliders: WeakKeyDictionary[Any, "_TimeSlider"] = WeakKeyDictionary()


def follow_time(viewer: Any = None) -> None:
    """From now on, look after the slider of time in a viewer: by default the current one."""
    viewer = unwrapped(napari.current_viewer() if viewer is None else viewer)
    if viewer is not None and viewer not in _sliders:
        _sliders[viewer] = _TimeSlider(viewer)


def time_axis(layer: Any) -> int | None:
    """A layer's axis T, or else its only unlabelled one, counted from the end. None if still."""
    axes = facts_of(layer).get("axes", "")
    if len(axes) != layer.ndim:
        return None
    sizes = zip(axes, layer.level_shapes[0], strict=False)
    long = [letter for letter, size in sizes if size > 1 and letter in "TIQ"]
    letter = "T" if "T" in long else long[0] if len(long) == 1 else None
    return None if letter is None else axes.index(letter) - len(axes)


def times_s(layer: Any) -> np.ndarray | None:
    """When each of a layer's images along its `time_axis` was taken, from the first frame."""
    axis, step_s = time_axis(layer), facts_of(layer).get("time_step_s")
    if axis is None or not step_s or record_of(layer).get("preview"):
        return None
    first = record_of(layer)["report"]["images"][0] if has_report(layer) else {}
    return first.get("time_s", 0) + step_s * np.arange(layer.level_shapes[0][: layer.ndim][axis])


def go_to_image(viewer: Any, layer: Any, number: int) -> None:
    """Move the slider to one of a layer's images along its `time_axis`, if it has one."""
    if (axis := time_axis(layer)) is not None:
        viewer.dims.set_point(viewer.dims.ndim + axis, _place_of(viewer, layer, axis, number))


def _place_of(viewer: Any, layer: Any, axis: int, number: int) -> float:
    return float(to_world(viewer, layer, number * np.eye(layer.ndim)[axis])[axis])


def _is_reconstructed(layer: Any) -> bool:
    return has_report(layer) or bool(record_of(layer).get("preview"))


class _TimeSlider:
    """Follows the selected film if that is visible, or else the topmost visible series."""

    def __init__(self, viewer: Any) -> None:
        self._viewer, self._is_updating = ref(viewer), False
        self._narrowed: int | None = None  # the axis whose range is a film's
        self._clock: tuple[int, str, str] | None = None  # an axis, its own label, and the time
        self._place: tuple[int, float] | None = None  # where a slider belongs in its new range
        dims, layers = viewer.dims.events, viewer.layers.events
        # napari puts the range and the labels back whenever a layer changes.
        dims.range.connect(self._follow_range, position="last")
        for emitter in (dims.point, dims.axis_labels, layers.removed, layers.reordered):
            emitter.connect(self._update)
        viewer.layers.selection.events.active.connect(self._update)
        layers.inserted.connect(self._watch_layers)
        self._watch_layers()

    def _watch_layers(self, event: Any = None) -> None:
        for layer in getattr(self._viewer(), "layers", ()):
            layer.events.visible.connect(self._update)
        self._update()

    def _update(self, event: Any = None) -> None:
        viewer = self._viewer()
        if viewer is None or self._is_updating or viewer.dims.ndim != viewer.layers.ndim:
            return
        self._is_updating = True
        try:
            layer = _leading_series(viewer)
            self._set_steps(viewer, layer)
            self._set_clock(viewer, layer)
        finally:
            self._is_updating = False

    def _set_steps(self, viewer: Any, layer: Any) -> None:
        axis = time_axis(layer) if layer is not None and _is_reconstructed(layer) else None
        before, self._narrowed = self._narrowed, axis
        if before is not None and before != axis and before >= -viewer.dims.ndim:
            extent = viewer.layers.extent
            first, last = extent.world[:, before]
            self._set_range(viewer.dims, before, first, last, extent.step[before])
        if axis is not None:
            count = layer.data.shape[axis]
            first, last = sorted(_place_of(viewer, layer, axis, n) for n in (0, count - 1))
            step = (last - first) / (count - 1)
            self._set_range(viewer.dims, axis, first, last + SPARE_STEP * step, step)

    def _set_range(self, dims: Any, axis: int, first: float, last: float, step: float) -> None:
        """Give a slider other steps, and move it to the one nearest to where it was."""
        if tuple(dims.range[axis]) != (first, last, step):
            steps = np.clip(round((dims.point[axis] - first) / step), 0, (last - first) // step)
            self._place = dims.ndim + axis, first + steps * step
            dims.set_range(dims.ndim + axis, (first, last, step))

    def _follow_range(self, event: Any) -> None:
        # Qt's slider moves the point as it shortens, which may be after `set_range` has returned.
        place, self._place = self._place, None
        if place is not None and place[0] < event.source.ndim:
            event.source.set_point(*place)
        self._update()

    def _set_clock(self, viewer: Any, layer: Any) -> None:
        labels = list(viewer.dims.axis_labels)
        if self._clock is not None:
            (axis, own, shown), self._clock = self._clock, None
            if axis >= -len(labels) and labels[axis] == shown:
                labels[axis] = own
        times = None if layer is None else times_s(layer)
        if times is not None and (along := time_axis(layer)) is not None:
            now_s = times[nearest_in_view(viewer, layer)[along]]
            now, last = clock_texts([now_s, times[-1]], times[1] - times[0])
            # A label that changed its width would move the slider under the mouse.
            self._clock = along, labels[along], now.rjust(len(last), FIGURE_SPACE)
            labels[along] = self._clock[2]
        viewer.dims.axis_labels = tuple(labels)


def _leading_series(viewer: Any) -> Any:
    """The layer whose time the slider follows, if any. A still result leaves it to those below."""
    active = viewer.layers.selection.active
    selected = [active] if active in list(viewer.layers) and _is_reconstructed(active) else []
    for layer in (*selected, *reversed(viewer.layers)):
        if isinstance(layer, Image) and layer.visible and layer.ndim > 2:
            if time_axis(layer) is not None:
                return layer
            if not _is_reconstructed(layer):  # its frames may lie along any axis
                return None
    return None
