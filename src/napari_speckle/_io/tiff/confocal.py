"""Zeiss LSM, and the FluoView TIFFs that Olympus and Andor software write."""

import re
from typing import Any

import tifffile

from ..._base.errors import SpeckleError
from ..layout import Layout, arrange, full_size_pages, unused_pages
from ..lazy import MISSING, RAW
from ..metadata import Metadata, length_nm, pixel_pair, positive
from ..scan import Files, Scan, missing_planes

LSM_SIZES = {"M": "DimensionM", "R": "DimensionP", "T": "DimensionTime", "Z": "DimensionZ"}


def lsm_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Read the images, between which lie thumbnails. Each page holds all the channels."""
    values = tiff.lsm_metadata
    if not isinstance(values, dict):
        return None
    path, form = scan.stamp.path, scan.directories[0].form
    if "Y" not in tifffile.TIFF.CZ_LSMINFO_SCANTYPE.get(values["ScanType"], ""):
        raise SpeckleError(f"'{path}' is a line or point scan. Use a series of XY images.")
    indices = [index for index in full_size_pages(scan) if scan.directories[index].form == form]
    pages = missing_planes([len(indices), form.count], path)
    for row, index in zip(pages, indices, strict=True):
        # tifffile mends the offsets, which wrap at 4 GB, and the byte counts of compressed strips.
        page = tiff.pages[index]
        starts = page.dataoffsets
        if not starts or min(starts) <= 0 or max(starts) >= scan.stamp.size:
            continue
        if tiff.pages.first.compression != 1:
            row[:] = [(scan.number, page.offset, part) for part in range(form.count)]
        elif max(starts[:: len(starts) // form.count]) + form.plane_bytes <= scan.stamp.size:
            channels = starts[:: len(starts) // form.count]
            row[:] = [(scan.number, start, RAW[scan.byteorder]) for start in channels]
    written = [row for row, plane in enumerate(pages[:, 0]) if plane["file"] != MISSING]
    if written and tiff.pages.first.compression != 1:
        try:  # with no true byte counts, only decoding shows that the last page is whole
            tiff.pages[indices[written[-1]]].asarray()
        except (ValueError, RuntimeError):
            pages["file"][written[-1]] = MISSING
    shape = [max(1, int(values.get(key, 1))) for key in LSM_SIZES.values()]
    layout = arrange(pages, "".join(LSM_SIZES), shape, scan, form)
    layout.axes = layout.axes.replace("S", "C")
    sizes_nm = [length_nm(values[f"VoxelSize{letter}"], "m") for letter in "YXZ"]
    objective = str(values.get("ScanInformation", {}).get("Objective", ""))
    aperture = re.search(r"\dx?\s*/\s*(\d[.,]\d+)", objective)  # "Plan-Apochromat 63x/1.40 Oil"
    layout.stated = Metadata(
        pixel_yx_nm=pixel_pair(*sizes_nm[:2]),
        z_step_nm=sizes_nm[2],
        na=positive(aperture[1]) if aperture else None,
    )
    return layout


def fluoview_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Read pages along the dimensions that the header lists, fastest first."""
    listed: list[Any] = (tiff.fluoview_metadata or {}).get("Dimensions", [])
    letters = [tifffile.TIFF.MM_DIMENSIONS.get(entry[0].upper(), "Q") for entry in listed]
    if letters[:2] != ["X", "Y"]:
        return None
    named = list(zip(letters, listed, strict=True))
    leading = [(letter, int(entry[1])) for letter, entry in named[:1:-1] if entry[1] > 1]
    form = scan.directories[0].form
    axes, shape = "".join(letter for letter, _ in leading), [size for _, size in leading]
    layout = arrange(scan.planes(full_size_pages(scan), form), axes, shape, scan, form)
    layout.warnings += unused_pages(scan, layout.table.size // form.count)
    steps_nm = {letter: length_nm(abs(entry[3]), entry[4]) for letter, entry in named}
    layout.stated = Metadata(
        pixel_yx_nm=pixel_pair(steps_nm["Y"], steps_nm["X"]), z_step_nm=steps_nm.get("Z")
    )
    return layout
