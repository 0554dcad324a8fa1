"""The components of the frames' tiles in a basis."""

from collections.abc import Sequence

import numpy as np

from . import library
from .library import LANES


class FrameGroup:
    """Some `runs` of frames, each of shape (frame, pixel), and `count` in all."""

    def __init__(self, runs: Sequence[np.ndarray]) -> None:
        (self._pixels,) = {run.shape[1] for run in runs}
        self.runs, self.count, self._frames = runs, sum(map(len, runs)), None
        if library.accepts(*runs) and self.count >= LANES // 2:
            self._frames = library.Struct(*(frame for run in runs for frame in run))
        else:  # NumPy gathers whole rows far more quickly than single values
            self._by_pixel = np.empty((self._pixels, self.count), runs[0].dtype)
            np.concatenate([run.T for run in runs], axis=1, out=self._by_pixel)

    def components(self, places: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """basis†·x as (tile, component, frame), where x is a frame at the `places` (tile, pixel).

        `basis` has the axes (pixel, component), and the frames' type.
        """
        if self._frames is None:
            return basis.conj().T @ self._by_pixel.take(places, axis=0)
        (pixels, size), groups = basis.shape, -(-basis.shape[1] // LANES)
        assert places.shape[1] == pixels and 0 <= places.min() <= places.max() < self._pixels
        padded = library.aligned_zeros(pixels * groups * LANES).reshape(pixels, -1)
        padded[:, :size] = basis
        result = np.empty((len(places), self.count, groups * LANES), np.float32)
        arguments = len(places), places.astype(np.intp), library.Struct(pixels, groups, padded)
        library.call("tile_components", self.count, self._frames, *arguments, result)
        return result[..., :size].swapaxes(1, 2)
