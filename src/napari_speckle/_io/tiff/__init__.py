"""TIFF's dialects. Each has a function that gives a file's layout, or None if it is another's."""

from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from ..layout import Layout, full_size_pages, plain_layout
from ..metadata import from_resolution
from ..scan import Files, open_tiff
from . import cameras
from .described import imagej_layout, shaped_layout
from .micromanager import micromanager_layout
from .ome import companion_layout, is_companion, ome_layout

# In order of trust: many files carry a vendor's metadata, OME's and ImageJ's at once.
FORMATS = (
    cameras.lsm_layout,
    micromanager_layout,
    ome_layout,
    imagej_layout,
    cameras.scanimage_layout,
    cameras.metaseries_layout,
    cameras.stk_layout,
    cameras.fluoview_layout,
    shaped_layout,
)


def file_layout(path: Path, files: Files) -> Layout:
    """Return the stack that a file holds or belongs to."""
    if is_companion(path):
        return companion_layout(path, files).squeezed()
    with open_tiff(path) as tiff:
        scan = files.scan(path, tiff)
        page = tiff.pages.first
        if first := full_size_pages(scan)[0]:
            tiff.filehandle.seek(scan.directories[first].offset)
            page = tifffile.TiffPage(tiff, first)
        for read in FORMATS:
            if layout := read(tiff, scan, files):
                break
        else:
            layout = plain_layout(scan)
            layout.stated = cameras.camera_metadata(page) or from_resolution(page, {})
        if scan.lost_metadata:
            layout.damage.append(f"the metadata of '{path.name}' are cut off")
        _warn_of_display(layout, tiff, page)
    return layout if layout.header else layout.squeezed()


def _warn_of_display(layout: Layout, tiff: tifffile.TiffFile, page: tifffile.TiffPage) -> None:
    warn = partial(layout.warn, "altered-values")
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        warn("The file displays zero as white. The stored values are used, not inverted.")
    elif page.photometric == tifffile.PHOTOMETRIC.PALETTE and not _is_ramp(tiff, page):
        warn("The file has a colour table. The stored values are used, not the colours.")
    elif page.photometric == tifffile.PHOTOMETRIC.RGB and "S" in layout.axes and not layout.header:
        text = "The file's colour planes are read as separate images, along axis S."
        layout.warn("axes-assumed", text)
    elif page.compression in (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG):
        warn("JPEG compression alters the noise and fine detail. Use the raw frames.")


def _is_ramp(tiff: tifffile.TiffFile, page: tifffile.TiffPage) -> bool:
    """Say whether the colour table only tints the values, as microscopes' tables do."""
    colours = page.colormap
    if colours is None or tiff.is_imagej or tiff.is_lsm:
        return True
    return bool((np.diff(colours.sum(axis=0, dtype=int)) >= 0).all())
