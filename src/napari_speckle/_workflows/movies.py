"""A film as an MP4 or a GIF, with a scale bar and a clock."""

import math
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

import numpy as np

from .._base import SpeckleError, Steps
from .._base.limits import require_memory
from .._io.atomic import PathLike, atomic_write
from .figures import scale_bar

# A smaller picture is enlarged by a whole factor. Players would blur it, and text would not fit.
LEAST_SIDE_PX = 512
TEXT_ROOM_PX = 128  # a narrow picture is padded to this, for the clock and the bar
LETTER_SHARE = 1 / 24  # of the picture's width
MP4_QUALITY = 8  # of 10, which is a constant rate factor of 10


@dataclass(frozen=True, eq=False)
class Movie:
    """`picture(n)` is (y, x, RGB) as uint8, and is shown with the text `clock[n]`."""

    picture: Callable[[int], np.ndarray]
    clock: Sequence[str]
    pixel_nm: float
    images_per_s: float


def clock_texts(times_s: Iterable[float], step_s: float) -> list[str]:
    """Such as "1.25 s", with two digits of the step between images."""
    decimals = max(0, 1 - math.floor(math.log10(step_s) + 1e-9))
    return [f"{time_s:.{decimals}f} s" for time_s in times_s]


def movie_steps(
    movie: Movie, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> Steps[None]:
    """Write a movie in the format of the path's ending. If cancelled, it leaves no file."""
    write = {".mp4": _write_mp4, ".gif": _write_gif}.get(Path(path).suffix.lower())
    if write is None:
        raise SpeckleError(f"The name of the movie '{path}' must end in .mp4 or .gif.")
    with atomic_write(path, overwrite=overwrite, inputs=inputs) as file:
        yield from write(movie, file)


def _annotated(movie: Movie) -> Iterator[tuple[float, Any]]:
    """The share that is done, and the next of the movie's frames as a Pillow image."""
    from matplotlib import font_manager
    from PIL import Image, ImageDraw, ImageFont

    typeface = str(font_manager.findfont(font_manager.FontProperties(family="DejaVu Sans")))
    for number, time in enumerate(movie.clock):
        picture = movie.picture(number)
        zoom = math.ceil(LEAST_SIDE_PX / max(picture.shape[:2]))
        picture = picture.repeat(zoom, axis=0).repeat(zoom, axis=1)
        # H.264 needs even sides.
        sides = (max(side + side % 2, TEXT_ROOM_PX) for side in picture.shape[1::-1])
        frame = Image.new("RGB", (next(sides), next(sides)))
        frame.paste(Image.fromarray(picture))
        letter_px = round(LETTER_SHARE * max(min(frame.size), LEAST_SIDE_PX))
        look: dict[str, Any] = {"font": ImageFont.truetype(typeface, letter_px), "fill": "white"}
        look |= {"stroke_width": 1 + letter_px // 16, "stroke_fill": "black"}
        pixel_nm, inset = movie.pixel_nm / zoom, letter_px // 2
        bar_nm, label = scale_bar(picture.shape[1] * pixel_nm)
        bottom = frame.height - inset
        top, right = bottom - letter_px // 4, inset + round(bar_nm / pixel_nm)
        draw = ImageDraw.Draw(frame)
        draw.rectangle((inset - 1, top - 1, right, bottom + 1), "white", outline="black")
        draw.text((inset, top - 2), label, anchor="ld", **look)
        draw.text((frame.width - inset, inset), time, anchor="ra", **look)
        yield number / len(movie.clock), frame


def _write_gif(movie: Movie, file: BinaryIO) -> Steps[None]:
    from PIL import Image

    frames: list[Any] = []
    for done, frame in _annotated(movie):
        if not frames:  # Pillow holds every frame, and a copy of it
            size_bytes = 2 * len(movie.clock) * frame.width * frame.height
            require_memory(size_bytes, "A GIF of this film (an MP4 needs far less)")
        frames.append(frame.quantize(dither=Image.Dither.NONE))
        yield done
    duration_ms = round(1000 / movie.images_per_s, -1)  # the format counts hundredths
    frames[0].save(
        file, "GIF", save_all=True, append_images=frames[1:], duration=duration_ms, loop=0
    )


def _write_mp4(movie: Movie, file: BinaryIO) -> Steps[None]:
    """H.264, from FFmpeg in a process of its own, which can write only to a file by its name."""
    import imageio_ffmpeg

    with TemporaryDirectory() as folder:
        path, frames = Path(folder, "movie.mp4"), _annotated(movie)
        _, first = next(frames)
        options = {"fps": movie.images_per_s, "quality": MP4_QUALITY, "macro_block_size": 1}
        try:
            with closing(imageio_ffmpeg.write_frames(str(path), first.size, **options)) as encoder:
                encoder.send(None)
                encoder.send(first.tobytes())
                for done, frame in frames:
                    yield done
                    encoder.send(frame.tobytes())
            # The library does not say if FFmpeg fails after the last frame.
            if (count := imageio_ffmpeg.count_frames_and_secs(str(path))[0]) != len(movie.clock):
                raise OSError(f"it wrote {count} of {len(movie.clock)} images")
        except (OSError, RuntimeError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise SpeckleError(
                f"FFmpeg could not make the MP4 ({cause}). Save a GIF, or reinstall the package "
                "imageio-ffmpeg."
            ) from error
        with path.open("rb") as made:
            shutil.copyfileobj(made, file)
