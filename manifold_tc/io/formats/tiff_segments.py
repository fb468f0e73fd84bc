"""The pixel data of a TIFF page: decoding it where tifffile cannot, and replacing it in place.

A *page* is one image of the file, and its *samples* are its stored numbers, here always as
rows × columns × bands. They lie in *segments*, which are strips of whole rows or tiles. A segment
holds all bands (interleaved) or one (planar). It is made in three steps: a predictor takes
differences along each row, the samples are packed into bytes, and a codec compresses those.
See "TIFF Revision 6.0" by Adobe, and its Technical Note 3 for the predictor of floats.

tifffile needs the package imagecodecs for LZW, which most GeoTIFF files use. Pillow has that
codec but few sample types, so it is handed each segment as if it were an 8-bit grey image.
"""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..._optional import require
from .pictures import encode_with_pillow

_UNCOMPRESSED = 1
_DEFLATE = 8
#: The codecs that take any bytes and lose none, with Pillow's name for each.
BYTE_CODECS = {
    _UNCOMPRESSED: "raw",
    5: "tiff_lzw",
    _DEFLATE: "tiff_adobe_deflate",
    32773: "packbits",
    32946: "tiff_adobe_deflate",
    34925: "lzma",
    50000: "zstd",
}
_NO_PREDICTOR = 1
_DIFFERENCES = 2
_FLOAT_DIFFERENCES = 3
_RGB = 2
_YCBCR = 6
#: What tifffile raises for a codec or a packing that it lacks.
UNSUPPORTED = (ValueError, KeyError, ImportError, NotImplementedError)

# GDAL starts a cloud-optimized file with a promise about its layout, and asks that a program
# which moves the tiles withdraw it in these words. It puts 4 bytes on each side of a tile.
_LAYOUT_PROMISE = b"KNOWN_INCOMPATIBLE_EDITION=NO\n "
_PROMISE_WITHDRAWN = b"KNOWN_INCOMPATIBLE_EDITION=YES\n"
_PROMISE_WITHIN = 1024  # bytes from the start of the file
_BETWEEN_TILES = 8

Window = tuple[slice, slice, slice]  # the rows, columns and bands of a segment


def is_plain(page: Any) -> bool:
    """Whether a page is flat and has samples of a type that this module can pack."""
    bits = page.bitspersample
    if page.imagedepth != 1 or not isinstance(bits, int) or page.dtype is None:
        return False
    return bool(bits == 8 * page.dtype.itemsize or page.dtype.kind in "bu")


def _windows(page: Any) -> Iterator[tuple[Window, tuple[int, int, int]]]:
    """For each segment in order, its place in the samples and its own shape.

    Tiles at the edges are padded to the full size, but the last strip is not.
    """
    planes, _, rows, columns, bands = page.shaped
    height = page.tilelength if page.is_tiled else min(page.rowsperstrip, rows)
    width = page.tilewidth if page.is_tiled else columns
    for plane in range(planes):
        for top in range(0, rows, height):
            own_height = height if page.is_tiled else min(height, rows - top)
            for left in range(0, columns, width):
                window = np.s_[top : top + height, left : left + width, plane : plane + bands]
                yield window, (own_height, width, bands)


