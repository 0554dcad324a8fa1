"""The ablation turns mechanisms off by name, so a rename must not leave it behind."""

import runpy
from pathlib import Path
from pkgutil import resolve_name

ROOT = Path(__file__).parents[1]


def test_every_mechanism_exists_and_has_its_gain_in_the_manual():
    groups = runpy.run_path(str(ROOT / "benchmarks" / "mechanisms.py"))["MECHANISMS"]
    page = (ROOT / "docs" / "ablation.md").read_text(encoding="utf-8")
    for name, changes in (pair for group in groups.values() for pair in group.items()):
        assert f"| {name} |" in page
        for target in changes:
            assert "." not in target or resolve_name(f"napari_speckle.{target}") is not None
