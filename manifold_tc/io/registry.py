"""The formats, and how a file's format is recognised.

`FORMATS` gives each format's reader, writer and options. An input is recognised by its content,
as names are often wrong or missing: first by a binary signature, then by the look of its text.
An output goes by its suffix.
"""

from __future__ import annotations

import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..io_base.contents import Contents, Options
from ..io_base.limits import FileError
from ..io_base.text import COMPRESSORS, blocks, marked_style, open_bytes, plain_suffix
from ..tables.files.delimited import read_delimited
from ..tables.files.long import gap_words, table_contents
from ..tables.files.output import new_sheet
from ..tables.files.sinks import write_sheet
from ..tables.files.table import Table
from ..tables.files.typed import read_parquet, read_workbook
from ..tables.roles.ratings import looks_like_ratings
from .formats import (
    images,
    matlab,
    matlab_output,
    netcdf,
    netcdf_output,
    numpy,
    tns,
    triples,
    workbook,
)

#: The formats that hold rows and columns.
TABLES = ("csv", "xlsx", "parquet")
#: The formats whose writers carry over the rest of an input of the same format.
KEEP_OTHERS = ("mat", "npz", "netcdf", "image", "tns")


@dataclass(frozen=True)
class Format:
    """How a format is read and written."""

    suffixes: tuple[str, ...]
    read: Callable[[Path, Options], Contents]
    write: Callable[[Contents, Path], None] | None
    options: str  # the names of those that it takes, beside shape, missing and duplicates
    needs: tuple[str, ...] = ()  # the optional packages that writing takes
    holds_extras: bool = True  # whether one file can hold `Contents.extras` too


def read_table(path: Path, kind: str, options: Options) -> Table:
    """Read the cells of a table, without giving its columns any role.

    Parameters
    ----------
    path : Path
    kind : str
        One of `TABLES`.
    options : Options
        Its `sheet`, `header`, `encoding`, `delimiter` and `missing` are used.

    Returns
    -------
    Table
    """
    words = gap_words(options)
    if kind == "xlsx":
        return read_workbook(path, options.sheet, options.header, words)
    if kind == "parquet":
        return read_parquet(path)
    return read_delimited(path, options.encoding, options.delimiter, options.header, missing=words)


def _table(kind: str, suffixes: tuple[str, ...], options: str, *needs: str) -> Format:
    """The format of a table, which takes `options` beside those that every table does."""

    def read(path: Path, given: Options) -> Contents:
        table = read_table(path, kind, given)
        contents = table_contents(table, given)
        if kind == "xlsx":
            contents.others = workbook.other_sheets(path, table.sheet)
        return contents

    return Format(
        suffixes,
        read,
        lambda contents, path: write_sheet(new_sheet(contents, path, kind), path, kind),
        f"index_base modes value decimal date_order every {options}",
        needs,
    )


_MASK = "mask invert_mask"
FORMATS = {
    "tns": Format(
        (".tns",), tns.read_tns, tns.write_tns, f"index_base {_MASK}", holds_extras=False
    ),
    "mat": Format(
        (".mat",), matlab.read_matlab, matlab_output.write_matlab, f"index_base variable {_MASK}"
    ),
    "npy": Format((".npy",), numpy.read_npy, numpy.write_npy, _MASK, holds_extras=False),
    "npz": Format((".npz",), numpy.read_npz, numpy.write_npz, f"index_base variable {_MASK}"),
    "netcdf": Format(
        (".nc", ".nc4", ".cdf"),
        netcdf.read_netcdf,
        netcdf_output.write_netcdf,
        f"variable {_MASK}",
        ("xarray", "netCDF4"),
    ),
    "csv": _table("csv", (".csv", ".tsv", ".tab"), "header delimiter encoding"),
    "xlsx": _table("xlsx", (".xlsx",), "header sheet", "openpyxl"),
    "parquet": _table("parquet", (".parquet", ".pq"), "", "pyarrow"),
    "triples": Format((), triples.read_triples, None, "header delimiter encoding"),
    "image": Format(
        tuple(images.SUFFIXES), images.read_image, images.write_image, _MASK, holds_extras=False
    ),
}

#: Patterns for the first bytes of a file, with its format.
_SIGNATURES = {
    rb"\x93NUMPY": "npy",
    rb"MATLAB \d\.\d MAT-file": "mat",
    rb"CDF[\x01\x02\x05]|\x89HDF": "netcdf",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|GIF8[79]a|RIFF....WEBP|BM....\0\0\0\0": "image",
}
#: Patterns for the first bytes of files that we do not read, with what to do about them.
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "is an old or encrypted Office file; save it as .xlsx or .csv",
    rb"\x80[\x02-\x05]": "is a pickle, which is never loaded; save the data as .npy or .csv",
    rb".{257}ustar": "is a tar archive; unpack it, and give one of its files",
    rb"%%MatrixMarket": "is a Matrix Market file; load it with scipy.io.mmread",
}
_ZIP_SIGNATURE = b"PK\x03\x04"
_HEAD_BYTES = 512
#: More control characters than this in the first bytes show that a file is not text.
_MOST_CONTROLS = 16
_HEAD_LINES = 1000
#: With more numbers on a line, a file without a telling name is taken for a matrix.
_WIDEST_COORDINATES = 9
#: An index as programs write it: without leading zeros, or as NumPy's 1.000e+00.
_INDEX = re.compile(r"0|[1-9]\d*|\d\.\d+e\+\d+")
_VALUE = re.compile(r"[-+\d.eE]+|nan", re.I)
#: The suffixes that say nothing about a format. The last two are MovieLens's.
_NEUTRAL_SUFFIXES = ("", ".txt", ".dat", ".data", ".base", ".test")


