"""Saving images as OME-TIFF, with everything needed to reopen them as they were."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import tifffile

from .._base.errors import SpeckleError
from .atomic import PathLike, atomic_write
from .axes import is_colour, leading_axes
from .header import annotation
from .metadata import UNIT_NM, positive
from .publishing import without_folders

# Plain ImageJ cannot open BigTIFF, so it is kept for files that need it.
CLASSIC_TIFF_BYTES = 2**32 - 2**25
DIRECTORY_BYTES = 512
# OME has no such types. These hold the same values.
WIDER_TYPES = {"bool": "uint8", "float16": "float32", "int64": "float64", "uint64": "float64"}
NOT_XML = r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]"

Wavelengths = float | Sequence[float] | None


def save_image(
    path: PathLike,
    image: Any,
    *,
    axes: str,
    pixel_nm: float | tuple[float, float] | None,
    name: str,
    record: Mapping[str, Any] | None = None,
    z_step_nm: float | None = None,
    origin_nm: tuple[float, float] = (0, 0),
    source_pixel_nm: float | None = None,
    source_z_step_nm: float | None = None,
    extras: Mapping[str, Any] | None = None,
    na: float | None = None,
    emission_nm: Wavelengths = None,
    excitation_nm: Wavelengths = None,
    view: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Write an OME-TIFF file atomically, one plane at a time.

    Parameters
    ----------
    image : array-like
        The first series. It may be lazy.
    pixel_nm : float, (y, x) or None
        The pixel size of `image`.
    record : mapping, optional
        Anything that JSON can hold. `read_stack` and `read_record` give it back.
    origin_nm : (y, x)
        The offset of the field's corner from the corner of the source frames.
    source_pixel_nm, source_z_step_nm : float, optional
        The sampling of the source frames, on which the reopened image is overlaid. The
        default is the coarsest among `image` and `extras`.
    extras : mapping, optional
        Further series by name, each an array or ``(array, axes)``. They cover the same field,
        so their shapes give their pixel sizes. A bare array has the axes of `image`; if it has
        fewer, it lacks T first and then the outermost. One of another extent, which starts at the
        same corner, is ``(array, axes, pixel_nm)``.
    view : mapping, optional
        The layer's own transform and display settings, which the viewer restores.
    """
    series = [_Series(name, image, axes)]
    for label, extra in (extras or {}).items():
        parts = extra if isinstance(extra, tuple) else (extra, _fewer(axes, extra.ndim))
        series.append(_Series(label, *parts))
    # Steps are in the order Z, Y, X, and NaN where unknown.
    steps_nm, source_nm = _steps(z_step_nm, pixel_nm), _steps(source_z_step_nm, source_pixel_nm)
    ratios = np.nan_to_num([series[0].samples / each.samples for each in series], nan=1)
    for each, ratio in zip(series, ratios, strict=True):
        if each.pixel_nm is not None:
            ratio[1:] = each.pixel_nm / steps_nm[1:]
    source_zoom = np.where(np.isnan(source_nm / steps_nm), ratios.max(axis=0), source_nm / steps_nm)
    images = [
        {"name": each.name, "axes": each.axes, "shape": each.array.shape, "zoom": zoom}
        for each, zoom in zip(series, source_zoom / ratios, strict=True)
    ]
    images[0]["view"] = view or {}
    header = {"record": without_folders(record), "origin_nm": origin_nm, "images": images}
    xml = tifffile.OmeXml(Creator="napari-speckle")
    for each, ratio in zip(series, ratios, strict=True):
        metadata = _sizes(steps_nm * ratio)
        if each is series[0]:
            metadata["MapAnnotation"] = annotation(header)
        _add_image(xml, each, metadata, emission_nm, excitation_nm)
    # As UTF-8, since Bio-Formats cannot parse character references such as "&#181;".
    description: Any = _with_objective(xml.tostring(declaration=True), na).encode()
    size_bytes = len(description) + sum(each.file_bytes for each in series)
    bigtiff = size_bytes > CLASSIC_TIFF_BYTES
    with (
        atomic_write(path, overwrite=overwrite, inputs=inputs, size_bytes=size_bytes) as file,
        tifffile.TiffWriter(file, bigtiff=bigtiff, ome=False, shaped=False) as writer,
    ):
        for each, ratio in zip(series, ratios, strict=True):
            _write_pixels(writer, each, (steps_nm * ratio)[1:], first=each is series[0])
        # Last, so that a file with a description is a complete file.
        writer.overwrite_description(description)


