"""A simulated test chart, and the places of its parts.

Places are (y, x) in nm from the field's corner, so pixel i of any image of the field is centred
at (i + ½)·pixel size. The chart repeats every `SIDE_NM`. In a volume it lies in the middle, and
its holes are spheres. Light is relative: a line of a pair has 1 for each nm of its length.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from .drawing import Canvas, Dye, outside_spheres, paint_lines, paint_spots

Place = tuple[float, float]

SIDE_NM = 6400
SIGMA_NM = 10  # of every line and dot, before the pixels widen it


@dataclass(frozen=True)
class ChartLine:
    """A straight line of even brightness."""

    start_nm: Place
    end_nm: Place
    light_per_nm: float = 1.0


@dataclass(frozen=True)
class ChartDot:
    """A point of dye."""

    centre_nm: Place
    light: float


@dataclass(frozen=True)
class ChartHole:
    """A disc with no dye."""

    centre_nm: Place
    radius_nm: float


# By the distance between their two lines, which run along y.
LINE_PAIRS = {
    gap_nm: tuple(ChartLine((400, x), (1400, x)) for x in (x_nm - gap_nm / 2, x_nm + gap_nm / 2))
    for gap_nm, x_nm in ((100, 500), (130, 1300), (160, 2100), (200, 2900), (260, 3700))
}
# By the distance between their nine dots, which run along x. A row has a line's light.
DOT_ROWS = {
    gap_nm: tuple(ChartDot((y_nm, x_nm + n * gap_nm), gap_nm) for n in range(9))
    for gap_nm, y_nm, x_nm in (
        (140, 2100, 500),
        (170, 2800, 500),
        (200, 2100, 2500),
        (260, 2800, 2500),
    )
}
GRADED_DOTS = tuple(ChartDot((3700, 600 + 1000 * n), 50 * 2**n) for n in range(5))
FIBRE = ChartLine((4700, 500), (5700, 3200), light_per_nm=2)  # askew, and so off the pixel grid
HOLES = (ChartHole((1000, 5300), 400), ChartHole((2500, 5600), 150))
# Two opposite corners of a rectangle that is at least 700 nm from any structure.
EMPTY_POOL_NM = ((4400, 3900), (6100, 6100))


def draw_chart(canvas: Canvas, rng: np.random.Generator) -> Dye:
    """Line pairs, rows of dots, graded dots, a fibre and holes, in an even pool."""
    first, last = (canvas.start_nm + [[0], [1]] * canvas.size_nm)[:, -2:] // SIDE_NM
    corners_nm = SIDE_NM * np.array(list(product(*map(np.arange, first, last + 1))))

    def repeated(places_nm: list[Place]) -> np.ndarray:
        return canvas.in_middle((corners_nm[:, None] + places_nm).reshape(-1, 2))

    def each(values: list[float]) -> np.ndarray:
        return np.tile(values, len(corners_nm))

    lines = [FIBRE, *(line for pair in LINE_PAIRS.values() for line in pair)]
    ends_nm = repeated([end for line in lines for end in (line.start_nm, line.end_nm)])
    ends_nm = ends_nm.reshape(-1, 2, len(canvas.shape))
    light_per_nm = each([line.light_per_nm for line in lines])
    bound = paint_lines(canvas, ends_nm, light_per_nm, SIGMA_NM, wrap=False)

    dots = [*GRADED_DOTS, *(dot for row in DOT_ROWS.values() for dot in row)]
    places_nm, light = repeated([dot.centre_nm for dot in dots]), each([dot.light for dot in dots])
    shown = canvas.holds(places_nm)
    bound += paint_spots(canvas, places_nm[shown], light[shown], SIGMA_NM)

    centres_nm = repeated([hole.centre_nm for hole in HOLES])
    return Dye(bound, outside_spheres(canvas, centres_nm, each([h.radius_nm for h in HOLES])))
