"""The simulated samples by name, and how any sample's bound and unbound dye are mixed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._base import SpeckleError
from ..._base.declaration import Declaration
from . import drawing, organelles
from .chart import draw_chart
from .drawing import Canvas, Dye
from .living import living_cell

COARSEST_TRUTH_PIXEL_NM = 500  # for a sample with sizes in nm
UNBOUND_FRACTION = Declaration(
    float,
    "Unbound dye",
    "The share of the light that comes from a smooth pool of free dye, and not from structures.",
    bounds=(0, 1),
    empty="the sample's own",
    name="unbound_fraction",
)
TIME_STEP = Declaration(
    float,
    "Time step",
    "From one frame to the next. It sets the pace of the living cell, and is saved with any stack.",
    unit="s",
    is_positive=True,
    plausible=(1e-9, 1e7),
    empty="0.01 if living",
    name="time_step_s",
)


@dataclass(frozen=True)
class NamedSample:
    """How to draw a sample, and the share of its light that is unbound unless another is given."""

    draw: Callable[[Canvas, np.random.Generator], Dye]
    unbound_fraction: float = 0.0
    has_sizes_in_nm: bool = True
    time_step_s: float | None = None  # of a sample that lives, unless another is given


SAMPLES = {
    "filaments": NamedSample(drawing.filaments, has_sizes_in_nm=False),
    "star": NamedSample(drawing.star, has_sizes_in_nm=False),
    "beads": NamedSample(drawing.beads, has_sizes_in_nm=False),
    "cell": NamedSample(organelles.cell, 0.7),
    "cytosol": NamedSample(organelles.cytosol, 0.7),
    "puncta": NamedSample(organelles.puncta, 0.8),
    "reticulum": NamedSample(organelles.reticulum, 0.3),
    "rows": NamedSample(organelles.dot_rows, 0.8),
    "nucleus": NamedSample(organelles.nucleus, 0.5),
    "vesicles": NamedSample(organelles.vesicles, 0.98),
    "chart": NamedSample(draw_chart, 0.8),
    "living": NamedSample(living_cell, 0.6, time_step_s=0.01),
}


def own_time_step_s(sample: object) -> float | None:
    """The usual time from frame to frame for a sample that lives, and None for any other."""
    return SAMPLES[sample].time_step_s if isinstance(sample, str) and sample in SAMPLES else None


@dataclass(frozen=True, eq=False)
class Density:
    """A sample's bound dye, mixed with its pool."""

    dye: Dye
    bound_weight: float
    pool: np.ndarray

    def at(self, time_s: float) -> np.ndarray:
        """The density on the canvas."""
        bound = self.dye.bound_at(time_s) if self.dye.bound_at else self.dye.bound
        return self.bound_weight * bound + self.pool


def draw_sample(
    sample: str | np.ndarray, canvas: Canvas, rng: np.random.Generator, fraction: float | None
) -> Density:
    """The sample on the canvas. At time 0, it has a mean of 1 in the field of view.

    The pool gives `fraction` of that mean: if None, the sample's own, or 0 for an array.
    """
    if isinstance(sample, str):
        named = SAMPLES[sample]
        if named.has_sizes_in_nm and canvas.spacing_nm[-1] > COARSEST_TRUTH_PIXEL_NM:
            raise SpeckleError(
                f"The sample {sample!r} has the sizes of a cell's parts, which the truth's pixels "
                f"of {canvas.spacing_nm[-1]:g} nm cannot show. Make them at most "
                f"{COARSEST_TRUTH_PIXEL_NM} nm, or choose filaments, star or beads."
            )
        dye, own_fraction = named.draw(canvas, rng), named.unbound_fraction
    else:
        corner = sample[tuple(slice(n) for n in canvas.field)]
        dye = Dye(np.pad(checked_sample(corner, corner.ndim), canvas.margins, "symmetric"))
        own_fraction = 0.0
    fraction = own_fraction if fraction is None else fraction

    def mean_of(part: np.ndarray | float, share: float, name: str) -> float:
        mean = float(np.broadcast_to(part, canvas.shape)[canvas.view].mean()) if share else 1.0
        if not mean:
            raise SpeckleError(
                f"A field {canvas.field_nm[-1]:g} nm wide holds none of the sample's {name}. "
                "Give a larger shape."
            )
        return mean

    bound_mean = mean_of(dye.bound, 1 - fraction, "structure")
    pool = fraction * (dye.pool / mean_of(dye.pool, fraction, "pool"))
    return Density(dye, (1 - fraction) / bound_mean, np.broadcast_to(pool, canvas.shape))


def checked_choice(sample: str | ArrayLike, dimensions: int) -> str | np.ndarray:
    """A known sample's name, or an array that can be a density."""
    if not isinstance(sample, str):
        return checked_sample(sample, dimensions)
    if sample not in SAMPLES:
        raise SpeckleError(
            f"The sample {sample!r} is unknown. Choose from {', '.join(SAMPLES)}, or give an image."
        )
    return sample


def checked_sample(sample: ArrayLike, dimensions: int) -> np.ndarray:
    """A user's sample as float64, if it can be a density."""
    image = np.asarray(sample)
    if image.dtype.kind not in "buif":
        raise SpeckleError(
            f"The sample holds {image.dtype} values, but a density is a real number."
        )
    if image.ndim != dimensions:
        raise SpeckleError(
            f"The sample has shape {image.shape}, but the set-up is {dimensions}D. Give one "
            "greyscale plane, or a volume and its z-step (`z_step_nm`)."
        )
    if not np.isfinite(image).all():
        raise SpeckleError("The sample holds NaN or infinite values. Replace them, with 0 say.")
    if not image.any():
        raise SpeckleError("The sample is empty: it has no value above 0. Choose another image.")
    if image.min() < 0:
        raise SpeckleError(
            f"The sample goes down to {image.min():g}, but a density cannot be negative. "
            "Clip it at 0."
        )
    return image.astype(float)
