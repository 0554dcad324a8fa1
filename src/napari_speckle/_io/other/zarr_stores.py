"""Zarr and OME-Zarr, in a folder or a ZIP file."""

import json
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from io import FileIO
from math import prod
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import ParseError

import numpy as np

from ..header import parse_ome
from ..lazy import FileStamp
from ..metadata import (
    Metadata,
    channel_names,
    duration_s,
    from_ome_image,
    length_nm,
    parse_metadata,
)
from .adapter import (
    Contents,
    Entry,
    Handles,
    Presence,
    StoredArray,
    labelled,
    library,
    long_axes,
    pickle_refusal,
    unlabelled,
)
from .chunks import chunk_presence
from .grid import with_series

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
OME_XML = "OME/METADATA.ome.xml"  # as bioformats2raw writes it
CHUNK_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")
ABSENT_CHUNK = 2**64 - 1  # as its offset in a shard's index


def zarr_metadata(folder: Path) -> Path | None:
    """The file that makes a folder a Zarr store, if it is one."""
    return next((folder / name for name in METADATA_FILES if (folder / name).is_file()), None)


@dataclass(frozen=True)
class StoreStamp(FileStamp):
    """That of a store's metadata, which are written again whenever frames are appended.

    It then holds while their `header` only has more frames, and one `chunk` is untouched.
    """

    header: dict[str, Any] = field(default_factory=dict, compare=False)
    chunk: FileStamp | None = field(default=None, compare=False)

    @classmethod
    def of_store(cls, metadata: Path) -> FileStamp:
        """The stamp of a file that `zarr_metadata` found."""
        stamp = FileStamp.of(metadata)
        with suppress(OSError, ValueError):
            header = json.loads(metadata.read_bytes())
            if isinstance(header, dict) and isinstance(shape := header.get("shape"), list):
                keys = (f"{c}{x.join('0' * len(shape))}" for x in "/." for c in (f"c{x}", ""))
                for first in filter(Path.is_file, map(metadata.parent.joinpath, keys)):
                    return cls(
                        metadata, stamp.size, stamp.modified_ns, (), header, FileStamp.of(first)
                    )
        return stamp

    def holds_for(self, file: FileIO) -> bool:
        now = FileStamp.of(self.path, file.fileno())
        if (now.size, now.modified_ns) == (self.size, self.modified_ns):
            return True
        if self.chunk is None or FileStamp.of(self.chunk.path) != self.chunk:
            return False
        try:
            header = json.loads(file.read())
            frames, *rest = header["shape"]
            as_before = header | {"shape": [self.header["shape"][0], *rest]}
            return frames >= self.header["shape"][0] and as_before == self.header
        except ValueError:  # they are just being written
            return True
        except (KeyError, TypeError):
            return False


def zipped_root(path: Path) -> str | None:
    """The folder in a ZIP file that is a Zarr store, which is "" for its top. None if none is."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        parts = (name.rpartition("/") for name in archive.namelist())
        return min(
            (folder for folder, _, name in parts if name in METADATA_FILES), key=len, default=None
        )
    return None


class _Store:
    """The nodes of a store, and its files by their keys. Both are opened when they are needed."""

    def __init__(self, path: Path, handles: Handles) -> None:
        self.path, self._handles, self.zarr = path, handles, library("zarr", path)
        self.is_zipped = path.is_file()
        self.top = (zipped_root(path) or "") if self.is_zipped else ""
        self._archive = handles.lazily(partial(zipfile.ZipFile, path))
        self._store = handles.lazily(self._opened)

    def _opened(self) -> AbstractContextManager:
        if not self.is_zipped:
            return nullcontext(self.zarr.storage.LocalStore(self.path, read_only=True))
        self._archive()  # whose error is the plainer one
        return closing(self.zarr.storage.ZipStore(self.path, mode="r"))

    def node(self, key: str) -> Any:
        return self.zarr.open(self._store(), path=key, mode="r")

    def reader(self, array: Any) -> Callable[[tuple], np.ndarray]:
        if not self.is_zipped:
            return array.__getitem__
        reopened = self._handles.lazily(lambda: nullcontext(self.node(array.path)))
        return lambda key: reopened()[key]

    def keys(self, folder: str) -> list[str]:
        """Of the files below a folder that are not empty, from that folder on."""
        if self.is_zipped:
            prefix = f"{folder}/".lstrip("/")
            names = {each.filename for each in self._archive().infolist() if each.file_size}
            return [name.removeprefix(prefix) for name in names if name.startswith(prefix)]
        top = self.path / folder
        return [
            f"{inner[len(str(top)) + 1 :]}/{name}".replace(os.sep, "/").lstrip("/")
            for inner, _, names in os.walk(top, followlinks=True)
            for name in names
            if os.stat(f"{inner}/{name}").st_size  # noqa: PTH116
        ]

    def open(self, folder: str, key: str) -> IO[bytes]:
        key = f"{folder}/{key}".lstrip("/")
        return self._archive().open(key) if self.is_zipped else (self.path / key).open("rb")


def open_zarr(path: Path, handles: Handles) -> Contents:
    """Each image of a Zarr store, at the finest level of its pyramid."""
    store = _Store(path, handles)
    root = store.node(store.top)
    images, arrays, kinds = {}, {}, {}
    for node, array, pyramid in _images(root):
        name = node.path.removeprefix(store.top).lstrip("/")
        if node is root and not pyramid and not store.is_zipped:
            pyramid = _enclosing_pyramid(path, handles)
        entry = Entry(array.shape, partial(_array, store, array, pyramid, name))
        if pyramid or node is root:
            images[name] = entry
        elif long_axes(array.shape) >= 2:
            arrays[name], kinds[name] = entry, array.dtype
    return images | with_series(arrays, kinds, path)


def array_folders(path: Path) -> list[Path]:
    """The folder of each image's array, in a store that is a folder."""
    return [path / array.path for _, array, _ in _images(_Store(path, Handles()).node(""))]


