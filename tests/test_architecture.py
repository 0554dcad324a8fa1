"""Which package may import which, and what importing this one costs."""

import ast
import re
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import napari_speckle
from napari_speckle._optics.model import Blur, Illumination
from napari_speckle._optics.optics import MODALITIES
from napari_speckle._solvers import ESTIMATORS

SOURCE = Path(napari_speckle.__file__).parent
TREES = {file: ast.parse(file.read_text(encoding="utf-8")) for file in SOURCE.rglob("*.py")}
LAYERS = [
    "_kernels",
    "_base",
    "_optics",
    "_simulation",
    "_io",
    "_screening",
    "_calibration",
    "_statistics",
    "_solvers",
    "_pipeline",
    "_workflows",
    "_plugin",
    "_cli",
]
FILE_FREE = {"_screening", "_calibration", "_statistics", "_solvers"}
VIEWER = {"napari", "magicgui", "qtpy", "superqt"}
BINDINGS = {"PyQt5", "PyQt6", "PySide6"}


def module_name(file):
    return ".".join(file.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")


@cache
def imports():
    """(file, its layer, the module it imports), also for imports inside functions."""
    found = []
    for file in SOURCE.glob("_*/**/*.py"):
        parts = file.relative_to(SOURCE.parent).parts
        for node in ast.walk(TREES[file]):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                names = [f"{module}.{alias.name}" for alias in node.names]
            else:
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            found += [(file, parts[1], name.split(".")) for name in names]
    return found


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
            or (module[1] == "_plugin" and layer == "_cli" and file.name != "demo_command.py")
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


def test_a_command_and_its_workers_start_without_what_they_seldom_need():
    slow = {"dask", "napari", "scipy.optimize", "scipy.signal", "scipy.stats"}
    code = "import sys, napari_speckle._cli.reconstruct_command, napari_speckle._pipeline.rerun"
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"{code}; print(*sys.modules)"], text=True
    )
    assert "numpy" in loaded and slow & set(loaded.split()) == set()


def test_what_a_command_puts_off_importing_still_works():
    code = """
import sys
from napari_speckle._base.own_process import starting_own_process
assert "numpy" not in sys.modules  # or OpenBLAS would have read its settings already
with starting_own_process():
    import numpy, scipy.fft
assert "numpy.f2py.crackfortran" not in sys.modules
from numpy.testing import assert_equal
assert_equal(numpy.testing.assert_equal, assert_equal)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(napari_speckle, name).__doc__ for name in napari_speckle.__all__)


def test_no_import_runs_in_a_circle():
    """Imports inside functions, and those for type checking alone, count too."""
    modules = {module_name(file) for file in TREES}
    needs = {module: set() for module in modules}
    for file, _, name in imports():
        needs[module_name(file)] |= {".".join(name)} & modules or {".".join(name[:-1])} & modules
    assert set(TopologicalSorter(needs).static_order()) == modules


def test_no_folder_holds_more_than_15_modules():
    folders = [file.parent for file in TREES]
    assert {folder for folder in folders if folders.count(folder) > 15} == set()


def test_no_private_function_takes_more_than_8_arguments():
    wrong = [
        f"{file.name}: {node.name}"
        for file, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef) and node.name not in napari_speckle.__all__
        if sum(isinstance(x, ast.arg) and x.arg != "self" for x in ast.walk(node.args)) > 8
    ]
    assert wrong == []


def test_only_the_command_line_names_its_flags():
    wrong = [
        f"{file.name}: {node.value}"
        for file, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and "_cli" not in file.parts
        if re.search(r"(^|[ (])--[a-z]", str(node.value))
    ]
    assert wrong == []


def test_what_another_module_imports_has_a_docstring():
    """But for a helper of one short statement."""
    imported = {name[-1] for *_, name in imports()}
    wrong = [
        f"{file.relative_to(SOURCE)}: {node.name}"
        for file, tree in TREES.items()
        for node in tree.body
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name in imported
        if not ast.get_docstring(node) and node.end_lineno - node.body[0].lineno > 1
    ]
    assert wrong == []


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
