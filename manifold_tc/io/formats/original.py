"""The file that a tensor came from, whose other parts go into the output unchanged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...data.messages import DataWarning, some_names, warn


@dataclass(frozen=True)
class Original:
    """A file as it was when it was read. It is read again at writing, not held in memory."""

    path: Path
    stamp: tuple[int, int]  # its size, and when it was last changed
    others: tuple[str, ...]  # the names of its other parts

    @classmethod
    def of(cls, path: Path, others: Sequence[str]) -> Original:
        """The file at `path` as it is now, which holds `others` beside the tensor."""
        return cls(path.resolve(), _stamp(path), tuple(others))

    def usable_for(self, output: Path) -> bool:
        """Whether it is still the same file. If not, a warning says what `output` will lack."""
        try:
            if _stamp(self.path) == self.stamp:
                return True
        except OSError:
            pass
        warn_left_out(output, self.others, f"{self.path} has changed since it was read")
        return False


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def warn_left_out(output: Path | str, names: Sequence[str], reason: str) -> None:
    """Say which parts of the input are not in the output, if there are any.

    Parameters
    ----------
    output : Path or str
        The file, or words for it.
    names : sequence of str
        The parts.
    reason : str
        Why they are left out or where they are kept, as a clause without a full stop.
    """
    if names:
        fact = f"Left out of {output}: {some_names(names)}; {reason}."
        warn(DataWarning(fact, code="left-out"))
