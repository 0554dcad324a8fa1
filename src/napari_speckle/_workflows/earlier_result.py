"""What a batch finds in a result's place, and whether it still serves."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from .._base.errors import SpeckleError
from .._base.software import BUILD, METHOD_REVISION
from .._io import read_record
from .._io.atomic import replace_patiently, unused_name
from .._io.publishing import without_folders
from .._pipeline.request.inputs import input_files
from .._pipeline.request.plan import Plan
from .._pipeline.request.settings import Settings
from .._pipeline.request.settings_file import settings_to_record


class EarlierResult:
    """A result of the same frames is either outdated or, given the same settings, finished."""

    def __init__(self, path: Path, plan: Plan) -> None:
        self._path, self.notes = path, list[str]()
        self.is_outdated = self.is_finished = self.is_this_version = False
        self.warnings: tuple[str, ...] = ()
        self.images: tuple[dict[str, Any], ...] = ()
        # Anything else, such as another kind of file of this package, is no result at all.
        with suppress(SpeckleError, KeyError):
            if path.is_file() and (record := read_record(path)):
                self._compare(without_folders(record), plan)

    def move_aside(self) -> None:
        """Keep it, since it may be what a figure was made from."""
        kept = unused_name(self._path, "outdated")
        try:
            replace_patiently(self._path, kept)
        except OSError as error:
            raise SpeckleError(
                f"Cannot rename the outdated '{self._path}': {error.strerror}."
            ) from error
        self.notes.append(
            f"The earlier result came from an outdated method. It is kept as '{kept.name}'."
        )

    def _compare(self, record: dict[str, Any], plan: Plan) -> None:
        report, inputs = record["report"], without_folders(input_files(plan.stack, plan.settings))
        if report.get("method_revision", 1) < METHOD_REVISION:
            self.is_outdated = _stamps(report["inputs"]) == _stamps(inputs)
            return
        # A setting that was added since then had its default.
        settings = _as_saved(Settings()) | record["settings"]
        settings["calibration"] = _as_saved(Settings())["calibration"] | settings["calibration"]
        self.is_finished = report["inputs"] == inputs and settings == _as_saved(plan.settings)
        self.is_this_version = report.get("build") == BUILD
        self.warnings, self.images = tuple(report["warnings"]), tuple(report["images"])
        if not self.is_this_version:
            self.warnings += (
                f"Another version made this result ({report['software']}, build "
                f"{report.get('build')}). To redo it, pass `overwrite=True`.",
            )


def _as_saved(settings: Settings) -> dict[str, Any]:
    return without_folders(settings_to_record(settings))


def _stamps(inputs: list[dict[str, Any]]) -> list[tuple[str, int, int]]:
    return [(file["path"], file["bytes"], file["modified_ns"]) for file in inputs]
