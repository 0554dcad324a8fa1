"""Camera software that writes plain pages, with the pixel size in a field of its own."""

import re

import tifffile

from ..metadata import Metadata, length_nm, pixel_pair

NIS_PIXEL_TAG, NIS_PICTURE_TAG, SIS_TAG = 65326, 65331, 33560
# In Nikon's binary records, a flag's value follows its name.
NIS_UNCALIBRATED = "bCalibrated\0".encode("utf-16-le") + b"\0"


def camera_metadata(page: tifffile.TiffPage) -> Metadata | None:
    """Read HCImage's, NIS-Elements' or Olympus SIS's calibration. None if the page has none."""
    if page.description.startswith("Created by Hamamatsu"):
        section = page.description.partition("[ CALIBRATION ]")[2].partition("\n[")[0]
        values = dict(re.findall(r"(\w+) *= *([^\r\n]*)", section))
        sizes_nm = (length_nm(values.get("factor"), values.get(key)) for key in ("units", "symbol"))
        return Metadata(pixel_yx_nm=pixel_pair(None, next(filter(None, sizes_nm), None)))
    if NIS_PIXEL_TAG in page.tags:
        picture = page.tags.valueof(NIS_PICTURE_TAG)
        if isinstance(picture, bytes) and NIS_UNCALIBRATED in picture:
            return Metadata()
        pixel_nm = length_nm(page.tags.valueof(NIS_PIXEL_TAG), "um")
        return Metadata(pixel_yx_nm=pixel_pair(None, pixel_nm))
    if isinstance(sis := page.tags.valueof(SIS_TAG), dict) and "pixelsizex" in sis:
        y_nm, x_nm = (length_nm(sis[f"pixelsize{letter}"], "m") for letter in "yx")
        return Metadata(pixel_yx_nm=pixel_pair(y_nm, x_nm))
    return None
