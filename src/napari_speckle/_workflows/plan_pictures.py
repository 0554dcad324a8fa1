"""The pictures of a plan and of a forecast, for the widget and the command line alike."""

import numpy as np
from matplotlib import rcParams
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch

from .._optics.domains import Prospects, Verdict
from .forecast import Forecast

# Blue and orange stay apart for colour-blind readers, on dark and light backgrounds.
COLOURS = {Verdict.LOST: "#80808030", Verdict.UNDECIDED: "#e69f00", Verdict.IDENTIFIABLE: "#3d8fd1"}
NM_PER_UM = 1000
_POINTS = 400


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
        axes.set(title=title, xlabel="x (cycles/µm)", ylabel=f"{name} (cycles/µm)", box_aspect=1)

    ink, limit = rcParams["text.color"], plan.classical
    thin.add_patch(Circle((0, 0), NM_PER_UM * limit.radius, fill=False, color=ink, linewidth=1))
    for side in (-NM_PER_UM, NM_PER_UM):
        for edge in (limit.low, limit.high):
            section.plot(side * limit.lateral, NM_PER_UM * edge, color=ink, linewidth=1)
    keys = [Patch(color=COLOURS[v], label=v.name.capitalize()) for v in reversed(Verdict)]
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
