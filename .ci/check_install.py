"""Install the package into a clean environment outside the checkout, and run the main job.

python .ci/check_install.py wheel|sdist|git...

Several kinds take turns in one environment, so that the dependencies are fetched once. `git`
installs what is committed. There is no Qt binding, which the library and the command must not need.
With NAPARI_SPECKLE_WHEEL set to this platform (see setup.py), the wheel is built as for a release.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
KINDS = ("wheel", "sdist", "git")
OPTICS = "--na 1.49 --emission-nm 520"
JOB = (
    f"simulate -o stack.ome.tif --truth truth.ome.tif --shape 48 48 {OPTICS}",
    "check stack.ome.tif",
    f"reconstruct stack.ome.tif -o result.ome.tif {OPTICS}",
)
CHECK = """
import importlib.metadata, importlib.util, pathlib, sys, napari_speckle, numpy, npe2, tifffile
assert pathlib.Path(sys.prefix).resolve() in pathlib.Path(napari_speckle.__file__).resolve().parents
assert not any(map(importlib.util.find_spec, ("PyQt5", "PyQt6", "PySide6")))
assert npe2.PluginManifest.from_distribution("napari-speckle").contributions.widgets
installed = importlib.metadata.distribution("napari-speckle")
present = {file.name for file in installed.files if file.locate().is_file()}
assert present >= {"index.rst", "tutorial.md", "data_flow.png"}  # the manual
from napari_speckle._kernels import library
assert library.compiled, "the kernels were not built, or do not load"
pathlib.Path("requirements.txt").write_text(str(sorted(installed.requires)))
result, truth = tifffile.imread("result.ome.tif"), tifffile.imread("truth.ome.tif")
correlation = numpy.corrcoef(result.ravel(), truth.ravel())[0, 1]
print(f"correlation with the truth: {correlation:.2f}")
assert correlation > 0.9
"""


def run(folder: Path, *command: str | Path) -> None:
    # PYTHONPATH could put the checkout in the place of what was installed.
    variables = {name: text for name, text in os.environ.items() if not name.startswith("PYTHON")}
    subprocess.run([str(word) for word in command], cwd=folder, env=variables, check=True)


def package(kind: str, folder: Path) -> str:
    if kind == "git":
        return f"git+{ROOT.as_uri()}"
    # With no option the wheel is built from the sdist, and so holds no stale file of the checkout.
    options = ["--sdist"] * (kind == "sdist")
    run(folder, sys.executable, "-m", "build", "--quiet", *options, "--outdir", folder, ROOT)
    return str(next(folder.glob({"wheel": "*.whl", "sdist": "*.tar.gz"}[kind])))


def main(kinds: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        venv.create(environment := Path(name, "environment"), with_pip=True)
        tools = environment / ("Scripts" if os.name == "nt" else "bin")
        pip = (tools / "python", "-m", "pip", "--quiet", "--disable-pip-version-check")
        requirements = set()
        for kind in dict.fromkeys(kinds):
            (folder := Path(name, kind)).mkdir()
            run(folder, *pip, "install", "--no-compile", package(kind, folder))
            for words in JOB:
                run(folder, tools / "napari-speckle", *words.split())
            run(folder, tools / "python", "-c", CHECK)
            requirements.add((folder / "requirements.txt").read_text())
            if len(requirements) > 1:
                sys.exit(f"The {kind} declares other dependencies than the {kinds[0]}.")
            run(folder, *pip, "uninstall", "--yes", "napari-speckle")
            print(f"{kind}: installs and runs", flush=True)


if __name__ == "__main__":
    if not sys.argv[1:] or not set(sys.argv[1:]) <= set(KINDS):
        sys.exit(__doc__)
    main(sys.argv[1:])
