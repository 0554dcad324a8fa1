"""Files whose first description gives the shape: ImageJ's and tifffile's."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from ..._base import SpeckleError
from ..layout import Layout, arrange, chain_damage, plain_layout, promised_pages, warn_of_unused
from ..metadata import from_ome_pixels, from_resolution
from ..scan import Files, Scan


def imagej_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Read a stack or hyperstack, also with the single directory of files over 4 GB."""
    if not tiff.is_imagej:
        return None
    described, form = tiff.imagej_metadata or {}, scan.form
    keys = {"T": "frames", "Z": "slices", "C": "channels"}
    sizes = {letter: int(described.get(key, 1)) for letter, key in keys.items()}
    images = int(described.get("images", 1))
    # Bio-Formats declares the samples of one page as channels.
    if sizes["C"] == form.samples and (form.count > 1 or images == sizes["T"] * sizes["Z"]):
        images, sizes["C"] = sizes["T"] * sizes["Z"], 1
    order = str(described.get("order", "czt")).upper()[::-1]
    axes = order if sorted(order) == sorted(keys) else "TZC"
    shape = [sizes[letter] for letter in axes]
    count = math.prod(shape)
    if images > count:
        axes, shape = "I", [images]
    layout = plain_layout(scan) if math.prod(shape) == 1 else _promised(tiff, scan, axes, shape)
    if images > count > 1:
        layout.warn(
            "doubtful-metadata",
            f"The header's axes account for {count} of its {images} images, "
            "so they are read in order, along one axis.",
        )
    layout.stated = from_resolution(tiff.pages.first, described)
    function = tuple(described.get(key) for key in ("cf", "c0", "c1"))
    if function == (0, -32768, 1) and form.dtype == np.uint16:
        layout.form = replace(layout.form, signed=True)
    elif "cf" in described:
        text = "ImageJ's intensity calibration is not applied to the values."
        layout.warn("altered-values", text)
    return layout


def shaped_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Read a file from tifffile, which states the array's shape and perhaps its axes."""
    described = _shaped_description(tiff.pages.first)
    if described is None:
        return None
    shape, axes = described["shape"], str(described.get("axes", "")).upper()
    labelled = len(axes) == len(shape)
    if not labelled:
        axes = "Q" * len(shape)
    long = [(letter, size) for letter, size in zip(axes, shape, strict=True) if size != 1]
    stored = [size for size in tiff.pages.first.shape if size != 1]
    leading, inner = long[: len(long) - len(stored)], long[len(long) - len(stored) :]
    if [size for _, size in inner] != stored:
        layout = plain_layout(scan)  # another program cropped it and kept the description
        text = f"The stated shape {shape} does not fit the pages, and is ignored."
        layout.warn("doubtful-metadata", text)
    elif any(letter in "YX" for letter, _ in leading):
        raise SpeckleError(
            f"'{scan.path}' has axes {axes}, so its pages are not images. "
            "Save it with Y and X as the last two axes."
        )
    elif not leading or (len(leading) == 1 and _appended(tiff, scan, described)):
        layout = plain_layout(scan)
    else:
        letters = "".join(letter for letter, _ in leading)
        layout = _promised(tiff, scan, letters, [size for _, size in leading])
    parts = [letter for letter, _ in inner if letter not in "YX"]
    if labelled and len(parts) == len(scan.form.parts) == 1:
        layout.axes = layout.axes[:-1] + parts[0]
    layout.stated = from_ome_pixels(described, from_resolution(tiff.pages.first, described))
    return layout


def _shaped_description(page: tifffile.TiffPage) -> dict[str, Any] | None:
    try:
        described = json.loads(page.shaped_description or "")
        return {**described, "shape": [int(size) for size in described["shape"]]}
    except (ValueError, TypeError, KeyError):
        return None


def _appended(tiff: tifffile.TiffFile, scan: Scan, first: dict[str, Any]) -> bool:
    """Say whether the file is one recording that was written in several blocks."""
    index, total = first["shape"][0], len(scan.directories)
    if index >= total:
        return False
    while index < total:
        tiff.filehandle.seek(scan.directories[index].offset)
        block = _shaped_description(tifffile.TiffPage(tiff, index))
        if block is None or block["shape"][0] < 1:
            return False
        if {**block, "shape": block["shape"][1:]} != {**first, "shape": first["shape"][1:]}:
            return False
        index += block["shape"][0]
    return index == total


def _promised(tiff: tifffile.TiffFile, scan: Scan, axes: str, shape: list[int]) -> Layout:
    """The pages that a description promises. What is amiss after the last gives only a warning."""
    layout = arrange(promised_pages(tiff, scan, math.prod(shape)), axes, shape, scan)
    warn_of_unused(layout, scan, math.prod(shape))
    for fault in chain_damage(scan):
        layout.warn("incomplete-file", f"The file is truncated: {fault}.")
    return layout
