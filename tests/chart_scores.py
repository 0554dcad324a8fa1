"""What a biologist would measure on an image of the simulated test chart."""

import numpy as np
from scipy import ndimage

from napari_speckle._simulation.samples import chart


def chart_scores(image, truth, pixel_nm):
    """Ratios, each for the image's own pool. `pixel_nm` is the image's."""

    def read(places_nm, source=image):
        places = np.moveaxis(np.asarray(places_nm), -1, 0) / pixel_nm - 0.5
        return ndimage.map_coordinates(source.astype(float), places, order=1, mode="nearest")

    def along(line, aside_nm=0.0):
        start, end = np.array([line.start_nm, line.end_nm], float)
        normal = (end - start)[::-1] * (1, -1) / np.linalg.norm(end - start)
        return start + np.linspace(0.15, 0.85, 80)[:, None] * (end - start) + aside_nm * normal

    def within(centre_nm, radius_nm):
        y, x = (np.indices(image.shape) + 0.5) * pixel_nm
        return np.hypot(y - centre_nm[0], x - centre_nm[1]) < radius_nm

    empty = tuple(
        slice(round(a / pixel_nm), round(b / pixel_nm))
        for a, b in zip(*chart.EMPTY_POOL_NM, strict=True)
    )
    pool, true_pool = image[empty].mean(), truth[empty].mean()
    # Summed across, or the pixels would bead a thin fibre that runs askew.
    fibre = sum(read(along(chart.FIBRE, aside)) - pool for aside in range(-100, 101, 10))
    beside = [read(along(chart.FIBRE, aside)).mean() for aside in np.r_[-400:-60:20, 80:400:20]]
    scores = {
        "mottle": image[empty].std() / pool,
        "speck": image[empty].max() / pool - 1,
        "halo": 1 - min(beside) / pool,
        "beading": fibre.std() / fibre.mean(),
    }
    hole = chart.HOLES[0]
    inside, edge, beyond = (within(hole.centre_nm, hole.radius_nm + nm) for nm in (-150, 30, 200))
    scores["hole"] = 1 - image[inside].mean() / pool
    scores["rim"] = image[beyond & ~edge].mean() / pool - 1
    for gap_nm, (line, _) in chart.LINE_PAIRS.items():
        left, middle, right = (read(along(line, -n * gap_nm / 2)).mean() - pool for n in range(3))
        scores[f"lines {gap_nm}"] = 1 - 2 * middle / (left + right)
    for gap_nm, dots in chart.DOT_ROWS.items():
        on = np.array([dot.centre_nm for dot in dots])
        between = read((on[1:] + on[:-1]) / 2).mean()
        scores[f"dots {gap_nm}"] = 1 - (between - pool) / (read(on).mean() - pool)

    def light(part):
        """Over the pool's, as a share of what it should be."""
        return (image[part] / pool - 1).sum() / (truth[part] / true_pool - 1).sum()

    for dot in chart.GRADED_DOTS:
        scores[f"light of dot {dot.light:g}"] = light(within(dot.centre_nm, 250))
    scores["light of fibre"] = light(np.any([within(at, 200) for at in along(chart.FIBRE)], axis=0))
    return {name: float(value) for name, value in scores.items()}