def detect_format(path: Path, options: Options, values: bool = True) -> str:
    """Recognise a file's format by its content. Its name only settles what that leaves open.

    Parameters
    ----------
    path : Path
        A file, or a folder of Parquet files.
    options : Options
        An option that only tables take shows that text is a table.
    values : bool
        False for a file that may list labels only.

    Returns
    -------
    str
        A key of `FORMATS`.
    """
    if path.is_dir():
        return "parquet"
    with open_bytes(path) as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise FileError(path, "is empty")
    for signature, problem in _REFUSED.items():
        if re.match(signature, head, re.S):
            raise FileError(path, problem)
    kind = next((k for mark, k in _SIGNATURES.items() if re.match(mark, head, re.S)), None)
    is_zip = head.startswith(_ZIP_SIGNATURE)
    if (kind or is_zip) and path.suffix.lower() in COMPRESSORS:
        raise FileError(path, "is compressed, which only text may be; decompress it first")
    if is_zip:
        return _archive_format(path)
    if kind is not None:
        return kind

    named = _format_of_suffix(plain_suffix(path))
    controls = len(re.findall(rb"[\0-\x08\x0e-\x1a]", head))
    binary = marked_style(path).encoding == "utf-8" and controls > _MOST_CONTROLS
    # PPM images and version 4 of MATLAB's format have no signature that text could not have.
    if named == "image" or (named == "mat" and binary):
        return named
    if binary or named not in (None, "csv", "tns", "mat", "xlsx"):
        expected = f"not a valid {plain_suffix(path)} file" if named else "in no known format"
        raise FileError(path, f"is {expected}. The formats are {', '.join(FORMATS)}")
    return _text_format(path, named, options, values)


def _format_of_suffix(suffix: str) -> str | None:
    return next((kind for kind, format in FORMATS.items() if suffix in format.suffixes), None)


def _archive_format(path: Path) -> str:
    """The format of a ZIP archive, by the names of its members."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "xlsx"
    if any(name.endswith(".npy") for name in names):
        return "npz"
    raise FileError(path, "is an archive, but no .xlsx or .npz file; unpack it or convert it")


def _text_format(path: Path, named: str | None, options: Options, values: bool) -> str:
    """Whether text holds coordinates, triples or a table. `named` is the format of its suffix."""
    if named == "tns":
        return "tns"
    _, head = next(blocks(path, marked_style(path), errors="replace"), (1, ""))
    lines = [line for line in head.split("\n", _HEAD_LINES)[:_HEAD_LINES] if tns.words(line)]
    has_roles = options.modes or options.value or options.categorical or options.schema
    if not lines or has_roles or options.decimal or options.every:
        return "csv"
    rows = [tns.words(line) for line in lines]
    if rows[0][0].lower() in tns.KEYWORDS and len(rows[0]) <= 2:
        return "tns"
    if not values:
        return "csv"
    if triples.look_like_triples(path, lines):
        return "triples"
    if named == "csv" or options.delimiter or options.header or looks_like_ratings(rows):
        return "csv"
    return "tns" if _look_like_coordinates(rows) else "csv"


def _look_like_coordinates(rows: list[list[str]]) -> bool:
    """Whether rows of words are indices and a value, unlike a bare matrix or a table of labels."""
    below_header, first_few = rows[3:], rows[:5]
    return (
        all(len(row) > 2 for row in below_header)
        and all(_VALUE.fullmatch(row[-1]) for row in first_few)
        and all(_INDEX.fullmatch(word) for row in rows for word in row[:-1])
        and len(rows[-1]) <= _WIDEST_COORDINATES
    )


def output_format(path: Path, kind: str | None, like: str | None = None) -> str:
    """Choose the format to write.

    Parameters
    ----------
    path : Path
        The output, whose suffix decides unless `kind` does.
    kind : str or None
        The format that the user named.
    like : str, optional
        The input's format. A text format is kept for a suffix such as ``.txt``.

    Returns
    -------
    str
        A key of `FORMATS` that has a writer.
    """
    suffix = plain_suffix(path)
    kind = kind or _format_of_suffix(suffix)
    if kind is None and suffix in _NEUTRAL_SUFFIXES and like in ("csv", "tns"):
        kind = like
    if kind not in FORMATS or FORMATS[kind].write is None:
        known = " ".join(suffix for format in FORMATS.values() for suffix in format.suffixes)
        raise FileError(path, f"cannot be written as {kind or suffix!r}; use one of {known}")
    if path.suffix.lower() in COMPRESSORS and kind not in ("csv", "tns"):
        raise FileError(path, "only text formats can be compressed")
    return kind
