"""The one place where bytes become text: compression, encoding and line ends.

Compression and Unicode are recognised by a file's first bytes. Text that is not valid UTF-8 is in
a *code page*, such as Windows-1252, which has to be guessed from its words.
"""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import numpy as np

from .._optional import require
from .atomic import atomic_write
from .limits import MAX_LINE, FileError

#: The module that opens a compressed file, by its suffix.
COMPRESSORS: dict[str, ModuleType] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_SIGNATURES = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh\d1AY&SY", ".xz": rb"\xfd7zXZ\x00"}
#: The encodings with a byte-order mark. UTF-32 comes first, as its mark starts like UTF-16's.
_MARKED = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
#: The code pages to choose among: of alphabets, and of Japanese, Chinese and Korean.
_ALPHABETS = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
_TWO_BYTES = ("cp932", "gb18030", "cp949", "cp950")
#: The characters that `blocks` reads at a time.
BLOCK = 1 << 20
_HEAD_BYTES = 1 << 16
_SAMPLE_CELLS = 500  # distinct cells that are not ASCII, from which a code page is guessed
_MOST_ODD_CELLS = 0.1  # the share of those that may look foreign in a Western file
_GZIP_LEVEL = 6  # as the gzip program has it

# Decoding with "surrogateescape" turns each invalid byte into one of these.
_INVALID_BYTE = "[\udc80-\udcff]"
_VALID_NON_ASCII = "[\x80-\ud7ff\ue000-\U0010ffff]"

# What text in another code page looks like when it is decoded as Windows-1252.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{4}|[a-z][À-ÖØ-Þ]|[¤¦¨¬¯¶¸ˆ˜ƒ†‡‚\ufffd]|[£¥©±¹³¼½¾¿¡§][A-Za-zÀ-ÿ]*[À-ÿ]"
    r"|[A-Za-zÀ-ÿ][£¥©±¹³¼½¾¿¡§ŒŸ][A-Za-zÀ-ÿ]|(?<![A-Za-z])[^\x00-\x7f]{3,}(?![A-Za-z])"
)


@dataclass(frozen=True)
class TextStyle:
    """How a text file is stored, so that its output can be stored the same way."""

    encoding: str = "utf-8"
    bom: bool = False
    newline: str = "\n"
    guessed: bool = False  # whether the encoding is a guess among code pages


def plain_suffix(path: Path) -> str:
    """The extension in lower case, under any compression: ``.tns`` for ``a.TNS.gz``."""
    suffix = path.suffix.lower()
    return Path(path.stem).suffix.lower() if suffix in COMPRESSORS else suffix


def open_bytes(path: Path) -> IO[bytes]:
    """Open the file `path` for reading, decompressed if its content (not its name) says so."""
    with open(path, "rb") as file:
        head = file.read(10)
    for suffix, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return COMPRESSORS[suffix].open(path, "rb")
    return open(path, "rb")


def marked_style(path: Path, encoding: str | None = None) -> TextStyle:
    """Find the style that a file's first bytes show.

    Parameters
    ----------
    path : Path
    encoding : str, optional
        What the user says it is. A byte-order mark outranks that.

    Returns
    -------
    TextStyle
        With UTF-8 where nothing shows another encoding.
    """
    with open_bytes(path) as file:
        head = file.read(_HEAD_BYTES)
    marked = next((name for name in _MARKED if head.startswith("\ufeff".encode(name))), None)
    if marked:
        encoding = marked
    elif encoding:
        encoding = _codec(path, encoding)
    else:
        encoding = _unmarked_unicode(head)
    end = re.search(r"\r\n?|\n", head.decode(encoding, "ignore"))
    return TextStyle(encoding, bool(marked), end[0] if end else "\n")


def _unmarked_unicode(head: bytes) -> str:
    """UTF-16 if most of every other byte is 0 and few of the rest are, as in ASCII. Else UTF-8."""
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    if odd_zeros > len(head) / 4 > 4 * even_zeros:
        return "utf-16-le"
    if even_zeros > len(head) / 4 > 4 * odd_zeros:
        return "utf-16-be"
    return "utf-8"


def detect_style(path: Path, encoding: str | None = None) -> TextStyle:
    """Find a file's style, and guess its code page if it is not Unicode. This may read it whole.

    Parameters
    ----------
    path, encoding
        As in `marked_style`.

    Returns
    -------
    TextStyle
    """
    style = marked_style(path, encoding)
    if encoding or style.bom or style.encoding != "utf-8":
        return style
    sample = "\n".join(_non_ascii_cells(path, style))
    invalid = len(re.findall(_INVALID_BYTE, sample))
    if invalid <= len(re.findall(_VALID_NON_ASCII, sample)):
        return style  # stray bytes in UTF-8 are reported, with their line, by `blocks`
    page = _code_page(path, sample.encode("utf-8", "surrogateescape"))
    return TextStyle(page, bom=False, newline=style.newline, guessed=True)


