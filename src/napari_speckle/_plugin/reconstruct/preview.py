"""The layer that fills in during a run."""

import time
from typing import Any

from ..._pipeline.result import Progress, Reconstruction
from ..layer_facts import METADATA_KEY
from ..ui.overlay import contrast_limits
from .result_layers import SourceLayer, placed
from .world import bring_into_view

# Redrawing takes no more than about this share of the viewer's time.
REDRAW_SHARE = 0.1


class Preview:
    """Shows the very array that the pipeline is filling. If the user deletes it, it stays away."""

    def __init__(self, viewer: Any, source: SourceLayer) -> None:
        self._viewer, self._source = viewer, source
        self._layer: Any = None
        self._waiting: Reconstruction | None = None
        self._next_s = 0.0

    def update(self, news: Progress) -> None:
        self._waiting = news.preview or self._waiting
        if self._waiting is None or (start_s := time.monotonic()) < self._next_s:
            return
        result, self._waiting = self._waiting, None
        if self._layer is None:
            self._add(result)
        elif self._layer in list(self._viewer.layers):
            self._layer.contrast_limits = _limits(result)
            self._layer.refresh()
            self._next_s = start_s + (time.monotonic() - start_s) / REDRAW_SHARE

    def remove(self) -> None:
        if self._layer in list(self._viewer.layers):
            self._viewer.layers.remove(self._layer)

    def _add(self, result: Reconstruction) -> None:
        data, options = placed(
            self._source, result, result.image, result.axes, result.settings.upsample
        )
        options["metadata"][METADATA_KEY]["record"] = {"preview": True}
        name = f"{self._source.layer.name} preview"
        self._layer = self._viewer.add_image(
            data, name=name, contrast_limits=_limits(result), **options
        )
        bring_into_view(self._viewer, self._layer)


def _limits(result: Reconstruction) -> tuple[float, float]:
    return 0, contrast_limits(result.image, skip_zeros=True)[1]
