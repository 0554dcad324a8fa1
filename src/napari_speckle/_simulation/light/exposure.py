"""The light that reaches a simulated detector, in one plane or plane by plane through a z-stack."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy import fft, ndimage

from ..._base import SpeckleError, Steps
from ..._optics.model import Grid, ImagingModel
from ..._optics.optics import detection_pupil, illumination_pupil, is_two_photon
from ..._optics.pupil import cap_depth_per_nm, in_sample
from ..._optics.theory.defocus import intensity_cutoff_per_nm
from ..acquisition import Acquisition
from ..faults import Faults, changes_shape, travel_px
from ..set_up import SceneLayout, lay_out
from .detection import Detector, VectorBlur, sampled_transfer
from .speckle import VectorSpeckle, lit_pupil, speckle_source

# For each point of the grid, by the number of dimensions.
_WORKING_BYTES = {2: 100, 3: 160}
_BYTES_FOR_A_FOCUS = {2: 5, 3: 10}
_BYTES_FOR_A_LAYER = 12
# Distance from the sample in the objective's finest axial period (280 nm at NA 1.4), and the axes
# along which the sample is mirrored there, so that no layer resembles another.
OUT_OF_FOCUS_LAYERS = ((-4, (-1,)), (-2, (-2,)), (3, (-2, -1)))
_SPARE_FOCI = 3

Haze = np.ndarray | float
# Draws the next few illuminations: for each depth, an array of (count, *the grid's shape).
LightSource = Callable[[int], Iterable[np.ndarray]]

REFOCUSING = ("replayed", "fresh")


@dataclass(frozen=True)
class Layer:
    """A copy of the sample. Its image is the sum of what each focus makes of its share."""

    depth_nm: float
    brightness: float
    mirrored_axes: tuple[int, ...]
    foci_nm: tuple[float, ...]
    ends: tuple[float, float] = (0, 0)  # the first and last column's defocus, over the largest

    def shares(self, columns: int) -> np.ndarray:
        """Chebyshev interpolation from the foci to each column's own, with axes (focus, x)."""
        count = len(self.foci_nm)
        at_foci = chebvander(chebpts1(count), count - 1)
        at_columns = chebvander(np.linspace(*self.ends, columns), count - 1)
        return ((2 * at_foci @ at_columns.T - 1) / count).astype(np.float32)


