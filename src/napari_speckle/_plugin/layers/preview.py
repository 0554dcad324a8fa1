"""The layers that fill in during a run."""

import time
from typing import Any

from ..._pipeline.result import Progress, Reconstruction
from .colours import with_channel
from .facts import METADATA_KEY
from .overlay import add_layer, contrast_limits
from .placing import SourceLayer
from .results import laid_out
from .world import bring_into_view

# Redrawing takes no more than about this share of the viewer's time.
REDRAW_SHARE = 0.1
# Without a graphics card, the painting that follows takes a quarter of a second from the solvers.
LEAST_PAUSE_S = 1.5


class Preview:
    """Shows the very array that the pipeline is filling. If the user deletes it, it stays away."""

    def __init__(self, viewer: Any, source: SourceLayer) -> None:
        self._viewer, self._source = viewer, source
        self._layers: list[Any] = []
        self._waiting: Reconstruction | None = None
        self._next_s = 0.0

    def update(self, progress: Progress) -> None:
        """Show the newest blocks, unless the last redraw was too recent."""
        self._waiting = progress.preview or self._waiting
        if self._waiting is None or (start_s := time.monotonic()) < self._next_s:
            return
        result, self._waiting = self._waiting, None
        if not self._layers:
            self._add(result)
            return
        for layer in self._open_layers():
            layer.contrast_limits = _limits(layer.data)
            layer.refresh()
        self._next_s = start_s + max((time.monotonic() - start_s) / REDRAW_SHARE, LEAST_PAUSE_S)

    def remove(self) -> None:
        for layer in self._open_layers():
            self._viewer.layers.remove(layer)

    def _open_layers(self) -> list[Any]:
        return [layer for layer in self._layers if layer in list(self._viewer.layers)]

    def _add(self, result: Reconstruction) -> None:
        for data, options in laid_out(self._source, result, result.image, None):
            options["metadata"][METADATA_KEY]["record"] = {"preview": True}
            name = with_channel(f"{self._source.layer.name} preview", options)
            options["contrast_limits"] = _limits(data)
            self._layers.append(add_layer(self._viewer, name, data, options, is_final=False))
        bring_into_view(self._viewer, self._layers[0])


def _limits(image: Any) -> tuple[float, float]:
    return 0, contrast_limits(image, skip_zeros=True)[1]
