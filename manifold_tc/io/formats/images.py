"""Images, as rows × columns × channels in their stored range.

Reading keeps the file's bytes in the tensor's `Storage`. Writing the same format then starts from
those, and changes only the gaps. Another format gets a new file, with the metadata that it can
hold, and a warning names the rest. PNG and TIFF have modules of their own; Pillow does the others.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ..._optional import require
from ...data.axes import Axes
from ...data.messages import DataWarning, warn
from ...io_base.atomic import atomic_write
from ...io_base.contents import Contents, Options
from ...io_base.limits import FileError, check_claim
from ..storage import in_stored_type, record_storage, stored_values, to_type
from . import png, tiff
from .original import warn_left_out
from .pictures import (
    Picture,
    as_stored,
    encode_with_pillow,
    load_with_pillow,
    new_alpha,
    open_image,
    parts_of,
    portable_info,
)
from .tiff_output import write_filled_tiff, write_new_tiff

#: The format that each suffix stands for, as Pillow names it.
SUFFIXES = {
    ".png": "PNG",
    ".bmp": "BMP",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".webp": "WEBP",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".ppm": "PPM",
    ".pgm": "PPM",
}
#: The formats that can have an alpha channel.
TRANSPARENT = ("PNG", "TIFF", "WEBP")
#: The options of Pillow's `save` that change the pixels least.
_FAITHFUL: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95},
    "WEBP": {"lossless": True, "exact": True},
}
# Fills may overshoot, so the range of a bare array of floats is judged by this quantile. It may
# pass 1, or 255, by about half.
_BULK = 0.99
_BULK_OF_UNIT_RANGE = 1.5
_BULK_OF_8_BITS = 400


def read_image(path: Path, options: Options) -> Contents:
    """The pixels of an image, with NaN where the file marks a gap."""
    check_claim(path, path.stat().st_size, "the file")
    content = path.read_bytes()
    picture = _decode(content, path, source=path)
    pixels = picture.pixels
    depth = f"{8 * pixels.itemsize}-bit"
    if pixels.dtype.kind == "f":
        depth += " floating-point"
    names = () if picture.stack else ("row", "column", "channel")[: pixels.ndim]
    axes = Axes(pixels.shape, names, pixel_type=pixels.dtype.name)
    contents = Contents.of_array(path, pixels, [f"an image, {depth}", *picture.notes], axes=axes)
    contents.others = list(picture.parts)
    if picture.gaps is not None:  # so that a nodata value does not count as one to keep exact
        contents.values = np.where(picture.gaps, pixels.dtype.type(0), pixels)
    markers = [word for word in options.missing or () if not isinstance(word, str)]
    record_storage(contents, "image", markers=markers, content=content)
    if picture.gaps is not None:
        contents.values = contents.values.astype(
            pixels.dtype if pixels.dtype.kind == "f" else float
        )
        contents.values[picture.gaps] = np.nan
    return contents


def _decode(content: bytes, path: Path, source: Path | None = None) -> Picture:
    """The picture in a file's bytes. `path` is for messages, and `source` as in `load_tiff`."""
    if content.startswith(tiff.SIGNATURES):
        return tiff.load_tiff(content, path, source)
    if content.startswith(png.SIGNATURE):
        return png.load_png(content, path)
    return load_with_pillow(content, path)


def marked_pixels(pixels: np.ndarray) -> np.ndarray:
    """An image as a mask: what is opaque if some of it is clear, and else what is white.

    A raster of 0 and 1 is a mask as it is, even if it has nodata.

    Parameters
    ----------
    pixels : ndarray
        As `read_image` gives them, with NaN where the image is clear.

    Returns
    -------
    ndarray of bool
        Of the same shape.
    """
    clear = np.isnan(pixels)
    if not clear.any():
        return pixels > pixels.max() / 2  # JPEG and resizing leave greys
    if pixels.ndim == 2 and np.array_equal(np.unique(pixels[~clear]), [0, 1]):
        return pixels == 1
    return ~clear


def check_image(axes: Axes, path: Path) -> str:
    """Refuse an image format that cannot hold a tensor.

    Parameters
    ----------
    axes : Axes
        The tensor's.
    path : Path
        The output, whose suffix gives the format.

    Returns
    -------
    str
        The format, as Pillow names it.
    """
    kind = SUFFIXES.get(path.suffix.lower(), "PNG")
    if kind == "TIFF":
        require("tifffile", "io")
        return kind
    require("PIL.Image", "io")
    if axes.shape[2:] not in ((), (1,), (3,), (4,)):
        raise FileError(path, f"an image cannot have the shape {axes.shape}; write a .tif or .npy")
    held = ("uint8", "uint16") if kind == "PNG" else ("uint8",)
    if axes.pixel_type not in (None, *held):
        raise FileError(path, f"{kind} cannot hold {axes.pixel_type} pixels; write a .tif file")
    return kind


