"""The light that reaches a simulated detector: speckle, times the sample, through the blur."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import cycle

import numpy as np

from ..._base.steps import Steps
from ..._optics.model import ImagingModel
from ..._optics.optics import Optics, detection_pupil, illumination_pupil, is_two_photon
from ..._optics.pupil import cap_depth_per_nm, in_sample
from ..._optics.theory.defocus import intensity_cutoff_per_nm
from ..microscope import Microscope
from ..scene import lay_out
from .beam import lit_pupil
from .detection import Detector
from .focus import LEVEL, sample_layers
from .speckle import speckle_source
from .vector_blur import VectorBlur
from .vector_speckle import VectorSpeckle

# For each point of the grid, by the number of dimensions.
_WORKING_BYTES = {2: 100, 3: 160}
_BYTES_FOR_A_FOCUS = {2: 5, 3: 10}
_BYTES_FOR_A_LAYER = 12


class Exposure:
    """Makes noiseless frames. It knows its size at once, and is ready after `prepare`."""

    def __init__(
        self,
        model: ImagingModel,
        optics: Optics,
        microscope: Microscope | None,
        shape: tuple[int, ...],
        upsample: int,
        *,
        periodic: bool,
        drift_px: float,
    ) -> None:
        self._model, self._optics, self._microscope = model, optics, microscope
        self._periodic = periodic
        light_cutoff = None
        if microscope is not None:  # a TIRF ring has finer speckle than an even beam
            lit = lit_pupil(illumination_pupil(optics), microscope)
            light_cutoff = intensity_cutoff_per_nm(lit, is_two_photon(optics))[-len(shape) :]
        self.layout = lay_out(
            model, shape, upsample, periodic=periodic, drift_px=drift_px, light_cutoff=light_cutoff
        )
        self._layers = [LEVEL]
        if microscope is not None:
            axial_cutoff = cap_depth_per_nm(in_sample(detection_pupil(optics)))
            self._layers = sample_layers(microscope, model, self.layout, axial_cutoff)

    @property
    def working_bytes(self) -> int:
        dimensions, foci = len(self.layout.shape), sum(len(x.foci_nm) for x in self._layers)
        return int(np.prod(self.layout.grid.shape, dtype=float)) * (
            _WORKING_BYTES[dimensions]
            + _BYTES_FOR_A_FOCUS[dimensions] * (foci - 1)
            + _BYTES_FOR_A_LAYER * (len(self._layers) - 1)
        )

    def prepare(
        self, density: np.ndarray, haze: np.ndarray | float, share: float, rng: np.random.Generator
    ) -> Steps[None]:
        """Take the sample and its haze, on the canvas, and the share of the light that speckles."""
        self._haze, self._share = haze, share
        self._still = self._lit_parts(density)
        yield 0.0
        self._draw = self._light_source(rng)
        # For each layer and focus: the share of each column that it sees, and its detector.
        self._views: list[list[tuple[np.ndarray, Detector]]] = []
        for layer in self._layers:
            self._views.append([])
            shares = layer.shares(self.layout.grid.shape[-1])
            for share_of_columns, focus_nm in zip(shares, layer.foci_nm, strict=True):
                yield 0.0
                self._views[-1].append((share_of_columns, self._detector(focus_nm)))

    def __call__(
        self, displacement_px: np.ndarray, kept: np.ndarray | None, densities: np.ndarray | None
    ) -> np.ndarray:
        """One frame for each displacement. The speckle on the sample is written to `kept`.

        `densities` gives each frame a sample of its own, in place of the one that was prepared.
        """
        parts = [self._still] if densities is None else list(map(self._lit_parts, densities))
        lights, images = self._draw(len(displacement_px)), []
        for index, (layer, views, light) in enumerate(
            zip(self._layers, self._views, lights, strict=True)
        ):
            if kept is not None and layer is self._layers[0]:
                kept[:] = self.layout.on_truth_grid(light)
            for frame, (speckled, steady) in zip(light, cycle(parts)):
                frame *= np.flip(speckled, layer.mirrored_axes)
                frame += steady[index]
            seen = (detect(light * share, displacement_px) for share, detect in views)
            images.append(layer.brightness * sum(seen))
        return np.sum(images, axis=0)[..., *self.layout.camera_view]

    def _lit_parts(self, density: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """On the grid: what the speckle multiplies, and each layer's light that is steady."""

        def on_grid(image: np.ndarray) -> np.ndarray:
            return self.layout.refine(image.astype(np.float32))

        steady = (1 - self._share) * density
        return on_grid(self._share * density), [
            on_grid(np.flip(steady, layer.mirrored_axes) + (0 if index else self._haze))
            for index, layer in enumerate(self._layers)
        ]

    def _light_source(self, rng: np.random.Generator) -> Callable[[int], Iterable[np.ndarray]]:
        if self._microscope is not None:
            depths_nm = [layer.depth_nm for layer in self._layers]
            return VectorSpeckle(self._optics, self._microscope, self.layout.grid, depths_nm, rng)
        draw = speckle_source(self._optics, self.layout.grid, rng, periodic=self._periodic)
        return lambda count: [draw(count)]

    def _detector(self, focus_nm: float) -> Detector:
        model = self._model
        if isinstance(model.blur, VectorBlur):
            model = replace(model, blur=replace(model.blur, depth_nm=focus_nm))
        return Detector(model, self.layout.grid, isolated=not self._periodic)