class _Series:
    def __init__(self, name: str, array: Any, axes: str, pixel_nm: float | None = None) -> None:
        self.name, self.array, self.axes, self.pixel_nm = name, array, axes, pixel_nm
        self.leading, shape = leading_axes(axes), tuple(array.shape)
        repeats = len(set(self.leading)) < len(self.leading)
        if (
            not re.fullmatch("[A-WZ]*YXS?", axes)
            or repeats
            or len(axes) != len(shape)
            or 0 in shape
        ):
            raise SpeckleError(
                f"Cannot save {name!r} of shape {shape} with axes {axes!r}. It needs pixels, "
                "and a different capital letter for each axis, ending in YX."
            )
        self.count, self.plane = math.prod(shape[: len(self.leading)]), shape[len(self.leading) :]
        self.samples = np.array([shape[axes.index(x)] if x in axes else np.nan for x in "ZYX"])
        type_name = np.dtype(array.dtype).name
        self.dtype = np.dtype(WIDER_TYPES.get(type_name, type_name))
        self.file_bytes = math.prod(shape) * self.dtype.itemsize + self.count * DIRECTORY_BYTES

    def planes(self) -> Iterator[np.ndarray]:
        for index in np.ndindex(*self.array.shape[: len(self.leading)]):
            plane = np.asarray(self.array[index])
            if plane.dtype.kind in "iu" and max(int(plane.max()), -int(plane.min())) > 2**53:
                raise SpeckleError("OME-TIFF cannot hold integers beyond 2⁵³. Rescale the image.")
            yield np.ascontiguousarray(plane, self.dtype)


def _steps(z_step_nm: float | None, pixel_nm: float | tuple[float, float] | None) -> np.ndarray:
    steps = [z_step_nm, *np.broadcast_to(np.array(pixel_nm, object), 2)]
    for step in steps:
        if step is not None and not positive(step):
            raise SpeckleError(f"A pixel size or Z step must be positive, not {step} nm.")
    return np.array(steps, float)


def _sizes(steps_nm: np.ndarray) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    for letter, step_nm in zip("ZYX", steps_nm.tolist(), strict=True):
        if not math.isnan(step_nm):
            metadata[f"PhysicalSize{letter}"] = step_nm / UNIT_NM["um"]
            metadata[f"PhysicalSize{letter}Unit"] = "µm"
    return metadata


def _fewer(axes: str, count: int) -> str:
    return (axes.replace("T", "") if count < len(axes) else axes)[-count:]


def _ome_axes(leading: str, shape: Sequence[int]) -> dict[str, int]:
    """Fit the axes to OME's three. Others take a free letter, or are folded into the next."""
    free = [letter for letter in "TZC" if letter not in leading]
    sizes: dict[str, int] = {}
    folded = 1
    for letter, size in zip(leading, shape, strict=False):
        folded *= size
        if letter in "TZC" or free:
            sizes[letter if letter in "TZC" else free.pop(0)] = folded
            folded = 1
    if folded > 1:
        sizes[next(reversed(sizes))] *= folded
    return sizes


def _add_image(
    xml: tifffile.OmeXml,
    series: _Series,
    metadata: dict[str, Any],
    emission_nm: Wavelengths,
    excitation_nm: Wavelengths,
) -> None:
    sizes, plane = _ome_axes(series.leading, series.array.shape), series.plane
    channels = sizes.get("C", 1)
    metadata["Name"] = re.sub(NOT_XML, " ", series.name)
    metadata["Channel"] = {}
    for key, given in (("Emission", emission_nm), ("Excitation", excitation_nm)):
        values = [] if given is None else np.ravel(given).astype(float).tolist()
        if len(values) in (1, channels):
            metadata["Channel"][f"{key}Wavelength"] = values * (channels // len(values))
    stored = (series.count, 1, 1, plane[0], plane[1], math.prod(plane[2:]))
    letters = "".join(sizes) + series.axes[len(series.leading) :]
    try:
        xml.addimage(series.dtype, (*sizes.values(), *plane), stored, axes=letters, **metadata)
    except tifffile.OmeXmlError as error:
        raise SpeckleError(f"Cannot save {series.name!r} as OME-TIFF: {error}.") from error


def _with_objective(xml: str, na: float | None) -> str:
    """Add the objective, for which tifffile has no keyword."""
    if not na:
        return xml
    lens = f'<Objective ID="Objective:0" LensNA="{float(na)}"/>'
    used = '<InstrumentRef ID="Instrument:0"/><ObjectiveSettings ID="Objective:0"/>'
    xml = xml.replace("<Image ", f'<Instrument ID="Instrument:0">{lens}</Instrument><Image ', 1)
    return xml.replace("<Pixels ", f"{used}<Pixels ")


def _write_pixels(
    writer: tifffile.TiffWriter, series: _Series, pitch_nm: np.ndarray, first: bool
) -> None:
    colour, known = is_colour(series.axes), not np.isnan(pitch_nm).any()
    writer.write(
        series.planes(),
        shape=(series.count, *series.plane),
        dtype=series.dtype,
        photometric="rgb" if colour else "minisblack",
        planarconfig="contig" if colour else None,
        description="unfinished" if first else None,
        metadata=None,
        software="napari-speckle",
        resolution=tuple(UNIT_NM["cm"] / pitch_nm[::-1]) if known else None,
        resolutionunit="centimeter" if known else None,
    )
