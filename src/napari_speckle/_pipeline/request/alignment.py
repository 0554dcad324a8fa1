"""A microscope's chromatic error as it was measured, and its file."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from math import inf
from pathlib import Path
from typing import Any, TypedDict

from ..._base import CodedWarning, SpeckleError, check_count, check_number, check_positive
from ..._io import atomic_write
from ..._io.atomic import PathLike

FORMAT_KEY, FORMAT_VERSION = "alignment_format_version", 1
# In camera pixels, of which a result resolves about one and a half.
MOST_RESIDUAL_PX, MOST_UNCERTAINTY_PX = 0.4, 0.2


class ChannelAlignment(TypedDict):
    """Where a channel shows what channel 0 does. The shift is that of the field's middle."""

    emission_nm: float | None
    shift_x_nm: float
    shift_y_nm: float
    shift_z_nm: float | None
    rotation_deg: float
    magnification: float
    residual_nm: float
    axial_residual_nm: float | None
    uncertainty_nm: float
    features: int


# The bounds of each number, and whether it may be missing.
_BOUNDS = {
    "emission_nm": (1, inf, True),
    "shift_x_nm": (-1e9, 1e9, False),
    "shift_y_nm": (-1e9, 1e9, False),
    "shift_z_nm": (-1e9, 1e9, True),
    "rotation_deg": (-45, 45, False),
    "magnification": (0.5, 2, False),
    "residual_nm": (0, inf, False),
    "axial_residual_nm": (0, inf, True),
    "uncertainty_nm": (0, inf, False),
}


@dataclass(frozen=True, kw_only=True)
class Alignment:
    """How a microscope's channels lie against channel 0, as `measure_alignment` finds it.

    Attributes
    ----------
    channels
        A dict for each. A point at p = x + i·y from the middle of channel 0 appears at
        magnification·exp(i·rotation)·p + shift. The keys are `shift_x_nm`, `shift_y_nm`,
        `shift_z_nm` (None without a z-stack), `rotation_deg` and `magnification`; `residual_nm`
        and `axial_residual_nm`, the RMS distance that is left between the `features`;
        `uncertainty_nm`, the standard error in the worst corner; and `emission_nm`.
    shape, pixel_nm
        The (y, x) size of the field that was measured, and its pixels.
    """

    channels: tuple[ChannelAlignment, ...]
    shape: tuple[int, int]
    pixel_nm: float

    @property
    def residual_nm(self) -> float:
        """That of the worst channel."""
        return max(each["residual_nm"] for each in self.channels)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why it may be too poor for a super-resolved image."""
        uncertainty_nm, texts = max(each["uncertainty_nm"] for each in self.channels), []
        if self.residual_nm > MOST_RESIDUAL_PX * self.pixel_nm:
            texts.append(
                f"After alignment, the same features are still {self.residual_nm:.0f} nm apart. "
                "Measure it on brighter beads. If that does not help, the optics distort the "
                "colours unevenly, and smaller distances mean nothing."
            )
        if uncertainty_nm > MOST_UNCERTAINTY_PX * self.pixel_nm:
            texts.append(
                f"The alignment is uncertain by {uncertainty_nm:.0f} nm in a corner of the field. "
                "Measure it on more beads, spread to the corners."
            )
        return tuple(CodedWarning("doubtful-alignment", text) for text in texts)

    def __str__(self) -> str:
        return "\n".join(
            f"Channel {number}: {described(each)}."
            for number, each in enumerate(self.channels[1:], 1)
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a JSON file, which the setting `alignment` takes."""
        save_alignment(self, path, overwrite=overwrite)


def described(channel: ChannelAlignment) -> str:
    """One channel's error and residual, as a clause."""
    depth = "" if (z_nm := channel["shift_z_nm"]) is None else f" and {z_nm:+z.0f} nm along Z"
    return (
        f"shifted by {abs(complex(channel['shift_x_nm'], channel['shift_y_nm'])):.0f} nm{depth}, "
        f"turned by {channel['rotation_deg']:+z.2f}° and magnified by "
        f"{100 * (channel['magnification'] - 1):+z.2f} %, with a residual of "
        f"{channel['residual_nm']:.1f} nm RMS over {channel['features']} features"
    )


def check_alignment_name(path: PathLike) -> None:
    """Refuse a name under which the file would be taken for a stack."""
    if not is_alignment_file(path):
        raise SpeckleError(f"An alignment's file must end in .json, which '{path}' does not.")


def is_alignment_file(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".json"


def save_alignment(
    alignment: Alignment, path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()
) -> None:
    """`Alignment.save`, which never replaces one of the `inputs`."""
    check_alignment_name(path)
    text = json.dumps({FORMAT_KEY: FORMAT_VERSION} | asdict(alignment), indent=2)
    with atomic_write(path, overwrite=overwrite, inputs=inputs) as file:
        file.write(f"{text}\n".encode())


def load_alignment(path: Path) -> Alignment:
    """Read what `Alignment.save` wrote."""
    try:
        record = json.loads(path.read_bytes())
        if record[FORMAT_KEY] != FORMAT_VERSION:
            raise SpeckleError("A later release saved it, so upgrade napari-speckle.")
        height, width = (check_count("field's size", side) for side in record["shape"])
        return Alignment(
            channels=tuple(map(_checked_channel, record["channels"])),
            shape=(height, width),
            pixel_nm=check_positive("pixel size", record["pixel_nm"]),
        )
    except OSError as error:
        cause = f"{error.strerror}. Check the name."
    except SpeckleError as error:
        cause = str(error)
    except (ValueError, LookupError, TypeError):
        cause = "It is another kind of file, or is damaged. Measure the alignment again."
    raise SpeckleError(f"Cannot read the alignment in '{path}'. {cause}")


def _checked_channel(record: Any) -> Any:
    return {
        name: None
        if is_optional and record[name] is None
        else check_number(name, record[name], low, high)
        for name, (low, high, is_optional) in _BOUNDS.items()
    } | {"features": check_count("number of features", record["features"], 0)}
