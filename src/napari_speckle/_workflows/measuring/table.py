"""Measurements as a table for the screen, as a file, and in sentences."""

from collections.abc import Sequence

from ..._pipeline.report.text import COUNTS
from ..tables import csv_bytes
from .rows import Row

# The quantities in their order, with their headings on the screen.
HEADINGS = {
    "sum": "Sum",
    "mean": "Mean",
    "over_control": "Over control",
    "width_nm": "Width (nm)",
    "distance_nm": "Distance (nm)",
    "pearson": "Pearson",
    "manders": "Manders",
    "length_nm": "Length (nm)",
    "y_nm": "y (nm)",
    "x_nm": "x (nm)",
    "background": "Background",
    "threshold": "Threshold",
    "area_um2": "Area (µm²)",
    "spots": "Spots",
    "left_out": "Left out",
    "chance_nm": "By chance (nm)",
}
EXACT = ("threshold", "area_um2", "spots", "left_out", "chance_nm")  # these have no uncertainty


def sum_unit(unit: str) -> str:
    """The unit of a sum over pixels that are in `unit`."""
    return "counts per frame" if unit == COUNTS else unit


def table_csv(rows: Sequence[Row]) -> bytes:
    """A column for each quantity that some row has, followed by its standard deviation."""
    columns = [
        (key, part) for key in _keys(rows) for part in ("value", "sd")[: 1 + (key not in EXACT)]
    ]
    names = [key + "_sd" * (part == "sd") for key, part in columns]
    header = [
        "result",
        "channel",
        "image",
        "region",
        "spot",
        *names,
        "sum_unit",
        "mean_unit",
        "notes",
    ]
    lines = [
        [
            *(row.result, row.channel, row.place, row.region, row.spot),
            *(getattr(row.values.get(key), part, None) for key, part in columns),
            *(sum_unit(row.unit), row.unit, " ".join(row.notes)),
        ]
        for row in rows
    ]
    return csv_bytes([header, *lines])


def table_texts(rows: Sequence[Row]) -> dict[str, list[str]]:
    """The cells under each heading, less the labels that all rows share."""
    labels = {
        "Result": [row.result for row in rows],
        "Channel": [row.channel for row in rows],
        "Image": [row.place for row in rows],
        "Region": [row.region for row in rows],
        "Spot": [row.spot for row in rows],
    }
    return {heading: texts for heading, texts in labels.items() if len(set(texts)) > 1} | {
        HEADINGS[key]: [str(row.values.get(key, "")) for row in rows] for key in _keys(rows)
    }


def summary_lines(rows: Sequence[Row]) -> list[str]:
    """A paragraph for each stain of each field."""
    paragraphs: dict[tuple, list[str]] = {}
    for row in (row for row in rows if row.is_summary):
        name = ", ".join(filter(None, (row.result, row.channel, row.place)))
        sentences = _of_spots(row) if row.spot else _of_region(row)
        paragraphs.setdefault((name, row.number), []).extend(sentences)
    return ["\n".join([name, *sentences]) for (name, _), sentences in paragraphs.items()]


def _keys(rows: Sequence[Row]) -> list[str]:
    return [key for key in HEADINGS if any(key in row.values for row in rows)]


def _said(row: Row, templates: dict[str, str]) -> list[str]:
    return [
        f"• {text.format(row.values[key])}" for key, text in templates.items() if key in row.values
    ]


def _of_region(row: Row) -> list[str]:
    templates = {
        "mean": f"Mean: {{}} {row.unit}",
        "over_control": "That is {} times the control's",
        "width_nm": "Width: {} nm",
        "pearson": "Correlation with the other stain (Pearson): {}",
        "manders": "Share that lies on the other stain (Manders): {}",
        "distance_nm": "Distance to the other stain: {} nm",
    }
    return _said(row, templates)


def _of_spots(row: Row) -> list[str]:
    count, left_out = (int(row.values[key].value) for key in ("spots", "left_out"))
    found = f"• Spots: {count}" + f", and {left_out} peaks that are no clear spot" * bool(left_out)
    templates = {
        "sum": f"Their median sum: {{}} {sum_unit(row.unit)}",
        "over_control": "That is {} times the control's",
        "width_nm": "Their median width: {} nm",
        "distance_nm": "Median distance to the other stain's nearest spot: {} nm",
        "chance_nm": "By chance that would be {} nm",
    }
    return [found, *_said(row, templates)]
