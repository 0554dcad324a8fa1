"""The library's messages and errors, reworded for somebody who sees a widget's rows."""

import logging
import re
from collections.abc import Callable

from .._base import SpeckleError
from .._base.errors import reworded
from .._io import AmbiguousAxis
from .._pipeline.request.settings import DECLARED

# Warnings saved by earlier releases name a flag: in a bracket, or after one of these words.
_FLAG = (
    r"( \(|[Ll]eave out |use |pass |choose )--([a-z-]+)(?: (\w+)(?=[).]))?"
    r"(?![\w-]|(?: \w+)?\)?\.\w)"  # or it is part of a file's name
)
# The words before such a bracket have named the setting. One that suggests a number stays.
_BRACKET = r" \(`[a-z_]+(=\D[^`]*)?`\)(?!\.?\w)"
# Phrases that a row's label alone would not put right, or that name what a widget calls otherwise.
_PHRASES = {
    "There, where the misfit is above 1,": "There (press “Show doubtful areas”)",
    "a map of misfit shows it above 1": "“Show doubtful areas” marks it",
    "Leave out `method`": "Set the method to Automatic",
    "Leave out `volumes`": "Untick “Planes share one speckle”",
    "use `volumes`": "tick “Planes share one speckle”",
    "pass `overwrite(=True)?`": "tick “Replace results”",
    "pass `partial(=True)?` to use": "open it in the viewer to use",
}


def in_widget_words(message: str) -> str:
    """A message of the library, with each setting that it names called by its row's label."""
    return reworded(message, _row_label, {_FLAG: _as_setting, _BRACKET: "", **_PHRASES})


def explain(error: Exception) -> str:
    """Any error in a sentence for the user. The traceback of an unexpected one is logged."""
    if isinstance(error, AmbiguousAxis):
        return "Choose the axis along which the speckle changes."
    if isinstance(error, SpeckleError):
        return in_widget_words(str(error))
    if isinstance(error, MemoryError):
        return "The computer ran out of memory. Try a smaller region, or close other programs."
    logging.getLogger("napari_speckle").error("Unexpected error", exc_info=error)
    return f"Unexpected error ({type(error).__name__}): {error}"


def refusal(check: Callable[[], object]) -> str:
    """The explanation of the `SpeckleError` that `check` raises, or "" if it raises none."""
    try:
        check()
    except SpeckleError as error:
        return explain(error)
    return ""


def _as_setting(flag: re.Match[str]) -> str:
    before, name, value = flag[1], flag[2].removeprefix("no-").replace("-", "_"), flag[3]
    if name not in (*DECLARED, "overwrite", "partial"):
        return flag[0]
    return f"{before}`{name}={value}`" if value else f"{before}`{name}`"


def _row_label(name: str, value: str) -> str:
    if (declared := DECLARED.get(name)) is None:
        return f"{name} {value}".rstrip()
    if declared.choices and value in declared.choices:
        return f"“{declared.choices[value].label}” under “{declared.label}”"
    return f"“{declared.label}” {value}".rstrip()
