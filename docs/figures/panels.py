"""A grid of titled images."""

from math import ceil

import numpy as np
from matplotlib.figure import Figure
from PIL import Image


def save_panels(path, images, *, columns=None, limits=None, inches=2.6):
    """Each image is scaled from 0 to near its own maximum, unless `limits` are given."""
    columns = columns or len(images)
    rows = ceil(len(images) / columns)
    figure = Figure(figsize=(inches * columns, (inches + 0.3) * rows), layout="constrained")
    for place, (title, image) in enumerate(images.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        low, high = limits or (0, np.percentile(image, 99.8))
        axes.imshow(image, cmap="gray", vmin=low, vmax=high, interpolation="nearest")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(path, dpi=110)
    Image.open(path).convert("L").save(path, optimize=True)
