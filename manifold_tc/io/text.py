"""The one place where bytes become text: compression, encoding and line ends."""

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

COMPRESSORS: dict[str, ModuleType] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_SIGNATURES = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh\d1AY&SY", ".xz": rb"\xfd7zXZ\x00"}
_MARKED = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
_ALPHABETS = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
_TWO_BYTES = ("cp932", "gb18030", "cp949", "cp950")
BLOCK = 1 << 20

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
    guessed: bool = False


def plain_suffix(path: Path) -> str:
    """The extension in lower case, under any compression: ``.tns`` for ``a.TNS.gz``."""
    suffix = path.suffix.lower()
    return Path(path.stem).suffix.lower() if suffix in COMPRESSORS else suffix


def open_bytes(path: Path) -> IO[bytes]:
    """Open a file, decompressing it if its content (not its name) says so."""
    with open(path, "rb") as file:
        head = file.read(10)
    for suffix, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return COMPRESSORS[suffix].open(path, "rb")
    return open(path, "rb")


def marked_style(path: Path, encoding: str | None = None) -> TextStyle:
    """The style that the first bytes show. A byte-order mark outranks `encoding`."""
    with open_bytes(path) as file:
        head = file.read(1 << 16)
    marked = next((name for name in _MARKED if head.startswith("\ufeff".encode(name))), None)
    if marked or encoding:
        encoding = marked or _codec(path, str(encoding))
    elif head[1::2].count(0) > len(head) / 4 > 4 * head[::2].count(0):
        encoding = "utf-16-le"
    elif head[::2].count(0) > len(head) / 4 > 4 * head[1::2].count(0):
        encoding = "utf-16-be"
    else:
        encoding = "utf-8"
    end = re.search(r"\r\n?|\n", head.decode(encoding, "ignore"))
    return TextStyle(encoding, bool(marked), end[0] if end else "\n")


def detect_style(path: Path, encoding: str | None = None) -> TextStyle:
    """Like `marked_style`, but finds the code page of a file that is not UTF-8."""
    style = marked_style(path, encoding)
    if encoding or style.bom or style.encoding != "utf-8":
        return style
    words: dict[str, None] = {}
    for _, block in blocks(path, style, errors="surrogateescape"):
        if not block.isascii() and (words or re.search("[\udc80-\udcff]", block)):
            cells = dict.fromkeys(re.split(r'[\n\t;,"]', block))
            words.update(dict.fromkeys(cell for cell in cells if not cell.isascii()))
            if len(words) > 500:
                break
    sample = "\n".join(list(words)[:500])
    invalid = len(re.findall("[\udc80-\udcff]", sample))
    if not invalid or invalid <= len(re.findall("[\x80-\ud7ff\ue000-\U0010ffff]", sample)):
        return style  # stray bytes in UTF-8 are reported, with their line, by `blocks`
    page = _code_page(path, sample.encode("utf-8", "surrogateescape"))
    return TextStyle(page, False, style.newline, guessed=True)


def _code_page(path: Path, sample: bytes) -> str:
    western = sample.decode("cp1252", "replace")
    odd = sum(bool(_NOT_WESTERN.search(cell)) for cell in western.split("\n"))
    valid = "\ufffd" not in western
    if valid and odd <= 0.1 * western.count("\n"):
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
    try:
        "".encode(name)
        name = codecs.lookup(name).name
    except LookupError:
        raise FileError(path, f"encoding= is {name!r}; examples are utf-8 and cp1252") from None
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)


def blocks(path: Path, style: TextStyle, errors: str = "strict") -> Iterator[tuple[int, str]]:
    """Yield ``(first line's number, text)`` for runs of whole lines, each ending in LF."""
    strict = errors == "strict"
    if strict and style.encoding.startswith(("utf-16", "utf-32")):
        errors = "replace"
    handler = "surrogateescape" if errors == "strict" else errors
    with io.TextIOWrapper(open_bytes(path), style.encoding, handler) as file:  # type: ignore[type-var]
        line = 1
        if style.bom:
            file.read(1)
        while block := file.read(BLOCK):
            last = block.rfind("\n") + 1
            block += file.readline(MAX_LINE + 1)
            if len(block) - last > MAX_LINE + 1 and "\n" not in block[last : last + MAX_LINE + 1]:
                at = line + block.count("\n", 0, last)
                raise FileError(path, f"is longer than the limit of {MAX_LINE:,} characters", at)
            bad = "\ufffd" if errors == "replace" else "[\udc80-\udcff]"
            if strict and not block.isascii() and (found := re.search(bad, block)):
                raise FileError(
                    path,
                    f"is not valid {style.encoding}; correct the line, or pass encoding= "
                    "(such as cp1252)",
                    line + block.count("\n", 0, found.start()),
                )
            yield line, block if block.endswith("\n") else block + "\n"
            line += _count_lines(block)


def _count_lines(block: str) -> int:
    if not block.isascii():
        return block.count("\n")
    return int(np.count_nonzero(np.frombuffer(block.encode(), np.uint8) == 10))  # 5 times as fast


@contextlib.contextmanager
def write_text(path: Path, style: TextStyle | None = None) -> Iterator[IO[str]]:
    """Open `path` for an atomic write, compressed if its name says so."""
    style = style or TextStyle()
    with atomic_write(path) as raw:
        suffix = path.suffix.lower()
        stream: Any = raw
        if suffix == ".gz":  # the default header would hold the temporary file's name
            stream = gzip.GzipFile(path.stem, "wb", 6, raw, mtime=0)
        elif suffix in COMPRESSORS:
            stream = COMPRESSORS[suffix].open(raw, "wb")
        with io.TextIOWrapper(stream, style.encoding, newline=style.newline) as file:
            if style.bom:
                file.write("\ufeff")
            yield file
