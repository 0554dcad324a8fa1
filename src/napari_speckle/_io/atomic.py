"""Writing a file so that a failure loses nothing."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .._errors import SpeckleError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, overwrite: bool = False, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse an output that could not, or must not, be written. Call it before a long run."""
    try:
        target = Path(os.path.realpath(path))
        if target.exists():
            if not target.is_file():
                kind = "a folder" if target.is_dir() else "not an ordinary file"
                raise SpeckleError(f"The output '{path}' is {kind}. Give a file name.")
            if any(Path(source).exists() and target.samefile(source) for source in inputs):
                raise SpeckleError(
                    f"The output '{path}' is an input, which is never overwritten. "
                    "Choose another name."
                )
            if not overwrite:
                raise SpeckleError(
                    f"'{path}' already exists. Choose another name, or pass --overwrite."
                )
            if not os.access(target, os.W_OK):
                raise SpeckleError(f"'{path}' is read-only. Choose another name.")
        if not target.parent.is_dir():
            raise SpeckleError(
                f"The folder '{target.parent}' does not exist. Create it, or choose another."
            )
        probe = _temporary(target)  # permission bits do not tell the truth on network drives
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise _cannot_write(path, error) from error


@contextmanager
def atomic_write(
    path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the name `path` only once it is complete and on disk."""
    inputs = tuple(inputs)
    check_output(path, overwrite, inputs)
    target = Path(os.path.realpath(path))
    temporary = _temporary(target)
    try:
        with temporary.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            check_output(path, overwrite, inputs)  # it may have appeared in the meantime
            with suppress(OSError):  # some file systems keep no modes
                shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise _cannot_write(path, error) from error
    finally:
        temporary.unlink(missing_ok=True)


def _temporary(target: Path) -> Path:
    return target.with_name(f".speckle-{secrets.token_hex(6)}.part")


def _cannot_write(path: PathLike, error: OSError) -> SpeckleError:
    return SpeckleError(
        f"Cannot write '{path}': {error.strerror or error}. No existing file was changed. "
        "Check the free space and the permissions, or choose another folder."
    )
