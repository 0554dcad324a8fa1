"""Saving images as OME-TIFF, with everything needed to reopen them as they were."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import tifffile

from .._errors import SpeckleError
from .atomic import PathLike, atomic_write
from .axes import is_colour, leading_axes
from .calibration import UNIT_NM, positive
from .header import annotation

# Plain ImageJ cannot open BigTIFF, so it is kept for files that need it.
CLASSIC_TIFF_BYTES = 2**32 - 2**25
DIRECTORY_BYTES = 512
# OME has no such types. These hold the same values.
WIDER_TYPES = {"bool": "uint8", "float16": "float32", "int64": "float64", "uint64": "float64"}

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
    source_pixel_nm : float, optional
        The pixel size of the source frames, on which the reopened image is overlaid. The
        default is the coarsest among `image` and `extras`.
    extras : mapping, optional
        Further series by name, each an array or ``(array, axes)``. They cover the same field,
        so their shapes give their pixel sizes. A bare array has the axes of `image`; if it has
        fewer, it lacks T first and then the outermost.
    view : mapping, optional
        The layer's own transform and display settings, which the viewer restores.
    """
    series = [(name, image, axes)]
    for label, extra in (extras or {}).items():
        array, letters = extra if isinstance(extra, tuple) else (extra, _fewer(axes, extra.ndim))
        series.append((label, array, letters))
    for label, array, letters in series:
        _check_axes(label, array.shape, letters)
    pixel_yx_nm = None if pixel_nm is None else np.broadcast_to(pixel_nm, 2).astype(float)
    if pixel_yx_nm is not None and not all(map(positive, pixel_yx_nm)):
        raise SpeckleError(f"The pixel size must be a positive number, not {pixel_nm} nm.")
    field = _plane_shape(image.shape, axes)
    zooms = [field / _plane_shape(array.shape, letters) for _, array, letters in series]
    if source_pixel_nm is None or pixel_yx_nm is None:
        source_zoom = np.max(zooms, axis=0)
    else:
        source_zoom = source_pixel_nm / pixel_yx_nm
    header = {
        "record": record,
        "origin_nm": origin_nm,
        "images": [
            {"name": label, "axes": letters, "shape": array.shape, "zoom": source_zoom / zoom}
            for (label, array, letters), zoom in zip(series, zooms, strict=True)
        ],
    }
    if view:
        header["images"][0]["view"] = view  # type: ignore[index]
    xml = tifffile.OmeXml(Creator="napari-speckle")
    pitches = [None if pixel_yx_nm is None else pixel_yx_nm * zoom for zoom in zooms]
    for index, ((label, array, letters), pitch) in enumerate(zip(series, pitches, strict=True)):
        metadata: dict[str, Any] = {
            "Name": re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", label)
        }
        sizes_nm = dict(zip("YX", () if pitch is None else pitch, strict=False))
        for letter, size_nm in {**sizes_nm, "Z": z_step_nm}.items():
            if size_nm:
                metadata[f"PhysicalSize{letter}"] = float(size_nm) / UNIT_NM["um"]
                metadata[f"PhysicalSize{letter}Unit"] = "µm"
        if index == 0:
            metadata["MapAnnotation"] = annotation(header)
        _add_image(xml, array, letters, metadata, emission_nm, excitation_nm)
    size = sum(
        math.prod(array.shape) * _stored_type(array).itemsize
        + math.prod(array.shape[: len(leading_axes(letters))]) * DIRECTORY_BYTES
        for _, array, letters in series
    )
    text = _with_objective(xml.tostring(declaration=True), na)
    description = text.encode("ascii", "xmlcharrefreplace").decode()  # TIFF text is ASCII
    with atomic_write(path, overwrite=overwrite, inputs=inputs) as file:
        bigtiff = size + len(description) > CLASSIC_TIFF_BYTES
        with tifffile.TiffWriter(file, bigtiff=bigtiff, ome=False, shaped=False) as writer:
            for index, ((_, array, letters), pitch) in enumerate(zip(series, pitches, strict=True)):
                _write_pixels(writer, array, letters, pitch, first=index == 0)
            # Last, so that a file with a description is a complete file.
            writer.overwrite_description(description)


