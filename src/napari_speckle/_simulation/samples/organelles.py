"""Simulated parts of a cell, with their sizes in nm.

In a volume, they lie at random heights clear of the first and last planes, and the pool fills it.
"""

import math

import numpy as np
import scipy
from scipy import special

from .drawing import Canvas, Dye, outside_spheres, paint_lines, paint_spots, random_texture

NM2_PER_UM2 = 1e6
# The cytosol's thickness, and so the pool's brightness, varies by this share over this distance.
POOL_VARIATION, POOL_SIGMA_NM = 0.1, 1500
# A microtubule is 25 nm wide. Those in cells bend far more than heat alone would bend them.
FIBRE_SIGMA_NM, FIBRE_LENGTH_NM, PERSISTENCE_NM, FIBRES_PER_UM2 = 10, 6000, 30_000, 0.2
# Transport vesicles of about 60 nm, and coated pits and endosomes seen as rings.
DOT_SIGMA_NM, DOTS_PER_UM2 = 20, 1.2
RING_DIAMETERS_NM, RINGS_PER_UM2, RING_SIDES = (150, 400), 0.3, 24
# The endoplasmic reticulum: tubules of about 70 nm that meet in threes, and flat sheets.
TUBULE_DIAMETER_NM, MESHES_PER_UM2, SHEET_SIGMA_NM, SHEET_SHARE = 70, 0.8, 500, 0.25
# Spectrin repeats every 190 nm along an axon.
ROW_PERIOD_NM, DOTS_IN_A_ROW, ROWS_PER_UM2 = 190, 20, 0.12
# Chromatin domains are 100 to 200 nm wide. Nucleoli shut out most dye.
CHROMATIN_SIGMA_NM, CHROMATIN_CONTRAST = 60, 0.5
NUCLEOLUS_DIAMETERS_NM, NUCLEOLI_PER_UM2, DYE_IN_NUCLEOLUS = (1000, 2000), 0.02, 0.4
# Lysosomes, lipid droplets and small vacuoles.
VESICLE_DIAMETERS_NM, VESICLES_PER_UM2 = (200, 1000), 0.6
# In the whole cell, over the field's diagonal: where the nucleus, reticulum and cell end.
NUCLEUS_END, RETICULUM_END, CELL_END = 0.34, 0.56, 0.88


