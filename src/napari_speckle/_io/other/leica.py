"""Leica's LIF, through liffile."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import SpeckleError
from ..metadata import Metadata, length_nm, per_channel, pixel_pair, positive
from .adapter import Contents, StoredArray, library

LETTERS = {"M": "R", "λ": "E", **{letter: letter for letter in "TZCYXS"}}


@contextmanager
def open_lif(path: Path) -> Iterator[Contents]:
    with library("liffile", path).LifFile(path) as file:
        contents: dict[str, Any] = {}
        for number, image in enumerate(file.images, 1):
            if not image.is_flim and {"Y", "X"} <= set(image.sizes):
                name = f"{image.path} ({number})" if image.path in contents else image.path
                contents[name] = (image.shape, partial(_array, image, path))
        yield contents


def _array(image: Any, path: Path) -> StoredArray:
    inner = image.frames.frame_dims
    if tuple(inner[:2]) != ("Y", "X"):
        raise SpeckleError(
            f"The frames of '{image.name}' in '{path}' lie along {' and '.join(inner)}, and not "
            "along Y and X. Choose another image, or export it as OME-TIFF."
        )
    outer = [name for name in image.sizes if name not in inner]

    def read(key: tuple) -> np.ndarray:
        return image.frame(**dict(zip(outer, key, strict=False)))[key[len(outer) :]]

    axes = "".join(LETTERS.get(name, "Q") for name in (*outer, *inner))
    shape = tuple(image.sizes[name] for name in (*outer, *inner))
    return StoredArray(axes, shape, image.dtype, read, _stated(image))


def _stated(image: Any) -> Metadata:
    def step_nm(axis: str) -> float | None:
        places_m = image.coords.get(axis, ())
        return length_nm(abs(places_m[1] - places_m[0]), "m") if len(places_m) > 1 else None

    xml = image.xml_element.find("Data/Image")
    apertures = {each.get("NumericalAperture") for each in xml.iterfind(".//*[@NumericalAperture]")}
    # A confocal's detectors have bands, which do not say where in them the dye emits.
    filters = xml.iterfind("Attachment/ATLCameraSettingDefinition//WideFieldChannelInfo")
    return Metadata(
        pixel_yx_nm=pixel_pair(step_nm("Y"), step_nm("X")),
        z_step_nm=step_nm("Z"),
        na=positive(apertures.pop()) if len(apertures) == 1 else None,
        emission_nm=per_channel(positive(each.get("EmissionWavelength")) for each in filters),
    )
