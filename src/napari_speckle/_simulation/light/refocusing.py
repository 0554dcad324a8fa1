"""A z-stack as it is usually recorded: all the frames of one plane, and then the next."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from ..._base.errors import SpeckleError
from ..._base.steps import Steps
from ..._optics.grid import Grid
from ..._optics.model import ImagingModel
from ..acquisition import Acquisition
from ..faults import Faults
from .detection import sampled_transfer
from .exposure import Exposure, Haze
from .speckle import VectorSpeckle
from .vector_blur import VectorBlur

REFOCUSING = ("replayed", "fresh")


def check_refocus(asked: Acquisition, model: ImagingModel, faults: Faults) -> None:
    """Refuse a z-stack that cannot be simulated."""
    if asked.refocus not in REFOCUSING:
        raise SpeckleError(f"refocus is {asked.refocus!r}. Choose from {', '.join(REFOCUSING)}.")
    if model.frame_dimensions != 3 or (microscope := asked.microscope) is None:
        raise SpeckleError(
            "A z-stack needs a z-step (`z_step_nm`) and a microscope with vectorial light "
            "(`vectorial`). Give both, or leave out `refocus`."
        )
    moves = faults.deformation_px or faults.vesicle_speed_px
    if microscope.tilt_nm or microscope.out_of_focus_light or moves or asked.keep_illuminations:
        raise SpeckleError(
            "A z-stack is simulated without tilt, added layers, deformation, a vesicle or kept "
            "illuminations. Leave them out."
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
        self._light = VectorSpeckle(self.asked.optics, blur.microscope, plane, offsets_nm, rng)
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
