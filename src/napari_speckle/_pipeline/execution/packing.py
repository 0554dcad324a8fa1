"""Pickling a task or its result without the frames that it refers to."""

import io
import pickle
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cloudpickle

from ..._base.errors import SpeckleError
from ..._base.software import BUILD


def pack(value: Any, name_of: Callable[[Any], int | None] = lambda _: None) -> bytes:
    """Pickle a value, even while threads use it. What `name_of` gives a number for is left out."""

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            return name_of(part)

        def reducer_override(self, part: Any) -> Any:
            if not type(part).__module__.startswith("napari_speckle."):
                return super().reducer_override(part)
            # A thread may add a cached property meanwhile, so a copy of the attributes is pickled.
            reduced = part.__reduce_ex__(cloudpickle.DEFAULT_PROTOCOL)
            return tuple(each.copy() if isinstance(each, dict) else each for each in reduced)

    with io.BytesIO() as file:
        Packer(file).dump(value)
        return file.getvalue()


def unpack(packed: bytes, named: Callable[[int], Any]) -> Any:
    """The inverse of `pack`: `named` gives back what was left out. Only for our own bytes."""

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
