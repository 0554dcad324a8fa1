"""The numerical experiment of Idier et al., on a simulated star."""

from pathlib import Path

import numpy as np
from panels import save_panels
from periodic import PeriodicField
from scipy import fft

from napari_speckle import Optics, simulate
from napari_speckle._base.steps import finish
from napari_speckle._optics.imaging import imaging_model

OPTICS = Optics(na=1.49, emission_nm=520, excitation_nm=520)
PIXEL_NM = 520 / 20
# The paper gives β = 100/M but no brightness. That β is a prior with a standard deviation of 0.1,
# so the sample is given this root mean square.
SAMPLE_RMS = 0.1


def star(size=80, spokes=28):
    """Its period equals the diffraction limit 30 pixels from the centre, and half that at 15."""
    y, x = np.ogrid[: 4 * size, : 4 * size]
    fine = 1 + np.cos(spokes * np.arctan2(y + 0.5 - 2 * size, x + 0.5 - 2 * size))
    return fine.reshape(size, 4, size, 4).mean(axis=(1, 3))


def experiment(evaluations=150):
    """Return the images by title, and each frequency over the cutoff."""
    simulation = simulate(
        star(),
        optics=OPTICS,
        pixel_nm=PIXEL_NM,
        frames=1000,
        snr_db=40,
        upsample=1,
        periodic=True,
    )
    scale = SAMPLE_RMS / np.sqrt(np.mean(simulation.truth.astype(float) ** 2))
    truth, frames = scale * simulation.truth.astype(float), scale * simulation.frames.astype(float)
    model = imaging_model(OPTICS, PIXEL_NM)
    periodic = PeriodicField.of(model, truth.shape, scale**2 * simulation.noise_variance)
    transfer, frequency = periodic.field.transfer, periodic.field.frequency_over_cutoff

    def deconvolved(mean):
        return fft.ifft2(fft.fft2(mean) * transfer / (transfer**2 + 1e-3)).real

    def estimate(mean, covariance, beta):
        criterion = periodic.criterion(mean, covariance, beta)
        return finish(criterion.solve(deconvolved(mean), evaluations))

    images = {
        "truth": truth,
        "truth, to twice the cutoff": fft.ifft2(fft.fft2(truth) * (frequency < 2)).real,
        "deconvolved wide field": deconvolved(frames.mean(axis=0)),
    }
    for count in (100, 1000):
        images[f"{count} frames"] = estimate(
            *periodic.measured_moments(frames[:count]), 100 / count
        )
    images["exact moments"] = estimate(*periodic.exact_moments(truth), 0)
    return images, frequency


def draw(folder: Path) -> None:
    images, frequency = experiment()
    truth = fft.fft2(images["truth"])
    for title, image in list(images.items())[2:]:
        a, b = (x[(frequency > 1) & (frequency < 1.8)] for x in (fft.fft2(image), truth))
        print(
            f"{title}: error from 1 to 1.8 cutoffs {np.linalg.norm(a - b) / np.linalg.norm(b):.2f}"
        )
    save_panels(folder / "paper.png", images, columns=3, limits=(0, 1.1 * images["truth"].max()))
