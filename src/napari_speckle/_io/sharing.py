"""Opening a file to read it, without getting in the way of the program that writes it."""

import ctypes
import os
import sys
from pathlib import Path


def shared_opener(path: str | Path, flags: int) -> int:
    """An `opener` for reading. On Windows, Python's own forbids renaming or deleting the file."""
    if sys.platform != "win32":
        return os.open(path, flags)
    import msvcrt
    from ctypes.wintypes import DWORD, HANDLE

    read, share_all, open_existing = DWORD(0x80000000), 7, 3
    kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    kernel.CreateFileW.restype = HANDLE
    handle = kernel.CreateFileW(os.fspath(path), read, share_all, None, open_existing, 0, None)
    if handle == HANDLE(-1).value:
        raise ctypes.WinError(ctypes.get_last_error())
    return msvcrt.open_osfhandle(handle, os.O_RDONLY | os.O_NOINHERIT)
