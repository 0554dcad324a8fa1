"""Which software made a result, more finely than the version number says."""

import hashlib
from importlib.metadata import version
from pathlib import Path

from .._kernels.sources import SOURCES

# Raise it with a change that makes earlier results wrong, or much worse: batches then redo them.
# 1, which no result states, took the optics to be perfect. 2 fits them to the frames.
# 3 knows a pool of free dye, in which 2 draws false texture. 4 tests each result against the wide
# field, and uses fringes and grids of spots as known light. 5 joins a film's windows.
METHOD_REVISION = 5


def _build() -> str:
    package, digest = Path(__file__).parents[1], hashlib.sha256(version("napari-speckle").encode())
    for file in sorted([*package.rglob("*.py"), *SOURCES], key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


# A checksum of the code. It is taken on import, since an upgrade may replace the files later.
BUILD = _build()
