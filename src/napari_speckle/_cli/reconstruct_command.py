"""`napari-speckle reconstruct`: one stack to one file, or many stacks to a folder."""

import argparse
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .._base import SpeckleError
from .._base.declaration import declarations
from .._base.progress_bar import with_progress
from .._calibration import KnownCalibration
from .._io import Stack, read_stack
from .._optics.optics import Optics
from .._optics.wavelengths import is_laser_of_another_dye
from .._pipeline.report.text import summary
from .._pipeline.request.inputs import reference_files
from .._pipeline.request.settings import DECLARED, GROUPS, Settings
from .._pipeline.request.settings_file import load_record, save_settings, settings_from_record
from .._pipeline.result import Progress
from .._workflows.batch import Outcome, batch_steps, outcome_counts, save_table, stack_name
from .._workflows.to_file import file_steps
from .options import add_flags, add_output, add_stack, given
from .terminal import say, warn, with_flags

RESULT_SUFFIXES = (".tif", ".tiff")
SETTINGS_HELP = "start from a settings file or a saved result"
BY_CHANNEL = ("emission_nm", "excitation_nm")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "If the output ends in .tif, the inputs are one stack. If it is a folder, each input is a "
        "stack of its own, and those that are finished already are skipped."
    )
    add_stack(parser, "files or folders")
    add_output(parser, "RESULT.ome.tif|FOLDER")
    add_settings(parser)
    add = parser.add_argument_group("running").add_argument
    add("--save-settings", metavar="FILE", help="also write the settings to a JSON file")
    estimating = "estimate the flat field from all the stacks of a batch: 20 or more are best"
    add("--flat-field-from-batch", action="store_true", help=estimating)
    add("--workers", type=int, metavar="N", help="cores to use (default: all)")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed scheduler")


def run(arguments: argparse.Namespace) -> None:
    settings, is_folder = settings_from(arguments), names_folder(arguments.output)
    if arguments.flat_field_from_batch and not is_folder:
        raise SpeckleError(
            "--flat-field-from-batch needs a batch, whose output is a folder. For one stack, give "
            "a slide (`flat_field`)."
        )
    if arguments.save_settings:
        inputs = [*arguments.stack, *reference_files(settings)]
        path, overwrite = arguments.save_settings, arguments.overwrite
        save_settings(settings, path, overwrite=overwrite, inputs=inputs)
    if settings.region and not arguments.region:  # it may be left over from a trial
        crop = "Only rows {} to {} and columns {} to {} are reconstructed".format(*settings.region)
        warn([f"{crop}: that is the region in {arguments.settings}."])
    options = {name: getattr(arguments, name) for name in ("overwrite", "scheduler", "workers")}
    (_run_batch if is_folder else _run_one)(arguments, settings, **options)


def names_folder(output: str) -> bool:
    """Whether an output is a folder of results, and not one result."""
    path = Path(output)
    is_folder = path.is_dir() or output.endswith(("/", "\\")) or not path.suffix
    if not is_folder and path.suffix.lower() not in RESULT_SUFFIXES:
        raise SpeckleError(
            f"Results are OME-TIFF, so the output {output!r} should end in .ome.tif. "
            "For a folder of results, end it with a slash."
        )
    return is_folder


def _run_one(arguments: argparse.Namespace, settings: Settings, **options: Any) -> None:
    stack = read_stack(arguments.stack, partial=arguments.partial)
    reconstruct_to_file(stack, settings, arguments.output, **options)


def reconstruct_to_file(stack: Stack, settings: Settings, output: str, **options: Any) -> None:
    """With a bar, and then the report's summary and warnings."""
    steps = file_steps(stack, settings, output, **options)
    result = with_progress(steps, "Reconstructing", lambda news: news.fraction)
    print(*map(with_flags, summary(result.report)), sep="\n")
    warn(result.report["warnings"])