def write_image(contents: Contents, path: Path) -> None:
    """Write the image that the contents came from with their values, or else a new one."""
    kind = check_image(contents.axes, path)
    contents = contents.dense()
    storage = contents.axes.storage
    if storage is None or storage.content is None:
        if kind == "TIFF":
            contents = in_stored_type(contents, path, "image")
        _write_new(contents, kind, None, None, path)
        return
    content = storage.content.tobytes()
    picture = _decode(content, path)
    if picture.pixels.shape != contents.axes.shape:  # a stack that went on in other files
        _write_new(contents, kind, None, None, path)
        lost: list[str] | None = list(picture.parts)
    elif picture.kind == kind:
        lost = _write_copy(contents, picture, content, path)
    else:
        lost = None
    if lost is None:
        kept = _write_new(contents, kind, picture, content, path)
        lost = [name for name in picture.parts if name not in kept]
    warn_left_out(path, lost, "the input still has them")


def _write_copy(
    contents: Contents, picture: Picture, content: bytes, path: Path
) -> list[str] | None:
    """Write the input again, with the new pixels, and return the names of what it lacks.

    Returns None, and writes nothing, if the format can only be written anew.
    """
    if picture.kind == "TIFF":
        return write_filled_tiff(content, contents, path)
    pixels, gaps = _pixels(contents, picture.kind), np.isnan(contents.values)
    old_gaps = np.zeros_like(gaps) if picture.gaps is None else picture.gaps
    lost: list[str] = []
    if (gaps != old_gaps).any() or (pixels != picture.pixels)[~gaps].any():
        if picture.kind != "PNG":
            return None
        pixels[gaps] = picture.pixels[gaps]
        content, lost = png.filled_png(content, picture, pixels, _clear_pixels(gaps, path), path)
    with atomic_write(path) as file:
        file.write(content)
    return lost


def _write_new(
    contents: Contents, kind: str, picture: Picture | None, content: bytes | None, path: Path
) -> list[str]:
    """Write a file from scratch, and return those of `picture.parts` that it holds.

    `picture` and `content` are the image that the contents came from and its file, if any.
    """
    samples, has_alpha = _samples(contents, kind, picture, path)
    if kind == "TIFF":
        return write_new_tiff(samples, has_alpha, picture, content, path)
    info = {} if picture is None else picture.info
    if picture is not None and content is not None and picture.kind == kind:
        # The input's own EXIF says how to turn the pixels, so they go back as they were stored.
        samples = as_stored(samples, picture.orientation)
        with open_image(content, path) as image:
            image.load()
            info = portable_info(image)
    if kind == "PNG":
        encoded = png.new_png(samples, info)
    else:
        encoded = encode_with_pillow(samples, kind, **info, **_FAITHFUL.get(kind, {}))
    with atomic_write(path) as file:
        file.write(encoded)
    if kind == "JPEG":
        fact = f"{path} is a JPEG file, whose compression changes the given pixels too."
        warn(DataWarning(fact, "Write a .png or .tif file to keep them.", code="lossy-format"))
    if picture is None:
        return []
    with open_image(encoded, path) as image:
        written = parts_of(image)
    return [name for name, key in picture.parts.items() if key in info and key in written]


def _samples(
    contents: Contents, kind: str, picture: Picture | None, path: Path
) -> tuple[np.ndarray, bool]:
    """The samples of a new file, and whether their last channel is alpha.

    Floats mark their gaps by NaN, and integers by alpha.
    """
    pixels, gaps = _pixels(contents, kind), np.isnan(contents.values)
    if pixels.dtype != np.uint8 and kind not in ("PNG", "TIFF"):
        raise FileError(path, f"{kind} cannot hold values above 255; write a .png or .tif file")
    if pixels.dtype.kind == "f":
        return pixels, False
    alpha = None if picture is None else picture.alpha
    is_colour = pixels.shape[2:] == (3,) and not (picture is not None and picture.stack)
    can_have_alpha = kind in TRANSPARENT and (is_colour or pixels.shape[2:] in ((), (1,)))
    if gaps.any() and not can_have_alpha:
        raise _cannot_mark(path)
    if can_have_alpha and (alpha is not None or gaps.any()):
        return np.dstack([pixels, new_alpha(alpha, _clear_pixels(gaps, path), pixels.dtype)]), True
    if alpha is not None and (alpha[alpha > 0] < alpha.max()).any():
        warn_left_out(path, ["the partial transparency"], "the input still has it")
    return pixels, False


def _clear_pixels(gaps: np.ndarray, path: Path) -> np.ndarray:
    """The pixels (rows × columns) that are gaps. Transparency cannot hide just some channels."""
    gaps = np.atleast_3d(gaps)
    clear = np.asarray(gaps.any(axis=2))
    if (clear != gaps.all(axis=2)).any():
        raise _cannot_mark(path)
    return clear


def _cannot_mark(path: Path) -> FileError:
    return FileError(path, "cannot mark these gaps; fill them, or write a .npy file")


def _pixels(contents: Contents, kind: str) -> np.ndarray:
    """The values in the type of the image that they came from, or in one that suits them."""
    values, dtype = contents.values, contents.axes.pixel_type
    if dtype is not None:
        return stored_values(contents, dtype)
    if kind == "TIFF" or values.dtype in (np.uint8, np.uint16):
        return values.astype(np.uint8) if values.dtype == bool else values
    values = np.nan_to_num(values.astype(float))
    bulk, largest_whole = np.quantile(values, _BULK), values[values % 1 == 0].max(initial=0)
    if bulk < _BULK_OF_UNIT_RANGE and largest_whole <= 1:
        values = values * 255.0
    is_deep = bulk > _BULK_OF_8_BITS or largest_whole > 255
    return to_type(values, np.uint16 if is_deep else np.uint8)
