"""Pickling a task or its result without the frames that it refers to."""

import io
import pickle
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np

from ..._base.errors import SpeckleError
from ..._base.software import BUILD


def pack(value: Any, name_of: Callable[[Any], int | None]) -> bytes:
    """Whatever `name_of` gives a number for is left out."""

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            return name_of(part)

    with io.BytesIO() as file:
        Packer(file).dump(value)
        return file.getvalue()


def pack_without(value: Any, data: Any) -> bytes:
    """Without a stack's `data`."""

    def name_of(part: Any) -> int | None:
        # Frames that stay in a file come back from another process as a copy.
        is_copy = type(part) is type(data) and not isinstance(part, np.ndarray)
        return 0 if part is data or is_copy else None

    return pack(value, name_of)


def unpack(packed: bytes, named: Callable[[int], Any]) -> Any:
    """`named` gives back what was left out. Only for bytes that this user made."""

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, name: int) -> Any:
            return named(name)

    return Unpacker(io.BytesIO(packed)).load()


def run_packed(build: str, task: bytes, shared: bytes, frames: dict[int, Any]) -> bytes:
    """Run a task on a cluster's worker. `frames` are what was left out of it."""
    if build != BUILD:
        raise SpeckleError(
            f"A worker has another version of napari-speckle (build {BUILD}, not {build}). "
            "Install the same one everywhere, and start the workers again."
        )
    whole = replace(unpack(task, frames.__getitem__), shared=unpack(shared, frames.__getitem__))
    names = {id(array): name for name, array in frames.items()}
    return pack(whole.run(), lambda part: names.get(id(part)))
