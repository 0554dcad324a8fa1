"""A sample laid out for simulation: with margins, and on a grid that holds the optics' band."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from .._base.errors import SpeckleError, check_count
from .._optics.model import Grid, ImagingModel
from .samples import Canvas

DEFAULT_SHAPES = {2: (128, 128), 3: (16, 48, 48)}
SMALLEST_FIELD_PX = 8
MARGIN_IN_RESOLUTIONS = 6  # the Airy pattern holds under 2 % of its light farther out
HAZE_WIDTH_IN_RESOLUTIONS = 3


@dataclass(frozen=True)
class SceneLayout:
    """The sizes of a simulation, known before anything large is made."""

    shape: tuple[int, ...]  # the field in camera pixels
    canvas: Canvas  # on the truth's grid
    repeats: tuple[int, ...]  # points of `grid` for each pixel of the truth
    grid: Grid
    camera_view: tuple[slice, slice]

    def refine(self, image: np.ndarray) -> np.ndarray:
        """An image on the canvas as one on the grid, by repeating its pixels."""
        for axis, repeat in enumerate(self.repeats):
            image = np.repeat(image, repeat, axis)
        return image

    def on_truth_grid(self, images: np.ndarray) -> np.ndarray:
        """Images on the grid, (count, ...), sampled at the truth's pixels within the field."""
        centres = (slice(repeat // 2, None, repeat) for repeat in self.repeats)
        return images[:, *centres][:, *self.canvas.view]


def field_shape(
    sample: str | np.ndarray, shape: tuple[int, ...] | None, dimensions: int, upsample: int
) -> tuple[int, ...]:
    """The checked field in camera pixels: that which an array fills, unless one is asked for."""
    if shape is None and isinstance(sample, str):
        return DEFAULT_SHAPES[dimensions]
    available = None if isinstance(sample, str) else tuple(n // upsample for n in sample.shape)
    wanted = available if shape is None else shape
    if not isinstance(wanted, tuple | list) or len(wanted) != dimensions:
        raise SpeckleError(
            f"The shape is {wanted}, but the set-up is {dimensions}D. Give (y, x), "
            "or (z, y, x) together with a z-step (`z_step_nm`)."
        )
    wanted = tuple(
        check_count("number of planes", n)
        if axis < dimensions - 2
        else check_count("side of the field in camera pixels", n, SMALLEST_FIELD_PX)
        for axis, n in enumerate(wanted)
    )
    if available is not None and any(a > b for a, b in zip(wanted, available, strict=True)):
        raise SpeckleError(
            f"The shape is {wanted}, but at upsample {upsample} the sample fills only "
            f"{available} camera pixels. Leave the shape out, or give a larger sample."
        )
    return wanted


def lay_out(
    model: ImagingModel,
    shape: tuple[int, ...],
    upsample: int,
    periodic: bool,
    drift_px: float,
    light_cutoff: tuple[float, ...] | None = None,
) -> SceneLayout:
    """Choose the margins, and a grid that samples both the blur and the light at Nyquist's rate.

    `shape` and `drift_px` are in camera pixels. `light_cutoff`, in 1/nm, replaces the model's.
    """
    cutoffs = np.array(model.blur.cutoff_per_nm)
    truth_nm = np.array(model.voxel_nm) / upsample
    resolution_px = 1 / (cutoffs * truth_nm)
    reach = math.ceil(MARGIN_IN_RESOLUTIONS * resolution_px[-1] / upsample + drift_px / 2)
    margins = [(0, 0)] * len(shape)
    if not periodic:
        spare = [fft.next_fast_len(n + 2 * reach, real=True) - n for n in shape[-2:]]
        margins[-2:] = [(n // 2, n - n // 2) for n in spare]
    light_cutoff = light_cutoff or model.illumination.cutoff_per_nm
    band = np.maximum(cutoffs, np.nan_to_num(light_cutoff, posinf=0))
    repeats = np.ceil(2 * band * truth_nm - 1e-9).astype(int)
    if model.signal.parts == 2:
        repeats[:-2] = 1  # a field is propagated exactly between planes, however far apart
    canvas = Canvas(
        tuple(upsample * n for n in shape),
        tuple((upsample * before, upsample * after) for before, after in margins),
        tuple(resolution_px.tolist()),
        tuple(truth_nm.tolist()),
    )
    grid = Grid(tuple((repeats * canvas.shape).tolist()), tuple((truth_nm / repeats).tolist()))
    rows, columns = (slice(margins[a][0], margins[a][0] + shape[a]) for a in (-2, -1))
    return SceneLayout(shape, canvas, tuple(repeats.tolist()), grid, (rows, columns))


def draw_haze(density: np.ndarray, canvas: Canvas) -> np.ndarray:
    """Another layer of the same sample, far out of focus, with a mean of 1 in the field."""
    width_px = HAZE_WIDTH_IN_RESOLUTIONS * np.array(canvas.resolution_px)
    spectrum = ndimage.fourier_gaussian(fft.fftn(density[..., ::-1, ::-1]), width_px)
    haze = np.maximum(fft.ifftn(spectrum).real, 0)
    return haze / haze[canvas.view].mean()
