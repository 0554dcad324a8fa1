"""`napari-speckle simulate`: write a simulated stack, and on request its truth."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .._base import SpeckleError
from .._base.declaration import declarations
from .._base.file_system import file_key
from .._base.progress_bar import with_progress
from .._io import Description, check_output, read_stack, save_image
from .._io.growing.writing import check_recording_output, checked_rate, record
from .._simulation.acquisition import simulation_facts
from .._simulation.faults import Camera, Faults
from .._simulation.light.exposure import REFOCUSING
from .._simulation.microscope import Microscope
from .._simulation.samples import SAMPLES, TIME_STEP, UNBOUND_FRACTION
from .._simulation.set_up import check_psf_spacing, example_set_up
from .._simulation.simulation import simulated_images, simulation_steps
from .options import add_flags, add_optics, add_output, given, optics_from
from .terminal import warn


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Left out, the optics are NA 1.49 at 520 nm (coherent: NA 0.8 at 633 nm), "
        "and the pixels are a little finer than those optics need."
    )
    add_output(parser, "STACK.ome.tif")
    add = parser.add_argument
    add("--truth", metavar="FILE", help="also write the true sample")
    add("--illuminations", metavar="FILE", help="also write the illumination of each frame")
    add("--save-psf", metavar="FILE", help="also write the photoacoustic PSF")

    add = parser.add_argument_group("acquisition").add_argument
    add("--sample", default="filaments", help=f"{', '.join(SAMPLES)} or a TIFF image")
    add("--shape", type=int, nargs="+", metavar="N", help="[Z] Y X in camera pixels (128 128)")
    add("--frames", type=int, metavar="N", help="number of speckle patterns (200)")
    add(TIME_STEP.flag, type=float, metavar="S", help=TIME_STEP.description)
    pace = "write the frames one by one, as a camera does; the output may then be a folder"
    add("--frames-per-s", type=float, metavar="X", help=pace)
    add("--photons", type=float, metavar="N", help="mean for each pixel and frame (100)")
    add(UNBOUND_FRACTION.flag, type=float, metavar="X", help=UNBOUND_FRACTION.description)
    add("--seed", type=int, metavar="N", help="the same seed gives the same stack (0)")
    add("--upsample", type=int, metavar="N", help="truth pixels to a camera pixel's side (2)")
    add("--psf", metavar="FILE", help="a point's image, in place of the theoretical one")
    add("--holograms", action="store_true", help="record one plane of a coherent volume")
    add("--refocus", choices=REFOCUSING, help="a z-stack, plane by plane, with these patterns")
    add("--periodic", action="store_true", help="let the field wrap around")
    noise = "Gaussian noise in place of a camera's: 20 is a tenth of the signal, 40 a hundredth"
    add("--snr-db", type=float, metavar="DB", help=noise)
    add("--vectorial", action="store_true", help="a perfect objective, in place of scalar light")
    add_optics(parser)
    vectorial = "Microscope (any of these, or --sample-index, makes fluorescence vectorial)"
    for title, owner in ((vectorial, Microscope), ("Camera", Camera), ("Faults", Faults)):
        add_flags(parser, title, declarations(owner).values())


def run(arguments: argparse.Namespace) -> None:
    settings = _settings(arguments)
    inputs = [arguments.psf] if arguments.psf else []
    sample = arguments.sample
    if sample not in SAMPLES and (Path(sample).suffix or Path(sample).exists()):
        inputs.append(sample)
        sample = np.asarray(read_stack(sample).data)
    _check_outputs(arguments, inputs)
    result = with_progress(simulation_steps(sample, **settings), "Simulating")
    warn(result.warnings)

    facts, overwrite = simulation_facts(Path(arguments.sample).name, settings), arguments.overwrite
    paths = {
        "frames": arguments.output,
        "truth": arguments.truth,
        "speckle": arguments.illuminations,
        "PSF": arguments.save_psf,
    }
    for role, image, axes, zoom in simulated_images(result):
        if path := paths[role]:
            description = Description(
                name=f"simulated {role}",
                axes=axes,
                pixel_nm=result.pixel_nm / zoom,
                source_pixel_nm=result.pixel_nm,
                z_step_nm=result.z_step_nm and result.z_step_nm / zoom,
                **facts,
            )
            if role == "frames" and arguments.frames_per_s is not None:
                if axes != "TYX":
                    raise SpeckleError("Only 2D frames are written at a camera's pace.")
                pace = arguments.frames_per_s
                with_progress(record(image, path, pace, description, overwrite), "Recording")
            else:
                save_image(path, image, description, overwrite=overwrite, inputs=inputs)


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    optics, pixel_nm = example_set_up(optics_from(arguments))
    camera = given(arguments, *declarations(Camera))
    settings = {
        "optics": optics,
        "pixel_nm": pixel_nm,
        "camera": Camera(**camera) if camera else None,
        "faults": Faults(**given(arguments, *declarations(Faults))),
        "keep_illuminations": bool(arguments.illuminations),
        **given(arguments, "pixel_nm", "z_step_nm", "shape", "frames", "photons", "seed"),
        **given(arguments, "snr_db", "upsample", "holograms", "refocus", "periodic"),
        **given(arguments, "unbound_fraction", "time_step_s"),
    }
    microscope = given(arguments, *declarations(Microscope))
    # Scalar light would ignore the sample's index.
    needs_index = optics.sample_index and optics.modality == "fluorescence" and not arguments.psf
    if microscope or arguments.vectorial or arguments.refocus or needs_index:
        settings["microscope"] = Microscope(**microscope)
    if arguments.psf:
        psf = read_stack(arguments.psf)
        settings["pixel_nm"] = arguments.pixel_nm or psf.pixel_nm or pixel_nm
        settings["psf"] = np.asarray(psf.data)
        camera_nm = settings["pixel_nm"], arguments.z_step_nm
        check_psf_spacing((psf.pixel_nm, psf.z_step_nm), camera_nm)
    return settings


def _check_outputs(arguments: argparse.Namespace, inputs: list[str]) -> None:
    if arguments.save_psf and arguments.modality != "photoacoustic":
        raise SpeckleError(
            "Only photoacoustics needs --save-psf: the optics give the other PSFs. Leave it out."
        )
    paths = given(arguments, "output", "truth", "illuminations", "save_psf").values()
    for path in paths:
        if path is arguments.output and arguments.frames_per_s is not None:
            checked_rate(arguments.frames_per_s)
            check_recording_output(path, arguments.overwrite, inputs)
        else:
            check_output(path, arguments.overwrite, inputs)
    if len({file_key(Path(path)) for path in paths}) < len(paths):
        raise SpeckleError(f"Two outputs share a name ({', '.join(paths)}). Give each its own.")
