"""Redraw the pictures in docs/images: python docs/figures/draw.py [NAME ...]

The screenshots need a display; on a server, put xvfb-run before the command.
"""

import sys
from importlib import import_module
from pathlib import Path

NAMES = (
    "overview",
    "data_flow",
    "cells",
    "paper",
    "modalities",
    "fringes",
    "multispot",
    "dose",
    "settings_page",
    "screenshots",
)
ROOT = Path(__file__).resolve().parents[2]

if __name__ == "__main__":
    sys.path.append(str(ROOT / "tests"))  # the pictures are scored as the tests score
    for name in sys.argv[1:] or NAMES:
        if name not in NAMES:
            sys.exit(f"There is no picture {name!r}. Choose from {', '.join(NAMES)}.")
        import_module(name).draw(ROOT / "docs" / "images")
