"""Build a release in dist, with the addresses that follow from its repository on GitHub.

python .ci/release.py OWNER/NAME TAG

The checkout names no address, so that it is right wherever it is hosted. The release is built from
a copy of what is committed: an sdist, and a wheel for each platform of setup.py and for all others.
dist/recipe.yaml is its recipe for conda-forge.
"""

import hashlib
import os
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SDIST = "https://pypi.org/packages/source/n/napari-speckle/napari_speckle-${{ version }}.tar.gz"
RELATIVE_LINK = re.compile(r"(!?)(\[[^]]*\])\((?!\w+:|#)([^)]+)\)")


def addresses(repository: str, tag: str) -> dict[str, str]:
    """The project's URLs, under the labels that the napari hub looks for."""
    home = f"https://github.com/{repository}"
    return {
        "Homepage": home,
        "Source Code": home,
        "Documentation": f"{home}/blob/{tag}/README.md#manual",
        "Bug Tracker": f"{home}/issues",
        "User Support": f"{home}/issues",
    }


def with_absolute_links(readme: str, repository: str, tag: str) -> str:
    """PyPI and the hub show the README away from the files that it refers to."""
    pictures = f"https://raw.githubusercontent.com/{repository}/{tag}"
    pages = f"https://github.com/{repository}/blob/{tag}"
    return RELATIVE_LINK.sub(
        lambda m: f"{m[1]}{m[2]}({pictures if m[1] else pages}/{m[3]})", readme
    )


def add_addresses(folder: Path, repository: str, tag: str) -> None:
    """Rewrite pyproject.toml and the README in a copy of the checkout."""
    project, readme = folder / "pyproject.toml", folder / "README.md"
    text = project.read_text("utf-8")
    if tag != (wanted := f"v{tomllib.loads(text)['project']['version']}"):
        sys.exit(f"The tag is {tag}, but pyproject.toml has the version of {wanted}.")
    urls = "".join(f'"{label}" = "{url}"\n' for label, url in addresses(repository, tag).items())
    project.write_text(f"{text}\n[project.urls]\n{urls}", "utf-8")
    readme.write_text(with_absolute_links(readme.read_text("utf-8"), repository, tag), "utf-8")


def published_recipe(recipe: str, sdist: bytes, repository: str, tag: str) -> str:
    """The recipe, which must end with its `about`, for the sdist on PyPI."""
    urls = addresses(repository, tag)
    source = f"  url: {SDIST}\n  sha256: {hashlib.sha256(sdist).hexdigest()}\n"
    return recipe[recipe.index("schema_version") :].replace("  path: ..\n", source) + (
        f"  homepage: {urls['Homepage']}\n"
        f"  repository: {urls['Source Code']}\n"
        f"  documentation: {urls['Documentation']}\n"
        f"\nextra:\n  recipe-maintainers:\n    - {repository.partition('/')[0]}\n"
    )


def main(repository: str, tag: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        copy, built = Path(name, "source"), Path(name, "dist")
        subprocess.run(["git", "clone", "--quiet", ROOT, copy], check=True)
        add_addresses(copy, repository, tag)
        build = [sys.executable, "-m", "build", "--outdir", built, copy]
        subprocess.run([*build, "--sdist"], check=True)
        for platform in [*runpy.run_path(str(copy / "setup.py"))["TARGETS"], "any"]:
            variables = {**os.environ, "NAPARI_SPECKLE_WHEEL": platform}
            subprocess.run([*build, "--wheel"], check=True, env=variables)
        (sdist,), recipe = built.glob("*.tar.gz"), (copy / "conda/recipe.yaml").read_text("utf-8")
        recipe = published_recipe(recipe, sdist.read_bytes(), repository, tag)
        (built / "recipe.yaml").write_text(recipe, "utf-8")
        shutil.copytree(built, ROOT / "dist", dirs_exist_ok=True)


if __name__ == "__main__":
    if len(sys.argv) != 3 or not re.fullmatch(r"[\w-]+/[\w.-]+", sys.argv[1]):
        sys.exit(__doc__)
    main(*sys.argv[1:])
