"""TIFFs from camera software: HCImage, NIS-Elements, Olympus SIS, MetaMorph and ImageXpress."""

import re
from dataclasses import replace

import numpy as np
import tifffile

from ..._base.errors import SpeckleError
from ..layout import Layout, arrange, plain_layout, promised_pages
from ..metadata import Metadata, from_resolution, parse_metadata, position_nm, positive, unit_nm
from ..scan import Files, Scan

NIS_PIXEL_TAG, NIS_PICTURE_TAG, SIS_TAG = 65326, 65331, 33560
# In Nikon's binary records, a flag's value follows its name.
NIS_UNCALIBRATED = "bCalibrated\0".encode("utf-16-le") + b"\0"


def camera_metadata(page: tifffile.TiffPage) -> Metadata | None:
    """Read HCImage's, NIS-Elements' or Olympus SIS's calibration. None if the page has none."""
    if page.description.startswith("Created by Hamamatsu"):
        section = page.description.partition("[ CALIBRATION ]")[2].partition("\n[")[0]
        values = dict(re.findall(r"(\w+) *= *([^\r\n]*)", section))
        unit = values["units"] if unit_nm(values.get("units")) else values.get("symbol")
        return parse_metadata([values.get("factor")], unit)
    if NIS_PIXEL_TAG in page.tags:
        picture = page.tags.valueof(NIS_PICTURE_TAG)
        if isinstance(picture, bytes) and NIS_UNCALIBRATED in picture:
            return Metadata()
        return parse_metadata([page.tags.valueof(NIS_PIXEL_TAG)], "um")
    if isinstance(sis := page.tags.valueof(SIS_TAG), dict) and "pixelsizex" in sis:
        return parse_metadata([sis["pixelsizey"], sis["pixelsizex"]], "m")
    return None


def stk_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Read MetaMorph's STK: planes that follow one directory, whose vendor tags count them."""
    if not tiff.is_stk or tiff.is_metaseries:
        return None
    values = tiff.stk_metadata or {}
    count = values["NumberPlanes"]
    steps = np.asarray(values.get("ZDistance", [0]))
    moves = bool(np.all(np.abs(steps) > 0))
    if count == 1:
        layout = plain_layout(scan)
    elif tiff.pages.first.compression != 1 and len(scan.directories) < count:
        raise SpeckleError(
            f"'{scan.path}' is a compressed STK file, which is not supported. "
            "Save it from MetaMorph uncompressed, or as a multi-page TIFF."
        )
    else:
        layout = arrange(promised_pages(tiff, scan, count), "Z" if moves else "T", [count], scan)
    if "XCalibration" not in values:
        layout.stated = from_resolution(tiff.pages.first, {})
    elif values.get("SpatialCalibration", 1):
        sizes = [abs(steps[0]) * moves, values.get("YCalibration"), values["XCalibration"]]
        layout.stated = parse_metadata(sizes, values.get("CalibrationUnits"))
    wavelengths = {positive(value) for value in values.get("Wavelengths", ())} - {None}
    if len(wavelengths) > 1:
        layout.warn(
            "axes-assumed",
            f"The planes were taken at {len(wavelengths)} different wavelengths, but lie along "
            "one axis. Save each wavelength as a stack of its own.",
        )
    return layout


def metaseries_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Read later MetaMorph's pages, described in XML. Their resolution tags mean nothing."""
    if not tiff.is_metaseries:
        return None
    described = tiff.metaseries_metadata or {}
    values = described.get("PlaneInfo", {})
    layout = plain_layout(scan)
    promised = described.get("SetInfo", {}).get("number-of-planes", 1)
    if 1 < len(layout.table) < promised:
        longer = arrange(layout.table, "I", [promised], scan, layout.form)
        layout = replace(longer, damage=layout.damage)
    is_calibrated = values.get("spatial-calibration-state", 1)
    unit = values.get("spatial-calibration-units") if is_calibrated else None
    sizes = [values.get(f"spatial-calibration-{letter}") for letter in "yx"]
    wavelength_nm = positive(values.get("wavelength"))
    stated = parse_metadata(sizes, unit, values.get("_MagNA_"), [wavelength_nm])
    layout.stated = replace(stated, z_position_nm=position_nm(values.get("z-position"), "um"))
    if wavelength_nm:
        layout.warn(
            "doubtful-metadata",
            f"MetaMorph does not say whether its wavelength of {wavelength_nm:g} nm is the "
            "emission or the excitation. It is read as the emission.",
        )
    return layout
