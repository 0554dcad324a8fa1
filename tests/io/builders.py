"""Small files laid out as acquisition programs lay them out."""

import json
import struct

import imagecodecs
import numpy as np
import tifffile

from napari_speckle._base.coded_warnings import CodedWarning
from napari_speckle._io import read_stack


def frames(*shape, dtype="uint16", seed=0):
    """Random values with no zero among them, so that padding would show."""
    return np.random.default_rng(seed).integers(1, 120, shape).astype(dtype)


def write(path, data, **options):
    tifffile.imwrite(path, data, **{"photometric": "minisblack", **options})
    return path


def write_pages(path, pages, **options):
    """Each directory directly before its pixels, as a camera streams them."""
    with tifffile.TiffWriter(path, bigtiff=options.pop("bigtiff", False)) as writer:
        for page in pages:
            writer.write(page, metadata=None, **options)
    return path


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])
    return path


def check(path, expected, axes, **options):
    stack = read_stack(path, **options)
    assert stack.axes == axes
    assert all(isinstance(warning, CodedWarning) for warning in stack.warnings)
    np.testing.assert_array_equal(np.asarray(stack.data), expected, strict=True)
    return stack


class RawTiff:
    """A little-endian TIFF, put together piece by piece."""

    def __init__(self, header=b""):
        self.bytes, self.link = bytearray(b"II*\0\0\0\0\0" + header), 4

    def add(self, data):
        self.bytes += b"\0" * (len(self.bytes) % 2) + data
        return len(self.bytes) - len(data)

    def page(self, shape, starts, counts, tags=(), bits=16):
        """Add a directory. `tags` are (code, type, count, bytes)."""
        height, width = shape
        short = {258: bits, 259: 1, 262: 1, 277: 1}
        long = {256: [width], 257: [height], 273: starts, 278: [height], 279: counts}
        entries = {code: (3, 1, struct.pack("<H", value)) for code, value in short.items()}
        entries |= {code: (4, len(v), struct.pack(f"<{len(v)}I", *v)) for code, v in long.items()}
        entries |= {code: rest for code, *rest in tags}
        block = struct.pack("<H", len(entries))
        for code, (kind, count, value) in sorted(entries.items()):
            field = value if len(value) <= 4 else struct.pack("<I", self.add(value))
            block += struct.pack("<HHI4s", code, kind, count, field)
        offset = self.add(block + bytes(4))
        self.bytes[self.link : self.link + 4] = struct.pack("<I", offset)
        self.link = offset + len(block)
        return offset

    def save(self, path):
        path.write_bytes(self.bytes)
        return path


def text_tag(code, text):
    return code, 2, len(text.encode()) + 1, text.encode() + b"\0"


def micromanager_tags(pixel_um):
    return [
        (282, 5, 1, struct.pack("<II", 10000, 1)),  # 1 µm, whatever the calibration
        (283, 5, 1, struct.pack("<II", 10000, 1)),
        (296, 3, 1, struct.pack("<H", 3)),
        text_tag(51123, json.dumps({"PixelSizeUm": pixel_um})),
    ]


def write_mmstack(path, planes, pixel_um=0.065, **sizes):
    """`planes` maps (channel, slice, frame, position) to an image."""
    summary = json.dumps({"MicroManagerVersion": "2.0", "Prefix": "run", **sizes}).encode()
    header = struct.pack("<8I", 54773648, 0, 483765892, 0, 99384722, 0, 2355492, len(summary))
    tiff = RawTiff(header + summary)
    index_at = tiff.add(struct.pack("<II", 3453623, len(planes)) + bytes(20 * len(planes)))
    struct.pack_into("<I", tiff.bytes, 12, index_at)
    for row, (place, plane) in enumerate(planes.items()):
        start = tiff.add(plane.tobytes())
        offset = tiff.page(plane.shape, [start], [plane.nbytes], micromanager_tags(pixel_um))
        struct.pack_into("<5I", tiff.bytes, index_at + 8 + 20 * row, *place, offset)
    return tiff.save(path)


