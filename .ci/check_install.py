"""Install the package into a clean environment outside the checkout, and run the main job.

python .ci/check_install.py wheel|sdist|git

The environment has no Qt binding, which the library and the command line must not need.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CHECK = """
import importlib.util, numpy, npe2, tifffile
assert not any(map(importlib.util.find_spec, ("PyQt5", "PyQt6", "PySide6")))
assert npe2.PluginManifest.from_distribution("napari-speckle").contributions.widgets
result, truth = tifffile.imread("result.ome.tif"), tifffile.imread("truth.ome.tif")
correlation = numpy.corrcoef(result.ravel(), truth.ravel())[0, 1]
print(f"correlation with the truth: {correlation:.2f}")
assert correlation > 0.9
"""


def main(kind: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(*command: str | Path) -> None:
            subprocess.run([str(word) for word in command], cwd=folder, check=True)

        if kind == "git":
            package = f"git+{ROOT.as_uri()}"
        else:  # the wheel is built from the sdist, so this checks what the sdist holds too
            run(sys.executable, "-m", "build", "--quiet", "--outdir", folder, ROOT)
            package = str(next(folder.glob({"wheel": "*.whl", "sdist": "*.tar.gz"}[kind])))
        venv.create(folder / "environment", with_pip=True)
        tools = folder / "environment" / ("Scripts" if os.name == "nt" else "bin")
        run(tools / "python", "-m", "pip", "install", "--quiet", package)
        optics = ["--na", "1.49", "--emission-nm", "520"]
        run(
            tools / "napari-speckle",
            "simulate",
            "-o",
            "stack.ome.tif",
            "--truth",
            "truth.ome.tif",
            "--shape",
            "48",
            "48",
            *optics,
        )
        run(
            tools / "napari-speckle",
            "reconstruct",
            "stack.ome.tif",
            "-o",
            "result.ome.tif",
            *optics,
        )
        run(tools / "python", "-c", CHECK)


if __name__ == "__main__":
    if sys.argv[1:] not in (["wheel"], ["sdist"], ["git"]):
        sys.exit(__doc__)
    main(sys.argv[1])
