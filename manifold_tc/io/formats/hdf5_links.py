"""The other files in which an HDF5 file, such as one of NetCDF 4, keeps values.

Writing to a copy of such a file would change those others, and an output must not replace one.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ..._optional import require

_SIGNATURE = b"\x89HDF"
_STARTS = (0, 512)  # MATLAB puts a header of its own first


def link_names(path: Path) -> Iterator[str]:
    """The file name in each external link, external storage and virtual dataset of `path`.

    A file that is not HDF5 has none.
    """
    with open(path, "rb") as raw:
        head = raw.read(max(_STARTS) + len(_SIGNATURE))
    if not any(head.startswith(_SIGNATURE, start) for start in _STARTS):
        return
    try:
        h5py = require("h5py", "io")
    except ImportError:  # netCDF4 makes none of these, and only changes files that it made
        return
    with h5py.File(path) as file:
        groups, seen = [file], {file}
        while groups:
            group = groups.pop()
            for name in group:
                link = group.get(name, getlink=True)
                if isinstance(link, h5py.ExternalLink):
                    yield link.filename
                item = group[name] if isinstance(link, h5py.HardLink) else None
                if isinstance(item, h5py.Dataset):
                    yield from (os.fsdecode(part[0]) for part in item.external or ())
                    if item.is_virtual:
                        yield from (part.file_name for part in item.virtual_sources())
                elif isinstance(item, h5py.Group) and item not in seen:
                    seen.add(item)
                    groups.append(item)


def linked_files(path: Path) -> set[Path]:
    """Find every file that an input may lead to, through any number of links.

    Parameters
    ----------
    path : Path
        A file of any format.

    Returns
    -------
    set of Path
        The resolved paths of those that exist.
    """
    found: set[Path] = set()
    pending = [path]
    while pending:
        owner = pending.pop()
        with suppress(Exception):  # damage has many classes, and the reader reports it
            for name in link_names(owner) if owner.is_file() else ():
                # HDF5 looks beside the file and in the working folder, also for the bare name.
                places = {
                    (folder / spelt).resolve()
                    for folder in (owner.parent, owner.resolve().parent, Path())
                    for spelt in (name, Path(name).name)
                }
                new = set(filter(Path.is_file, places)) - found
                found |= new
                pending += new
    return found
