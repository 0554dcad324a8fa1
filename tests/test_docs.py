"""The manual's code runs, its commands parse, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
import settings_page

from napari_speckle._cli import parse

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name, language):
    text = PAGES[name].read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_python_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(name, "python"):
        exec(block, namespace)
    assert len(namespace) > 1


def test_commands_use_flags_that_exist():
    text = "".join(block for name in PAGES for block in blocks(name, "sh")).replace("\\\n", " ")
    commands = [
        shlex.split(line, comments=True)
        for line in text.splitlines()
        if line.startswith("napari-speckle ")
    ]
    assert len(commands) > 10
    for words in commands:
        assert parse(words[1:]).command == words[1]


@pytest.mark.parametrize("name", PAGES)
def test_links_and_pictures_exist(name):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", PAGES[name].read_text(encoding="utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_page_of_settings_follows_their_declarations():
    # Redraw it with: python docs/figures/draw.py settings_page
    assert PAGES["settings.md"].read_text(encoding="utf-8") == settings_page.page()
