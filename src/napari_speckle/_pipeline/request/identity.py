"""What makes two runs the same: their settings, and their frames.

Both are taken as a result records them (`settings_to_record`, `input_files`). A batch compares
those records, checkpoints go by `files_checksum`, and the viewer, whose layers can be edited, by
`settings_checksum` and `frames_checksum`.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..._base import Steps, finish
from ..._base.file_system import changed_ns
from ..._base.software import BUILD
from ..._io.header import without_folders
from ..._screening.frames import chunk_slices, evenly_spaced
from .inputs import input_files
from .plan import Plan
from .references import opened
from .settings import AFTER_FITTING, REFERENCES, Settings
from .settings_file import settings_to_record

GLANCED_FRAMES = 3


def settings_checksum(plan: Plan) -> str:
    """Of the settings that a fit depends on, with every pixel of their images.

    The sharpness and the region are left out, since a rerun can change them.
    """
    usual = {name: getattr(Settings, name) for name in AFTER_FITTING}
    settings = replace(plan.settings, sharpness=0.0, region=None, **usual)
    facts: list[Any] = [plan.stack.axes, plan.stack.shape, plan.series.frame_axis]
    for name in REFERENCES:
        if (reference := getattr(settings, name)) is not None:
            image = opened(reference)
            planes = (np.asarray(image.data[index]) for index in np.ndindex(*image.shape[:-2]))
            pixels = finish(_pixels_checksum(planes))
            facts.append([name, image.axes, image.shape, image.pixel_nm, image.z_step_nm, pixels])
    rest = replace(settings, **dict.fromkeys(REFERENCES))  # type: ignore[arg-type]
    return _checksum(facts, settings_to_record(rest))


def frames_checksum(plan: Plan) -> Steps[str]:
    """Of every pixel of the frames that the run reads."""
    stacks = plan.series.stacks.values()
    return _pixels_checksum(each[part] for each in stacks for part in chunk_slices(each.shape))


def glance_checksum(plan: Plan) -> str:
    """Of a few frames of the first stack: enough to tell another recording, but not an edit."""
    frames = plan.series.first
    numbers = evenly_spaced(frames.shape[0], GLANCED_FRAMES)
    return finish(_pixels_checksum(frames[number : number + 1] for number in numbers))


def files_checksum(plan: Plan) -> str:
    """Of the software, the settings, and the files of a stack that is just what they hold."""
    inputs, settings = input_files(plan.stack, plan.settings), plan.settings
    return _checksum(
        [BUILD, version("numpy"), version("scipy")],
        [settings_checksum(plan), settings.sharpness, plan.wanted],
        [inputs, plan.stack.sources],  # the latter say which of the images in a file
        # Unlike the time of modification, no program can put this back after an edit.
        [changed_ns(Path(file["path"])) for file in inputs],
    )


def has_same_files(record: Mapping[str, Any], plan: Plan) -> bool:
    """Whether a record with no folders names the plan's files. The earliest have no fingerprint."""
    saved = record["report"]["inputs"]
    inputs = without_folders(input_files(plan.stack, plan.settings))
    return len(saved) == len(inputs) and all(
        then.items() <= now.items() for then, now in zip(saved, inputs, strict=True)
    )


def has_same_settings(record: Mapping[str, Any], plan: Plan) -> bool:
    """Whether it has the plan's settings. One that was added since then had its default."""
    default = settings_to_record(Settings())
    saved = default | record["settings"]
    saved["calibration"] = default["calibration"] | saved["calibration"]
    return saved == without_folders(settings_to_record(plan.settings))


def _pixels_checksum(parts: Iterable[np.ndarray]) -> Steps[str]:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(repr((part.dtype.str, part.shape)).encode())
        digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        yield 0.0
    return digest.hexdigest()


def _checksum(*facts: Any) -> str:
    # To 12 digits, since a pixel size comes back rounded from a layer's scale.
    plain = json.loads(json.dumps(facts, default=str), parse_float=lambda x: f"{float(x):.12g}")
    return hashlib.sha256(ascii(plain).encode()).hexdigest()[:32]
