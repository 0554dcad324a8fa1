"""A simulated living cell: fibres that sway, vesicles that travel, and dots that come and go.

Every part's place is a formula of the time, so any moment can be drawn without those before it.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .drawing import Canvas, Dye, paint_spots
from .organelles import (
    DOT_SIGMA_NM,
    FIBRE_SIGMA_NM,
    microtubules,
    paint_paths,
    scattered,
    smooth_pool,
)

# Motors bend a microtubule in waves a few µm long, which relax within seconds.
SWAY_WAVELENGTHS_NM, SWAY_PERIODS_S, SWAY_RMS_NM = (3000, 6000, 12_000), (5, 15), 60
# Fibres are painted this often, and blended in between: they move a few nm meanwhile.
SWAY_STEP_S = 0.1
# Vesicles of about 100 nm, on straight runs.
VESICLE_SIGMA_NM, VESICLES_PER_UM2, VESICLE_SPEEDS_NM_PER_S = 30, 0.15, (100, 500)
# Dots appear and vanish at once. Each is followed by another, elsewhere, after as long again.
DOT_PLACES_PER_UM2, DOT_LIVES_S = 0.8, (1, 4)
# A dot has the light of this length of fibre, and a vesicle twice that.
DOT_LIGHT_NM = 300

Moving = Callable[[float], np.ndarray]


def living_cell(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """Fibres, vesicles and dots over a pool that stays still."""
    parts = [part(canvas, rng) for part in (swaying_fibres, travelling_vesicles, transient_dots)]

    def bound_at(time_s: float) -> np.ndarray:
        return np.sum([part(time_s) for part in parts], axis=0)

    return Dye(bound_at(0.0), smooth_pool(canvas, rng), bound_at)


def swaying_fibres(canvas: Canvas, rng: np.random.Generator) -> Moving:
    """Fibres displaced sideways by Σ a·sin(2π·s/λ + φ)·sin(2π·t/T + ψ), s along each."""
    paths_nm, light_per_nm = microtubules(canvas, rng)
    tangents = np.gradient(paths_nm[..., -2:], axis=1)
    steps_nm = np.linalg.norm(tangents, axis=-1, keepdims=True)
    normals = tangents[..., ::-1] * (1, -1) / steps_nm
    size = (len(paths_nm), 1, len(SWAY_WAVELENGTHS_NM))
    phases, delays = rng.random((2, *size))
    periods_s = rng.uniform(*SWAY_PERIODS_S, size)
    # An elastic rod gives way most to the longest waves. Two sines have a mean square of ¼.
    amplitudes_nm = (
        2 * SWAY_RMS_NM * np.divide(SWAY_WAVELENGTHS_NM, math.hypot(*SWAY_WAVELENGTHS_NM))
    )
    along = steps_nm.cumsum(axis=1) / SWAY_WAVELENGTHS_NM
    waves_nm = amplitudes_nm * np.sin(2 * np.pi * (along + phases))

    @lru_cache(maxsize=2)
    def painted(step: int) -> np.ndarray:
        swings = np.sin(2 * np.pi * (step * SWAY_STEP_S / periods_s + delays))
        bent_nm = paths_nm.copy()
        bent_nm[..., -2:] += normals * np.sum(waves_nm * swings, axis=-1, keepdims=True)
        return paint_paths(canvas, bent_nm, light_per_nm, FIBRE_SIGMA_NM)

    def at(time_s: float) -> np.ndarray:
        step, share = divmod(time_s / SWAY_STEP_S, 1)
        return (1 - share) * painted(int(step)) + share * painted(int(step) + 1)

    return at


def travelling_vesicles(canvas: Canvas, rng: np.random.Generator) -> Moving:
    """Spots at steady velocities. One that leaves the canvas comes in at its other side."""
    places_nm = scattered(canvas, VESICLES_PER_UM2, rng, centred=False)
    count = len(places_nm)
    angle, speed = rng.uniform(0, 2 * np.pi, count), rng.uniform(*VESICLE_SPEEDS_NM_PER_S, count)
    velocities = np.zeros_like(places_nm)
    velocities[:, -2:] = (speed * [np.sin(angle), np.cos(angle)]).T
    light = 2 * DOT_LIGHT_NM * rng.uniform(0.7, 1.3, count)
    return lambda time_s: paint_spots(
        canvas, places_nm + time_s * velocities, light, VESICLE_SIGMA_NM
    )


def transient_dots(canvas: Canvas, rng: np.random.Generator) -> Moving:
    """Dots that stay where they were born, and are there for half of the time."""
    places_nm = scattered(canvas, DOT_PLACES_PER_UM2, rng, centred=False)
    count = len(places_nm)
    lives_s, ages = rng.uniform(*DOT_LIVES_S, count), rng.uniform(0, 2, count)
    jumps_nm = np.zeros_like(places_nm)
    jumps_nm[:, -2:] = rng.random((count, 2)) * canvas.size_nm[-2:]
    light = DOT_LIGHT_NM * rng.uniform(0.7, 1.3, count)

    def at(time_s: float) -> np.ndarray:
        generation, age = np.divmod(ages + time_s / lives_s, 2)
        now_nm = places_nm + generation[:, None] * jumps_nm
        return paint_spots(canvas, now_nm, light * (age < 1), DOT_SIGMA_NM)

    return at
