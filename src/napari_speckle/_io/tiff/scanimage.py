"""ScanImage, whose pages cycle through channels and planes as its MATLAB settings say."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from ..layout import Layout, arrange, chain_damage, full_size_pages
from ..metadata import from_resolution, length_nm, pixel_pair, positive
from ..scan import Files, Scan

# Each setting under the names that versions 2016 onwards, 4 and 5, and 3 give it.
NAMES = {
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


def scanimage_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Separate channels and planes, and leave out the frames taken while the focus flies back."""
    if not tiff.pages.first.is_scanimage:
        return None
    settings = _settings(tiff)

    def count(name: str, default: int = 1) -> int:
        return int(positive(settings.get(name)) or default)

    form, indices = scan.directories[0].form, full_size_pages(scan)
    pages = scan.planes(indices, form)
    channels = max(1, np.size(settings["saved"])) if "saved" in settings else count("channels")
    found = -(-len(indices) // channels)
    planned = count("frames", 0) // count("averaged")
    slices = count("slices") if settings.get("stack", True) else 1
    if not {"slices", "stack"} & set(settings) and planned > 1 and found % planned == 0:
        slices = found // planned
    if slices == 1:
        layout = arrange(pages, "TC", [found, channels], scan, form)
        if found < planned <= count("split", planned):
            layout.warnings.append(f"The file holds {found} of the {planned} frames planned.")
    else:
        repeats = max(1, planned)
        if settings.get("fast") and count("volume", slices * repeats) < slices * repeats:
            repeats = 1  # older versions ignore framesPerSlice when the focus sweeps
        used = period = slices * repeats
        if settings.get("fast"):
            period = max(used, count("volume", used + count("flyback", 0)))
        volumes = -(-found // period)
        table = arrange(pages, "TZC", [volumes, period, channels], scan, form).table[:, :used]
        table = table.reshape(volumes, slices, repeats, channels)
        layout = Layout(table, "TZQC" if repeats == 1 else "QZTC", form)
    layout.damage += chain_damage(scan)
    layout.stated = replace(
        from_resolution(tiff.pages.first, {}),
        z_step_nm=length_nm(str(settings.get("z_step_um")).lstrip("-"), "um"),
    )
    if settings.get("regions"):
        layout.warnings.append("Each frame holds several scanned regions, one below the other.")
    elif np.shape(corners := settings.get("corners_um", ())) == (4, 2):
        first, second, third, _ = np.asarray(corners, float)
        sides_um = np.hypot(*(third - second)), np.hypot(*(second - first))
        sizes_nm = [
            length_nm(side / n, "um") for side, n in zip(sides_um, form.shape, strict=False)
        ]
        layout.stated = replace(layout.stated, pixel_yx_nm=pixel_pair(*sizes_nm))
    return layout


def _settings(tiff: tifffile.TiffFile) -> dict[str, Any]:
    page = tiff.pages.first
    prefix = r"(?:scanimage\.)?(?:SI\d?|state)\."
    lines = re.split(r"[\r\n]+", f"{page.description}\n{page.software}")
    matches = (re.match(rf"\s*{prefix}([\w.]+)\s*=\s*(\S.*)", line) for line in lines)
    wanted = {name for names in NAMES.values() for name in names}
    stated = {m[1]: tifffile.matlabstr2py(m[2]) for m in matches if m and m[1] in wanted}
    with suppress(ValueError):  # only BigTIFF files have this block
        block = tifffile.read_scanimage_metadata(tiff.filehandle)[0]
        stated |= {re.sub(prefix, "", key, count=1): value for key, value in block.items()}
    return {
        setting: stated[name]
        for setting, names in NAMES.items()
        for name in reversed(names)
        if stated.get(name, []) != []
    }
