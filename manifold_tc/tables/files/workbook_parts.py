"""The parts of a workbook beside the values of its table: those that are kept, and the others.

A workbook is a ZIP archive of XML files, as ECMA-376, "Office Open XML File Formats", describes.
"""

from __future__ import annotations

import posixpath
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from .merged import Range

#: A number format that shows 7 as 007.
PADDED = re.compile("00+")

#: The XML elements of a sheet that an output lacks, and what the user knows them as.
_SHEET_PARTS = {
    b"f": "the formulas (their results are kept)",
    b"legacyDrawing": "the comments",
    b"drawing": "the charts and pictures",
    b"hyperlink": "the links",
    b"dataValidation": "the data validation",
    **dict.fromkeys(
        (b"col", b"pane", b"mergeCell", b"conditionalFormatting", b"autoFilter", b"tablePart"),
        "the formatting",
    ),
}
_SHEET_PART = re.compile(rb"<(?:\w+:)?(" + b"|".join(_SHEET_PARTS) + rb")[\s/>]")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3})(\d{1,7}):([A-Z]{1,3})(\d{1,7})["']""")
_BLOCK = 2**20  # bytes of XML that are searched at a time
_LONGEST_TAG = 64  # bytes by which blocks overlap, so that no name of an element is cut


@dataclass(frozen=True, eq=False)
class WorkbookStyle:
    """What a workbook has beside the values of its table."""

    #: For each row of data, the number format of each cell, such as "0.0%" or "dd/mm/yyyy".
    number_formats: list[tuple[str | None, ...]]
    #: The title, author and the like, and the user's own properties, as openpyxl holds them.
    properties: Any
    custom_properties: Any
    #: Phrases for the parts of the table's sheet that no output keeps.
    lost: list[str]


def parts_beside_cells(path: Path, sheet: str) -> tuple[list[str], list[Range]]:
    """Phrases for what a sheet has beside its values and number formats, and its merged ranges."""
    merged: set[tuple[bytes, ...]] = set()
    found: set[bytes] = set()
    with zipfile.ZipFile(path) as archive:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        with archive.open(_sheet_file(archive, book, sheet)) as file:
            text = b""
            while block := file.read(_BLOCK):
                text = text[-_LONGEST_TAG:] + block
                found.update(_SHEET_PART.findall(text))
                merged.update(_MERGED.findall(text))
        parts = [phrase for element, phrase in _SHEET_PARTS.items() if element in found]
        if _has_cell_styles(archive):
            parts.append("the formatting")
    if book.find("{*}definedNames/{*}definedName") is not None:
        parts.append("the defined names")
    ranges = [
        (_column_number(left), _column_number(right), int(top), int(bottom))
        for left, top, right, bottom in merged
    ]
    return list(dict.fromkeys(parts)), sorted(ranges)


def _column_number(letters: bytes) -> int:
    """The position from 0 of a column such as A or AB."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def _sheet_file(archive: zipfile.ZipFile, book: ElementTree.Element, sheet: str) -> str:
    """The name of the archive's member that holds a sheet."""
    entry = next(item for item in book.iterfind("{*}sheets/{*}sheet") if item.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(item.get("Target", "") for item in links if item.get("Id") == link)
    return posixpath.normpath(posixpath.join("xl", target)).lstrip("/")


def _has_cell_styles(archive: zipfile.ZipFile) -> bool:
    """Whether the workbook has a style of cells with its own font, fill or border."""
    if "xl/styles.xml" not in archive.namelist():
        return False
    styles = ElementTree.fromstring(archive.read("xl/styles.xml")).iterfind("{*}cellXfs/{*}xf")
    looks = {tuple(xf.get(key, "0") for key in ("fontId", "fillId", "borderId")) for xf in styles}
    return len(looks) > 1
