"""TIFFs of cameras' and scanners' own software: MetaMorph, Zeiss LSM, FluoView and ScanImage."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from ..._base import SpeckleError
from ..layout import (
    Layout,
    arrange,
    chain_damage,
    full_size_pages,
    plain_layout,
    promised_pages,
    warn_of_unused,
)
from ..lazy import MISSING, RAW, whole_pixels
from ..metadata import (
    Metadata,
    channel_names,
    from_resolution,
    length_nm,
    parse_metadata,
    position_nm,
    positive,
    unit_nm,
)
from ..scan import Files, Scan, missing_planes

NIS_PIXEL_TAG, NIS_PICTURE_TAG, SIS_TAG = 65326, 65331, 33560
# In Nikon's binary records, a flag's value follows its name.
NIS_UNCALIBRATED = "bCalibrated\0".encode("utf-16-le") + b"\0"

LSM_SIZES = {"M": "DimensionM", "R": "DimensionP", "T": "DimensionTime", "Z": "DimensionZ"}
# ScanImage's settings, under the names that versions 2016 onwards, 4 and 5, and 3 give them.
SCANIMAGE_NAMES = {
    "saved": ("hChannels.channelSave", "channelsSave"),
    "channels": ("acq.numberOfChannelsSave",),
    "stack": ("hStackManager.enable",),
    "slices": (
        "hStackManager.actualNumSlices",
        "hStackManager.numSlices",
        "stackNumSlices",
        "acq.numberOfZSlices",
    ),
    "frames": ("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames"),
    "averaged": ("hScan2D.logAverageFactor", "acqNumAveragedFrames", "acq.numAvgFramesSave"),
    "fast": ("hFastZ.enable", "fastZEnable"),
    "volume": ("hStackManager.numFramesPerVolumeWithFlyback", "hFastZ.numFramesPerVolume"),
    "flyback": ("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames"),
    "split": ("hScan2D.logFramesPerFile", "loggingFramesPerFile", "acq.framesPerFile"),
    "z_step_um": ("hStackManager.actualStackZStepSize", "hStackManager.stackZStepSize"),
    "corners_um": ("hRoiManager.imagingFovUm",),
    "regions": ("hRoiManager.mroiEnable",),
}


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


def lsm_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Read an LSM file's images, between which lie thumbnails. Each page holds all the channels."""
    values = tiff.lsm_metadata
    if not isinstance(values, dict):
        return None
    path, form = scan.path, scan.form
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
            whole_pixels(tiff.pages[indices[written[-1]]])
        except (ValueError, RuntimeError):
            pages["file"][written[-1]] = MISSING
    shape = [max(1, int(values.get(key, 1))) for key in LSM_SIZES.values()]
    layout = arrange(pages, "".join(LSM_SIZES), shape, scan)
    layout.axes = layout.axes.replace("S", "C")
    sizes_m = [values[f"VoxelSize{letter}"] for letter in "ZYX"]
    objective = str(values.get("ScanInformation", {}).get("Objective", ""))
    aperture = re.search(r"\dx?\s*/\s*(\d[.,]\d+)", objective)  # "Plan-Apochromat 63x/1.40 Oil"
    stated = parse_metadata(sizes_m, "m", na=aperture and aperture[1])
    names = channel_names(values.get("ChannelColors", {}).get("ColorNames", ()))
    layout.stated = replace(stated, channel_names=names)
    return layout


def fluoview_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Read FluoView's pages along the dimensions that its header lists, fastest first."""
    listed: list[Any] = (tiff.fluoview_metadata or {}).get("Dimensions", [])
    letters = [tifffile.TIFF.MM_DIMENSIONS.get(entry[0].upper(), "Q") for entry in listed]
    if letters[:2] != ["X", "Y"]:
        return None
    named = list(zip(letters, listed, strict=True))
    leading = [(letter, int(entry[1])) for letter, entry in named[:1:-1] if entry[1] > 1]
    axes, shape = "".join(letter for letter, _ in leading), [size for _, size in leading]
    layout = arrange(scan.planes(full_size_pages(scan), scan.form), axes, shape, scan)
    warn_of_unused(layout, scan, layout.table.size // scan.form.count)
    steps_nm = {letter: length_nm(abs(entry[3]), entry[4]) for letter, entry in named}
    layout.stated = parse_metadata(map(steps_nm.get, "ZYX"), "nm")
    return layout


def scanimage_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Separate channels and planes, and leave out the frames taken while the focus flies back."""
    if not tiff.pages.first.is_scanimage:
        return None
    settings = _scanimage_settings(tiff)

    def count(name: str, default: int = 1) -> int:
        return int(positive(settings.get(name)) or default)

    form, indices = scan.form, full_size_pages(scan)
    pages = scan.planes(indices, form)
    channels = max(1, np.size(settings["saved"])) if "saved" in settings else count("channels")
    found = -(-len(indices) // channels)
    planned = count("frames", 0) // count("averaged")
    slices = count("slices") if settings.get("stack", True) else 1
    if not {"slices", "stack"} & set(settings) and planned > 1 and found % planned == 0:
        slices = found // planned
    if slices == 1:
        layout = arrange(pages, "TC", [found, channels], scan)
        if found < planned <= count("split", planned):
            text = f"The file holds {found} of the {planned} frames planned."
            layout.warn("incomplete-file", text)
    else:
        repeats = max(1, planned)
        if settings.get("fast") and count("volume", slices * repeats) < slices * repeats:
            repeats = 1  # older versions ignore framesPerSlice when the focus sweeps
        used = period = slices * repeats
        if settings.get("fast"):
            period = max(used, count("volume", used + count("flyback", 0)))
        volumes = -(-found // period)
        table = arrange(pages, "TZC", [volumes, period, channels], scan).table[:, :used]
        table = table.reshape(volumes, slices, repeats, channels)
        layout = Layout(table, "TZQC" if repeats == 1 else "QZTC", form)
    layout.damage += chain_damage(scan)
    stated = from_resolution(tiff.pages.first, {})
    if settings.get("regions"):
        text = "Each frame holds several scanned regions, one below the other."
        layout.warn("axes-assumed", text)
    elif np.shape(corners := settings.get("corners_um", ())) == (4, 2):
        first, second, third, _ = np.asarray(corners, float)
        sides_um = np.hypot(*(third - second)), np.hypot(*(second - first))
        stated = parse_metadata(np.divide(sides_um, form.shape[:2]), "um")
    z_step_nm = length_nm(str(settings.get("z_step_um")).lstrip("-"), "um")
    layout.stated = replace(stated, z_step_nm=z_step_nm)
    return layout


def _scanimage_settings(tiff: tifffile.TiffFile) -> dict[str, Any]:
    page = tiff.pages.first
    prefix = r"(?:scanimage\.)?(?:SI\d?|state)\."
    lines = re.split(r"[\r\n]+", f"{page.description}\n{page.software}")
    matches = (re.match(rf"\s*{prefix}([\w.]+)\s*=\s*(\S.*)", line) for line in lines)
    wanted = {name for names in SCANIMAGE_NAMES.values() for name in names}
    stated = {m[1]: tifffile.matlabstr2py(m[2]) for m in matches if m and m[1] in wanted}
    with suppress(ValueError):  # only BigTIFF files have this block
        block = tifffile.read_scanimage_metadata(tiff.filehandle)[0]
        stated |= {re.sub(prefix, "", key, count=1): value for key, value in block.items()}
    return {
        setting: stated[name]
        for setting, names in SCANIMAGE_NAMES.items()
        for name in reversed(names)
        if stated.get(name, []) != []
    }
