"""What the tests of the Reconstruct widget share."""

import threading
from dataclasses import replace
from functools import cache

import numpy as np
from qtpy.QtWidgets import QAbstractSpinBox, QFileDialog

from napari_speckle import Microscope, Optics, Settings, reconstruct, simulate
from napari_speckle._base.steps import finish
from napari_speckle._pipeline.request.inputs import input_files
from napari_speckle._pipeline.request.plan import make_plan
from napari_speckle._pipeline.result import Progress
from napari_speckle._pipeline.run import _empty_result
from napari_speckle._plugin.reader import read_layers
from napari_speckle._plugin.reconstruct import exporting
from napari_speckle._plugin.reconstruct import widget as widget_module
from napari_speckle._plugin.versions import CONVERTS_UNITS, HAS_SCENE

OPTICS = Optics(na=1.49, emission_nm=520)
PIXEL_NM = 80
CALIBRATED = {"scale": (1, 0.08, 0.08), "units": ("pixel", "um", "um")}

# Settings that halve a run, by learning neither shapes nor optics.
QUICK = {"prior": "plain", "refine_psf": False, "correct_na": False, "speckle_grain_nm": 175}
_SAMPLES = {}


def few_frames(sample, **settings):
    """Stands in for `simulate` in the sample data: four frames, and each sample only once."""
    if (key := repr((sample, settings))) not in _SAMPLES:
        _SAMPLES[key] = simulate(sample, **settings | {"frames": 4})
    return _SAMPLES[key]


@cache
def simulation():
    return simulate(
        optics=OPTICS, pixel_nm=PIXEL_NM, shape=(40, 40), frames=100, microscope=Microscope()
    )


@cache
def solved():
    settings = Settings(optics=OPTICS, pixel_nm=PIXEL_NM, method="variance")
    return reconstruct(simulation().frames, settings)


def mean_frames(stack, settings, **_):
    """Stands in for the solver: each image is its mean frame, with a resolution of its own."""
    plan = finish(make_plan(stack, settings))
    result, images = _empty_result(plan), []
    for number, (index, frames) in enumerate(plan.series.stacks.items()):
        result.widefield[index] = mean = frames[:].mean(axis=0)[plan.wanted[-2:]]
        result.image[index] = np.kron(mean, np.ones((2, 2)))
        if result.misfit is not None:
            result.misfit[index] = number
        own = {"index": dict(zip(plan.series.axes, index, strict=True))}
        images.append(solved().report["images"][0] | own | {"resolution_nm": 111 + number})
    inputs = input_files(plan.stack, plan.settings)
    yield from ()
    return replace(result, report=solved().report | {"images": images, "inputs": inputs})


def set_canvas_size(viewer, size):
    setattr(*((viewer.canvas, "size") if HAS_SCENE else (viewer, "_canvas_size")), size)


def units_of(viewer):
    """The names of the world's units, or None if the layers disagree."""
    if CONVERTS_UNITS:
        return viewer.layers.units and [str(unit) for unit in viewer.layers.units]
    longest = max((layer.units for layer in viewer.layers), key=len)
    agree = all(layer.units == longest[-layer.ndim :] for layer in viewer.layers)
    return [str(unit) for unit in longest] if agree else None


def opened(viewer, path):
    return [viewer.add_image(data, **options) for data, options, _ in read_layers(path)]


def press_save(monkeypatch, button, path, kind=""):
    """Press a button, and answer its dialog with a name and a kind of file."""
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), kind))
    monkeypatch.setattr(exporting, "update_save_history", lambda path: None)
    assert button.isEnabled()
    button.click()


def fill(widget, method=None, **values):
    """Type the usual optics, and any other values."""
    inputs = widget.inputs
    for name, value in ({"na": 1.49, "emission_nm": 520} | values).items():
        (inputs.optics.fields | inputs.rows.fields)[name].set_value(value)
    inputs.rows.fields["method"].set_value(method)
    return widget


def is_explained(field):
    """Whether hovering over a Qt widget shows a tooltip. A spin box lends its own to its text."""
    parent = field.parentWidget()
    return bool(field.toolTip() or (isinstance(parent, QAbstractSpinBox) and parent.toolTip()))


def corners(layer, rows=None, columns=None):
    """The world's (y, x) at the four outer corners of a layer, or of a part of it."""
    height, width = layer.data.shape[-2:]
    leading = [0] * (layer.ndim - 2)
    return np.array(
        [
            layer.data_to_world([*leading, y - 0.5, x - 0.5])[-2:]
            for y in rows or (0, height)
            for x in columns or (0, width)
        ]
    )


class HeldRun:
    """Stands in for the pipeline: shows a preview, and waits until the test lets it end."""

    def __init__(self, monkeypatch):
        self.release, self.closed, self.error = threading.Event(), threading.Event(), None
        monkeypatch.setattr(widget_module, "reconstruction_steps", self._steps)

    def _steps(self, stack, settings, *, scheduler, **_):
        self.settings, self.scheduler = settings, scheduler
        try:
            yield Progress(0.3, "First image", solved())
            while not self.release.wait(0.01):
                yield Progress(0.5, "Refining")
            if self.error:
                raise self.error
            return solved()
        finally:
            self.closed.set()
