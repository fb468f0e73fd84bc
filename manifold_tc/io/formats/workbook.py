"""The parts of a workbook beside the sheet that holds the table."""

from __future__ import annotations

import zipfile
from pathlib import Path
from xml.etree import ElementTree


def other_sheets(path: Path, sheet: str | None) -> list[str]:
    """Every sheet but one, hidden sheets and charts included, as a message names them."""
    with zipfile.ZipFile(path) as archive:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    names = [item.get("name") for item in book.iterfind("{*}sheets/{*}sheet")]
    return [f"the sheet {name!r}" for name in names if name != sheet]
