"""Several files as one stack."""

from pathlib import Path

from .formats import file_layout
from .layout import Layout
from .scan import Files


def files_layout(paths: list[Path], files: Files) -> Layout:
    """Return the stack that a file holds."""
    (path,) = paths
    return file_layout(path, files)
