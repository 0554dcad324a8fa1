"""Saving images as OME-TIFF, with everything needed to reopen them as they were."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import tifffile

from .._base import SpeckleError
from .atomic import PathLike, atomic_write
from .axes import is_colour, leading_axes
from .header import annotation, without_folders
from .metadata import UNIT_NM, positive

# Plain ImageJ cannot open BigTIFF, so it is kept for files that need it.
CLASSIC_TIFF_BYTES = 2**32 - 2**25
DIRECTORY_BYTES = 512
# OME has no such types. These hold the same values.
WIDER_TYPES = {"bool": "uint8", "float16": "float32", "int64": "float64", "uint64": "float64"}
NOT_XML = r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]"


@dataclass(frozen=True, kw_only=True)
class Description:
    """What a saved file holds beside the pixels of its first series.

    Attributes
    ----------
    axes
        A letter for each axis of the image, ending in "YX", or "YXS" for colour.
    pixel_nm, z_step_nm, time_step_s
        The image's sampling. `pixel_nm` may be (y, x). Extras with the image's T share its step.
    origin_nm
        The (y, x) of the field's corner, from the corner of the source frames.
    source_pixel_nm, source_z_step_nm
        The sampling of the source frames, on which the reopened image is overlaid. The default is
        the coarsest among the image and `extras`.
    emission_nm, excitation_nm
        One wavelength, or one for each channel.
    channel_names
        One for each channel, or none.
    record
        Anything that JSON can hold. `read_stack` and `read_record` give it back.
    extras
        Further series by name, each an array or ``(array, axes)``. They cover the same field,
        so their shapes give their pixel sizes. A bare array has the image's axes; if it has
        fewer, it lacks T first and then the outermost. One of another extent, which starts at the
        same corner, is ``(array, axes, pixel_nm)``.
    view
        The layer's own transform and display settings, which the viewer restores.
    """

    name: str
    axes: str
    pixel_nm: float | tuple[float, float] | None
    z_step_nm: float | None = None
    time_step_s: float | None = None
    origin_nm: tuple[float, float] = (0, 0)
    source_pixel_nm: float | None = None
    source_z_step_nm: float | None = None
    na: float | None = None
    emission_nm: float | Sequence[float] | None = None
    excitation_nm: float | Sequence[float] | None = None
    channel_names: Sequence[str] = ()
    record: Mapping[str, Any] | None = None
    extras: Mapping[str, Any] = field(default_factory=dict)
    view: Mapping[str, Any] | None = None


def save_image(
    path: PathLike,
    image: Any,
    description: Description | None = None,
    *,
    overwrite: bool = False,
    inputs: Iterable[PathLike] = (),
    **fields: Any,
) -> None:
    """Write an OME-TIFF atomically, one plane at a time, so that `image` may be lazy.

    Give either a `description` or its `fields`. None of the files `inputs` is ever replaced.
    """
    about = description or Description(**fields)
    series = [_Series(about.name, image, about.axes)]
    for name, extra in about.extras.items():
        parts = extra if isinstance(extra, tuple) else (extra, _fewer(about.axes, extra.ndim))
        series.append(_Series(name, *parts))
    steps_nm, zooms = _sampling(series, about)
    xml = _ome_xml(series, steps_nm, zooms, about)
    size_bytes = len(xml) + sum(each.file_bytes for each in series)
    bigtiff = size_bytes > CLASSIC_TIFF_BYTES
    with (
        atomic_write(path, overwrite=overwrite, inputs=inputs, size_bytes=size_bytes) as file,
        tifffile.TiffWriter(file, bigtiff=bigtiff, ome=False, shaped=False) as writer,
    ):
        for each, pitch_nm in zip(series, steps_nm[:, 1:], strict=True):
            _write_pixels(writer, each, pitch_nm, first=each is series[0])
        # Last, so that a file with a description is a complete file.
        writer.overwrite_description(xml)


class _Series:
    """One image of the file, as `count` planes of shape `plane`."""

    def __init__(self, name: str, array: Any, axes: str, pixel_nm: float | None = None) -> None:
        self.name, self.array, self.axes, self.pixel_nm = name, array, axes, pixel_nm
        self.leading, shape = leading_axes(axes), tuple(array.shape)
        repeats = len(set(self.leading)) < len(self.leading)
        are_valid = re.fullmatch("[A-WZ]*YXS?", axes) and not repeats
        if not are_valid or len(axes) != len(shape) or 0 in shape:
            raise SpeckleError(
                f"Cannot save {name!r} of shape {shape} with axes {axes!r}. It needs pixels, "
                "and a different capital letter for each axis, ending in YX."
            )
        self.count, self.plane = math.prod(shape[: len(self.leading)]), shape[len(self.leading) :]
        self.samples = np.array([shape[axes.index(x)] if x in axes else np.nan for x in "ZYX"])
        self.time_points = shape[axes.index("T")] if "T" in axes else 1
        type_name = np.dtype(array.dtype).name
        self.dtype = np.dtype(WIDER_TYPES.get(type_name, type_name))
        self.file_bytes = math.prod(shape) * self.dtype.itemsize + self.count * DIRECTORY_BYTES

    def planes(self) -> Iterator[np.ndarray]:
        for index in np.ndindex(*self.array.shape[: len(self.leading)]):
            plane = np.asarray(self.array[index])
            if plane.dtype.kind in "iu" and max(int(plane.max()), -int(plane.min())) > 2**53:
                raise SpeckleError("OME-TIFF cannot hold integers beyond 2⁵³. Rescale the image.")
            yield np.ascontiguousarray(plane, self.dtype)


def ome_description(image: Any, about: Description) -> bytes:
    """The OME-XML of a file that holds this one image, page by page."""
    series = [_Series(about.name, image, about.axes)]
    return _ome_xml(series, *_sampling(series, about), about)


def _sampling(series: list[_Series], about: Description) -> tuple[np.ndarray, np.ndarray]:
    """Each series' steps in nm (NaN if unknown), and its zoom over the source: (series, ZYX)."""
    steps_nm = _steps(about.z_step_nm, about.pixel_nm)
    source_zoom = _steps(about.source_z_step_nm, about.source_pixel_nm) / steps_nm
    ratios = np.nan_to_num([series[0].samples / each.samples for each in series], nan=1)
    for each, ratio in zip(series, ratios, strict=True):
        if each.pixel_nm is not None:
            ratio[1:] = each.pixel_nm / steps_nm[1:]
    source_zoom = np.where(np.isnan(source_zoom), ratios.max(axis=0), source_zoom)
    return steps_nm * ratios, source_zoom / ratios


