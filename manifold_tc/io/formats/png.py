"""PNG files. The output is the input's own chunks, with new pixel data among them.

A PNG file is a signature and a run of chunks: IHDR (size, bit depth, colour type), IDAT (the
pixels), and any others, such as the palette, text, a colour profile and EXIF. A gap is a pixel
of alpha 0, a clear entry of the palette, or the *key*: the one colour that tRNS makes clear.
See "Portable Network Graphics (PNG) Specification" by the W3C.

Pillow decodes up to 8 bits a sample. It would cut 16-bit colour, for which pypng is used.
"""

from __future__ import annotations

import io
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._optional import require
from ..storage import to_type
from .pictures import (
    Picture,
    as_stored,
    encode_with_pillow,
    load_with_pillow,
    nearest_entries,
    new_alpha,
    open_image,
    parts_of,
    portable_info,
    split_alpha,
)

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PALETTE = 3  # the colour type
_HAS_ALPHA = 4  # a bit of the colour type

Chunk = tuple[bytes, bytes]  # its name and its data


@dataclass(frozen=True)
class _Header:
    """What IHDR says about the samples."""

    depth: int
    colour_type: int
    interlaced: bool

    @classmethod
    def of(cls, content: bytes) -> _Header:
        depth, colour_type, _, _, interlace = content[24:29]
        return cls(depth, colour_type, bool(interlace))


def load_png(content: bytes, path: Path) -> Picture:
    """The picture in a PNG file's bytes. `path` is for messages."""
    depth = _Header.of(content).depth
    if depth < 16:
        picture = load_with_pillow(content, path)
        key = _key(dict(_chunks(content))) if depth in (2, 4) else None
        if key is None or _Header.of(content).colour_type == _PALETTE:
            return picture
        # Pillow stretches such greys to 8 bits, and would compare them with the key as stored.
        keyed = _with_key(picture.pixels, key * _grey_step(depth))
        keyed.info, keyed.parts = picture.info, picture.parts
        keyed.orientation = picture.orientation
        return keyed
    with open_image(content, path) as image:
        info, parts = portable_info(image), parts_of(image)
    width, height, rows, facts = require("png", "io").Reader(bytes=content).read()
    samples = np.array([np.asarray(row, np.uint16) for row in rows]).reshape(height, width, -1)
    if "transparent" in facts:
        picture = _with_key(samples, np.array(facts["transparent"]))
    else:
        picture = split_alpha("PNG", samples, facts["alpha"])
    picture.info, picture.parts = info, parts
    return picture


def _with_key(pixels: np.ndarray, key: np.ndarray) -> Picture:
    """The picture in which the pixels of the colour `key` are clear."""
    clear = (np.atleast_3d(pixels) == key).all(axis=2)
    return split_alpha("PNG", np.dstack([pixels, new_alpha(None, clear, pixels.dtype)]), True)


def _key(chunks: dict[bytes, bytes]) -> np.ndarray | None:
    """The samples of the colour that is clear, in an image without a palette."""
    if b"tRNS" not in chunks or chunks[b"IHDR"][9] == _PALETTE:
        return None
    return np.frombuffer(chunks[b"tRNS"], ">u2").astype(np.int64)


def _grey_step(depth: int) -> int:
    """The factor that stretches samples of `depth` bits to at least 8 bits."""
    return 255 // (2**depth - 1) if depth < 8 else 1


def _chunks(content: bytes) -> list[Chunk]:
    """The chunks of a file, up to its last."""
    chunks, start = [], len(SIGNATURE)
    while start + 8 <= len(content):
        length, name = struct.unpack_from(">I4s", content, start)
        chunks.append((name, content[start + 8 : start + 8 + length]))
        start += length + 12  # the length, the name and a checksum take 4 bytes each
        if name == b"IEND":
            break
    return chunks


def _joined(chunks: list[Chunk]) -> bytes:
    """The file of these chunks."""
    parts = [SIGNATURE]
    for name, data in chunks:
        checksum = zlib.crc32(data, zlib.crc32(name))
        parts += [struct.pack(">I", len(data)), name, data, struct.pack(">I", checksum)]
    return b"".join(parts)


def new_png(samples: np.ndarray, info: dict[str, object]) -> bytes:
    """A new file of 8-bit or 16-bit `samples`, with the metadata `info` as Pillow names it."""
    if samples.dtype == np.uint8:
        return encode_with_pillow(samples, "PNG", **info)
    height, width, channels = np.atleast_3d(samples).shape
    writer = require("png", "io").Writer(
        width, height, greyscale=channels < 3, alpha=channels % 2 == 0, bitdepth=16
    )
    buffer = io.BytesIO()
    writer.write(buffer, samples.reshape(height, -1).tolist())
    if not info:
        return buffer.getvalue()
    # Pillow cannot write these samples, but it writes their metadata around a single pixel.
    metadata = _chunks(encode_with_pillow(np.zeros((1, 1), np.uint8), "PNG", **info))
    encoded = _chunks(buffer.getvalue())
    return _with_pixel_data(metadata, encoded[0][1], encoded)


