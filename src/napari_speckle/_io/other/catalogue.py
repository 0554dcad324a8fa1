"""Which format a path has, and which of the arrays in it is meant."""

from contextlib import suppress
from math import prod
from pathlib import Path
from typing import NamedTuple

from ..._base import CodedWarning, SpeckleError
from ..layout import some
from .adapter import Contents, Format, plain_errors
from .arrays import open_hdf5, open_mat, open_npy, open_png, open_zarr, zarr_metadata
from .microscopes import open_czi, open_dv, open_lif, open_nd2

MOST_NAMED = 8
PNG = Format("PNG", (".png",), open_png)
NPY = Format("NPY", (".npy",), open_npy)
ZARR = Format("Zarr", (), open_zarr, is_slow_to_open=True, is_from_microscope=True)
FORMATS = (
    Format("ND2", (".nd2",), open_nd2, is_slow_to_open=True, is_from_microscope=True),
    Format("CZI", (".czi",), open_czi, is_slow_to_open=True, is_from_microscope=True),
    Format("LIF", (".lif",), open_lif, is_slow_to_open=True, is_from_microscope=True),
    Format("DV", (".dv", ".r3d"), open_dv, is_from_microscope=True),
    ZARR,
    Format("HDF5", (".h5", ".hdf5", ".hdf"), open_hdf5),
    Format("MAT", (".mat",), open_mat, is_slow_to_open=True),
    NPY,
    PNG,
)


class Address(NamedTuple):
    """A file, and the name of an array in it if one was chosen."""

    file: Path
    kind: Format
    name: str | None = None


def format_of(path: Path) -> Format | None:
    """The format of a file by its suffix, or of a Zarr folder. None for TIFF and the unknown."""
    if path.is_dir():
        return ZARR if zarr_metadata(path) else None
    return next((kind for kind in FORMATS if path.suffix.lower() in kind.suffixes), None)


def address_of(path: Path) -> Address | None:
    """Split a path, which may go on inside a file, as `monday.lif/cell 3` does."""
    file = next((each for each in (path, *path.parents) if each.exists()), path)
    if (kind := format_of(file)) is None or (file != path and file.is_dir()):
        return None
    return Address(file, kind, None if file == path else path.relative_to(file).as_posix())


def stack_paths(file: Path, kind: Format) -> list[Path] | None:
    """A path for each array with at least three axes longer than 1. None if it is unreadable."""
    with suppress(SpeckleError), plain_errors(file, kind), kind.open(file) as contents:
        return [
            file / _as_path(name) if len(contents) > 1 else file
            for name, (shape, _) in contents.items()
            if sum(size > 1 for size in shape) >= 3
        ]
    return None


def choose(contents: Contents, address: Address) -> tuple[str, list[CodedWarning]]:
    """The array that was named, or else the largest, with a warning."""
    names = {_as_path(name): name for name in contents}
    if not names:
        raise SpeckleError(
            f"'{address.file}' holds no image. Save the frames in it as one array of numbers."
        )
    listed = some((f"'{name}'" for name in names), most=MOST_NAMED)
    if address.name is not None:
        if address.name not in names:
            choice = f"Choose from {listed}." if len(names) > 1 else "Name only the file."
            raise SpeckleError(f"'{address.file}' holds no image '{address.name}'. {choice}")
        return names[address.name], []
    largest = max(names, key=lambda name: prod(contents[names[name]][0]))
    other = next((name for name in names if name != largest), None)
    text = (
        f"'{address.file.name}' holds {len(names)} images ({listed}), and the largest, "
        f"'{largest}', is read. For another, add its name to the path, as in "
        f"'{address.file.name}/{other}'."
    )
    return names[largest], [CodedWarning("data-left-out", text)] if other else []


def _as_path(name: str) -> str:
    """A name as it is typed after the file's, which cannot lead out of the file."""
    parts = name.replace("\\", "/").replace(":", "_").split("/")
    return "/".join(part if part.strip(".") else "_" for part in parts)