class Exposure:
    """Makes the noiseless frames h ⊗ (ρ·E), in photons, for a field of `shape` camera pixels.

    It knows its `layout` and its size at once, and is ready after `prepare`.
    """

    def __init__(
        self, asked: Acquisition, model: ImagingModel, shape: tuple[int, ...], faults: Faults
    ) -> None:
        self.asked, self.model, self.faults = asked, model, faults
        cutoff = None
        if asked.microscope is not None:  # a TIRF ring has finer speckle than an even beam
            lit = lit_pupil(illumination_pupil(asked.optics), asked.microscope)
            cutoff = intensity_cutoff_per_nm(lit, is_two_photon(asked.optics))[-len(shape) :]
        drift_px = travel_px(faults)
        self.layout = lay_out(model, shape, asked.upsample, asked.periodic, drift_px, cutoff)
        self._layers = _sample_layers(asked, model, self.layout)

    @property
    def working_bytes(self) -> int:
        """The memory that is needed beside the frames."""
        dimensions, foci = len(self.layout.shape), sum(len(x.foci_nm) for x in self._layers)
        return int(np.prod(self.layout.grid.shape, dtype=float)) * (
            _WORKING_BYTES[dimensions]
            + _BYTES_FOR_A_FOCUS[dimensions] * (foci - 1)
            + _BYTES_FOR_A_LAYER * (len(self._layers) - 1)
        )

    def prepare(self, density: np.ndarray, haze: Haze, rng: np.random.Generator) -> Steps[None]:
        """Take the sample and its haze, on the canvas, and compute the transfer functions."""
        self._haze = haze
        self._still = self._lit_parts(density)
        yield 0.0
        self._draw = replayed(self._light_source(rng), rng, self.faults.replayed_patterns)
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
        """One frame for each displacement. The illumination is written to `kept`.

        `densities` gives each frame a sample of its own, in place of the one that was prepared.
        """
        parts = [self._still] if densities is None else list(map(self._lit_parts, densities))
        contrast = self.faults.speckle_contrast
        lights, images = self._draw(len(displacement_px)), []
        for index, (layer, light) in enumerate(zip(self._layers, lights, strict=True)):
            if kept is not None and index == 0:
                kept[:] = self.layout.on_truth_grid(light)
                kept[:] = contrast * kept + (1 - contrast)
            for frame, (speckled, steady) in zip(light, cycle(parts)):
                frame *= np.flip(speckled, layer.mirrored_axes)
                frame += steady[index]
            seen = (detect(light * share, displacement_px) for share, detect in self._views[index])
            images.append(layer.brightness * sum(seen))
        return np.sum(images, axis=0)[..., *self.layout.camera_view]

    def _lit_parts(self, density: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """On the grid: what the speckle multiplies, and each layer's light that is steady."""

        def on_grid(image: np.ndarray) -> np.ndarray:
            return self.layout.refine(image.astype(np.float32))

        steady = (1 - self.faults.speckle_contrast) * density
        return on_grid(self.faults.speckle_contrast * density), [
            on_grid(np.flip(steady, layer.mirrored_axes) + (0 if index else self._haze))
            for index, layer in enumerate(self._layers)
        ]

    def _light_source(self, rng: np.random.Generator) -> LightSource:
        optics, microscope, grid = self.asked.optics, self.asked.microscope, self.layout.grid
        if microscope is not None:
            return VectorSpeckle(optics, microscope, grid, [x.depth_nm for x in self._layers], rng)
        draw = speckle_source(optics, grid, rng, periodic=self.asked.periodic)
        return lambda count: [draw(count)]

    def _detector(self, focus_nm: float) -> Detector:
        model = self.model
        if isinstance(model.blur, VectorBlur):
            model = replace(model, blur=replace(model.blur, depth_nm=focus_nm))
        return Detector(model, self.layout.grid, isolated=not self.asked.periodic)


def replayed(draw: LightSource, rng: np.random.Generator, period: int | None) -> LightSource:
    """The same light every `period` frames. Rewinding its `rng` saves keeping the patterns."""
    if period is None:
        return draw
    start, places = rng.bit_generator.state, cycle(range(period))

    def one() -> list[np.ndarray]:
        if not next(places):
            rng.bit_generator.state = start
        return list(draw(1))

    return lambda count: map(np.concatenate, zip(*[one() for _ in range(count)], strict=True))


def _sample_layers(asked: Acquisition, model: ImagingModel, layout: SceneLayout) -> list[Layer]:
    """The sample itself, and then whatever shines from out of focus."""
    layers, microscope = [Layer(0, 1, (), (0,))], asked.microscope
    if microscope is None:
        return layers
    axial_cutoff_per_nm = cap_depth_per_nm(in_sample(detection_pupil(asked.optics)))
    if microscope.tilt_nm:
        layers = [_tilted(microscope.tilt_nm, layout, axial_cutoff_per_nm)]
    if microscope.out_of_focus_light:
        thickness_nm = layout.shape[0] * model.voxel_nm[0] if len(layout.shape) == 3 else 0
        brightness = microscope.out_of_focus_light / len(OUT_OF_FOCUS_LAYERS)
        for periods, axes in OUT_OF_FOCUS_LAYERS:
            depth_nm = periods / axial_cutoff_per_nm + math.copysign(thickness_nm, periods)
            layers.append(Layer(depth_nm, brightness, axes, (depth_nm,)))
    return layers


def _tilted(tilt_nm: float, layout: SceneLayout, axial_cutoff_per_nm: float) -> Layer:
    """A PSF is band-limited along the axis, so one focus for each radian of that is enough."""
    canvas, repeat = layout.canvas, layout.repeats[-1]
    column = np.array([0.5, layout.grid.shape[-1] - 0.5]) / repeat - canvas.margins[-1][0]
    defocus_nm = tilt_nm * (2 * column / canvas.field[-1] - 1)
    reach_nm = np.abs(defocus_nm).max()
    count = math.ceil(2 * np.pi * axial_cutoff_per_nm * reach_nm) + _SPARE_FOCI
    first, last = defocus_nm / reach_nm
    return Layer(0, 1, (), tuple((reach_nm * chebpts1(count)).tolist()), (first, last))


def check_refocus(asked: Acquisition, model: ImagingModel, faults: Faults) -> None:
    """Refuse a z-stack that cannot be simulated."""
    if asked.refocus not in REFOCUSING:
        raise SpeckleError(f"refocus is {asked.refocus!r}. Choose from {', '.join(REFOCUSING)}.")
    if model.frame_dimensions != 3 or (microscope := asked.microscope) is None:
        raise SpeckleError(
            "A z-stack needs a z-step (`z_step_nm`) and a microscope with vectorial light "
            "(`vectorial`). Give both, or leave out `refocus`."
        )
    moves = changes_shape(asked.sample, faults)
    if microscope.tilt_nm or microscope.out_of_focus_light or moves or asked.keep_illuminations:
        raise SpeckleError(
            "A z-stack is simulated without tilt, added layers, deformation, a vesicle, a "
            "living sample or kept illuminations. Leave them out."
        )


class RefocusedExposure(Exposure):
    """Makes z-stacks, whose speckle is fixed to the objective and so moves with the focus."""

    @property
    def working_bytes(self) -> int:
        return 2 * super().working_bytes  # the light spans twice the sample's depth

    def prepare(self, density: np.ndarray, haze: Haze, rng: np.random.Generator) -> Steps[None]:
        blur, share = self.model.blur, self.faults.speckle_contrast
        assert isinstance(blur, VectorBlur)
        grid, self._rng = self.layout.grid, rng
        depth, self._step = grid.shape[0], grid.shape[0] // self.layout.shape[0]
        # Each plane of the sample gives its share of a frame's light.
        self._speckled, self._steady = (
            self.layout.refine(each.astype(np.float32) / depth)
            for each in (share * density, (1 - share) * density + haze)
        )
        offsets = np.arange(self._step - depth, depth) - (self._step - 1) / 2
        offsets_nm = (grid.spacing_nm[0] * offsets).tolist()
        plane = Grid(grid.shape[1:], grid.spacing_nm[1:])
        light = VectorSpeckle(self.asked.optics, blur.microscope, plane, offsets_nm, rng)
        self._light = replayed(light, rng, self.faults.replayed_patterns)
        self._transfers = np.empty((len(offsets_nm), plane.shape[0], plane.shape[1] // 2 + 1), "c8")
        for transfer, offset_nm in zip(self._transfers, offsets_nm, strict=True):
            yield 0.0
            flat = replace(blur, dimensions=2, depth_nm=offset_nm)
            model = replace(self.model, blur=flat, voxel_nm=self.model.voxel_nm[1:])
            transfer[:] = sampled_transfer(model, plane)[:, : transfer.shape[1]]

    def __call__(self, displacement_px: np.ndarray, *_: object) -> np.ndarray:
        (depth, height, width), planes = self.layout.grid.shape, self.layout.shape[0]
        stride = round(self.model.pixel_nm / self.layout.grid.spacing_nm[-1])
        frames = []
        for shift_px in displacement_px:
            light = np.concatenate(list(self._light(1)))
            for plane in range(planes):
                seen = slice(first := depth - (plane + 1) * self._step, first + depth)
                own = light[seen]
                if self.asked.refocus == "fresh":  # a shifted periodic pattern is another pattern
                    own = np.roll(own, self._rng.integers((height, width)), (1, 2))
                spectra = fft.rfft2(own * self._speckled + self._steady) * self._transfers[seen]
                spectrum = ndimage.fourier_shift(spectra.sum(axis=0), stride * shift_px, width)
                frames.append(fft.irfft2(spectrum, (height, width))[::stride, ::stride])
        images = np.array(frames, np.float32)[:, *self.layout.camera_view]
        return images.reshape(-1, planes, *images.shape[1:])
