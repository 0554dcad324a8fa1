"""A real acquisition: HeLa mitochondria under nine fringe patterns (LabPresse/B-SIM, MIT).

The data are not part of this repository. Set NAPARI_SPECKLE_FRINGES to a folder with frames.tif,
patterns.tif, gain_map.tif and offset_map.tif.
"""

import os
from pathlib import Path

import numpy as np
import tifffile
from panels import save_panels
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg
from scoring import band_correlation

from napari_speckle import Optics, Settings, reconstruct
from napari_speckle._optics.imaging import imaging_model
from napari_speckle._optics.model import Grid

OPTICS = Optics(na=1.3, emission_nm=660)
PIXEL_NM = 65.0


def knowing_the_patterns(photons, patterns, ridge=1e-2):
    """Damped least squares for ρ, given every pattern: the answer to compare with."""
    shape = patterns.shape[1:]
    grid = Grid(shape, (PIXEL_NM / 2,) * 2)
    shift = np.exp(1j * np.pi * PIXEL_NM / 2 * sum(grid.frequencies_per_nm()))
    transfer = imaging_model(OPTICS, PIXEL_NM).transfer(grid) * shift
    patterns = patterns / patterns.mean()
    inside = np.zeros(photons.shape[1:])
    inside[4:-4, 4:-4] = 1  # the blur wraps round at the edges

    def forward(sample):
        return inside * fft.ifft2(fft.fft2(patterns * sample) * transfer).real[:, ::2, ::2]

    def adjoint(images):
        spread = np.zeros(patterns.shape)
        spread[:, ::2, ::2] = 4 * inside * images
        return (patterns * fft.ifft2(fft.fft2(spread) * transfer.conj()).real).mean(axis=0)

    size = np.prod(shape)
    normal = LinearOperator(
        (size, size), lambda x: adjoint(forward(x.reshape(shape))).ravel() + ridge * x
    )
    return cg(normal, adjoint(photons).ravel(), maxiter=60)[0].reshape(shape)


def draw(folder: Path) -> None:
    if not os.environ.get("NAPARI_SPECKLE_FRINGES"):
        print("fringes: skipped, since NAPARI_SPECKLE_FRINGES is not set")
        return
    data = Path(os.environ["NAPARI_SPECKLE_FRINGES"])
    frames, patterns, gain, offset = (
        tifffile.imread(data / f"{name}.tif").astype(float)
        for name in ("frames", "patterns", "gain_map", "offset_map")
    )
    reference = knowing_the_patterns((frames - offset) / gain, patterns)
    images = {}
    for method, title in (
        ("deconvolution", "deconvolved wide field"),
        ("variance", "variance"),
        ("kld", "KLD"),
    ):
        settings = Settings(
            optics=OPTICS,
            pixel_nm=PIXEL_NM,
            method=method,
            illumination=data / "patterns.tif",
            illumination_pixel_nm=PIXEL_NM / 2,
        )
        result = reconstruct(data / "frames.tif", settings)
        images[title] = result.image
        sampling = {"pixel_nm": PIXEL_NM / 2, "cutoff_per_nm": 2 * OPTICS.na / OPTICS.emission_nm}
        agreement = band_correlation(result.image, reference, 1, 1.5, **sampling)
        print(
            f"{title}: correlation {agreement:.2f} from 1 to 1.5 times the cutoff",
            result.report["warnings"],
        )
    images["least squares, patterns known"] = reference
    save_panels(folder / "fringes.png", images, columns=2, inches=3.6)
