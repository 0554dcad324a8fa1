"""DeltaVision's DV, through mrc."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import numpy as np

from ..metadata import Metadata, length_nm, per_channel, pixel_pair, positive
from .adapter import Contents, StoredArray, library, only


@contextmanager
def open_dv(path: Path) -> Iterator[Contents]:
    with library("mrc", path).DVFile(path) as file:
        header = file.hdr
        # Single precision holds seven digits.
        x_nm, y_nm, z_nm = (length_nm(f"{size:.7g}", "um") for size in file.voxel_size)
        lens = import_module("mrc.lenses").D.get(header.lens_num, {})
        waves = (getattr(header, f"wave{n + 1}", None) for n in range(header.nc))
        stated = Metadata(
            pixel_yx_nm=pixel_pair(y_nm, x_nm),
            z_step_nm=z_nm,
            na=positive(lens.get("lensNA")) if header.lens_num else None,
            emission_nm=per_channel(map(positive, waves)),
        )

        def read(key: tuple) -> np.ndarray:
            return np.array(file.data[key])  # a copy, since the map closes with the file

        yield only(StoredArray(file.axes, file.shape, file.dtype, read, stated, reads_regions=True))
