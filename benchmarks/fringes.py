"""Real beads under nine fringe patterns, beside a classical Wiener SIM reconstruction.

    python benchmarks/fringes.py FOLDER [PICTURE.png]

FOLDER holds `fringes.tif`: three directions of three phases each, of 100 nm beads at NA 1.49, 488
and 515 nm, with pixels of 86.7 nm (Hao-Laboratory/shifting-phase-SIM-algorithm, GPL-3.0).
The reconstruction is given no patterns. The script exits 1 if it misses a target.
"""

import sys
import time
from pathlib import Path

import numpy as np
import tifffile
from scipy import fft, ndimage, optimize, spatial

from napari_speckle import Optics, Settings, reconstruct

OPTICS, PIXEL_NM = Optics(na=1.49, emission_nm=515, excitation_nm=488), 86.7
LIMIT_NM = 515 / (2 * 1.49)
WIENER = 0.05
# Images are scored at four points a camera pixel, away from their edges.
ZOOM, EDGE_PX = 4, 6
# A peak has this share of a typical bead's height. Two are one bead within this distance.
LEAST_PEAK, SAME_BEAD_NM = 0.3, 60
# Two beads are split if the image falls to this share of the lower one between them (Rayleigh).
SPLIT = 0.81
# A bar joins two beads that classical SIM parts down to one share, and stays above the other.
PARTED, BAR = 0.3, 0.6


