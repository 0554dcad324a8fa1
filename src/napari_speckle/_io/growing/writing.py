"""Writing frames one by one, at a camera's pace, so that there is something to follow."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..._base import SpeckleError, Steps, check_positive
from ..._base.errors import check_plausible
from ..atomic import PathLike, check_output
from ..folder import SUFFIXES
from ..save import CLASSIC_TIFF_BYTES, DIRECTORY_BYTES, Description, ome_description


def checked_rate(frames_per_s: float) -> float:
    """A frame rate, if a camera could have it."""
    return check_plausible("frame rate", check_positive("frame rate", frames_per_s), (1e-3, 1e6))


def check_recording_output(
    path: PathLike, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> None:
    """Refuse a file that cannot be written, or a folder whose files would pass for frames."""
    path = Path(path)
    if path.suffix.lower() in SUFFIXES:
        check_output(path, overwrite, inputs)
    elif path.suffix and not path.is_dir():
        raise SpeckleError(f"A recording is a TIFF file or a folder, and '{path}' is neither.")
    elif path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise SpeckleError(f"'{path}' exists, and is no empty folder. Choose another name.")


def record(
    frames: Any,
    path: PathLike,
    frames_per_s: float | None = None,
    about: Description | None = None,
    overwrite: bool = False,
) -> Steps[None]:
    """Write one of `frames` (frame, y, x) at each step: to an OME-TIFF, or else into a folder.

    As with a camera, and unlike any other output, the files have their names from the start.
    """
    path, count = Path(path), frames.shape[0]
    about = about or Description(name="frames", axes="TYX", pixel_nm=None)
    step_s = 0 if frames_per_s is None else 1 / checked_rate(frames_per_s)
    check_recording_output(path, overwrite)
    write = _write_file if path.suffix.lower() in SUFFIXES else _write_folder
    start = time.monotonic()
    try:
        for done, _ in enumerate(write(frames, path, about), start=1):
            yield done / count
            time.sleep(max(0, start + done * step_s - time.monotonic()))
    except OSError as error:
        raise SpeckleError(f"Cannot write '{path}': {error.strerror or error}.") from error


def _write_file(frames: Any, path: Path, about: Description) -> Iterator[None]:
    size_bytes = frames.shape[0] * (frames[0].nbytes + DIRECTORY_BYTES)
    with _writer(path, is_big=size_bytes > CLASSIC_TIFF_BYTES) as writer:
        for number in range(frames.shape[0]):
            _write_page(writer, frames[number], None if number else ome_description(frames, about))
            yield


def _write_folder(frames: Any, folder: Path, about: Description) -> Iterator[None]:
    folder.mkdir(exist_ok=True)
    for number in range(frames.shape[0]):
        with _writer(folder / f"frame_t{number:05}.ome.tif") as writer:
            frame = frames[number]
            _write_page(writer, frame, ome_description(frame, replace(about, axes="YX")))
        yield


def _writer(path: Path, is_big: bool = False) -> tifffile.TiffWriter:
    return tifffile.TiffWriter(path, bigtiff=is_big, ome=False, shaped=False)


def _write_page(writer: tifffile.TiffWriter, frame: np.ndarray, xml: bytes | None) -> None:
    writer.write(frame, photometric="minisblack", description=xml, metadata=None)
    writer.filehandle.flush()
