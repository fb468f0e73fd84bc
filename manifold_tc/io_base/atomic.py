"""Write a file so that a crash, a kill or a full disk leaves the earlier one whole.

The content goes to a *draft* in the same folder, which is flushed to the disk and then renamed
onto the target. Renaming is atomic, so a reader sees either the old file or the new one.
"""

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

_STEM_KEPT = 40  # characters, so that the draft of a long name is still a valid name


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now the error that writing to `path` would raise after a long computation.

    Parameters
    ----------
    path : path
        A file that may not exist yet, a pipe or a device.
    """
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

    Parameters
    ----------
    path : path
        The target. A pipe or a device gets the draft's content as a stream.

    Yields
    ------
    Path
        The draft, for libraries that want a file name. It has the target's suffix.
    """
    path = os.path.expanduser(path)
    check_writable(path)
    if is_device(path):  # renaming onto a pipe or a device would destroy it
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, Path(path).name)
            yield draft
            with open(draft, "rb") as source, open(path, "wb") as sink:
                shutil.copyfileobj(source, sink)
        return

    target = Path(os.path.realpath(path))  # a link keeps pointing at its file
    draft = target.with_name(
        f".{target.stem[:_STEM_KEPT]}.{secrets.token_hex(4)}.part{target.suffix}"
    )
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
        # The user knows the target's name, and not the draft's.
        reason = f"{os.strerror(error.errno)}; nothing was written"
        raise OSError(error.errno, reason, str(path)) from error
    finally:
        with contextlib.suppress(OSError):  # it is gone, or so is the disk
            draft.unlink()


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` if the block ends without an error.

    Parameters
    ----------
    path : path
        As in `atomic_path`.

    Yields
    ------
    BinaryIO
        The draft, open for writing.
    """
    with atomic_path(path) as draft, open(draft, "wb") as file:
        yield file


def is_device(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a pipe or a device, which takes a stream and cannot be replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
