"""Nikon's ND2, through nd2."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..metadata import Metadata, length_nm, per_channel, pixel_pair, positive
from .adapter import Contents, StoredArray, library, only

LETTERS = str.maketrans("PU", "RQ")


@contextmanager
def open_nd2(path: Path) -> Iterator[Contents]:
    with library("nd2", path).ND2File(path) as file:
        shape = tuple(file.sizes.values())
        loops = tuple(size for letter, size in file.sizes.items() if letter not in "CYXS")

        def read(key: tuple) -> np.ndarray:
            number = np.ravel_multi_index(key[: len(loops)], loops) if loops else 0
            # A copy, since the frame is a view of a map that closes with the file.
            return file.read_frame(number).reshape(shape[len(loops) :])[key[len(loops) :]].copy()

        # The library gives zeros for the frames that a stopped run never took.
        taken = np.arange(prod(loops)) < file.attributes.sequenceCount
        axes = "".join(file.sizes).translate(LETTERS)
        present = taken.repeat(file.sizes.get("C", 1))
        yield only(StoredArray(axes, shape, file.dtype, read, _stated(file), present=present))


def _stated(file: Any) -> Metadata:
    channels = getattr(file.metadata, "channels", None)  # the oldest files have none
    if not channels:
        return Metadata()
    volume = channels[0].volume
    x_nm, y_nm, z_nm = (
        length_nm(size, "um") if is_calibrated else None
        for size, is_calibrated in zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    )
    return Metadata(
        pixel_yx_nm=pixel_pair(y_nm, x_nm),
        z_step_nm=z_nm,
        na=positive(channels[0].microscope.objectiveNumericalAperture),
        emission_nm=per_channel(positive(each.channel.emissionLambdaNm) for each in channels),
        excitation_nm=per_channel(positive(each.channel.excitationLambdaNm) for each in channels),
    )