def _run_batch(arguments: argparse.Namespace, settings: Settings, **options: Any) -> None:
    options |= {"partial": arguments.partial, "own_flat_field": arguments.flat_field_from_batch}
    steps = batch_steps(arguments.stack, arguments.output, settings, **options)
    done = 0.0

    def follow(news: Progress | Outcome) -> float:
        nonlocal done
        if isinstance(news, Progress):
            done = news.fraction
        else:
            tell_outcome(news)
        return done

    outcomes = with_progress(steps, "Reconstructing", follow)
    try:
        print(f"The table of results is {save_table(outcomes, Path(arguments.output))}")
    except SpeckleError as error:  # the results themselves are saved
        warn([str(error)])
    if any(outcome.status == "failed" for outcome in outcomes):
        raise SpeckleError(
            f"{outcome_counts(outcomes)}. Mend what failed and run the same command again."
        )
    print(outcome_counts(outcomes))


def tell_outcome(outcome: Outcome) -> None:
    """Print what became of one stack of many."""
    if outcome.status == "failed":
        say(outcome.messages[0], f"{outcome.source} failed: ")
        return
    with tqdm.external_write_mode(file=sys.stderr):
        print(f"{outcome.source}: {outcome.status}, in {outcome.output}", flush=True)
    for message in outcome.messages:
        say(message, f"warning: {stack_name(outcome)}: ")


def add_settings(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each setting. It overrides a settings file only if it is typed."""
    parser.add_argument("--settings", metavar="FILE", help=SETTINGS_HELP)
    for group in GROUPS:
        members = (each for each in DECLARED.values() if each.group == group)
        add_flags(parser, group, members, BY_CHANNEL)


def add_some_settings(parser: argparse.ArgumentParser, *names: str) -> None:
    """`add_settings`, for a command that has a use for only these."""
    parser.set_defaults(**dict.fromkeys(DECLARED))
    parser.add_argument("--settings", metavar="FILE", help=SETTINGS_HELP)
    add_flags(parser, "What the file does not say", (DECLARED[name] for name in names), BY_CHANNEL)


def settings_from(arguments: argparse.Namespace) -> Settings:
    """The settings that were typed, over those of the settings file if there is one."""
    record = load_record(arguments.settings, arguments.stack) if arguments.settings else {}
    record |= given(arguments, *declarations(Settings))
    if isinstance(calibration := record.get("calibration") or {}, dict):
        record["calibration"] = calibration | given(arguments, *declarations(KnownCalibration))
    if typed := given(arguments, *declarations(Optics)):
        record["optics"] = _merged_optics(record.get("optics") or {}, typed)
    return settings_from_record(record)


def _merged_optics(stored: Any, typed: dict[str, Any]) -> Any:
    """Typed values over stored ones. Either may have one entry for each channel."""
    channels = stored if isinstance(stored, list) else [stored]
    if not all(isinstance(channel, dict) for channel in channels):
        return stored  # refused with its reason when the settings are built
    lists = {name: value if isinstance(value, list) else [value] for name, value in typed.items()}
    counts = {len(values) for values in (channels, *lists.values())} - {1}
    if len(counts) > 1:
        raise SpeckleError(
            f"The wavelengths are for {' and for '.join(map(str, sorted(counts)))} channels. "
            "Give the same number of each."
        )
    merged = [
        _overruled(
            channels[index % len(channels)],
            {name: values[index % len(values)] for name, values in lists.items()},
        )
        for index in range(max(counts, default=1))
    ]
    return merged if counts else merged[0]


def _overruled(stored: dict[str, Any], typed: dict[str, Any]) -> dict[str, Any]:
    """One channel's optics. A stored excitation does not go with another dye that is typed."""
    pair = stored.get("excitation_nm"), stored.get("emission_nm")
    is_new_dye = "emission_nm" in typed and "excitation_nm" not in typed
    are_numbers = all(isinstance(each, int | float) for each in pair)
    if is_new_dye and are_numbers and is_laser_of_another_dye(*pair, typed["emission_nm"]):
        left_out = "The settings' excitation of {:g} nm went with an emission of {:g} nm"
        warn([f"{left_out.format(*pair)}, so it is left out. Give the laser's (`excitation_nm`)."])
        stored = stored | {"excitation_nm": None}
    return stored | typed
