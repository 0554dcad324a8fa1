"""Simulated scenes, and how well an image matches their truth."""

from functools import cache

import numpy as np
from scipy import fft

from napari_speckle import KnownCalibration, Microscope, Optics, Settings, reconstruct, simulate
from napari_speckle._pipeline.blind_optics import EstimatedOptics
from napari_speckle._solvers.blind.optics_fit import OpticsFit
from napari_speckle._solvers.blind.parameters import COUNT, TERMS, FieldOptics

OPTICS = Optics(na=1.4, emission_nm=520, excitation_nm=488)
PIXEL_NM = 90.0
CUTOFF_PER_NM = 2 * 1.4 / 520
# Fitting the optics is a third of a small run. Tests of other things keep the scene's own.
# Their scenes have no haze, and `conftest.py` spares them the search for it.
KEPT = KnownCalibration(correct_na=False, speckle_grain_nm=175)


def stated_optics(source, freedom, wanted_na=None):
    """What the fit of the optics gives when it finds nothing."""
    model, coefficients = source.calibration.model, np.zeros((COUNT, TERMS))
    fit = OpticsFit(model.blur, model.illumination, coefficients, wanted_na)
    everywhere = FieldOptics(coefficients, np.zeros(2), np.ones(2), np.zeros((2, 2)))
    return EstimatedOptics(fit, everywhere, freedom)


@cache
def scene(sample="filaments", size=48, **options):
    shape = size if isinstance(size, tuple) else (size, size)
    usual = {"optics": OPTICS, "pixel_nm": PIXEL_NM, "shape": shape}
    if options.get("optics", OPTICS).modality == "fluorescence":
        usual["microscope"] = Microscope()
    return simulate(sample, **usual | options)


def solve(frames, **options):
    settings = Settings(**{"optics": OPTICS, "pixel_nm": PIXEL_NM} | options)
    return reconstruct(frames, settings, workers=1)  # the test processes fill the cores already


@cache
def solved(simulation, **options):
    return solve(
        simulation.frames, optics=simulation.optics, pixel_nm=simulation.pixel_nm, **options
    )


def tapered_spectrum(image):
    """Under Tukey's window, without `scipy.signal`, which takes a second to import."""
    window = np.ones(())
    for size in image.shape:
        from_edge = 1 - np.abs(np.linspace(-1, 1, size))
        window = window[..., None] * np.sin(np.pi / 2 * np.minimum(from_edge / 0.3, 1)) ** 2
    return fft.fftn(window * (image - np.average(image, weights=window)))


def correlation_in(band, image, truth):
    a, b = tapered_spectrum(image)[band], tapered_spectrum(truth)[band]
    return np.vdot(a, b).real / (np.linalg.norm(a) * np.linalg.norm(b))


def over_cutoff(shape, pixel_nm=PIXEL_NM / 2, cutoff_per_nm=CUTOFF_PER_NM):
    """The lateral frequency of each FFT bin, in multiples of the cutoff."""
    y, x = (fft.fftfreq(size, pixel_nm) for size in shape[-2:])
    return np.broadcast_to(np.hypot(y[:, None], x) / cutoff_per_nm, shape)


def band_correlation(image, truth, low, high, **sampling):
    frequency = over_cutoff(truth.shape, **sampling)
    return correlation_in((frequency > low) & (frequency <= high), image, truth)