def _pyramids(group: Any) -> list[Mapping[str, Any]]:
    """Each with the `labels` of the channels, which the group states beside them."""
    described, labels = group.attrs.get("ome", group.attrs), []
    with suppress(KeyError, TypeError):
        labels = [channel["label"] for channel in described["omero"]["channels"]]
    return [{**each, "labels": labels} for each in described.get("multiscales") or []]


def _images(node: Any) -> Iterator[tuple[Any, Any, Mapping[str, Any]]]:
    """The finest level of each image, such as each field of a plate, and any other arrays."""
    if hasattr(node, "shape"):
        yield node, node, {}
    elif pyramids := _pyramids(node):
        yield node, node[pyramids[0]["datasets"][0]["path"]], pyramids[0]
    else:
        for _, member in sorted(node.members()):
            yield from _images(member)


def _enclosing_pyramid(level: Path, handles: Handles) -> Mapping[str, Any]:
    """The description of one level, whose own folder was opened."""
    pyramids = (
        _pyramids(_Store(level.parent, handles).node("")) if zarr_metadata(level.parent) else []
    )
    for pyramid in pyramids:
        if own := [each for each in pyramid["datasets"] if each["path"] == level.name]:
            return {**pyramid, "datasets": own}
    return {}


def _array(store: _Store, array: Any, pyramid: Mapping[str, Any], name: str) -> StoredArray:
    described = array.metadata.to_dict()
    if "pickle" in str([described.get(key) for key in ("compressor", "filters", "codecs")]).lower():
        raise pickle_refusal(store.path)
    own = described.get("dimension_names") or array.attrs.get("_ARRAY_DIMENSIONS")  # xarray's
    # Before version 0.3 the axes were fixed, and in it they were bare names.
    # From 0.6 on they are those of a coordinate system.
    system = (pyramid.get("coordinateSystems") or [pyramid])[0]
    listed = system.get("axes") or own or "tczyx" * bool(pyramid)
    named = [each if isinstance(each, dict) else {"name": each} for each in listed]
    words = (a["type"] if a.get("type") in ("time", "channel") else a["name"] for a in named)
    axes, stated = labelled(words, array.ndim), Metadata()
    if axes and pyramid:
        scale = np.ones(array.ndim)
        for level in (pyramid["datasets"][0], pyramid):
            for step in level.get("coordinateTransformations") or ():
                for part in step.get("transformations", [step]):
                    scale *= part.get("scale", 1)
        units = [each.get("unit") for each in named]
        sizes_nm = dict(zip(axes, map(length_nm, scale, units), strict=True))
        stated = _with_optics(parse_metadata(map(sizes_nm.get, "ZYX"), "nm"), store, name)
        steps_s = dict(zip(axes, map(duration_s, scale, units), strict=True))
        names = channel_names(pyramid["labels"]) or stated.channel_names
        stated = replace(stated, time_step_s=steps_s.get("T"), channel_names=names)

    def presence(whole: StoredArray) -> Presence:
        return chunk_presence(whole, array.chunks, _stored_chunks(store, array), whole.blank)

    axes, read = axes or unlabelled(array.shape), store.reader(array)
    stored = StoredArray(axes, array.shape, array.dtype, read, stated, chunks=array.chunks)
    return replace(stored, presence=presence, blank=array.fill_value or 0)


def _with_optics(stated: Metadata, store: _Store, name: str) -> Metadata:
    """OME-Zarr has no place for the optics, but converters keep the OME-XML of numbered images."""
    with suppress(OSError, KeyError, ValueError, IndexError, ParseError):
        with store.open(store.top, OME_XML) as stream:
            root = parse_ome(stream.read())
        found = from_ome_image(root, root.findall("{*}Image")[int(name or 0)], stated)
        return replace(found, pixel_yx_nm=stated.pixel_yx_nm, z_step_nm=stated.z_step_nm)
    return stated


def _stored_chunks(store: _Store, array: Any) -> Iterator[Sequence[int]]:
    """The index of each chunk that has a file, or a place in the file of its shard."""
    within = np.floor_divide(array.shards or array.chunks, array.chunks)
    for key in store.keys(array.path):
        numbers = CHUNK_KEY.fullmatch(key)
        index = [int(n) for n in re.split("[./]", numbers[1])] if numbers else []
        if len(index) != array.ndim:
            continue
        if not array.shards:
            yield index
            continue
        with store.open(array.path, key) as shard:
            is_stored = _shard_index(shard, array.metadata.codecs[0], prod(within.tolist()))
        yield from (np.argwhere(is_stored.reshape(within)) + within * index).tolist()


def _shard_index(shard: IO[bytes], codec: Any, count: int) -> np.ndarray:
    """Whether a shard holds each of its chunks. It holds none if its index is cut off."""
    settings = codec.to_dict()["configuration"]
    checksum_bytes = 4 * sum(each["name"] == "crc32c" for each in settings["index_codecs"])
    size_bytes, index_bytes = shard.seek(0, os.SEEK_END), 16 * count + checksum_bytes
    if size_bytes < index_bytes:
        return np.zeros(count, bool)
    shard.seek(0 if settings["index_location"] == "start" else size_bytes - index_bytes)
    offsets, lengths = np.frombuffer(shard.read(16 * count), "<u8").reshape(-1, 2).T
    is_listed, fits = offsets != ABSENT_CHUNK, offsets.astype(float) + lengths <= size_bytes
    return is_listed & (fits | ~is_listed).all()
