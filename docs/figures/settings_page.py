"""The manual's page of settings, from their declarations."""

from pathlib import Path

from napari_speckle._pipeline.request.settings import DECLARED, GROUPS

INTRODUCTION = """# Settings

Each setting is a row of the Reconstruct widget and a flag of `napari-speckle reconstruct`.
In Python and in a [settings file](reference.md#settings-files), its name is the flag's with
underscores. A switch is turned off with `--no-`, as in `--no-correct-drift`.
"""


def page() -> str:
    lines = [INTRODUCTION]
    for group in GROUPS:
        lines += [f"## {group}", "", "| Row | Flag | Meaning |", "|---|---|---|"]
        for each in DECLARED.values():
            if each.group == group:
                choices = f" {'/'.join(each.choices)}" if each.choices else ""
                lines.append(f"| {each.title} | `{each.flag}{choices}` | {each.description} |")
        lines.append("")
    return "\n".join(lines)


def draw(folder: Path) -> None:
    (folder.parent / "settings.md").write_text(page(), encoding="utf-8")
