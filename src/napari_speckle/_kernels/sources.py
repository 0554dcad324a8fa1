"""The kernels' C files, and the name of the library that `setup.py` compiles them to."""

import hashlib
from pathlib import Path

FOLDER = Path(__file__).parent
SOURCES = sorted(FOLDER.glob("*.[ch]"), key=Path.as_posix)


def library_name(system: str, lanes: int) -> str:
    """For a system as `sys.platform` names it, and vectors of so many floats.

    It holds a checksum of the sources, since a library built from others would corrupt the memory.
    """
    text = b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in SOURCES)
    suffix = {"win32": "dll", "darwin": "dylib"}.get(system, "so")
    return f"compiled.{hashlib.sha256(text).hexdigest()[:12]}.{lanes}.{suffix}"
