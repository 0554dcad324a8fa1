"""OME-TIFF, in one file or many, with the metadata inside or in a companion file."""

import math
import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree.ElementTree import Element, ParseError, SubElement

import numpy as np
import tifffile

from ..._base import SpeckleError
from ..header import find_header, parse_ome
from ..layout import Layout, arrange, full_size_pages, plain_layout, some, warn_of_unused
from ..lazy import PlaneForm
from ..metadata import Metadata, agreed_metadata, from_ome_image, from_resolution, position_nm
from ..scan import Files, Scan, UnreadableFile, missing_planes, open_tiff

COMPANION_SUFFIX = ".companion.ome"


def ome_layout(tiff: tifffile.TiffFile, scan: Scan, files: Files) -> Layout | None:
    """Read every image of the set. Images that are alike become positions."""
    page = tiff.pages.first
    if not re.search(r"<(\w+:)?OME[\s>]", page.description[:4096]):
        return None
    fallback = from_resolution(page, tiff.imagej_metadata or {})
    companions = []
    try:
        root = parse_ome(page.description)
        own_uuid = root.get("UUID")
        if (pointer := root.find("{*}BinaryOnly")) is not None:
            companions.append(sibling(scan.path, pointer.get("MetadataFile", "")))
            root = _companion(companions[0])
    except (ParseError, OSError, UnreadableFile):
        layout = plain_layout(scan)
        where = f"in '{companions[0].name}' are missing or" if companions else "are"
        layout.damage.append(f"the OME metadata {where} unreadable, so the axes are unknown")
        return replace(layout, stated=fallback)
    if root.find(".//{*}TiffData") is None:
        _point_at_pages(root, scan)
    if (described := _OmeReader(root, scan, files, own_uuid, fallback).layout()) is None:
        if tiff.is_imagej:
            return None
        described = replace(plain_layout(scan), stated=fallback)
        text = "The OME header does not describe the file's pages, and is ignored. Check the axes."
        described.warn("doubtful-metadata", text)
    described.companions += companions
    return described


def is_companion(path: Path) -> bool:
    """Say whether a file holds only the OME-XML of a set of TIFF files."""
    return path.name.lower().endswith(COMPANION_SUFFIX)


def companion_layout(path: Path, files: Files) -> Layout:
    """Read the set that a companion file describes, whether or not its files point back."""
    try:
        root = parse_ome(path.read_bytes())
    except (ParseError, OSError) as error:
        raise UnreadableFile(
            f"'{path}' is not readable OME-XML ({error}). Copy it again."
        ) from None
    names = dict.fromkeys(x.attrib["FileName"] for x in root.iterfind(".//{*}UUID[@FileName]"))
    for name in names:
        if scan := files.readable(sibling(path, name)):
            try:
                layout = _OmeReader(root, scan, files, None, Metadata()).layout()
            except (KeyError, ValueError) as error:
                raise UnreadableFile(f"'{path}' is damaged ({error}). Copy it again.") from None
            if layout:
                return replace(layout, companions=[path])
    raise UnreadableFile(
        f"'{path}' holds only metadata, and none of the TIFF files that it names "
        f"({some(names) or 'it names none'}) can be read. Put them in its folder."
    )


