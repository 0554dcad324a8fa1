"""A few Fourier coefficients of small windows times many functions. This one is compiled only."""

import numpy as np

from . import library
from .library import LANES

# The kernel takes at least three frequencies, and three points of half a window, at a time.
FEWEST_FREQUENCIES, SHORTEST_SIDE = 3, 6


class WindowSpectra:
    """Row r of the result is Σ window·function·Re(amplitude_r·exp(2πi·k_r·x)), over the window.

    `cycles_per_point` holds each row's frequency k, as (row, 2) for y and x, and `amplitudes` its
    complex amplitude. The point x counts from the window's corner. It computes in float32.
    """

    def __init__(
        self, shape: tuple[int, int], cycles_per_point: np.ndarray, amplitudes: np.ndarray
    ) -> None:
        centre = (np.array(shape) - 1) / 2
        centred = amplitudes * np.exp(2j * np.pi * cycles_per_point @ centre)
        self._axes: list[library.Member] = []
        places, parts, rooms = [], [], []
        for size, frequencies in zip(shape, cycles_per_point.T, strict=True):
            distinct, place = np.unique(np.abs(frequencies), return_inverse=True)
            distinct = np.append(distinct, [0] * (FEWEST_FREQUENCIES - len(distinct)))
            offsets = np.arange((size + 1) // 2) - (size - 1) / 2
            # A point in the very middle is its own mirror image, and is met twice.
            waves = np.exp(2j * np.pi * np.outer(distinct, offsets)) / (1 + (offsets == 0))
            waves = np.array([waves.real, waves.imag], np.float32)
            self._axes += [size, len(offsets), len(distinct), waves]
            places.append(place)
            rooms.append(2 * len(distinct) + size + 1)
            parts.append(np.stack([np.ones(len(place)), 1j * np.sign(frequencies)], axis=1))
        mixtures = centred[:, None, None] * parts[0][:, :, None] * parts[1][:, None]
        self._places = np.stack(places, axis=1).astype(np.intp)
        self._mixtures, self._shape = mixtures.real.astype(np.float32), shape
        self._room = 2 * rooms[0] * rooms[1]  # in vectors, and on the generous side

    @staticmethod
    def suits(functions: np.ndarray) -> bool:
        """Whether the kernel is there, and takes these, of shape (function, y, x)."""
        return library.accepts(functions) and min(functions.shape[1:]) >= SHORTEST_SIDE

    @staticmethod
    def packed(functions: np.ndarray) -> np.ndarray:
        """From (function, y, x) to (group, y, x, lane), as the other methods take them."""
        count, *shape = functions.shape
        groups = library.aligned_zeros(-(-count // LANES) * LANES * functions[0].size)
        groups = groups.reshape(-1, *shape, LANES)
        for group, first in zip(groups, range(0, count, LANES), strict=True):
            group[..., : count - first] = np.moveaxis(functions[first : first + LANES], 0, -1)
        return groups

    def forward(self, functions: np.ndarray, windows: np.ndarray, count: int) -> np.ndarray:
        """(tile, row, function), for the first `count` functions and `windows` (tile, y, x)."""
        assert windows.shape[1:] == self._shape
        windows = windows.astype(np.float32, copy=False)
        result = np.empty((len(windows), len(self._places), count + -count % LANES), np.float32)
        self._call("windows_forward", functions, result, windows, result)
        return result[..., :count]

    def adjoint(
        self, functions: np.ndarray, by_result: np.ndarray, windows: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The gradient in the windows; and, given those, in the functions, as (y, x, function)."""
        (tiles, _, count), by_result = by_result.shape, by_result.astype(np.float32, copy=False)
        if count % LANES:
            by_result = np.pad(by_result, [(0, 0), (0, 0), (0, -count % LANES)])
        by_windows, by_groups = np.empty((tiles, *self._shape), np.float32), None
        if windows is not None:
            assert windows.shape == by_windows.shape
            windows = windows.astype(np.float32, copy=False)
            by_groups = np.zeros_like(functions[: by_result.shape[-1] // LANES])
        self._call(
            "windows_adjoint", functions, by_result, by_result, by_windows, windows, by_groups
        )
        if by_groups is None:
            return by_windows, None
        return by_windows, np.moveaxis(by_groups, 0, 2).reshape(*self._shape, -1)[..., :count]

    def _call(
        self, name: str, functions: np.ndarray, result: np.ndarray, *arrays: library.Member
    ) -> None:
        tiles, rows, groups = *result.shape[:2], result.shape[2] // LANES
        assert rows == len(self._places) and groups <= len(functions)
        assert functions.shape[1:] == (*self._shape, LANES)
        transform = library.Struct(*self._axes, rows, self._places, self._mixtures)
        room = library.room(LANES * self._room)
        library.call(name, transform, room, tiles, groups, functions, *arrays)
