"""Which package may import which, and what importing this one costs."""

import ast
import re
import subprocess
import sys
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import napari_speckle
from napari_speckle._optics.modalities import MODALITIES
from napari_speckle._optics.model import Blur, Illumination
from napari_speckle._solvers import ESTIMATORS

SOURCE = Path(napari_speckle.__file__).parent
LAYERS = [
    "_optics",
    "_simulation",
    "_io",
    "_calibration",
    "_statistics",
    "_solvers",
    "_pipeline",
    "_plugin",
    "_cli",
]
FILE_FREE = {"_calibration", "_statistics", "_solvers"}
VIEWER = {"napari", "magicgui", "qtpy", "superqt"}
BINDINGS = {"PyQt5", "PyQt6", "PySide6"}


def imports():
    """(file, its layer, the module it imports), also for imports inside functions."""
    for file in SOURCE.glob("_*/**/*.py"):
        parts = file.relative_to(SOURCE.parent).parts
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                names = [f"{module}.{alias.name}" for alias in node.names]
            else:
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            yield from ((file.name, parts[1], name.split(".")) for name in names)


def test_imports_run_one_way():
    assert {folder.name for folder in SOURCE.glob("_[a-z]*") if folder.is_dir()} == set(LAYERS)
    wrong = [
        (file, layer, module[1])
        for file, layer, module in imports()
        if module[0] == "napari_speckle"
        and module[1] in LAYERS
        and (
            LAYERS.index(module[1]) > LAYERS.index(layer)
            or (layer in FILE_FREE and module[1] == "_io")
            or (module[1] == "_plugin" and layer == "_cli" and file != "demo_command.py")
        )
    ]
    assert wrong == []


def test_only_the_plugin_knows_the_viewer_and_nothing_names_a_binding():
    wrong = [
        (file, module[0])
        for file, layer, module in imports()
        if module[0] in BINDINGS or (module[0] in VIEWER and layer != "_plugin")
    ]
    assert wrong == []


def test_importing_the_package_loads_nothing_heavy():
    code = (
        "import sys, napari_speckle; print({'numpy', 'scipy', 'dask', 'napari'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(napari_speckle, name).__doc__ for name in napari_speckle.__all__)


def test_every_file_and_class_has_a_name_of_its_own():
    files = [file for file in SOURCE.rglob("*.py") if file.name != "__init__.py"]
    trees = [ast.parse(file.read_text(encoding="utf-8")) for file in files]
    classes = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    names = Counter([*classes, *(file.name for file in files)])
    assert [name for name, count in names.items() if count > 1] == []


def test_few_lines_ask_which_modality_or_method_they_serve():
    named = "|".join([*MODALITIES, *ESTIMATORS])
    kinds = "|".join(kind.__name__ for base in (Blur, Illumination) for kind in descendants(base))
    asks = re.compile(
        rf"""(==|!=| in) [(\[{{]?"({named})"|\.modality\b|isinstance\(.*, ({kinds})\)"""
        r"|\b(if|or|and) (\w+ := )?[\w.]*\.hologram_planes"
    )
    lines = [
        f"{file.name}: {line.strip()}"
        for layer in ("_calibration", "_solvers", "_pipeline")
        for file in (SOURCE / layer).rglob("*.py")
        for line in file.read_text(encoding="utf-8").splitlines()
        if asks.search(line)
    ]
    assert len(lines) <= 15, lines


def descendants(base):
    return [kind for child in base.__subclasses__() for kind in (child, *descendants(child))]