def _steps(z_step_nm: float | None, pixel_nm: float | tuple[float, float] | None) -> np.ndarray:
    steps = [z_step_nm, *np.broadcast_to(np.array(pixel_nm, object), 2)]
    for step in steps:
        if step is not None and not positive(step):
            raise SpeckleError(f"A pixel size or Z step must be positive, not {step} nm.")
    return np.array(steps, float)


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


def _ome_xml(
    series: list[_Series], steps_nm: np.ndarray, zooms: np.ndarray, about: Description
) -> Any:
    """The OME-XML as UTF-8, since Bio-Formats cannot parse references such as "&#181;"."""
    images = [
        {"name": each.name, "axes": each.axes, "shape": each.array.shape, "zoom": zoom}
        for each, zoom in zip(series, zooms, strict=True)
    ]
    images[0]["view"] = about.view or {}
    record = without_folders(about.record)
    header = annotation({"record": record, "origin_nm": about.origin_nm, "images": images})
    xml = tifffile.OmeXml(Creator="napari-speckle")
    for each, own_nm in zip(series, steps_nm.tolist(), strict=True):
        metadata: dict[str, Any] = {"MapAnnotation": header} if each is series[0] else {}
        if each is series[0] and (unit := _brightness_unit(about.record)):
            metadata["Description"] = f"Brightness in {unit}"
        for letter, step_nm in zip("ZYX", own_nm, strict=True):
            if not math.isnan(step_nm):
                metadata[f"PhysicalSize{letter}"] = step_nm / UNIT_NM["um"]
                metadata[f"PhysicalSize{letter}Unit"] = "µm"
        if about.time_step_s and each.time_points == series[0].time_points > 1:
            metadata |= {"TimeIncrement": about.time_step_s, "TimeIncrementUnit": "s"}
        _add_image(xml, each, metadata, about)
    return _with_objective(xml.tostring(declaration=True), about.na).encode()


def _brightness_unit(record: Mapping[str, Any] | None) -> str | None:
    """That of a result itself. Its maps, whose records name their `image`, have other units."""
    report = record.get("report") if record and "image" not in record else None
    unit = report.get("brightness_unit") if isinstance(report, Mapping) else None
    return re.sub(NOT_XML, " ", str(unit)) if unit else None


def _add_image(xml: tifffile.OmeXml, series: _Series, metadata: dict, about: Description) -> None:
    sizes, plane = _ome_axes(series.leading, series.array.shape), series.plane
    channels = sizes.get("C", 1)
    metadata["Name"] = re.sub(NOT_XML, " ", series.name)
    metadata["Channel"] = {}
    for key, given in (("Emission", about.emission_nm), ("Excitation", about.excitation_nm)):
        values = [] if given is None else np.ravel(given).astype(float).tolist()
        if len(values) in (1, channels):
            metadata["Channel"][f"{key}Wavelength"] = values * (channels // len(values))
    if len(about.channel_names) == channels:
        metadata["Channel"]["Name"] = [re.sub(NOT_XML, " ", name) for name in about.channel_names]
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
