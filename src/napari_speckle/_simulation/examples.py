"""Simulated stacks to measure: two colours with one chromatic error, and two amounts of dye."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._optics.optics import Optics
from .microscope import Microscope
from .samples.drawing import Canvas, paint_spots
from .simulation import Simulation, simulate

PIXEL_NM, SIDE_PX, UPSAMPLE, FRAMES = 79.0, 64, 2, 100
FIELD_NM = SIDE_PX * PIXEL_NM
GREEN = Optics(na=1.49, emission_nm=520, excitation_nm=488)
RED = replace(GREEN, emission_nm=610, excitation_nm=561)
# Of the red image from the green: (y, x), 124 nm in all, and then about the field's centre.
COLOUR_SHIFT_NM, COLOUR_MAGNIFICATION, COLOUR_ROTATION_DEG = (74.4, 99.2), 1.005, 0.3
# Spots lie one to a square of a grid, anywhere in this middle share of its side.
SPOT_SIGMA_NM, SPOT_FREEDOM, RIM_NM = 25, 0.3, 250


def spot_places_nm(across: int, seed: int) -> np.ndarray:
    """The (y, x) from the field's corner of `across`² spots, which never touch: (count, 2)."""
    squares = np.indices((across, across)).reshape(2, -1).T + 0.5
    squares += SPOT_FREEDOM * np.random.default_rng(seed).uniform(-0.5, 0.5, squares.shape)
    return RIM_NM + squares * (FIELD_NM - 2 * RIM_NM) / across


def seen_in_red(places_nm: np.ndarray) -> np.ndarray:
    """Where the red channel shows what the green one shows at `places_nm`, (count, 2).

    The rotation is from x towards y.
    """
    centre_nm = FIELD_NM / 2
    turned = ((places_nm - centre_nm) @ (1j, 1)) * np.exp(1j * np.radians(COLOUR_ROTATION_DEG))
    turned *= COLOUR_MAGNIFICATION
    return np.stack([turned.imag, turned.real], axis=1) + centre_nm + COLOUR_SHIFT_NM


def two_colours(
    places_nm: np.ndarray, seed: int, apart_nm: float = 0, **settings: Any
) -> list[Simulation]:
    """Green spots, and red ones truly `apart_nm` further along x, each under its own speckle."""
    return [
        spots(places_nm, optics=GREEN, seed=seed, **settings),
        spots(seen_in_red(np.add(places_nm, (0, apart_nm))), optics=RED, seed=seed + 1, **settings),
    ]


def spots(places_nm: np.ndarray, **settings: Any) -> Simulation:
    """Frames of equal spots. `settings` are further keywords of `simulate`."""
    side, spacing_nm = (UPSAMPLE * SIDE_PX,) * 2, (PIXEL_NM / UPSAMPLE,) * 2
    canvas = Canvas(side, ((0, 0), (0, 0)), (1, 1), spacing_nm)
    sample = paint_spots(canvas, places_nm, 1.0, SPOT_SIGMA_NM)
    usual: dict[str, Any] = {"pixel_nm": PIXEL_NM, "frames": FRAMES, "microscope": Microscope()}
    return simulate(sample, **usual | settings)
