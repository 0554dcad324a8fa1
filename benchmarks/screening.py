"""How often screening touches a sound stack, and how often it finds burnt-in text.

    python benchmarks/screening.py [STACKS]

The stacks are simulated and seeded. Only screening is run.
"""

import sys
from collections import Counter

import numpy as np
from scipy import fft, ndimage

from napari_speckle._base.steps import finish
from napari_speckle._screening.report import describe_spoilage
from napari_speckle._screening.screen import screen

SIDE_PX, FINE = 48, 3  # light is simulated on a grid that is this much finer than the camera's
SAMPLES = ("cells", "beads", "fibres", "edge", "texture")
INKS = ("white", "black", "grey", "smoothed", "blended", "bar")


def sample(kind, rng):
    """The dye, on the fine grid."""
    side = SIDE_PX * FINE
    y, x = np.indices((side, side)) / FINE
    dye = np.full((side, side), 1e-9)
    if kind == "texture":
        return ndimage.gaussian_filter(rng.normal(size=dye.shape), 2 * FINE).clip(0)
    if kind == "edge":
        angle = rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)])
        return 1.0 * ((y - 24) * np.cos(angle) + (x - 24) * np.sin(angle) > rng.uniform(-15, 15))
    for _ in range(rng.integers(1, 30 if kind == "beads" else 7)):
        (v, u), angle = rng.uniform(0, SIDE_PX, 2), rng.uniform(0, np.pi)
        if kind == "beads":
            dye[int(v * FINE), int(u * FINE)] += rng.uniform(0.3, 1)
        elif kind == "fibres":
            angle = rng.choice([0, np.pi / 2, angle, angle])
            dye += np.abs((y - v) * np.cos(angle) + (x - u) * np.sin(angle)) < 0.2
        else:
            radius = np.hypot((y - v) / rng.uniform(2, 7), (x - u) / rng.uniform(2, 7))
            dye += rng.uniform(0.3, 1) * np.exp(-(radius ** rng.choice([2, 20])))
    return dye


def sound_stack(seed):
    """Frames, and what they are. The advised pixel has a cutoff of 0.5 cycles a pixel."""
    rng = np.random.default_rng(seed)
    how = {
        "sample": SAMPLES[seed % len(SAMPLES)],
        "cutoff_per_px": rng.choice([0.2, 0.35, 0.5, 0.7, 1.0, 1.5]),
        "frames": rng.choice([4, 9, 20, 50, 50, 100]),
        "light": rng.choice(["still", "still", "shaking", "flickering", "bleaching", "speckle"]),
        "bits": rng.choice([8, 16, 16]),
        "peak": rng.choice([0.003, 0.03, 0.3, 0.9, 0.9, 2, 10]),  # of the camera's range
        "ground": rng.choice([0, 0.005, 0.1]),  # of the peak
        "offset": rng.choice([100, 100, 0, -20]),  # in a 16-bit camera's counts
    }
    dye, count = sample(how["sample"], rng), how["frames"]
    dye = np.pad(dye, 4 * FINE, mode="edge").astype("f4")
    down, across = fft.fftfreq(len(dye), 1 / FINE)[:, None], fft.rfftfreq(len(dye), 1 / FINE)
    radius = (np.hypot(down, across) / how["cutoff_per_px"]).clip(0, 1)
    transfer = (np.arccos(radius) - radius * np.sqrt(1 - radius**2)).astype("f4")
    if how["light"] == "speckle":
        pupil = np.hypot(down, down.T) < how["cutoff_per_px"] / 2
        fields = np.zeros((count, *dye.shape), "c8")
        fields[:, pupil] = np.exp(2j * np.pi * rng.random((count, pupil.sum())))
        dye = dye * np.abs(fft.ifft2(fields)) ** 2
    spectra = fft.rfft2(dye).reshape(-1, *transfer.shape) * transfer
    if how["light"] == "shaking":
        y, x = rng.normal(0, rng.choice([0.05, 0.5]), (2, count, 1, 1))
        spectra = spectra * np.exp(2j * np.pi * y * down) * np.exp(2j * np.pi * x * across)
    light = fft.irfft2(spectra)[:, 4 * FINE : -4 * FINE, 4 * FINE : -4 * FINE]
    light = light.reshape(-1, SIDE_PX, FINE, SIDE_PX, FINE).sum(axis=(2, 4)).clip(0)
    light = (light / light.mean(axis=0).max() + how["ground"]) * np.ones((count, 1, 1))
    if how["light"] == "flickering":
        light *= rng.uniform(0.8, 1.2, (count, 1, 1))
    if how["light"] == "bleaching":
        light *= np.linspace(1, 0.5, count)[:, None, None]
    gain = rng.choice([0.5, 4, 30])
    counts = gain * rng.poisson(light * how["peak"] * 65535 / gain) + how["offset"]
    counts = (counts + rng.normal(0, 1.5 * min(gain, 4), counts.shape)).clip(0, 65535)
    return (counts / 257).round().astype("u1") if how["bits"] == 8 else counts.astype("u2"), how


def inked(frames, kind, seed):
    """The frames with three figures, of which the last changes, or a scale bar; and where."""
    rng, glyphs = np.random.default_rng(seed), np.zeros(frames.shape)
    thick, white = rng.integers(1, 3), np.iinfo(frames.dtype).max
    for left, changes in ((4, 0), (12, 0), (20, 1)):
        glyphs[:, 5:14, left : left + thick] = glyphs[:, 5 : 5 + thick, left : left + 6] = 1
        glyphs[changes :: 1 + changes, 5:14, left + 6 - thick : left + 6] = 1
        glyphs[:: 1 + 2 * changes, 14 - thick : 14, left : left + 6] = 1
    if kind == "bar":
        glyphs[:], glyphs[:, 40:43, 10:30] = 0, 1
    where = glyphs.any(axis=0)
    if kind == "smoothed":
        glyphs = ndimage.convolve1d(glyphs, [0.3, 0.7, 0], axis=2)
    cover = 0.8 * glyphs if kind == "blended" else glyphs
    ink = {"black": 0, "grey": min(2.0 * frames.max(), 0.9 * white)}.get(kind, white)
    return (frames * (1 - cover) + cover * ink).round().astype(frames.dtype), where


def main(stacks=1000):
    touched, found, tried = Counter(), Counter(), Counter()
    for seed in range(stacks):
        frames, how = sound_stack(seed)
        if np.mean(frames == np.iinfo(frames.dtype).max) > 0.9 or not np.ptp(frames, axis=0).any():
            continue  # nothing but white, or black
        tried["sound"] += 1
        spoilage = describe_spoilage(finish(screen(frames, is_light=True)))
        if codes := [warning.code for warning in spoilage.warnings]:
            touched.update(codes)
            print(seed, codes, ", ".join(f"{key} {value}" for key, value in how.items()))
        if how["peak"] < 1 and how["frames"] >= 20 and frames[:, :16].min() > 0:
            kind = INKS[tried["inked"] % len(INKS)]
            frames, where = inked(frames, kind, seed)
            tried.update([kind, "inked"])
            found[kind] += finish(screen(frames, is_light=True)).planes[0].empty[where].all()
    print(f"Of {tried['sound']} sound stacks, touched: {dict(touched)}")
    print("Text left out whole:", ", ".join(f"{k} {found[k]} of {tried[k]}" for k in INKS))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