def classical_sim(frames: np.ndarray) -> np.ndarray:
    """Separate each direction's bands, shift them, and join them (Gustafsson, 2000)."""
    size = frames.shape[-1]
    edge = (
        np.sin(
            np.pi
            / 2
            * np.minimum(1, (np.minimum(*[np.arange(size), np.arange(size)[::-1]]) + 0.5) / EDGE_PX)
        )
        ** 2
    )
    frames = frames / frames.mean(axis=(1, 2), keepdims=True)
    frames = (frames - np.quantile(frames.mean(axis=0), 0.05)) * np.outer(edge, edge)
    spectra = np.pad(fft.fftshift(fft.fft2(frames), (1, 2)), [(0, 0), *[(size // 2,) * 2] * 2])
    spectra = fft.ifftshift(spectra, (1, 2)).reshape(3, 3, 2 * size, 2 * size)
    axis = fft.fftfreq(2 * size, PIXEL_NM / 2) * LIMIT_NM  # in cutoffs
    frequency, place = (
        np.array(np.meshgrid(axis, axis, indexing="ij")),
        np.indices(spectra.shape[2:]),
    )

    def transfer(shift=(0, 0)):
        radius = np.hypot(*(frequency + np.reshape(shift, (2, 1, 1)))).clip(0, 1)
        return 2 / np.pi * (np.arccos(radius) - radius * np.sqrt(1 - radius**2))

    def shifted(spectrum, vector):
        cycles = np.tensordot(vector, place, 1) * PIXEL_NM / 2 / LIMIT_NM
        return fft.fft2(fft.ifft2(spectrum) * np.exp(-2j * np.pi * cycles))

    total, weight, whiten = 0, 0, transfer() / (transfer() ** 2 + 0.01)
    for phases in spectra:
        centre, side = fft.fft(phases, axis=0)[:2] / 3
        product = fft.ifft2(side * whiten) * fft.ifft2(centre * whiten).conj()
        peaks = np.abs(fft.fft2(product)) * (np.hypot(*frequency) > 0.7)
        start = frequency.reshape(2, -1)[:, peaks.argmax()]
        simplex = start + np.array([[0, 0], [1, 0], [0, 1]]) * axis[1] / 2
        vector = optimize.minimize(
            lambda k, spectrum: -abs(shifted(spectrum, k)[0, 0]),
            start,
            (fft.fft2(product),),
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 1e-5, "fatol": np.inf},
        ).x
        side = shifted(side, vector)
        expected = centre * transfer(vector)
        depth = np.vdot(expected * transfer(), side * transfer() ** 2) / np.vdot(
            expected * transfer(), expected * transfer()
        )
        # The opposite band is this one's mirror image, which taking the real part adds.
        side = side * np.exp(-1j * np.angle(depth)) / 0.4
        total = total + transfer() * centre + 2 * transfer(vector) * side
        weight = weight + transfer() ** 2 + transfer(vector) ** 2 + transfer(-vector) ** 2
    apodisation = np.cos(np.pi / 2 * (np.hypot(*frequency) / (1 + np.hypot(*vector))).clip(0, 1))
    # Half a fine pixel puts it on the result's grid.
    centring = np.exp(-1j * np.pi * frequency.sum(axis=0) * PIXEL_NM / 2 / LIMIT_NM)
    return fft.ifft2(total * apodisation * centring / (weight + WIENER**2)).real


def enlarged(image: np.ndarray) -> np.ndarray:
    return ndimage.zoom(image, ZOOM / 2, order=3, grid_mode=True, mode="reflect")


def bead_height(image: np.ndarray) -> float:
    is_top = image == ndimage.maximum_filter(image, 3)
    return np.median(image[is_top & (image > 0.2 * np.quantile(image, 0.999))])


def peaks_of(image: np.ndarray, least: float = LEAST_PEAK) -> np.ndarray:
    is_top = image == ndimage.maximum_filter(image, 3)
    return np.argwhere(is_top & (image > least * bead_height(image)))


def dip(image: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """The lowest value between two places, over the lower of the highest ones on either side."""
    line = ndimage.map_coordinates(image, np.linspace(first, second, 21).T, order=1)
    left, right = line[:7].argmax(), 14 + line[14:].argmax()
    return line[left : right + 1].min() / min(line[left], line[right])


def main(folder: str, picture: str | None = None) -> int:
    frames = tifffile.imread(Path(folder) / "fringes.tif")
    began = time.process_time()
    result = reconstruct(frames, Settings(optics=OPTICS, pixel_nm=PIXEL_NM), workers=1)
    seconds = time.process_time() - began
    ours, classical = enlarged(result.image), enlarged(classical_sim(frames.astype(float)))
    nm, low, high = PIXEL_NM / ZOOM, EDGE_PX * ZOOM, len(ours) - EDGE_PX * ZOOM

    def inside(places):
        return places[((places >= low) & (places < high)).all(axis=1)]

    beads = inside(peaks_of(classical))
    pairs = [beads[list(pair)] for pair in spatial.KDTree(beads).query_pairs(2 * LIMIT_NM / nm)]
    close = [pair for pair in pairs if np.hypot(*(pair[0] - pair[1])) * nm < LIMIT_NM]
    close = [pair for pair in close if dip(classical, *pair) < SPLIT]
    split = sum(dip(ours, *pair) < SPLIT for pair in close)
    parted = [pair for pair in pairs if dip(classical, *pair) < PARTED]
    # Where one end is dark, classical SIM has a side lobe, and there is nothing to join.
    is_lit = ours > LEAST_PEAK * bead_height(ours)
    bars = sum(dip(ours, *pair) > BAR for pair in parted if is_lit[*pair.T].all())
    known = spatial.KDTree(peaks_of(classical, LEAST_PEAK / 2))
    extra = int((known.query(inside(peaks_of(ours)))[0] * nm > SAME_BEAD_NM).sum())
    entry = result.report["images"][0]
    print(f"{len(beads)} beads; {entry['resolution_nm']:.0f} nm stated; {seconds:.1f} s of CPU")
    print(f"Pairs below {LIMIT_NM:.0f} nm: {split} split of classical SIM's {len(close)} (80 %)")
    print(f"Peaks that classical SIM lacks: {extra} (at most 5)")
    print(f"Bars: {bars} among {len(parted)} pairs that it parts (none)")
    if picture:
        from matplotlib.image import imsave

        both = np.hstack([each / np.quantile(each, 0.999) for each in (classical, ours)])
        imsave(picture, both, cmap="gray", vmin=0, vmax=1)
    return int(split < 0.8 * len(close) or extra > 5 or bars > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
