"""MetaMorph: STK files, and the MetaSeries TIFFs of later versions and of ImageXpress."""

from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from ..._base.errors import SpeckleError
from ..layout import Layout, arrange, plain_layout, promised_pages
from ..metadata import Metadata, from_resolution, length_nm, pixel_pair, position_nm, positive
from ..scan import Files, Scan


def stk_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Read planes that follow one directory, whose vendor tags count them."""
    if not tiff.is_stk or tiff.is_metaseries:
        return None
    values, first = tiff.stk_metadata or {}, scan.directories[0]
    count, unit = values["NumberPlanes"], values.get("CalibrationUnits")
    steps = np.asarray(values.get("ZDistance", [0]))
    moves = bool(np.all(np.abs(steps) > 0))
    if count == 1:
        layout = plain_layout(scan)
    elif tiff.pages.first.compression != 1 and len(scan.directories) < count:
        raise SpeckleError(
            f"'{scan.stamp.path}' is a compressed STK file, which is not supported. "
            "Save it from MetaMorph uncompressed, or as a multi-page TIFF."
        )
    else:
        pages = promised_pages(tiff, scan, count)
        layout = arrange(pages, "Z" if moves else "T", [count], scan, first.form)
    if "XCalibration" not in values:
        layout.stated = from_resolution(tiff.pages.first, {})
    elif values.get("SpatialCalibration", 1):
        sizes_nm = [length_nm(values.get(f"{letter}Calibration"), unit) for letter in "YX"]
        layout.stated = Metadata(
            pixel_yx_nm=pixel_pair(*sizes_nm),
            z_step_nm=length_nm(abs(steps[0]), unit) if moves else None,
        )
    wavelengths = {positive(value) for value in values.get("Wavelengths", ())} - {None}
    if len(wavelengths) > 1:
        layout.warnings.append(
            f"The planes were taken at {len(wavelengths)} different wavelengths, but lie along "
            "one axis. Save each wavelength as a stack of its own."
        )
    return layout


def metaseries_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Read pages that are described in XML. Their resolution tags mean nothing."""
    if not tiff.is_metaseries:
        return None
    described = tiff.metaseries_metadata or {}
    values: dict[str, Any] = described.get("PlaneInfo", {})
    layout = plain_layout(scan)
    promised = described.get("SetInfo", {}).get("number-of-planes", 1)
    if len(layout.table) < promised and len(layout.table) > 1:
        longer = arrange(layout.table, "I", [promised], scan, layout.form)
        layout = replace(longer, damage=layout.damage)
    unit = values.get("spatial-calibration-units")
    sizes_nm = [length_nm(values.get(f"spatial-calibration-{letter}"), unit) for letter in "yx"]
    wavelength_nm = positive(values.get("wavelength"))
    layout.stated = Metadata(
        pixel_yx_nm=pixel_pair(*sizes_nm) if values.get("spatial-calibration-state", 1) else None,
        z_position_nm=position_nm(values.get("z-position"), "um"),
        na=positive(values.get("_MagNA_")),
        emission_nm=(wavelength_nm,) if wavelength_nm else (),
    )
    if wavelength_nm:
        layout.warnings.append(
            f"MetaMorph does not say whether its wavelength of {wavelength_nm:g} nm is the "
            "emission or the excitation. It is read as the emission."
        )
    return layout