def _point_at_pages(root: Element, scan: Scan) -> None:
    """Give the pages in order to images that name none, if their sizes and their count fit."""
    images, form = root.findall("{*}Image/{*}Pixels"), scan.form
    sizes = [[int(pixels.get(f"Size{letter}", 1)) for letter in "YXZCT"] for pixels in images]
    counts = [math.prod(each[2:]) // form.samples for each in sizes]
    if sum(counts) == len(scan.directories) and all(tuple(x[:2]) == form.shape[:2] for x in sizes):
        for index, pixels in enumerate(images):
            first, count = str(sum(counts[:index])), str(counts[index])
            SubElement(pixels, "TiffData", IFD=first, PlaneCount=count)


def sibling(path: Path, name: str) -> Path:
    """Return the file that metadata name. It is looked for beside `path`, and nowhere else."""
    return path.parent / PureWindowsPath(name).name


def _z_positions_nm(pixels: Element, planes: int) -> list[float | None]:
    """Return where the focus was for the first frame of each plane."""
    found: dict[str | None, float | None] = {}
    for plane in pixels.iterfind("{*}Plane[@PositionZ]"):
        if plane.get("TheZ") not in found:
            unit = plane.get("PositionZUnit", "um")  # older schemas have no unit, and mean µm
            found[plane.get("TheZ")] = position_nm(plane.get("PositionZ"), unit)
    return [found.get(str(index)) for index in range(planes)]


def _companion(path: Path) -> Element:
    if path.suffix.lower() in (".ome", ".xml"):
        return parse_ome(path.read_bytes())
    with open_tiff(path) as tiff:
        return parse_ome(tiff.pages.first.description)


class _OmeReader:
    """Finds the planes that OME-XML names, in the file `scan` and in the others of its set."""

    def __init__(
        self, root: Element, scan: Scan, files: Files, own_uuid: str | None, fallback: Metadata
    ) -> None:
        self.root, self.scan, self.files, self.fallback = root, scan, files, fallback
        self.own_pages: set[int] = set()
        self.names = {
            (uuid.text or "").strip(): uuid.get("FileName", "")
            for uuid in root.iterfind(".//{*}TiffData/{*}UUID[@FileName]")
        }
        # A file that was renamed is still known by its UUID, or by being the only one.
        alone = len(set(self.names.values())) == 1 and own_uuid == root.get("UUID")
        listed = self.scan.path.name in self.names.values()
        self.own = {""} | (set(self.names) if alone else set() if listed else {own_uuid})
        self.found: dict[str, Scan | None] = {}

    def layout(self) -> Layout | None:
        """All the images as one stack, or None if none names its pages."""
        layouts = list(filter(None, map(self.image, self.root.iterfind("{*}Image"))))
        if not layouts:
            return None
        header = find_header(self.root, self.scan.path)
        layout = (header and _saved(layouts, header)) or _as_positions(layouts)
        warn_of_unused(layout, self.scan, len(self.own_pages))
        return layout

    def holder(self, block: Element) -> tuple[Scan | None, str]:
        """Return the file that holds a block of planes, if it can be read, and its name."""
        uuid = block.find("{*}UUID")
        key = "" if uuid is None else (uuid.text or "").strip()
        name = "" if uuid is None else uuid.get("FileName") or self.names.get(key, "")
        if (key in self.own and (key or not name)) or self.own >= set(self.names):
            return self.scan, self.scan.path.name
        if name not in self.found:
            self.found[name] = self.files.readable(sibling(self.scan.path, name))
        return self.found[name], name

    def image(self, image: Element) -> Layout | None:
        """The layout of one Image element, from its TiffData blocks."""
        pixels, path = image.find("{*}Pixels"), self.scan.path
        blocks = image.findall("{*}Pixels/{*}TiffData")
        if pixels is None or not blocks:
            return None
        holders = [self.holder(block) for block in blocks]
        readable = [(x, holder) for x, (holder, _) in zip(blocks, holders, strict=True) if holder]
        form = self.scan.form
        for block, holder in readable:
            if (first := int(block.get("IFD", 0))) < len(holder.directories):
                form = holder.directories[first].form
                stated = (int(pixels.attrib["SizeY"]), int(pixels.attrib["SizeX"]))
                if stated != form.shape[:2]:
                    raise SpeckleError(
                        f"The OME header of '{path}' claims frames of {stated[0]} × {stated[1]} "
                        f"pixels, but the pages are {form}. Export the file again."
                    )
                break
        axes = pixels.attrib["DimensionOrder"][:1:-1]
        sizes = {letter: int(pixels.attrib[f"Size{letter}"]) for letter in axes}
        sizes["C"] = -(-sizes["C"] // form.samples)
        pages = self.pages(readable, sizes, form)
        layout = arrange(pages, axes, list(sizes.values()), self.scan, form)
        if pixels.get("Type", "").startswith("int") and form.dtype.kind == "u":
            layout.warn(
                "doubtful-metadata",
                f"The OME header says {pixels.get('Type')}, but the pages say {form.dtype}, "
                "and are read so. Any negative values will appear very large.",
            )
        absent = dict.fromkeys(name for holder, name in holders if holder is None)
        layout.damage += [f"'{name}' is missing or unreadable" for name in absent]
        layout.stated = from_ome_image(self.root, image, self.fallback)
        positions_nm = _z_positions_nm(pixels, sizes["Z"])
        if len(set(positions_nm)) == 1:
            layout.stated = replace(layout.stated, z_position_nm=positions_nm[0])
        elif layout.stated.z_step_nm is None:
            layout.fit_z_step(positions_nm)
        return self.unfold(layout, image)

    def pages(self, blocks: list[tuple[Element, Scan]], sizes: dict, form: PlaneForm) -> np.ndarray:
        """The table, (page, part), of an image with these sizes by letter, slowest axis first."""
        pages = missing_planes([math.prod(sizes.values()), form.count], self.scan.path)
        wanted: dict[int, tuple[Scan, list[int], list[int]]] = {}
        for block, holder in blocks:
            start = 0
            for letter, size in sizes.items():
                index = int(block.get(f"First{letter}", 0))
                start = start * size + index if 0 <= index < size else len(pages)
            first = int(block.get("IFD", 0))
            count = int(block.get("PlaneCount", block.get("NumPlanes", "IFD" in block.attrib)))
            if not count and "IFD" not in block.attrib:
                count = len(full_size_pages(holder))
            count = min(count, len(pages) - start, len(holder.directories) - first)
            _, slots, indices = wanted.setdefault(holder.number, (holder, [], []))
            slots += range(start, start + count)
            indices += range(first, first + count)
        for holder, slots, indices in wanted.values():
            pages[slots] = holder.planes(indices, form)
            if holder is self.scan:
                self.own_pages.update(indices)
        return pages

    def unfold(self, layout: Layout, image: Element) -> Layout:
        """Separate the axes (phase, angle, tile) that a Modulo annotation folds into Z, C or T."""
        notes = self.root.findall("{*}StructuredAnnotations/{*}XMLAnnotation")
        references = [reference.get("ID") for reference in image.iterfind("{*}AnnotationRef")]
        own = (note for reference in references for note in notes if note.get("ID") == reference)
        for along in (along for note in own for along in note.iterfind(".//{*}Modulo/*")):
            size = len(along.findall("{*}Label"))
            if not size:
                span = float(along.attrib["End"]) - float(along.attrib["Start"])
                size = round(span / float(along.get("Step", 1))) + 1
            axis, shape = layout.axes.index(along.tag[-1]), list(layout.table.shape)
            if size > 0 and shape[axis] % size == 0:
                shape[axis : axis + 1] = shape[axis] // size, size
                letter = tifffile.TIFF.AXES_CODES.get(along.get("Type", ""), "Q")
                axes = layout.axes[: axis + 1] + letter + layout.axes[axis + 1 :]
                layout = replace(layout, table=layout.table.reshape(shape), axes=axes)
        return layout


def _saved(layouts: list[Layout], header: dict[str, Any]) -> Layout | None:
    """Restore the axes of a file of ours, unless another program has changed its images."""
    if len(layouts) != len(header["images"]):
        return None
    restored = []
    for layout, entry in zip(layouts, header["images"], strict=True):
        shape, plane = entry["shape"], layout.form.shape
        count = len(shape) - len(plane)
        if tuple(shape[count:]) != plane or math.prod(shape[:count]) != layout.table.size:
            return None
        table = layout.table.reshape(shape[:count])
        own = {**header, **entry}
        restored.append(replace(layout, table=table, axes=entry["axes"][:count], header=own))
    return replace(restored[0], extras=restored[1:])


def _as_positions(layouts: list[Layout]) -> Layout:
    """Stack the images that are like the largest along R, and warn of any others."""
    largest = max(layouts, key=lambda layout: layout.table.size * layout.form.plane_bytes)

    def traits(layout: Layout) -> tuple:
        short = layout.squeezed()
        return short.axes, short.table.shape, layout.form, layout.stated.pixel_yx_nm

    alike = [layout for layout in layouts if traits(layout) == traits(largest)]
    result = replace(
        largest,
        table=np.stack([layout.table.reshape(largest.table.shape) for layout in alike]),
        axes="R" + largest.axes,
        stated=agreed_metadata([layout.stated for layout in alike]),
        damage=[fault for layout in alike for fault in layout.damage],
    )
    if len(alike) < len(layouts):
        result.warn(
            "data-left-out",
            f"The file holds {len(layouts)} images of different sizes. Only the largest "
            f"({len(alike)} of them) is read: export the others one by one.",
        )
    return result