def write_ndtiff(folder, parts):
    """`parts` has, for each file, a list of (coordinates, image). All are tagged as 16-bit."""
    index, paths = b"", []
    for number, planes in enumerate(parts):
        name = f"run_NDTiffStack{f'_{number}' if number else ''}.tif"
        tiff = RawTiff(struct.pack("<5I", 483729, 3, 0, 2355492, 2) + b"{}")
        for coordinates, plane in planes:
            start = tiff.add(plane.tobytes())
            tiff.page(plane.shape, [start], [plane.nbytes], micromanager_tags(0.1))
            for text in (json.dumps(coordinates), name):
                index += struct.pack("<I", len(text)) + text.encode()
            index += struct.pack(
                "<IiiiiIii", start, *plane.shape[::-1], plane.itemsize - 1, 0, 0, 0, 0
            )
        paths.append(tiff.save(folder / name))
    (folder / "NDTiff.index").write_bytes(index)
    return paths


def write_stk(path, data, calibrated=True, z_step=0, promised=None):
    count, tiff = promised or len(data), RawTiff()
    start = tiff.add(data.tobytes())
    size = tiff.add(struct.pack("<II", 108, 1000))
    unit = tiff.add(struct.pack("<I", 3) + b"um\0")
    settings = struct.pack("<8I", 3, calibrated, 4, size, 5, size, 6, unit)
    planes = b"".join(struct.pack("<6I", z_step, 10, 2460000, i, 2460000, i) for i in range(count))
    tags = [(33628, 4, 4, settings), (33629, 5, count, planes)]
    tiff.page(data.shape[1:], [start], [data[0].nbytes], tags)
    return tiff.save(path)


def write_lsm(path, data, lzw=False):
    """`data` is TZCYX. As in Zeiss's files, compressed strips state their uncompressed size."""
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    info["MagicNumber"], info["StructureSize"], info["ScanType"] = 67127628, info.nbytes, 6
    for name, size in zip(("Time", "Z", "Channels", "Y", "X"), data.shape, strict=True):
        info[f"Dimension{name}"] = size
    info["VoxelSizeX"] = info["VoxelSizeY"] = 80e-9
    info["VoxelSizeZ"] = 300e-9
    tiff, lens = RawTiff(), b"Plan-Apochromat 63x/1.40 Oil DIC M27\0"
    block = struct.pack("<6I", 0x10000000, 0, 0, 0x10000004, 2, len(lens)) + lens
    info["OffsetScanInformation"] = tiff.add(block + struct.pack("<3I", 0xFFFFFFFF, 0, 0))
    channels = data.shape[2]
    tags = [
        (258, 3, channels, struct.pack(f"<{max(3, channels)}H", *[16] * max(3, channels))),
        (259, 3, 1, struct.pack("<H", 5 if lzw else 1)),
        (262, 3, 1, struct.pack("<H", 2)),
        (277, 3, 1, struct.pack("<H", channels)),
        (284, 3, 1, struct.pack("<H", 2)),
        (34412, 1, info.nbytes, info.tobytes()),
    ]
    encode = imagecodecs.lzw_encode if lzw else bytes
    pixels, first = b"", 20000  # all the directories come before the pixels
    for page in data.reshape(-1, *data.shape[2:]):
        starts = []
        for piece in (bytes(range(1, 17)), *(encode(plane.tobytes()) for plane in page)):
            starts.append(first + len(pixels))
            pixels += piece
        tiff.page(page.shape[1:], starts[1:], [page[0].nbytes] * channels, tags)
        tiff.page((4, 4), starts[:1], [16], [(254, 4, 1, struct.pack("<I", 1))], bits=8)
    tiff.bytes += bytes(first - len(tiff.bytes)) + pixels
    return tiff.save(path)


def ome_xml(body, uuid="urn:uuid:0"):
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="{uuid}">{body}</OME>'


def write_ome_set(folder, data, companion=False):
    """One file for each channel of `data`, which is CTYX."""
    channels, times, height, width = data.shape
    blocks = "".join(
        f'<TiffData FirstC="{c}" IFD="0" PlaneCount="{times}">'
        f'<UUID FileName="set_{c}.ome.tif">urn:uuid:{c}</UUID></TiffData>'
        for c in range(channels)
    )
    image = (
        f'<Image ID="Image:0"><Pixels DimensionOrder="XYTZC" Type="uint16" SizeX="{width}" '
        f'SizeY="{height}" SizeZ="1" SizeC="{channels}" SizeT="{times}" PhysicalSizeX="0.1">'
        f"{blocks}</Pixels></Image>"
    )
    if companion:
        (folder / "set.companion.ome").write_text(ome_xml(image, "urn:uuid:all"))
        image = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:all"/>'
    return [
        write(
            folder / f"set_{c}.ome.tif",
            data[c],
            description=ome_xml(image, f"urn:uuid:{c}"),
            metadata=None,
        )
        for c in range(channels)
    ]
