"""Band-limited shifts by a windowed sinc, which do not depend on how the field is cut up."""

import numpy as np
from scipy import special

# A longer kernel keeps noise white closer to the Nyquist frequency.
HALF_WIDTH_PX = 20
KAISER_BETA = 5.0
STRIP_PX = 160


def margin_px(shifts: np.ndarray, half_width: int = HALF_WIDTH_PX) -> int:
    return half_width + int(np.ceil(np.abs(shifts).max(initial=0)))


def sample_shifted(
    padded: np.ndarray, shift: np.ndarray, margin: int, half_width: int = HALF_WIDTH_PX
) -> np.ndarray:
    """The values at (y, x) + `shift`, for the pixels inside the margin of the last two axes."""
    for distance in shift[::-1]:
        padded = _along_rows(padded, float(distance), margin, half_width).swapaxes(-1, -2)
    return padded


def shifted(image: np.ndarray, shift: np.ndarray, half_width: int = HALF_WIDTH_PX) -> np.ndarray:
    """The same for a whole field, mirrored at its edges."""
    margin = margin_px(shift, half_width)
    padding = [(0, 0)] * (image.ndim - 2) + [(margin, margin)] * 2
    return sample_shifted(np.pad(image, padding, mode="symmetric"), shift, margin, half_width)


def _along_rows(padded: np.ndarray, distance: float, margin: int, half_width: int) -> np.ndarray:
    whole = int(np.floor(distance))
    lags = np.arange(1 - half_width, half_width + 1) - (distance - whole)
    taps = np.sinc(lags) * special.i0(KAISER_BETA * np.sqrt(1 - (lags / half_width) ** 2))
    length = padded.shape[-1] - 2 * margin
    # A banded matrix product is many times faster than a convolution this long.
    strip = min(length, STRIP_PX)
    band = np.zeros((strip, strip + len(taps)), np.float32)
    band[:, : len(taps)] = taps / taps.sum()
    band = band.ravel()[:-strip].reshape(strip, -1).T
    result = np.empty((*padded.shape[:-1], length), padded.dtype)
    for start in range(0, length, strip):
        size = min(strip, length - start)
        first, span = margin + whole + 1 - half_width + start, size + len(taps) - 1
        result[..., start : start + size] = padded[..., first : first + span] @ band[:span, :size]
    return result