def _with_pixel_data(chunks: list[Chunk], header: bytes, encoded: list[Chunk]) -> bytes:
    """The file of `chunks`, with `header` as its IHDR and the IDAT chunks of `encoded`."""
    first = [name for name, _ in chunks].index(b"IDAT")
    data = [chunk for chunk in encoded if chunk[0] == b"IDAT"]
    after = [chunk for chunk in chunks[first:] if chunk[0] != b"IDAT"]
    return _joined([(b"IHDR", header), *chunks[1:first], *data, *after])


def filled_png(
    content: bytes, picture: Picture, pixels: np.ndarray, clear: np.ndarray, path: Path
) -> tuple[bytes, list[str]]:
    """A copy of a PNG file with other pixels.

    Parameters
    ----------
    content, picture
        The input's bytes, and what `load_png` makes of them.
    pixels : ndarray
        The new pixels, like `picture.pixels`.
    clear : ndarray of bool, shape (rows, columns)
        The pixels that stay gaps.
    path : Path
        The output, for messages.

    Returns
    -------
    bytes
        The file.
    list of str
        The names of what it lacks of the input.
    """
    header, chunks = _Header.of(content), _chunks(content)
    lost = ["the interlacing"] if header.interlaced else []
    pixels = np.atleast_3d(as_stored(pixels, picture.orientation))
    clear = as_stored(clear, picture.orientation)
    alpha = None if picture.alpha is None else as_stored(picture.alpha, picture.orientation)

    samples: np.ndarray | None
    if header.colour_type & _HAS_ALPHA:
        samples = np.dstack([pixels, new_alpha(alpha, clear, pixels.dtype)])
    elif header.colour_type == _PALETTE:
        with open_image(content, path) as image:
            samples = _palette_indices(np.array(image), dict(chunks), pixels, clear)
    else:
        samples = _keyed_samples(pixels, clear, _key(dict(chunks)), header.depth)

    if samples is None:
        # Only an alpha channel can mark these gaps. Some chunks depend on the colour type.
        samples = np.dstack([pixels, new_alpha(alpha, clear, pixels.dtype)])
        dependent = (b"PLTE", b"tRNS", b"bKGD", b"sBIT", b"hIST")
        lost.append("the mode without alpha")
        lost += [f"its {name.decode()} chunk" for name, _ in chunks if name in dependent]
        encoded = _chunks(new_png(samples, {}))
        kept = [chunk for chunk in chunks if chunk[0] not in dependent]
        return _with_pixel_data(kept, encoded[0][1], encoded), lost
    not_interlaced = chunks[0][1][:-1] + b"\0"
    return _with_pixel_data(chunks, not_interlaced, _encoded(samples, header.depth)), lost


def _encoded(samples: np.ndarray, depth: int) -> list[Chunk]:
    """Chunks whose IDAT holds the samples at `depth` bits each."""
    if depth >= 8:
        return _chunks(new_png(samples, {}))
    # Rows of packed samples are encoded just as rows of bytes are.
    bits = np.unpackbits(np.atleast_3d(samples), axis=2)[..., -depth:]
    return _chunks(new_png(np.packbits(bits.reshape(len(bits), -1), axis=1), {}))


def _palette_indices(
    indices: np.ndarray, chunks: dict[bytes, bytes], pixels: np.ndarray, clear: np.ndarray
) -> np.ndarray | None:
    """`indices`, with the nearest entry for each fill. None if no entry can mark the gaps."""
    listed = np.frombuffer(chunks[b"PLTE"], np.uint8).reshape(-1, 3)
    palette = np.zeros((256, 3), np.uint8)  # Pillow shows an index past the end as black
    palette[: len(listed)] = listed
    opacity = np.frombuffer(chunks.get(b"tRNS", b"").ljust(256, b"\xff"), np.uint8)
    was_clear = opacity[indices] == 0
    if (clear & ~was_clear).any():
        if opacity.all():
            return None
        indices[clear & ~was_clear] = opacity.argmin()
    fills = ~clear & (was_clear | (palette[indices] != pixels).any(axis=2))
    most_opaque = opacity[: len(listed)] == opacity[: len(listed)].max()
    indices[fills] = nearest_entries(pixels[fills], listed, most_opaque)
    return indices


def _keyed_samples(
    pixels: np.ndarray, clear: np.ndarray, key: np.ndarray | None, depth: int
) -> np.ndarray | None:
    """The samples of an image without alpha or palette. None if it has gaps and no `key`."""
    levels = pixels / _grey_step(depth)
    samples = to_type(levels, pixels.dtype)
    if key is None:
        return None if clear.any() else samples
    # A fill that happens to be the key would be a gap again, so its last channel moves a step.
    hits = (samples == key).all(axis=2) & ~clear
    samples[hits, -1] = key[-1] + 1 if key[-1] < 2**depth - 1 else key[-1] - 1
    samples[clear] = key
    return samples
