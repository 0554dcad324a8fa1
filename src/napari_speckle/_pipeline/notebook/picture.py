"""A result as a notebook shows it: the wide field beside the image, over the report's summary."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from html import escape
from io import BytesIO
from typing import Any

import numpy as np

from ..report.text import brightness_unit, headline, index_label, length_text

SIDE_PX, MOST_SIDE_PX = 320, 1024  # as shown, and as stored in the notebook
MOST_LINES = 6
BRIGHTEST = 0.999  # the share of the pixels that are not clipped
# Green and magenta first, which can be told apart with any colour vision.
COLOURS = {"green": (0, 1, 0), "magenta": (1, 0, 1), "cyan": (0, 1, 1), "yellow": (1, 1, 0)}


def result_html(
    pictures: Mapping[str, tuple[np.ndarray, str]],
    width_nm: float,
    channel_names: Sequence[str],
    report: Mapping[str, Any],
) -> str:
    """`pictures` are arrays with their axes, by title. Of a series, the first image is shown."""
    figures = "".join(
        f'<figure style="margin:0"><img alt="{escape(title)}" src="data:image/png;base64,'
        f'{_png(_channels(*each))}" style="width:{SIDE_PX}px;max-height:{2 * SIDE_PX}px;'
        f'object-fit:contain;image-rendering:pixelated"><figcaption>{escape(title)}</figcaption>'
        "</figure>"
        for title, each in pictures.items()
    )
    image, axes = list(pictures.values())[-1]
    shown = [f"{length_text(width_nm)} wide"]
    shown += [f"the first along {letter}" for letter in axes[:-2] if letter not in "CZ"]
    shown += ["the maximum along Z"] * ("Z" in axes)
    if "C" in axes:
        names = channel_names or [f"channel {n}" for n in range(image.shape[axes.index("C")])]
        shown += [f"{name} in {colour}" for name, colour in zip(names, COLOURS, strict=False)]
    images = [x for x in report["images"] if not (x.get("joined_planes") and x["index"]["Z"])]
    lines = [
        *_first([f"{index_label(x)}: {headline(x)}.".removeprefix(": ") for x in images]),
        f"Shown: {', '.join(shown)}. Each picture is scaled to its own brightest parts.",
        f"Values are in {brightness_unit(report)}.",
        *_first([f"⚠ {warning}" for warning in report["warnings"]]),
    ]
    text = "<br>".join(map(escape, lines))
    return f'<div style="display:flex;flex-wrap:wrap;gap:8px">{figures}</div><p>{text}</p>'


def _first(lines: list[str]) -> list[str]:
    rest = len(lines) - MOST_LINES
    return lines[:MOST_LINES] + [f"The report has {rest} more."] * (rest > 0)


def _channels(array: np.ndarray, axes: str) -> np.ndarray:
    """The (channel, y, x) to show."""
    part = array[tuple(slice(None) if letter in "CZ" else 0 for letter in axes[:-2])]
    if "Z" in axes:
        part = part.max(axis=[letter for letter in axes if letter in "CZ"].index("Z"))
    return part.reshape(-1, *part.shape[-2:])


def _png(channels: np.ndarray) -> str:
    from PIL import Image

    tops = [np.quantile(each, BRIGHTEST) or each.max() or 1 for each in channels]
    colours = COLOURS.values() if len(channels) > 1 else [(1, 1, 1)]
    rgb = np.zeros((*channels.shape[1:], 3), np.float32)
    for each, top, colour in zip(channels, tops, colours, strict=False):
        rgb += (each / top).clip(0, 1)[..., None] * np.array(colour, np.float32)
    picture, file = Image.fromarray((255 * rgb.clip(0, 1)).round().astype(np.uint8)), BytesIO()
    picture.thumbnail((MOST_SIDE_PX, MOST_SIDE_PX), Image.Resampling.BOX)
    picture.save(file, "png")
    return b64encode(file.getvalue()).decode()
