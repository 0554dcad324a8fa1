"""The manual's code runs, its commands parse, its links lead somewhere, and its lists are whole."""

import logging
import re
import shlex
from pathlib import Path
from typing import get_args

import pytest
import settings_page

import napari_speckle
from napari_speckle._base.coded_warnings import WarningCode
from napari_speckle._cli import parse
from napari_speckle._plugin.forms.manual import table_of_contents

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]}


def text_of(name):
    return PAGES[name].read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(name), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_python_examples_run(name, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.root.level)  # and back to it: pymmcore-plus turns on every DEBUG log
    namespace = {}
    for block in blocks(name, "python"):
        if "pymmcore_plus" in block:
            pytest.importorskip("pymmcore_plus")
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
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", text_of(name))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_page_of_settings_follows_their_declarations():
    # Redraw it with: python docs/figures/draw.py settings_page
    assert text_of("settings.md") == settings_page.page()


@pytest.mark.parametrize("name", PAGES)
def test_links_to_headings_find_them(name):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", text_of(name)):
        headings = re.findall(r"^#+ (.*)", text_of(Path(target).name or name).lower(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_site_the_manual_window_and_the_readme_group_every_page_alike():
    contents = table_of_contents(ROOT / "docs")
    assert sorted(contents.values()) == sorted(page.name for page in ROOT.glob("docs/*.md"))
    listed, group = [], ""
    rows = re.findall(
        r"^\| (?:\*\*(.+)\*\* )?\| \[.+\]\(docs/(.+)\) \|", text_of("README.md"), re.M
    )
    for heading, name in rows:
        group = heading or group
        listed.append((group, name))
    assert listed == [(label.partition(": ")[0], name) for label, name in contents.items()]


def test_the_page_of_warnings_lists_exactly_the_codes():
    listed = re.findall(r"^\| `([a-z-]+)` \| .+ \| .+ \|$", text_of("warnings.md"), re.MULTILINE)
    assert sorted(listed) == sorted(get_args(WarningCode))


def test_the_page_of_the_api_names_all_of_it():
    assert [name for name in napari_speckle.__all__ if f"`{name}`" not in text_of("api.md")] == []


def test_examples_use_only_the_public_api():
    code = "".join(block for name in PAGES for block in blocks(name, "python"))
    assert not re.search(r"speckle\._|import napari$", code, re.MULTILINE)


def test_the_page_on_the_architecture_names_only_what_exists():
    package = Path(napari_speckle.__file__).parent
    source = "".join(file.read_text(encoding="utf-8") for file in package.rglob("*.py"))
    known = set(re.findall(r"^(?:class | *def | *)(\w+)(?:[(:]| =)", source, re.MULTILINE))
    known |= {folder.name for folder in package.glob("**")}
    names = re.findall(r"`([\w/]+)`", text_of("architecture.md"))
    assert {part for name in names for part in name.split("/")} - known <= {"tests"}
