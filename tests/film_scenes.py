"""A living sample whose every place and moment is known, imaged here from the formulas."""

from functools import cache

import numpy as np
from scipy import fft

from napari_speckle import Optics

OPTICS = Optics(na=1.1, emission_nm=520, excitation_nm=488)
PIXEL_NM, SIDE_PX, OFFSET = 100.0, 32, 100
WINDOW, IMAGES, EVENT_FRAME = 30, 8, 120
# Places are x + i·y in nm from the field's corner.
BORN, GONE, STILL = 700 + 700j, 1600 + 650j, (2500 + 700j, 600 + 1600j)
FIBRE_Y_NM = 2550


def vesicle_at(frame, speed_nm=4.0):
    return 1400 + 1650j + speed_nm * frame * np.exp(-0.2j)


def points_nm(side_px=SIDE_PX):
    """The centres of the result's pixels."""
    steps = (np.arange(2 * side_px) + 0.5) * PIXEL_NM / 2
    return steps + 1j * steps[:, None]


def sample_at(frame, speed_nm=4.0, lives=True):
    points = points_nm()
    moving = [vesicle_at(frame, speed_nm), BORN if frame >= EVENT_FRAME and lives else GONE]
    dots = sum(np.exp(-(np.abs(points - at) ** 2) / (2 * 35**2)) for at in (*STILL, *moving))
    return 0.3 + 25 * dots + 6 * np.exp(-((points.imag - FIBRE_Y_NM) ** 2) / (2 * 35**2))


@cache
def recorded(photons=100, period=None, bleaching=0.0, count=WINDOW * IMAGES, **sample):
    """Frames of the periodic sample under scalar speckle, which is replayed after `period`."""
    rng, frequency = np.random.default_rng(0), fft.fftfreq(2 * SIDE_PX, PIXEL_NM / 2)
    radius = np.hypot(frequency, frequency[:, None]) / OPTICS.na
    phases = np.exp(2j * np.pi * rng.random((period or count, *radius.shape)))
    lights = np.abs(fft.ifft2(phases * (radius * OPTICS.excitation_nm < 1))) ** 2
    psf = np.abs(fft.ifft2(radius * OPTICS.emission_nm < 1)) ** 2
    lit = [sample_at(n, **sample) * lights[n % len(lights)] for n in range(count)]
    fine = fft.ifft2(fft.fft2(lit) * fft.fft2(psf / psf.sum())).real / lights.mean()
    rates = photons * fine.reshape(count, SIDE_PX, 2, SIDE_PX, 2).mean(axis=(2, 4)).clip(0)
    rates *= (1 - bleaching) ** np.linspace(0, 1, count)[:, None, None]
    counts = OFFSET + 2 * (rng.poisson(rates) + rng.normal(0, 1.4, rates.shape))
    return counts.round().astype(np.uint16)


def light_at(images, place_nm, radius_nm=200):
    """The sum within a circle, above the median around it, for each image."""
    distance = np.abs(points_nm() - place_nm)
    around = np.median(images[..., (distance > radius_nm) & (distance < 2 * radius_nm)], axis=-1)
    return (images[..., distance <= radius_nm] - around[..., None]).sum(axis=-1)
