"""A recording's layers: its frames, which grow, and the live image over them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image

from ..._io import Stack
from ..._io.lazy import LazyStack
from ..._io.other.opening import bare_name
from ..._pipeline.request.settings import Settings
from ..layers import overlay
from ..layers.records import DESCRIBED_KEY, METADATA_KEY, SOURCE_KEY, facts_of, has_report
from ..layers.stacks import displayed, layer_options, stack_from_layer
from ..layers.world import fit_to, rescale
from ..versions import show_scale_bar
from .steps import Beginning, Update

# Among the facts of a layer that was followed: the recording's path.
RECORDING_KEY = "recording"
# In place of the frames' record, so that the other widgets leave them alone while they grow.
GROWING = {"growing": True}


def recording_of(layer: Any) -> Path | None:
    """The file or the folder that a layer of frames was read from, if any."""
    if has_report(layer):
        return None
    facts = facts_of(layer)
    if path := facts.get(RECORDING_KEY) or layer.source.path:
        return Path(path)
    if not (files := facts.get("sources")):
        return None
    return Path(files[0]) if len(files) == 1 else Path(files[0]).parent


class _Frames:
    """Lazy (frame, y, x) that keep the frame in view: napari asks for it whenever they grow."""

    ndim = 3

    def __init__(self, frames: Any, read: dict[int, np.ndarray]) -> None:
        self._frames, self.read = frames, read
        self.shape, self.dtype = tuple(frames.shape), np.dtype(frames.dtype)
        self.size = int(np.prod(self.shape))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        numbers = np.arange(len(self))[first] if isinstance(first, int | np.integer | slice) else ()
        if np.size(numbers) != 1:
            return np.asarray(self._frames[key])
        read, number = self.read, int(np.sum(numbers))
        if number not in read:
            self.read = read = {number: np.asarray(self._frames[number])}
        return read[number][None][slice(None) if isinstance(first, slice) else 0, *rest]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


class RecordingLayers:
    """Adds the `frames` of the recording at `path`, or takes over the layer that shows them.

    The `live` image has automatic contrast until the user sets another.
    """

    def __init__(self, viewer: Any, path: Path, beginning: Beginning, settings: Settings) -> None:
        self._viewer, self._path, self._settings = viewer, path, settings
        self._is_file = path.is_file()
        self._stack = stack = beginning.stack
        self._data = _Frames(stack.data, beginning.read)
        self._shown: Any = None  # the `LiveImage` in `live`
        self._limits: Any = None  # as they were last set here
        self.live: Any = None
        self.frames: Any = next(filter(self._shows_recording, reversed(viewer.layers)), None)
        # With no time step, the slider's label keeps its width.
        growing = replace(stack, record=GROWING, time_step_s=None)
        if self.frames is None:
            self.frames = self._add_frames(growing, self._data, beginning.limits)
            fit_to(viewer, self.frames)
        else:
            for earlier in list(filter(self._is_live_image, viewer.layers)):
                viewer.layers.remove(earlier)
            self._set_frames(growing, self._data)
            rescale(viewer, overlay.SourceLayer(self.frames, stack.axes, stack.shape, 0), settings)
        show_scale_bar(viewer)

    def __contains__(self, layer: Any) -> bool:
        return any(
            x is not None and x.unique_id == layer.unique_id for x in (self.frames, self.live)
        )

    def show(self, update: Update) -> bool:
        """Add the new frames, and redraw the live image. Returns whether that was a new one."""
        stack, live = update.news.stated, update.news.live
        if stack and stack.shape[0] != len(self._data):
            self._stack, self._data = stack, _Frames(stack.data, self._data.read)
            self.frames.data = self.frames.metadata[DESCRIBED_KEY] = self._data
        if live is None or live is self._shown:
            return False
        self._shown = live
        if self.live is None:
            self._add_live(live.image.copy(), live.pixel_nm, update.limits)
            return True
        self._image[...] = live.image
        if tuple(self.live.contrast_limits) == self._limits:
            self.live.contrast_limits = update.limits
            self._limits = tuple(self.live.contrast_limits)
        self.live.refresh()
        return True

    def release(self) -> None:
        """Leave the frames so far to the other widgets."""
        self._set_frames(self._stack, self._data)

    def close(self, stack: Stack) -> None:
        """Show the recording as the reader would, with all its channels and planes."""
        if len(stack.axes) == self.frames.ndim:
            self._set_frames(stack, displayed(stack))
            return
        earlier, layers = self.frames, self._viewer.layers
        self.frames = self._add_frames(stack, displayed(stack), earlier.contrast_limits)
        layers.move(len(layers) - 1, layers.index(earlier))
        layers.remove(earlier)
        self.frames.name = earlier.name

    def drop_frames(self) -> None:
        """Remove the layer of frames that can no longer be read."""
        self._viewer.layers.remove(self.frames)

    def _shows_recording(self, layer: Any) -> bool:
        """Only pixels that are still the file's may be replaced."""
        if not (isinstance(layer, Image) and facts_of(layer) and layer.ndim == 3):
            return False
        if recording_of(layer) != self._path or layer.data.shape[1:] != self._data.shape[1:]:
            return False
        return isinstance(layer.data, _Frames) or isinstance(
            stack_from_layer(layer).data, LazyStack
        )

    def _is_live_image(self, layer: Any) -> bool:
        facts = facts_of(layer)
        return "live" in facts and facts[SOURCE_KEY] == str(self.frames.unique_id)

    def _metadata(self, stack: Stack, data: Any) -> dict[str, Any]:
        facts = layer_options(stack)["metadata"][METADATA_KEY] | {RECORDING_KEY: self._path}
        if not stack.sources and self._is_file:  # so that nothing is saved over it
            facts["sources"] = (self._path,)
        return {METADATA_KEY: facts, DESCRIBED_KEY: data}

    def _add_frames(self, stack: Stack, data: Any, limits: Any) -> Any:
        z_step_nm = self._settings.z_step_nm or stack.z_step_nm
        scaled = replace(stack, pixel_nm=self._settings.pixel_nm, z_step_nm=z_step_nm)
        options = layer_options(scaled) | {"metadata": self._metadata(stack, data)}
        name = bare_name(self._path)
        return self._viewer.add_image(data, name=name, contrast_limits=limits, **options)

    def _set_frames(self, stack: Stack, data: Any) -> None:
        self.frames.metadata.update(self._metadata(stack, data))
        self.frames.data = data

    def _add_live(self, image: np.ndarray, pixel_nm: float, limits: Any) -> None:
        facts = {"axes": "YX", "pixel_nm": pixel_nm, "record": {"preview": True}, "live": True}
        facts[SOURCE_KEY] = str(self.frames.unique_id)
        options = overlay.overlay_options(self.frames, (self._settings.upsample,) * 2)
        options |= {"contrast_limits": limits, "metadata": {METADATA_KEY: facts}}
        name = f"{self.frames.name} live"
        self.live = overlay.add_layer(self._viewer, name, image, options, is_final=False)
        self._image, self._limits = image, tuple(self.live.contrast_limits)