def decode_page(page: Any, content: bytes, absent: object) -> np.ndarray:
    """The samples of a page that `is_plain` and has one of the `BYTE_CODECS`.

    `content` is the whole file. A segment that the file leaves out gets the value `absent`.
    """
    samples = np.full((page.imagelength, page.imagewidth, page.samplesperpixel), absent, page.dtype)
    places = zip(_windows(page), page.dataoffsets, page.databytecounts, strict=True)
    for (window, shape), offset, count in places:
        if offset and count:
            row_bytes = -(-shape[1] * shape[2] * page.bitspersample // 8)
            packed = _decompress(content[offset : offset + count], shape[0], row_bytes, page)
            target = samples[window]
            target[...] = _unpack(packed, shape, page)[: target.shape[0], : target.shape[1]]
    return samples


def _decompress(data: bytes, rows: int, row_bytes: int, page: Any) -> np.ndarray:
    """A segment's bytes, as rows × `row_bytes`: Pillow reads it as the one strip of a grey file."""
    tags = {
        256: row_bytes,  # width
        257: rows,  # length
        258: 8,  # bits per sample
        259: int(page.compression),
        262: 1,  # black is zero
        266: int(page.fillorder),
        273: 8,  # the strip's offset, just after the header
        279: len(data),
    }
    padded = data + bytes(len(data) % 2)
    directory = [struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items()]
    header = b"II*\0" + struct.pack("<I", 8 + len(padded))
    file = b"".join([header, padded, struct.pack("<H", len(tags)), *directory, bytes(4)])
    with require("PIL.TiffImagePlugin", "io").TiffImageFile(io.BytesIO(file)) as image:
        return np.asarray(image)


def _unpack(packed: np.ndarray, shape: tuple[int, int, int], page: Any) -> np.ndarray:
    """The samples of `shape` in a segment's rows of bytes. The inverse of `_pack`."""
    rows, columns, bands = shape
    size, bits = page.dtype.itemsize, page.bitspersample
    if page.predictor == _FLOAT_DIFFERENCES:
        summed = np.cumsum(packed.reshape(rows, -1, bands), axis=1, dtype=np.uint8)
        by_sample = summed.reshape(rows, size, -1).transpose(0, 2, 1).copy()
        return by_sample.view(page.dtype.newbyteorder(">")).reshape(shape)
    if bits == 8 * size:
        words = packed.view(f"{page.parent.byteorder}u{size}").astype(f"u{size}")
    else:
        digits = np.unpackbits(packed, axis=1, count=columns * bands * bits).reshape(-1, bits)
        words = (digits @ (1 << np.arange(bits)[::-1])).astype(f"u{size}")
    words = words.reshape(shape)
    if page.predictor == _DIFFERENCES:
        words = np.cumsum(words, axis=1, dtype=words.dtype)
    return words.view(page.dtype)


def _pack(samples: np.ndarray, page: Any, predictor: int) -> np.ndarray:
    """A segment's samples as rows of bytes, after the predictor."""
    rows, _, bands = samples.shape
    size, bits = page.dtype.itemsize, page.bitspersample
    if predictor == _FLOAT_DIFFERENCES:
        # Each row lists the highest byte of every sample first, then the next, and so on.
        by_sample = samples.astype(page.dtype.newbyteorder(">")).view(np.uint8)
        by_byte = by_sample.reshape(rows, -1, size).transpose(0, 2, 1).reshape(rows, -1, bands)
        return np.diff(by_byte, axis=1, prepend=np.uint8(0)).reshape(rows, -1)
    words = samples.view(f"u{size}")
    if predictor == _DIFFERENCES:
        words = np.diff(words, axis=1, prepend=words.dtype.type(0))
    if bits == 8 * size:
        return words.astype(f"{page.parent.byteorder}u{size}").reshape(rows, -1).view(np.uint8)
    digits = np.unpackbits(words.astype(f">u{size}")[..., None].view(np.uint8), axis=3)
    return np.packbits(digits[..., -bits:].reshape(rows, -1), axis=1)


def _compress(packed: np.ndarray, codec: int) -> bytes:
    """Rows of bytes in one of the `BYTE_CODECS`, by tifffile or else by Pillow."""
    if codec == _UNCOMPRESSED:
        return packed.tobytes()
    tifffile = require("tifffile", "io")
    try:
        return bytes(tifffile.TIFF.COMPRESSORS[codec](np.ascontiguousarray(packed)))
    except UNSUPPORTED:
        grey = encode_with_pillow(
            packed, "TIFF", compression=BYTE_CODECS[codec], strip_size=packed.size
        )
    with tifffile.TiffFile(io.BytesIO(grey)) as file:
        (offset,), (count,) = file.pages[0].dataoffsets, file.pages[0].databytecounts
    return grey[offset : offset + count]


def _encode_page(samples: np.ndarray, page: Any, codec: int, predictor: int) -> list[bytes]:
    """The segments that hold `samples` in the page's own strips or tiles."""
    segments = []
    for window, shape in _windows(page):
        part, padded = samples[window], np.zeros(shape, page.dtype)
        padded[: part.shape[0], : part.shape[1]] = part
        segments.append(_compress(_pack(padded, page, predictor), codec))
    return segments


def _encode_without_loss(samples: np.ndarray, page: Any) -> tuple[list[bytes], dict[str, object]]:
    """A page's new segments, and the tags that must change for them.

    The page keeps its codec if that is at hand and exact. Deflate takes the place of any other.
    """
    tags: dict[str, object] = {"FillOrder": 1}
    if page.photometric == _YCBCR:  # such a page was decoded to RGB
        tags.update(PhotometricInterpretation=_RGB, YCbCrSubSampling=(1, 1))
    known_predictor = page.predictor in (_NO_PREDICTOR, _DIFFERENCES, _FLOAT_DIFFERENCES)
    if page.compression in BYTE_CODECS and known_predictor:
        try:
            return _encode_page(samples, page, page.compression, page.predictor), tags
        except (OSError, ImportError):  # Pillow is absent, or was built without the codec
            pass
    tags.update(Compression=_DEFLATE, Predictor=_NO_PREDICTOR)
    return _encode_page(samples, page, _DEFLATE, _NO_PREDICTOR), tags


def replace_segments(
    draft: Path, pages: list[Any], changed: list[tuple[Any, np.ndarray]]
) -> dict[int, dict[str, Any]]:
    """Put new samples into a TIFF file. All its other bytes stay where they are.

    Parameters
    ----------
    draft : Path
        The file, which is changed in place.
    pages : list of tifffile.TiffPage
        All its pages.
    changed : list of (page, ndarray)
        The pages that get new samples, and those.

    Returns
    -------
    dict
        By the offset of each changed page, the values that `update_tags` must now give it.
    """
    encoded = [(page, *_encode_without_loss(samples, page)) for page, samples in changed]
    replaced = {page.offset for page, _ in changed}
    # Equal segments may share their bytes, even between pages.
    kept = {span for page in pages if page.offset not in replaced for span in _spans(page)}
    freed = [span for page, _ in changed for span in _spans(page)]
    segments = [segment for _, own, _ in encoded for segment in own]
    with open(draft, "rb+") as file:
        offsets = iter(_store(file, segments, freed, kept))

    for page, own, tags in encoded:
        unit = "Tile" if page.is_tiled else "Strip"
        tags[f"{unit}Offsets"] = tuple(next(offsets) for _ in own)
        tags[f"{unit}ByteCounts"] = tuple(len(segment) for segment in own)
    return {page.offset: tags for page, _, tags in encoded}


def update_tags(page: Any, values: dict[str, Any]) -> list[str]:
    """Give those tags of a writable page that it has their new `values`, by name.

    Returns the settings that this replaces, for a warning. Where segments lie is not one.
    """
    lost = []
    for name, value in values.items():
        tag = page.tags.get(name)
        if tag is None or np.array_equal(np.ravel(tag.value), np.ravel(value)):
            continue
        if name.endswith(("Offsets", "ByteCounts")):  # whose old type may be too narrow
            tag.overwrite(value, dtype="Q" if page.parent.is_bigtiff else "I")
        else:
            lost.append(f"{name} {getattr(tag.value, 'name', tag.value)}")
            tag.overwrite(value)
    return lost


def _spans(page: Any) -> list[tuple[int, int]]:
    """Where each segment of a page starts and ends in the file."""
    places = zip(page.dataoffsets, page.databytecounts, strict=False)
    return [(offset, offset + count) for offset, count in places]


def _store(
    file: BinaryIO, segments: list[bytes], freed: list[tuple[int, int]], kept: set[tuple[int, int]]
) -> list[int]:
    """Write `segments` where the `freed` spans were, or else at the end. Returns their offsets."""
    same_sizes = [len(segment) for segment in segments] == [end - start for start, end in freed]
    if same_sizes and len(set(freed) - kept) == len(freed):
        # Nothing moves, so a stack whose pages must follow one another, as ImageJ's do, is safe.
        offsets = [start for start, _ in freed]
    else:
        offsets = _allocate(file, segments, sorted(set(freed) - kept))
    for offset, segment in zip(offsets, segments, strict=True):
        file.seek(offset)
        file.write(segment)
    return offsets


def _allocate(file: BinaryIO, segments: list[bytes], freed: list[tuple[int, int]]) -> list[int]:
    """Erase the sorted spans `freed`, and find each segment a place in them or after the end."""
    promise = file.read(_PROMISE_WITHIN).find(_LAYOUT_PROMISE)
    slack = 1  # a byte that aligns the next segment
    if promise >= 0:
        file.seek(promise)
        file.write(_PROMISE_WITHDRAWN)
        slack = _BETWEEN_TILES
    holes: list[list[int]] = []
    for start, end in freed:
        if holes and start - holes[-1][1] <= slack:
            holes[-1][1] = max(holes[-1][1], end)
        elif 0 < start < end:
            holes.append([start, end])
    size = file.seek(0, io.SEEK_END)
    if holes and size <= holes[-1][1]:
        size = file.truncate(holes.pop()[0])
    for start, end in holes:
        file.seek(start)
        file.write(bytes(end - start))

    offsets = []
    for segment in segments:
        hole = next((hole for hole in holes if hole[1] - hole[0] >= len(segment)), None)
        if hole is None:
            offsets.append(size)
            size += len(segment)
        else:
            offsets.append(hole[0])
            hole[0] += len(segment)
    return offsets
