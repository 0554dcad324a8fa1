"""Settings in words: how a run differs from others, and what a message calls them in a file."""

from collections.abc import Iterable, Mapping
from typing import Any

from .._base.errors import reworded
from .._io.header import file_name
from .._pipeline.request.settings import DECLARED, REFERENCES, Settings
from .._pipeline.request.settings_file import settings_to_record

MOST_NAMED = 3
PLAIN_PHRASES = {
    "pass `overwrite=True`": "allow overwriting",
    "pass `partial=True`": "allow incomplete files",
}


def in_plain_words(message: str) -> str:
    """A message for a table or a page, whose reader may use the widget, the command or Python."""

    def label(name: str, value: str) -> str:
        words = DECLARED[name].label if name in DECLARED else name
        value = {"True": "on", "False": "off"}.get(value, value)
        return f"the setting “{words}”" + f" set to {value}" * bool(value)

    return reworded(message, label, PLAIN_PHRASES)


def changes_text(settings: Mapping[str, Any], others: Iterable[Mapping[str, Any]]) -> str:
    """Such as "sharpness 1, objective NA 1.3": where saved settings differ from any others."""
    own, rest = _flat(settings), [_flat(other) for other in others]
    names = [name for name in DECLARED if any(own[name] != other[name] for other in rest)]
    words = [_worded(name, own[name]) for name in names[:MOST_NAMED]]
    return ", ".join(words + [f"{len(names) - MOST_NAMED} more"] * (len(names) > MOST_NAMED))


def _flat(settings: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Each setting's value, or its values if the channels differ in it."""
    usual = settings_to_record(Settings())
    optics = settings.get("optics") or {}
    shared = usual | usual["calibration"] | {**settings, **(settings.get("calibration") or {})}
    for name in REFERENCES:  # a saved result keeps no folder
        if isinstance(shared.get(name), str):
            shared[name] = file_name(shared[name])
    channels = [shared | one for one in (optics if isinstance(optics, list) else [optics])]
    values = {name: [each.get(name) for each in channels] for name in DECLARED}
    return {name: v[:1] if v.count(v[0]) == len(v) else v for name, v in values.items()}


def _worded(name: str, values: list[Any]) -> str:
    declared = DECLARED[name]

    def word(value: Any) -> str:
        if value is None:
            return declared.empty.lower() or "not given"
        if isinstance(value, bool):
            return "on" if value else "off"
        if isinstance(value, list):
            return "{}–{} × {}–{}".format(*value) if name == "region" else str(value)
        if isinstance(value, Mapping):
            return "from a layer"
        if declared.choices and value in declared.choices:
            return str(declared.choices[value].label.partition(" (")[0].lower())
        return value if isinstance(value, str) else f"{value:g}"

    unit = declared.unit if None not in values else ""
    return f"{declared.words} {'/'.join(map(word, values))} {unit}".strip()
