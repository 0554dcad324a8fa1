"""One simulated example of each other kind of imaging."""

from pathlib import Path

import numpy as np
from panels import save_panels
from scipy import fft

from napari_speckle import KnownCalibration, Optics, Settings, Stack, moments, reconstruct, simulate

FLUORESCENCE = Optics(na=1.4, emission_nm=520)
COHERENT = Optics(na=0.8, emission_nm=633, modality="coherent")


def solve(simulation, frames=None, **options):
    sampling = {"pixel_nm": simulation.pixel_nm, "z_step_nm": simulation.z_step_nm}
    frames = simulation.frames if frames is None else frames
    return reconstruct(frames, Settings(optics=simulation.optics, **sampling, **options))


def volumes():
    made = simulate(
        "beads",
        optics=FLUORESCENCE,
        pixel_nm=90,
        z_step_nm=200,
        shape=(14, 32, 32),
        frames=150,
        photons=300,
    )
    images = {
        "deconvolved": solve(made, volumes=True, method="deconvolution").image,
        "variance": solve(made, volumes=True).image,
        "truth": made.truth,
    }
    slab = np.s_[:, 24:40]
    side = {
        f"{name}, xz": image[slab].max(axis=1).repeat(2, axis=0) for name, image in images.items()
    }
    return side | {
        f"{name}, spectrum": np.abs(fft.fftshift(fft.fftn(image - image.mean())[:, 0])).repeat(
            2, axis=0
        )
        for name, image in images.items()
    }


def coherent():
    made = simulate("star", optics=COHERENT, pixel_nm=350, shape=(48, 48), frames=400)
    result = solve(made)
    return {"mean intensity": result.widefield, "KLD": result.image, "truth": made.truth}


def holograms():
    made = simulate(
        "beads",
        optics=COHERENT,
        pixel_nm=350,
        z_step_nm=700,
        shape=(6, 20, 20),
        holograms=True,
        frames=1000,
    )
    result = solve(made, hologram_planes=6)
    side = {"KLD, xz": result.image, "truth, xz": made.truth}
    return {"one hologram's modulus": np.abs(made.frames[0])} | {
        name: image.max(axis=1).repeat(2, axis=0) for name, image in side.items()
    }


def acoustic_scene():
    optics = Optics(modality="photoacoustic")
    return simulate("filaments", optics=optics, pixel_nm=30_000, shape=(48, 48), frames=1000)


def photoacoustic():
    made = acoustic_scene()
    result = solve(made, psf=Stack(data=made.psf, axes="YX", pixel_nm=made.pixel_nm))
    return {
        "modulus of the mean": np.abs(result.widefield),
        "ρ², from the variance": result.image,
        "true ρ²": made.truth**2,
    }


def cumulants():
    made = simulate("beads", optics=FLUORESCENCE, pixel_nm=90, shape=(20, 20), frames=5000)
    found = moments(made.frames, cumulants=(2, 3, 4))
    return {"mean": found.mean - 100} | {
        f"order {n}": image for n, image in found.cumulants.items()
    }


def square_root():
    made = simulate(optics=FLUORESCENCE, pixel_nm=90, shape=(36, 36), frames=1000, photons=1000)
    result = solve(made, method="square-root")
    return {"wide field": result.widefield, "square root": result.image, "truth": made.truth}


def correlated_noise():
    made = simulate(optics=FLUORESCENCE, pixel_nm=90, shape=(40, 40), snr_db=np.inf, frames=300)
    radius = np.hypot(fft.fftfreq(40)[:, None], fft.fftfreq(40))
    spectrum = np.exp(-((radius / 0.2) ** 2)) + 0.01
    spectrum *= made.frames.var(axis=0).mean() / spectrum.mean()
    white = np.random.default_rng(0).normal(size=made.frames.shape)
    frames = made.frames + fft.ifft2(fft.fft2(white) * np.sqrt(spectrum)).real
    return {
        "noise taken as white": solve(made, frames).image,
        "spectrum given": solve(
            made, frames, calibration=KnownCalibration(noise_spectrum=spectrum)
        ).image,
        "truth": made.truth,
    }


def draw(folder: Path) -> None:
    for example in (
        volumes,
        coherent,
        holograms,
        photoacoustic,
        cumulants,
        square_root,
        correlated_noise,
    ):
        columns = 4 if example is cumulants else 3
        save_panels(folder / f"{example.__name__}.png", example(), columns=columns, inches=2.4)
