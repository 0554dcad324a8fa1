"""Hold a refactoring to seeded results of every estimator and modality, on simulated frames.

python benchmarks/frozen.py record FOLDER [CASE...]     before the change
python benchmarks/frozen.py compare FOLDER [CASE...]    after it; exits 1 if anything differs

Rounding differs between processors, so record and compare on one computer.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from napari_speckle import (
    Camera,
    Faults,
    Microscope,
    Optics,
    Settings,
    Stack,
    moments,
    reconstruct,
    simulate,
)

TOLERANCE = 1e-4  # of an image's peak, and relative for a number in the report
ARRAYS = ("image", "widefield", "uncertainty", "psf", "misfit", "resolution_map_nm")
OIL = Optics(na=1.4, emission_nm=520, excitation_nm=488)
COHERENT = Optics(na=0.8, emission_nm=633, modality="coherent")
ACOUSTIC = Optics(modality="photoacoustic")
ABERRATED = Microscope(astigmatism_waves=0.06, coma_x_waves=0.04)


def fluorescence(sample="filaments", shape=(40, 40), **options):
    usual = {"optics": OIL, "pixel_nm": 90, "shape": shape, "microscope": ABERRATED}
    return simulate(sample, **usual | options).frames


def settings(**options):
    return Settings(**{"optics": OIL, "pixel_nm": 90} | options)


def spoilt():
    faults = Faults(flicker=0.1, bleaching=0.2, drift_px=2, hot_pixels=4)
    frames = fluorescence(shape=(48, 56), faults=faults, camera=Camera()).copy()
    frames[7], frames[:, :, :6], frames[30, 20, 25] = 0, 0, 60_000
    return frames, settings(method="variance")


def moving():
    faults = Faults(deformation_px=1.5, vesicle_speed_px=0.3, jitter_px=0.2)
    return fluorescence(shape=(64, 64), faults=faults), settings(method="variance")


def periodic(patterns_of, is_given, method):
    truth = simulate(optics=OIL, pixel_nm=90, shape=(40, 40), periodic=True).truth + 20
    patterns = np.array(patterns_of(*np.indices(truth.shape) * 2 * np.pi))
    rates = ndimage.gaussian_filter(patterns * truth, (0, 1.8, 1.8), mode="wrap")[:, ::2, ::2]
    given = Stack(data=patterns, axes="TYX", pixel_nm=45) if is_given else None
    frames = np.random.default_rng(0).poisson(5 * rates.clip(0))
    return frames, settings(method=method, illumination=given)


def fringes(y, x):
    return [
        1 + 0.9 * np.cos(0.17 * (np.sin(angle) * y + np.cos(angle) * x) + 2 * np.pi * step / 3)
        for angle in 0.2 + np.arange(3) * np.pi / 3
        for step in range(3)
    ]


def spots(y, x):
    steps = np.arange(6) * np.pi / 3
    return [np.exp(2 * np.cos(y / 16 + i) + 2 * np.cos(x / 16 + j)) for i in steps for j in steps]


def z_stack(**options):
    frames = fluorescence(
        shape=(8, 20, 20), z_step_nm=200, frames=60, refocus="fresh", unbound_fraction=0.3
    )
    return Stack(data=frames, axes="TZYX", pixel_nm=90, z_step_nm=200), settings(**options)


def volumes(method):
    frames = fluorescence("beads", (6, 12, 12), z_step_nm=260, frames=100, microscope=None)
    return frames, settings(method=method, volumes=True, z_step_nm=260, regularisation=1)


def coherent(method):
    frames = simulate(optics=COHERENT, pixel_nm=350, shape=(20, 20), frames=300).frames
    return frames, settings(optics=COHERENT, pixel_nm=350, method=method)


def holograms():
    given = {"optics": COHERENT, "pixel_nm": 350, "z_step_nm": 700}
    frames = simulate("beads", shape=(6, 14, 14), holograms=True, **given).frames
    return frames, settings(hologram_planes=6, regularisation=1, **given)


def photoacoustic():
    made = simulate(optics=ACOUSTIC, pixel_nm=30_000, shape=(40, 40), frames=300)
    psf = Stack(data=made.psf, axes="YX", pixel_nm=30_000)
    return made.frames, settings(optics=ACOUSTIC, pixel_nm=30_000, psf=psf)


CASES = {
    "kld": lambda: (fluorescence(camera=Camera()), settings()),
    "kld_pool": lambda: (fluorescence("cell", unbound_fraction=0.7), settings(uncertainty=True)),
    "kld_plain": lambda: (fluorescence("star"), settings(prior="plain", sharpness=-1)),
    "variance": lambda: (fluorescence(), settings(method="variance")),
    "blocks": lambda: (fluorescence(shape=(96, 260), frames=60), settings(method="variance")),
    "region": lambda: (fluorescence(), settings(method="variance", region=(4, 30, 8, 36))),
    "film": lambda: (fluorescence(shape=(28, 28)), settings(method="variance", window_frames=100)),
    "deconvolution": lambda: (fluorescence(), settings(method="deconvolution", upsample=3)),
    "square_root": lambda: (fluorescence(shape=(20, 20)), settings(method="square-root")),
    "no_speckle": lambda: (fluorescence(faults=Faults(speckle_contrast=0)), settings()),
    "wrong_optics": lambda: (fluorescence(), settings(optics=replace(OIL, na=0.9))),
    "spoilt": spoilt,
    "moving": moving,
    "fringes": lambda: periodic(fringes, True, "kld"),
    "spots": lambda: periodic(spots, False, "variance"),
    "z_stack": z_stack,
    "z_stack_deconvolution": lambda: z_stack(method="deconvolution"),
    "volumes_kld": lambda: volumes("kld"),
    "volumes_variance": lambda: volumes("variance"),
    "coherent_kld": lambda: coherent("kld"),
    "coherent_variance": lambda: coherent("variance"),
    "coherent_square_root": lambda: coherent("square-root"),
    "holograms": holograms,
    "photoacoustic": photoacoustic,
}


def outputs(name):
    """The simulated frames, their variance, the result's images, and the report's numbers."""
    stack, chosen = CASES[name]()
    result = reconstruct(stack, chosen, workers=1)
    frames = stack.data if isinstance(stack, Stack) else stack
    arrays = {key: array for key in ARRAYS if (array := getattr(result, key)) is not None}
    arrays |= {"frames": frames[:4], "variance": moments(frames).variance}
    return arrays, dict(leaves(json.loads(json.dumps(result.report)), "report"))


def leaves(value, path):
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(inner, f"{path}.{key}")
    else:
        yield path, "text" if isinstance(value, str) else value  # wording is free to improve


def error_over_peak(new, old):
    if new is None or new.shape != old.shape or (np.isnan(new) != np.isnan(old)).any():
        return np.inf
    new, old = np.nan_to_num(new * 1.0), np.nan_to_num(old * 1.0)
    return float(abs(new - old).max() / max(abs(old).max(), 1e-30))


def is_same(new, old):
    if isinstance(new, float) and isinstance(old, float):
        return np.isclose(new, old, rtol=TOLERANCE, atol=1e-9)
    return new == old


def main(task, folder, *names):
    Path(folder).mkdir(exist_ok=True)
    failures = 0
    for name in names or CASES:
        arrays, report = outputs(name)
        path = Path(folder) / f"{name}.npz"
        if task == "record":
            np.savez(path, report=json.dumps(report), **arrays)
            continue
        frozen = dict(np.load(path))
        numbers = json.loads(str(frozen.pop("report")))
        changed = [key for key, old in numbers.items() if not is_same(report.get(key, ...), old)]
        error, key = max((error_over_peak(arrays.get(k), old), k) for k, old in frozen.items())
        failures += bool(changed) or error > TOLERANCE
        print(f"{name:24}{error:9.1e} of the peak in {key}", *changed[:5], flush=True)
    return bool(failures)


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ("record", "compare"):
        sys.exit(__doc__)
    sys.exit(main(*sys.argv[1:]))
