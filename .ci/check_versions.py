"""Build an environment, and run the tests in it. Needs uv, or micromamba and rattler-build.

newest  the newest release of each dependency, with PySide6
lowest  the lowest that pyproject.toml allows and that has a wheel, with PyQt5
conda   conda/recipe.yaml, built and installed from conda-forge beside napari, with PySide6

Further words go to pytest. An environment that exists is used again: delete it to start afresh.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from start import run, run_tests  # noqa: E402

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
TOOLS = [x for x in PROJECT["optional-dependencies"]["test"] if not x.startswith(PROJECT["name"])]
CONDA_FORGE = ("--channel", "conda-forge")


def build_with_uv(folder: Path, python: str, kind: str) -> Path:
    if not folder.exists():
        run("uv", "venv", "--quiet", "--python", python, folder)
    install = ("uv", "pip", "install", "--quiet", "--python", folder, "--only-binary", ":all:")
    if kind == "newest":
        run(*install, "--upgrade", "--editable", f"{ROOT}[test]")
    else:
        lowest = ("--upgrade", "--resolution", "lowest-direct")
        run(*install, *lowest, "--editable", f"{ROOT}[cluster]", "PyQt5>=5.15.11")
        # Left free, the test tools would upgrade NumPy and others.
        with (pinned := folder / "lowest.txt").open("w") as file:
            freeze = ("uv", "pip", "freeze", "--exclude-editable", "--python", folder)
            subprocess.run(freeze, stdout=file, check=True)
        run(*install, "--constraints", pinned, *TOOLS)
    return folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def build_with_conda(folder: Path, python: str) -> Path:
    mamba = ("micromamba", "--yes", "--quiet", "--prefix", folder)
    with tempfile.TemporaryDirectory() as built:
        # The tests below ask more than the recipe's own.
        recipe = ("--recipe", ROOT / "conda", "--test", "skip", "--variant", f"python={python}")
        run("rattler-build", "build", "--quiet", *recipe, *CONDA_FORGE, "--output-dir", built)
        if is_there := folder.exists():  # a new build has the name of the last
            run(mamba[0], "remove", *mamba[1:], "--force", PROJECT["name"])
        wanted = (f"python={python}", PROJECT["name"], "napari", "pyside6", "distributed", *TOOLS)
        channels = ("--override-channels", "--channel", built, *CONDA_FORGE)
        run(mamba[0], "install" if is_there else "create", *mamba[1:], *channels, *wanted)
    return folder / ("python.exe" if os.name == "nt" else "bin/python")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("kind", choices=("newest", "lowest", "conda"))
    parser.add_argument("python", help="a version, such as 3.13")
    parser.add_argument("--under", type=Path, default=ROOT / "build", help="where to build it")
    parser.add_argument("--no-tests", action="store_true", help="only build the environment")
    given, pytest_options = parser.parse_known_args()
    needed = ("micromamba", "rattler-build") if given.kind == "conda" else ("uv",)
    if missing := [name for name in needed if not shutil.which(name)]:
        sys.exit(f"Install {' and '.join(missing)} first, from conda-forge.")
    folder = given.under.resolve() / f"{given.python}-{given.kind}"
    os.environ.pop("PYTHONPATH", None)  # it could put other code in the place of what is installed
    if given.kind == "conda":
        python = build_with_conda(folder, given.python)
    else:
        python = build_with_uv(folder, given.python, given.kind)
    names = ("napari", "numpy", "scipy", "tifffile")
    listing = f"print(*(f'{{x}} {{m.version(x)}}' for x in {names}), sep=', ')"
    run(python, "-c", f"import importlib.metadata as m; {listing}")
    if not given.no_tests:
        run_tests(python, pytest_options)


if __name__ == "__main__":
    main()
