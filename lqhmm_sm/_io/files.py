"""Read and write bytes at a path, or in an open binary file."""

import os
import secrets
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .._typing import PathOrFile
from ..exceptions import InputError

_NOT_BINARY_MESSAGE = "fname must be a path, or a file that is open in mode {!r}; got {!r:.100}."


def read_bytes(source: PathOrFile) -> bytes:
    """Return the whole content of `source`."""
    if isinstance(source, str | os.PathLike):
        return Path(source).expanduser().read_bytes()
    try:
        return b"" + source.read()  # text raises TypeError
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(_NOT_BINARY_MESSAGE.format("rb", source)) from error


def prepare_writer(target: PathOrFile) -> Callable[[bytes], object]:
    """Validate `target`, and return the function that writes its content.

    Saving may have to run the bootstrap, so a target that cannot be written is rejected first.
    """
    if not isinstance(target, str | os.PathLike):
        try:
            # An empty write changes nothing, but fails on a closed, read-only or text file.
            target.write(b"")
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(_NOT_BINARY_MESSAGE.format("wb", target)) from error
        return target.write
    path = Path(target).expanduser().resolve()
    prefix = f"Cannot save to {os.fspath(target)!r}"
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{prefix}: its directory does not exist.")
    if path.exists() and not path.is_file():
        error_class = IsADirectoryError if path.is_dir() else OSError
        raise error_class(
            f"{prefix}: it is not a regular file. Pass a file's path, or an open file."
        )
    # Replacing a file needs only the directory's permission, so check the file's too.
    is_read_only = path.exists() and not os.access(path, os.W_OK)
    if is_read_only or not os.access(path.parent, os.W_OK | os.X_OK):
        raise PermissionError(f"{prefix}: the file or its directory is read-only.")
    return partial(_write_atomically, path)


def _write_atomically(path: Path, content: bytes) -> None:
    """Replace the file at `path`, keeping its permissions, once all of `content` is on disk."""
    # A file in the same directory can be renamed atomically, so a failure leaves the old one
    # intact.
    temporary_path = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary_path.open("xb") as file:
            if path.exists():
                temporary_path.chmod(path.stat().st_mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary_path.replace(path)
    finally:
        temporary_path.unlink(missing_ok=True)
