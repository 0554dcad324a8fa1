"""What the tests of saving, resuming and workers share."""

import tifffile
from scoring import OPTICS, PIXEL_NM, scene

from napari_speckle import Settings
from napari_speckle._cli import main
from napari_speckle._io.read import read_images

FLAGS = ["--na", "1.4", "--emission-nm", "520", "--pixel-nm", "90", "--method", "deconvolution"]


def read_extras(path):
    """The further images of a saved file, by name."""
    return {image.header["name"]: image.stack for image in read_images(path)[1:]}


def tiny_frames():
    return scene(size=16, frames=24).frames


def tiny_settings(**options):
    return Settings(**{"optics": OPTICS, "pixel_nm": PIXEL_NM, "method": "deconvolution"} | options)


def tiny_stack(path, frames=None, **options):
    path.parent.mkdir(exist_ok=True, parents=True)
    frames = tiny_frames() if frames is None else frames
    tifffile.imwrite(path, frames, photometric="minisblack", **options)
    return path


def reconstruct_command(capsys, *words):
    status = main(["reconstruct", *map(str, words), *FLAGS])
    return status, *capsys.readouterr()
