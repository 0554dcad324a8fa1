"""Quality against the number of frames, beside the deconvolved wide field."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scoring import OPTICS, PIXEL_NM, band_correlation, solve

from napari_speckle import Microscope, simulate

COUNTS = (25, 50, 100, 200, 400, 800)
SIDE_PX = 64
MICROSCOPE = Microscope(defocus_nm=100, astigmatism_waves=0.04, out_of_focus_light=0.3)
METHODS = {"kld": "napari-speckle", "deconvolution": "deconvolved wide field"}


def draw(folder: Path) -> None:
    made = simulate(
        optics=OPTICS,
        pixel_nm=PIXEL_NM,
        shape=(SIDE_PX, SIDE_PX),
        frames=max(COUNTS),
        photons=100,
        microscope=MICROSCOPE,
    )
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    whole, beyond = figure.subplots(1, 2, sharex=True)
    for (method, label), style in zip(METHODS.items(), ("o-", "s--"), strict=True):
        images = [solve(made.frames[:count], method=method).image for count in COUNTS]
        overall, fine = (
            np.array([band_correlation(image, made.truth, *band) for image in images])
            for band in ((0, 2), (1, 1.5))
        )
        snr_db = -10 * np.log10(1 - overall**2)
        print(f"{label}: {COUNTS} frames, {snr_db.round(1)} dB, {fine.round(2)} past the cutoff")
        whole.semilogx(COUNTS, snr_db, style, label=label)
        beyond.semilogx(COUNTS, fine, style)
    whole.set(ylabel="SNR against the truth, dB", ylim=(0, None))
    beyond.set(ylabel="correlation beyond the cutoff", ylim=(-0.1, 1))
    whole.legend(frameon=False, loc="lower right")
    for axes in (whole, beyond):
        axes.set_xticks(COUNTS, map(str, COUNTS))
        axes.set_xlabel("frames")
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.savefig(folder / "dose.png", dpi=110)
