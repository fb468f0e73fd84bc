"""Write a file so that a crash, a kill or a full disk leaves the earlier one whole."""

from __future__ import annotations

import contextlib
import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now the error that writing to `path` would raise after a long computation."""
    path = os.path.expanduser(path)
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "It is a folder; give a file name", str(path))
    if is_device(path):
        return
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "Its folder does not exist", str(path))
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(errno.EACCES, "Its folder is read-only", str(path))
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only", str(path))


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block ends without an error.

    For libraries that want a file name. The temporary name ends with the same suffix.
    """
    check_writable(path := os.path.expanduser(path))
    if is_device(path):  # renaming onto a pipe or a device would destroy it
        with tempfile.TemporaryDirectory() as folder:
            yield (draft := Path(folder, Path(path).name))
            with open(draft, "rb") as source, open(path, "wb") as sink:
                shutil.copyfileobj(source, sink)
        return

    target = Path(os.path.realpath(path))  # a link keeps pointing at its file
    draft = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.part{target.suffix}")
    try:
        draft.touch(exist_ok=False)
        if target.exists():
            with contextlib.suppress(OSError):  # not every file system has permissions
                shutil.copymode(target, draft)
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(draft)):
            raise
        reason = f"{os.strerror(error.errno)}; nothing was written"
        raise OSError(error.errno, reason, str(path)) from error
    finally:
        with contextlib.suppress(OSError):  # it is gone, or so is the disk
            draft.unlink()


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` if the block ends without an error."""
    with atomic_path(path) as draft, open(draft, "wb") as file:
        yield file


def is_device(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a pipe or a device, which takes a stream and cannot be replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
