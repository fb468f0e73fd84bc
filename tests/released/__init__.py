"""What each release promised, in a folder named for its version. `record` writes a new one."""

from pathlib import Path

FOLDER = Path(__file__).parent


def recorded(pattern):
    """The files of every release that match `pattern`."""
    return sorted(FOLDER.glob(f"[0-9]*/{pattern}"))


def short_name(path):
    return path.relative_to(FOLDER).as_posix()