def _fewer(axes: str, count: int) -> str:
    return (axes.replace("T", "") if count < len(axes) else axes)[-count:]


def _check_axes(name: str, shape: Sequence[int], axes: str) -> None:
    leading = leading_axes(axes)
    well_formed = re.fullmatch("[A-WZ]*YXS?", axes) and len(set(leading)) == len(leading)
    if not well_formed or len(axes) != len(shape) or 0 in shape:
        raise SpeckleError(
            f"Cannot save {name!r} of shape {tuple(shape)} with axes {axes!r}. It needs pixels, "
            "and a different capital letter for each axis, ending in YX."
        )


def _plane_shape(shape: Sequence[int], axes: str) -> np.ndarray:
    return np.array([shape[axes.index(letter)] for letter in "YX"])


def _stored_type(array: Any) -> np.dtype:
    name = np.dtype(array.dtype).name
    return np.dtype(WIDER_TYPES.get(name, name))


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
    array: Any,
    axes: str,
    metadata: dict[str, Any],
    emission_nm: Wavelengths,
    excitation_nm: Wavelengths,
) -> None:
    leading = leading_axes(axes)
    sizes = _ome_axes(leading, array.shape)
    channels = sizes.get("C", 1)
    metadata["Channel"] = {}
    for key, given in (("Emission", emission_nm), ("Excitation", excitation_nm)):
        values = [] if given is None else np.ravel(given).astype(float).tolist()
        if len(values) in (1, channels):
            metadata["Channel"][f"{key}Wavelength"] = values * (channels // len(values))
    plane = tuple(array.shape[len(leading) :])
    stored = (
        math.prod(sizes.values()),
        1,
        1,
        plane[0],
        plane[1],
        plane[2] if is_colour(axes) else 1,
    )
    letters = "".join(sizes) + axes[len(leading) :]
    try:
        xml.addimage(
            _stored_type(array), (*sizes.values(), *plane), stored, axes=letters, **metadata
        )
    except tifffile.OmeXmlError as error:
        raise SpeckleError(f"Cannot save {metadata['Name']!r} as OME-TIFF: {error}.") from error


def _with_objective(xml: str, na: float | None) -> str:
    """Add the objective, for which tifffile has no keyword."""
    if not na:
        return xml
    lens = f'<Objective ID="Objective:0" LensNA="{float(na)}"/>'
    used = '<InstrumentRef ID="Instrument:0"/><ObjectiveSettings ID="Objective:0"/>'
    xml = xml.replace("<Image ", f'<Instrument ID="Instrument:0">{lens}</Instrument><Image ', 1)
    return xml.replace("<Pixels ", f"{used}<Pixels ")


def _write_pixels(
    writer: tifffile.TiffWriter, array: Any, axes: str, pitch_nm: np.ndarray | None, first: bool
) -> None:
    count = len(leading_axes(axes))
    writer.write(
        _planes(array, count),
        shape=(math.prod(array.shape[:count]), *array.shape[count:]),
        dtype=_stored_type(array),
        photometric="rgb" if is_colour(axes) else "minisblack",
        planarconfig="contig" if is_colour(axes) else None,
        description="unfinished" if first else None,
        metadata=None,
        software="napari-speckle",
        resolution=None if pitch_nm is None else tuple(UNIT_NM["cm"] / pitch_nm[::-1]),
        resolutionunit=None if pitch_nm is None else "centimeter",
    )


def _planes(array: Any, leading: int) -> Iterator[np.ndarray]:
    for index in np.ndindex(*array.shape[:leading]):
        plane = np.asarray(array[index])
        if plane.dtype.kind in "iu" and max(int(plane.max()), -int(plane.min())) > 2**53:
            raise SpeckleError("OME-TIFF cannot hold integers beyond 2⁵³. Rescale the image.")
        yield np.ascontiguousarray(plane, _stored_type(array))