def _non_ascii_cells(path: Path, style: TextStyle) -> list[str]:
    """Some distinct cells that are not ASCII, from the first block that is not valid UTF-8 on."""
    found: dict[str, None] = {}  # a set that keeps its order
    for _, block in blocks(path, style, errors="surrogateescape"):
        if not block.isascii() and (found or re.search(_INVALID_BYTE, block)):
            cells = dict.fromkeys(re.split(r'[\n\t;,"]', block))
            found.update(dict.fromkeys(cell for cell in cells if not cell.isascii()))
            if len(found) > _SAMPLE_CELLS:
                break
    return list(found)[:_SAMPLE_CELLS]


def _code_page(path: Path, sample: bytes) -> str:
    """Guess the code page of `sample`, a cell to a line: Windows-1252, unless that reads oddly."""
    western = sample.decode("cp1252", "replace")
    odd = sum(bool(_NOT_WESTERN.search(cell)) for cell in western.split("\n"))
    valid = "\ufffd" not in western
    if valid and odd <= _MOST_ODD_CELLS * western.count("\n"):
        return "cp1252"
    try:
        detector = require("charset_normalizer", "io")
    except ImportError as error:
        raise FileError(
            path, f"is in an unknown code page; pass encoding= (such as cp1251), or: {error}"
        ) from error
    # Words with one capital at most are in an alphabet, though pairs of their bytes may be valid.
    runs = re.findall(r"[^\x00-\x7f]+", sample.decode("cp1251", "replace"))
    cased = all(run[1:].islower() or len(run) == 1 for run in runs) and max(map(len, runs)) > 2
    pages = ["cp1252", *_ALPHABETS, *([] if cased else _TWO_BYTES)]
    best = detector.from_bytes(sample, cp_isolation=pages).best()
    if best is not None:
        return best.encoding
    return "cp1252" if valid else "latin-1"


def _codec(path: Path, name: str) -> str:
    """Python's name for the user's encoding, in a form that neither needs nor skips a mark."""
    try:
        "".encode(name)
        name = codecs.lookup(name).name
    except LookupError:
        raise FileError(path, f"encoding= is {name!r}; examples are utf-8 and cp1252") from None
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)


def blocks(path: Path, style: TextStyle, errors: str = "strict") -> Iterator[tuple[int, str]]:
    """Read a text file in runs of whole lines.

    Parameters
    ----------
    path : Path
    style : TextStyle
    errors : str
        As in `bytes.decode`. With "strict", the error names the line.

    Yields
    ------
    int
        The number of the run's first line, from 1.
    str
        About `BLOCK` characters. Every line ends in LF.
    """
    # To find the line of an invalid byte, it is first decoded to a character that shows it.
    strict, handler, invalid = errors == "strict", errors, _INVALID_BYTE
    if strict and style.encoding.startswith(("utf-16", "utf-32")):
        handler, invalid = "replace", "\ufffd"
    elif strict:
        handler = "surrogateescape"
    with io.TextIOWrapper(open_bytes(path), style.encoding, handler) as file:  # type: ignore[type-var]
        line = 1
        if style.bom:
            file.read(1)
        while block := file.read(BLOCK):
            last = block.rfind("\n") + 1  # where the unfinished line starts
            block += file.readline(MAX_LINE + 1)
            if len(block) - last > MAX_LINE + 1 and "\n" not in block[last : last + MAX_LINE + 1]:
                at = line + block.count("\n", 0, last)
                raise FileError(path, f"is longer than the limit of {MAX_LINE:,} characters", at)
            found = re.search(invalid, block) if strict and not block.isascii() else None
            if found:
                raise FileError(
                    path,
                    f"is not valid {style.encoding}; correct the line, or pass encoding= "
                    "(such as cp1252)",
                    line + block.count("\n", 0, found.start()),
                )
            yield line, block if block.endswith("\n") else block + "\n"
            line += _count_lines(block)


def _count_lines(block: str) -> int:
    """``block.count("\\n")``, which NumPy does 5 times as fast for ASCII."""
    if not block.isascii():
        return block.count("\n")
    return int(np.count_nonzero(np.frombuffer(block.encode(), np.uint8) == ord("\n")))


@contextlib.contextmanager
def write_text(path: Path, style: TextStyle | None = None) -> Iterator[IO[str]]:
    """Open `path` for an atomic write, compressed if its name says so.

    Parameters
    ----------
    path : Path
    style : TextStyle, optional
        UTF-8 with LF by default.

    Yields
    ------
    file
        For text whose lines end in LF.
    """
    style = style or TextStyle()
    with atomic_write(path) as raw:
        suffix = path.suffix.lower()
        stream: Any = raw
        if suffix == ".gz":  # the default header would hold the temporary file's name
            stream = gzip.GzipFile(path.stem, "wb", _GZIP_LEVEL, raw, mtime=0)
        elif suffix in COMPRESSORS:
            stream = COMPRESSORS[suffix].open(raw, "wb")
        with io.TextIOWrapper(stream, style.encoding, newline=style.newline) as file:
            if style.bom:
                file.write("\ufeff")
            yield file
