"""What a number of frames and photons will reach, by simulation; and the pictures of a plan."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import setp
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch

from .._base import Steps, check_count, check_positive, part_of, relay
from .._optics.domains import Prospects, Verdict, plan
from .._optics.optics import Optics, modality_of
from .._pipeline.report.plots import size_ticks
from .._pipeline.request.settings import Settings
from .._pipeline.result import Reconstruction
from .._pipeline.run import reconstruction_steps
from .._simulation.samples import UNBOUND_FRACTION
from .._simulation.set_up import example_microscope, example_set_up
from .._simulation.simulation import simulation_steps
from .._solvers.estimator import FEWEST_FRAMES
from .._statistics.resolution import ring_correlation

FIELD_IN_NYQUIST_PX = 48
FIELD_RANGE_PX = (32, 128)
MOST_UPSAMPLE = 4
CORRELATION_WITH_TRUTH = 0.5  # what 1/7 between two halves of the frames stands for
POOL = replace(UNBOUND_FRACTION, default=0.8, empty="")  # of the dense trial
_SIMULATION_SHARE = 0.1

# Blue and orange stay apart for colour-blind readers, on dark and light backgrounds.
COLOURS = {Verdict.LOST: "#80808030", Verdict.UNDECIDED: "#e69f00", Verdict.IDENTIFIABLE: "#3d8fd1"}
WORDS = {
    Verdict.LOST: "Lost",
    Verdict.UNDECIDED: "Uncertain",
    Verdict.IDENTIFIABLE: "Can be recovered",
}
NM_PER_UM = 1000
_POINTS = 400


@dataclass(frozen=True, eq=False)
class Trial:
    """One simulation. `resolution_nm` is None if the result does not resemble the truth."""

    resolution_nm: float | None
    widefield: np.ndarray = field(repr=False)
    image: np.ndarray = field(repr=False)
    truth: np.ndarray = field(repr=False)


@dataclass(frozen=True, eq=False)
class Forecast:
    """Two trials, because a dark background alone is worth many frames and photons."""

    frames: int
    photons: float
    unbound_fraction: float  # of the light of the dense trial
    sparse: Trial
    dense: Trial

    def summary(self) -> str:
        """Both resolutions, in one sentence."""
        sparse, dense = (
            f"{trial.resolution_nm:.0f} nm" if trial.resolution_nm else "no usable image"
            for trial in (self.sparse, self.dense)
        )
        return (
            f"In simulation, {self.frames} frames of {self.photons:g} photons a pixel gave "
            f"{sparse} for filaments in the dark, and {dense} on a background of unbound dye "
            f"that gives {100 * self.unbound_fraction:g}% of the light."
        )


def forecast_steps(
    optics: Optics,
    pixel_nm: float | None,
    *,
    frames: int = 200,
    photons: float = 100.0,
    unbound_fraction: float = POOL.default,
) -> Steps[Forecast]:
    """Simulate, reconstruct with the default settings, and compare with the truth.

    Fluorescence is simulated with a perfect objective and vectorial light. Without `pixel_nm`, the
    pixels are a little finer than Nyquist. Both trials have the same mean `photons`; in the dense
    one, an even pool gives `unbound_fraction` of them.
    """
    check_count("number of frames", frames, FEWEST_FRAMES)
    check_positive("number of photons", photons)
    unbound_fraction = POOL.checked(unbound_fraction)
    limits = plan(optics, pixel_nm)
    pixel_nm = pixel_nm or example_set_up(optics)[1]
    counts_photons = modality_of(optics).signal.counts_photons
    coarseness = pixel_nm / limits.nyquist_pixel_nm
    side = int(np.clip(FIELD_IN_NYQUIST_PX / coarseness, *FIELD_RANGE_PX))
    upsample = min(math.ceil(2 * coarseness), MOST_UPSAMPLE)

    def attempt(unbound_fraction: float) -> Steps[Trial]:
        simulating = simulation_steps(
            "filaments",
            optics=optics,
            pixel_nm=pixel_nm,
            shape=(side, side),
            frames=frames,
            photons=photons,
            unbound_fraction=unbound_fraction,
            microscope=example_microscope(optics),
            upsample=upsample,
            # An ideal hologram's noise is one photon a pixel.
            snr_db=10 * math.log10(photons) if not counts_photons else None,
        )
        made = yield from part_of(simulating, 0, _SIMULATION_SHARE)
        settings = Settings(optics=optics, pixel_nm=pixel_nm, upsample=upsample)
        solving = relay(reconstruction_steps(made.frames, settings), lambda news: news.fraction)
        result = yield from part_of(solving, _SIMULATION_SHARE, 1)
        # A pool alone has no detail, and its spectrum is rounding error.
        found_nm = _resolution_nm(result, made.truth, limits) if unbound_fraction < 1 else None
        return Trial(found_nm, result.widefield, result.image, made.truth)

    sparse = yield from part_of(attempt(0.0), 0, 0.5)
    dense = yield from part_of(attempt(unbound_fraction), 0.5, 1)
    return Forecast(frames, photons, unbound_fraction, sparse, dense)


def _resolution_nm(result: Reconstruction, truth: np.ndarray, limits: Prospects) -> float | None:
    """Where the Fourier ring correlation falls to ½, but never finer than the theory allows."""
    spacing_nm, camera_nm = (result.pixel_nm,) * 2, result.pixel_nm * result.settings.upsample
    pair, cutoff_per_nm = (result.image, truth), limits.classical.radius
    curve = ring_correlation(pair, np.s_[:, :], spacing_nm, cutoff_per_nm, camera_nm)
    reach = replace(curve, threshold=np.maximum(curve.threshold, CORRELATION_WITH_TRUTH)).reach()
    return max(limits.classical_nm / reach, limits.best_nm) if reach else None


def draw_plan(figure: Figure, plan: Prospects) -> None:
    """Draw the frequencies of a thin sample beside an axial section of a volume's."""
    thin, section = figure.subplots(1, 2)
    reach = 1.08 * plan.reachable.radius
    height = 1.15 * max(plan.reachable.high.max(), -plan.reachable.low.min())
    across, along = np.linspace(-reach, reach, _POINTS), np.linspace(-height, height, _POINTS)
    views = (
        (thin, "Thin sample", "y", across, plan.verdict(np.hypot(across, across[:, None]))),
        (section, "Volume, side view", "z", along, plan.verdict(across, along[:, None])),
    )
    levels = np.arange(len(Verdict) + 1) - 0.5
    for axes, title, name, upward, verdict in views:
        colours = list(COLOURS.values())
        axes.contourf(NM_PER_UM * across, NM_PER_UM * upward, verdict, levels, colors=colours)
        axes.set(title=title, xlabel="detail in x (nm)", ylabel=f"in {name} (nm)", box_aspect=1)
        for axis, end in ((axes.xaxis, reach), (axes.yaxis, upward[-1])):
            (place,), labels = size_ticks(NM_PER_UM * end, shares=[0.9])
            axis.set_ticks([-place, 0, place], [*labels, "coarse", *labels])
        setp(axes.get_yticklabels(), rotation=90, va="center")

    ink, limit = rcParams["text.color"], plan.classical
    thin.add_patch(Circle((0, 0), NM_PER_UM * limit.radius, fill=False, color=ink, linewidth=1))
    for side in (-NM_PER_UM, NM_PER_UM):
        for edge in (limit.low, limit.high):
            section.plot(side * limit.lateral, NM_PER_UM * edge, color=ink, linewidth=1)
    keys = [Patch(color=COLOURS[v], label=WORDS[v]) for v in reversed(Verdict)]
    figure.legend(
        handles=[*keys, Line2D([], [], color=ink, linewidth=1, label="Limit without speckle")],
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )


def draw_forecast(figure: Figure, forecast: Forecast) -> None:
    """Draw the wide field, both results and the truth on a matplotlib figure."""
    images = {
        "Wide field": forecast.sparse.widefield,
        "In the dark": forecast.sparse.image,
        "On background": forecast.dense.image,
        "Truth": forecast.sparse.truth,
    }
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmax=np.percentile(image, 99.8))
        axes.set_title(title)
        axes.set_axis_off()