def cytosol(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """Microtubules of unequal brightness."""
    fibres = paint_paths(canvas, *microtubules(canvas, rng), FIBRE_SIGMA_NM)
    return Dye(fibres, smooth_pool(canvas, rng))


def microtubules(canvas: Canvas, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Their paths in nm, (count, points, axes), and the light that each has in one nm."""
    paths_nm = _curves(canvas, FIBRES_PER_UM2, FIBRE_LENGTH_NM // 100, 100, rng)
    return paths_nm, rng.uniform(0.5, 1, len(paths_nm))


def puncta(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """Dots of unequal brightness, and small rings that lie level."""
    centres_nm = scattered(canvas, RINGS_PER_UM2, rng)
    radii_nm = rng.uniform(*RING_DIAMETERS_NM, (len(centres_nm), 1, 1)) / 2
    angle = np.linspace(0, 2 * np.pi, RING_SIDES + 1)
    rings_nm = np.repeat(centres_nm[:, None], len(angle), axis=1)
    rings_nm[..., -2:] += radii_nm * np.stack([np.sin(angle), np.cos(angle)], axis=-1)
    light_per_nm = rng.uniform(0.5, 1, len(rings_nm)) / 150  # a ring holds a few dots' light
    rings = paint_paths(canvas, rings_nm, light_per_nm, FIBRE_SIGMA_NM)
    return Dye(rings + _dots(canvas, DOTS_PER_UM2, rng), smooth_pool(canvas, rng))


def reticulum(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """A net of tubules, with sheets in it. In a volume it lies in the middle."""
    # Seeds beyond the sides close every mesh that the canvas shows.
    spare_nm = 3 * math.sqrt(NM2_PER_UM2 / MESHES_PER_UM2)
    size_nm = canvas.size_nm[-2:] + 2 * spare_nm
    count = round(MESHES_PER_UM2 * size_nm.prod() / NM2_PER_UM2)
    net = scipy.spatial.Voronoi(rng.random((count, 2)) * size_nm + canvas.start_nm[-2:] - spare_nm)
    edges = np.array(net.ridge_vertices)
    ends_nm = net.vertices[edges[(edges >= 0).all(axis=1)]]
    ends_nm = ends_nm[np.linalg.norm(ends_nm[:, 1] - ends_nm[:, 0], axis=1) < 2 * spare_nm]
    ends_nm += canvas.field_nm[-2:] / 2 - _nearest(ends_nm[:, 0], canvas.field_nm[-2:] / 2)
    # The dye is in the membrane: a tubule's circumference, and a sheet's two faces.
    sigma_nm = TUBULE_DIAMETER_NM / math.sqrt(8)
    tubules = paint_lines(
        canvas, canvas.in_middle(ends_nm), np.pi * TUBULE_DIAMETER_NM, sigma_nm, wrap=False
    )
    is_sheet = random_texture(canvas, SHEET_SIGMA_NM, rng, flat=True) > -special.ndtri(SHEET_SHARE)
    places_nm = (np.argwhere(is_sheet) + 0.5) * canvas.spacing_nm[-1] + canvas.start_nm[-2:]
    faces_nm2 = 2 * canvas.spacing_nm[-1] ** 2
    sheets = paint_spots(canvas, canvas.in_middle(places_nm), faces_nm2, sigma_nm)
    covered = sheets.reshape(-1, *is_sheet.shape).sum(axis=0) / faces_nm2
    return Dye(sheets + tubules * (1 - covered).clip(0), smooth_pool(canvas, rng))


def dot_rows(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """Evenly spaced dots along gentle curves."""
    rows_nm = _curves(canvas, ROWS_PER_UM2, DOTS_IN_A_ROW - 1, ROW_PERIOD_NM, rng)
    places_nm = rows_nm.reshape(-1, len(canvas.shape))
    dots = paint_spots(canvas, places_nm, rng.uniform(0.7, 1, len(places_nm)), DOT_SIGMA_NM)
    return Dye(dots, smooth_pool(canvas, rng))


def nucleus(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """The faint texture of chromatin, with dim nucleoli."""
    chromatin = np.exp(CHROMATIN_CONTRAST * random_texture(canvas, CHROMATIN_SIGMA_NM, rng))
    outside = _between_spheres(canvas, NUCLEOLI_PER_UM2, NUCLEOLUS_DIAMETERS_NM, rng)
    room = DYE_IN_NUCLEOLUS + (1 - DYE_IN_NUCLEOLUS) * outside
    return Dye(chromatin * room, smooth_pool(canvas, rng) * room)


def vesicles(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """Round holes in the pool. The bound dye is in a few dots between them."""
    room = _between_spheres(canvas, VESICLES_PER_UM2, VESICLE_DIAMETERS_NM, rng)
    return Dye(_dots(canvas, DOTS_PER_UM2 / 4, rng) * room, smooth_pool(canvas, rng) * room)


def cell(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """From the first corner: nucleus, reticulum, cytoplasm, and the dark beyond the cell's edge.

    The cytoplasm has fibres and rows of dots on one side of the diagonal, and puncta and dark
    vesicles on the other. These regions scale with the field, so that any field holds them all.
    """
    y, x = np.moveaxis(canvas.centres_nm()[..., -2:] / canvas.field_nm[-2:], -1, 0)
    diagonal_nm = math.hypot(*canvas.field_nm[-2:])
    outline = 0.012 * random_texture(canvas, diagonal_nm / 20, rng, flat=True)
    outward = np.hypot(y, x) / math.sqrt(2) + outline

    def within(end: float, edge_nm: float) -> np.ndarray:
        return special.ndtr((end - outward) * diagonal_nm / edge_nm)

    def part(dye: Dye) -> np.ndarray:
        return dye.bound / dye.bound.mean()

    in_nucleus, in_cell = within(NUCLEUS_END, 30), within(CELL_END, 30)
    in_reticulum = within(RETICULUM_END, 100)
    in_cytoplasm = in_cell * (1 - in_reticulum)
    below = special.ndtr((y - x) * diagonal_nm / 300)
    core = nucleus(canvas, rng)
    allowed = in_cytoplasm * (1 - below) > 0.9
    room = _between_spheres(canvas, VESICLES_PER_UM2, VESICLE_DIAMETERS_NM, rng, allowed)
    fibres = 0.7 * part(cytosol(canvas, rng)) + 0.3 * part(dot_rows(canvas, rng))
    bound = (
        in_nucleus * part(core)
        + (in_reticulum - in_nucleus).clip(0) * part(reticulum(canvas, rng))
        + in_cytoplasm * (below * fibres + 0.5 * (1 - below) * part(puncta(canvas, rng)))
    )
    thinning = 0.5 + 0.5 * within(CELL_END - 0.05, diagonal_nm / 15)
    pool = in_nucleus * core.pool + (1 - in_nucleus) * in_cell * thinning * smooth_pool(canvas, rng)
    return Dye(bound * room, pool * room)


def smooth_pool(canvas: Canvas, rng: np.random.Generator) -> np.ndarray:
    return np.exp(POOL_VARIATION * random_texture(canvas, POOL_SIGMA_NM, rng, flat=True))


def scattered(
    canvas: Canvas, per_um2: float, rng: np.random.Generator, *, centred: bool = True
) -> np.ndarray:
    """Random places in nm, (count, axes). If `centred`, the first is in the field's middle."""
    count = max(1, round(per_um2 * canvas.size_nm[-2:].prod() / NM2_PER_UM2))
    fraction = rng.random((count, len(canvas.shape)))
    fraction[:, :-2] = 0.15 + 0.7 * fraction[:, :-2]
    places_nm = canvas.start_nm + fraction * canvas.size_nm
    if centred:  # the field of view is never empty
        places_nm[0] = canvas.field_nm / 2
    return places_nm


def _nearest(places_nm: np.ndarray, to_nm: np.ndarray) -> np.ndarray:
    return places_nm[np.linalg.norm(places_nm - to_nm, axis=1).argmin()]


def _dots(canvas: Canvas, per_um2: float, rng: np.random.Generator) -> np.ndarray:
    places_nm = scattered(canvas, per_um2, rng)
    return paint_spots(canvas, places_nm, rng.lognormal(0, 0.5, len(places_nm)), DOT_SIGMA_NM)


def _curves(
    canvas: Canvas, per_um2: float, steps: int, step_nm: float, rng: np.random.Generator
) -> np.ndarray:
    """Worm-like chains in nm, (count, steps + 1, axes), each from one height to another."""
    starts_nm = scattered(canvas, per_um2, rng)
    bends = rng.normal(0, math.sqrt(2 * step_nm / PERSISTENCE_NM), (len(starts_nm), steps + 1))
    angle = rng.uniform(0, 2 * np.pi, (len(starts_nm), 1)) + bends.cumsum(axis=1)
    walk_nm = step_nm * np.stack([np.sin(angle), np.cos(angle)], axis=-1).cumsum(axis=1)
    paths_nm = np.repeat(starts_nm[:, None], steps + 1, axis=1)
    paths_nm[..., -2:] += walk_nm - walk_nm[:, :1]
    rise_nm = (scattered(canvas, per_um2, rng) - starts_nm)[:, None, :-2]
    paths_nm[..., :-2] += rise_nm * np.linspace(0, 1, steps + 1)[:, None]
    return paths_nm


def paint_paths(
    canvas: Canvas, paths_nm: np.ndarray, light_per_nm: np.ndarray, sigma_nm: float
) -> np.ndarray:
    """Lines through points of shape (count, points, axes), which wrap around the canvas."""
    ends_nm = np.stack([paths_nm[:, :-1], paths_nm[:, 1:]], axis=2)
    light_per_nm = np.repeat(light_per_nm, ends_nm.shape[1])
    ends_nm = ends_nm.reshape(-1, 2, len(canvas.shape))
    return paint_lines(canvas, ends_nm, light_per_nm, sigma_nm, wrap=True)


def _between_spheres(
    canvas: Canvas,
    per_um2: float,
    diameters_nm: tuple[float, float],
    rng: np.random.Generator,
    allowed: np.ndarray | None = None,
) -> np.ndarray:
    """1 outside random spheres, whose centres lie where the canvas is `allowed`."""
    centres_nm = scattered(canvas, per_um2, rng, centred=False)
    if allowed is not None:
        pixels = ((centres_nm - canvas.start_nm) // canvas.spacing_nm).astype(int)
        centres_nm = centres_nm[allowed[*pixels.T]]
    return outside_spheres(canvas, centres_nm, rng.uniform(*diameters_nm, len(centres_nm)) / 2)
