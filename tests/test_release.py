"""The recipe and the citation follow pyproject.toml, and a release gets its addresses."""

import hashlib
import re
import runpy
import shutil
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
RECIPE = (ROOT / "conda/recipe.yaml").read_text("utf-8")
TAG = f"v{PROJECT['version']}"
# Without Qt, or the extras that conda cannot express.
CONDA_NAMES = {"dask[array]": "dask-core", "matplotlib": "matplotlib-base", "napari": "napari-base"}
release = SimpleNamespace(**runpy.run_path(str(ROOT / ".ci/release.py")))


def test_the_recipe_and_the_citation_follow_the_project():
    recipe = yaml.safe_load(RECIPE)
    bounds = (each.partition(">=") for each in PROJECT["dependencies"])
    wanted = [f"{CONDA_NAMES.get(name, name)} >={version}" for name, _, version in bounds]
    assert recipe["requirements"]["run"][1:] == wanted
    assert recipe["build"]["skip"] == f'match(python, "<{PROJECT["requires-python"][2:]}")'
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert recipe["context"]["version"] == citation["version"] == PROJECT["version"]


def test_a_release_has_urls_and_a_readme_that_stands_alone(tmp_path):
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    with pytest.raises(SystemExit, match=f"the version of {TAG}"):
        release.add_addresses(tmp_path, "OWNER/NAME", "v0")
    release.add_addresses(tmp_path, "OWNER/NAME", TAG)
    project = tomllib.loads((tmp_path / "pyproject.toml").read_text("utf-8"))["project"]
    assert project.pop("urls")["Bug Tracker"] == "https://github.com/OWNER/NAME/issues"
    assert project == PROJECT
    targets = re.findall(r"\]\(([^)]+)\)", (tmp_path / "README.md").read_text("utf-8"))
    assert all(target.startswith(("https://", "#")) for target in targets)
    assert set(targets) > {
        "https://napari.org",
        f"https://raw.githubusercontent.com/OWNER/NAME/{TAG}/docs/images/overview.png",
        f"https://github.com/OWNER/NAME/blob/{TAG}/docs/tutorial.md",
    }


def test_the_published_recipe_names_the_sdist():
    recipe = yaml.safe_load(release.published_recipe(RECIPE, b"sdist", "OWNER/NAME", TAG))
    assert recipe["source"] == {
        "url": release.SDIST,
        "sha256": hashlib.sha256(b"sdist").hexdigest(),
    }
    assert recipe["about"]["homepage"] == "https://github.com/OWNER/NAME"
    assert recipe["extra"] == {"recipe-maintainers": ["OWNER"]}
