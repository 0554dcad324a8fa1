"""A list of the viewer's layers that stays up to date."""

from collections.abc import Callable
from typing import Any

from napari.layers import Image
from qtpy.QtCore import Signal

from .fields import Choice

# What a form reads from a layer.
_DESCRIPTIVE_EVENTS = ("data", "scale", "units", "axis_labels")


def is_image(layer: Any) -> bool:
    return isinstance(layer, Image)


class LayerPicker(Choice):
    """Offers the layers that `accepts`, following their arrival, renaming and removal.

    `none_label` adds a first entry for no layer. Without it the newest visible layer is
    picked whenever none is. `changed` is emitted when another layer is picked, or when the
    picked one's data or calibration changes.
    """

    changed = Signal()

    def __init__(
        self, viewer: Any, accepts: Callable[[Any], bool] = is_image, *, none_label: str = ""
    ) -> None:
        super().__init__()
        self._layers, self._accepts, self._none_label = viewer.layers, accepts, none_label
        self._is_stopgap = False
        self._followed: set[Any] = set()
        self.setPlaceholderText("no suitable layer")
        self.currentIndexChanged.connect(self._take_choice)
        events = self._layers.events
        for emitter in (events.inserted, events.removed, events.reordered):
            emitter.connect(self._update)
        self._update()

    def layer(self) -> Any:
        """The picked layer, or None."""
        return next((x for x in self._layers if str(x.unique_id) == self.value()), None)

    def set_layer(self, layer: Any) -> None:
        self.set_value(str(layer.unique_id))

    def _update(self, event: Any = None) -> None:
        before = self.value()
        for layer in (x for x in self._layers if x.unique_id not in self._followed):
            self._followed.add(layer.unique_id)
            layer.events.name.connect(self._update)
            for name in _DESCRIPTIVE_EVENTS:
                getattr(layer.events, name).connect(self._redescribe)
        suitable = [layer for layer in reversed(self._layers) if self._accepts(layer)]
        offered = {layer.name: str(layer.unique_id) for layer in suitable}
        self.set_choices(({self._none_label: ""} if self._none_label else {}) | offered)
        if not self._none_label and (self._is_stopgap or self.value() != before):
            # A hidden layer, such as the truth that precedes its frames, only stands in.
            visible = next((layer for layer in suitable if layer.visible), None)
            self._is_stopgap = visible is None
            if visible is not None:
                self.blockSignals(True)
                self.set_layer(visible)
                self.blockSignals(False)
        if self.value() != before:
            self.changed.emit()

    def _redescribe(self, event: Any) -> None:
        is_picked = str(event.source.unique_id) == self.value()
        self._update()
        if is_picked:
            self.changed.emit()

    def _take_choice(self, *_: Any) -> None:
        self._is_stopgap = False
        self.changed.emit()
