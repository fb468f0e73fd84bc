"""The formats, and how a file's format is recognised."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..data.tables.sparse import looks_like_ratings
from .contents import Contents, Options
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
from .limits import FileError
from .tables.delimited import read_delimited
from .tables.long import table_contents
from .tables.output import new_sheet
from .tables.sinks import write_sheet
from .tables.table import Table
from .tables.typed import read_parquet, read_workbook
from .text import COMPRESSORS, blocks, marked_style, open_bytes, plain_suffix

TABLES = ("csv", "xlsx", "parquet")
#: The formats whose writers carry over the rest of an input of the same format.
KEEP_OTHERS = ("mat", "npz", "netcdf")


@dataclass(frozen=True)
class Format:
    suffixes: tuple[str, ...]
    read: Callable[[Path, Options], Contents]
    write: Callable[[Contents, Path], None] | None
    options: str  # those that it takes, beside shape, missing and duplicates
    needs: tuple[str, ...] = ()  # the optional packages that writing takes
    holds_extras: bool = True


def read_table(path: Path, kind: str, options: Options) -> Table:
    """The cells of a file in one of the formats in `TABLES`."""
    if kind == "xlsx":
        return read_workbook(path, options.sheet, options.header)
    if kind == "parquet":
        return read_parquet(path)
    return read_delimited(path, options.encoding, options.delimiter, options.header)


def _table(kind: str, suffixes: tuple[str, ...], options: str, *needs: str) -> Format:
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
    "tns": Format((".tns",), tns.read_tns, tns.write_tns, f"index_base {_MASK}", (), False),
    "mat": Format(
        (".mat",), matlab.read_matlab, matlab_output.write_matlab, f"index_base variable {_MASK}"
    ),
    "npy": Format((".npy",), numpy.read_npy, numpy.write_npy, _MASK, (), False),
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
        tuple(images.SUFFIXES), images.read_image, images.write_image, _MASK, (), False
    ),
}

_SIGNATURES = {
    rb"\x93NUMPY": "npy",
    rb"MATLAB \d\.\d MAT-file": "mat",
    rb"CDF[\x01\x02\x05]|\x89HDF": "netcdf",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|GIF8[79]a|RIFF....WEBP|BM....\0\0\0\0": "image",
}
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "is an old or encrypted Office file; save it as .xlsx or .csv",
    rb"\x80[\x02-\x05]": "is a pickle, which is never loaded; save the data as .npy or .csv",
    rb".{257}ustar": "is a tar archive; unpack it, and give one of its files",
    rb"%%MatrixMarket": "is a Matrix Market file; load it with scipy.io.mmread",
}


def detect_format(path: Path, options: Options, values: bool = True) -> str:
    """The format, by the file's content. Its name only settles what the content leaves open.

    Without `values`, the file may list labels only.
    """
    if path.is_dir():
        return "parquet"
    with open_bytes(path) as file:
        head = file.read(512)
    if not head:
        raise FileError(path, "is empty")
    for signature, problem in _REFUSED.items():
        if re.match(signature, head, re.S):
            raise FileError(path, problem)
    kind = next((k for mark, k in _SIGNATURES.items() if re.match(mark, head, re.S)), None)
    if (kind or head.startswith(b"PK\x03\x04")) and path.suffix.lower() in COMPRESSORS:
        raise FileError(path, "is compressed, which only text may be; decompress it first")
    if head.startswith(b"PK\x03\x04"):
        return _archive_format(path)
    named = next((k for k, form in FORMATS.items() if plain_suffix(path) in form.suffixes), None)
    style = marked_style(path)
    binary = style.encoding == "utf-8" and len(re.findall(rb"[\0-\x08\x0e-\x1a]", head)) > 16
    if kind or named == "image" or (named == "mat" and binary):
        return kind or str(named)
    if binary or named not in (None, "csv", "tns", "mat", "xlsx"):
        expected = f"not a valid {plain_suffix(path)} file" if named else "in no known format"
        raise FileError(path, f"is {expected}. The formats are {', '.join(FORMATS)}")
    return _text_format(path, named, options, values)


def _archive_format(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "xlsx"
    if any(name.endswith(".npy") for name in names):
        return "npz"
    raise FileError(path, "is an archive, but no .xlsx or .npz file; unpack it or convert it")


def _text_format(path: Path, named: str | None, options: Options, values: bool) -> str:
    if named == "tns":
        return "tns"
    head = next(blocks(path, marked_style(path), errors="replace"), (1, ""))[1]
    lines = [line for line in head.split("\n", 1000)[:1000] if tns.words(line)]
    if not lines or options.modes or options.value or options.decimal or options.every:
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
    # Coordinates start with whole numbers, which a bare matrix or a table of labels does not.
    whole = re.compile(r"0|[1-9]\d*|\d\.\d+e\+\d+")
    spaced = all(len(row) > 2 for row in rows[3:]) and all(
        re.fullmatch(r"[-+\d.eE]+|nan", row[-1], re.I) for row in rows[:5]
    )
    indexed = all(whole.fullmatch(word) for row in rows for word in row[:-1])
    return "tns" if spaced and indexed and len(rows[-1]) <= 9 else "csv"


def output_format(path: Path, kind: str | None, like: str | None = None) -> str:
    """The format to write: the one named, the suffix's, or for .txt and the like, the input's."""
    suffix = plain_suffix(path)
    kind = kind or next((k for k, form in FORMATS.items() if suffix in form.suffixes), None)
    if kind is None and suffix in ("", ".txt", ".dat", ".data", ".base", ".test"):
        kind = like if like in ("csv", "tns") else None
    if kind not in FORMATS or FORMATS[kind].write is None:
        known = " ".join(suffix for form in FORMATS.values() for suffix in form.suffixes)
        raise FileError(path, f"cannot be written as {kind or suffix!r}; use one of {known}")
    if path.suffix.lower() in COMPRESSORS and kind not in ("csv", "tns"):
        raise FileError(path, "only text formats can be compressed")
    return kind
