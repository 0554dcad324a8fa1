"""The file that holds the current image until there is a result."""

from contextlib import suppress
from pathlib import Path

from ..._base import SpeckleError
from ..._io import save_image
from ..._io.other.opening import bare_name
from .state import LiveImage


def live_path(result: Path) -> Path:
    """Beside the result, under a name of its own, so that it is never taken for one."""
    return result.with_name(f"{bare_name(result)}_live.ome.tif")


def save_live(live: LiveImage, path: Path) -> bool:
    """Replace the file atomically. Returns False, at once, if another program holds it."""
    ready = path.with_name(f".{path.name}")
    source_pixel_nm = live.pixel_nm * len(live.image) / len(live.widefield)
    try:
        save_image(
            ready,
            live.image,
            overwrite=True,
            name="live image",
            axes="YX",
            pixel_nm=live.pixel_nm,
            source_pixel_nm=source_pixel_nm,
            origin_nm=live.origin_nm,
            record={"live": {"state": str(live), "warnings": live.warnings}},
        )
        ready.replace(path)
    except (OSError, SpeckleError):
        with suppress(OSError):
            ready.unlink()
        return False
    return True
