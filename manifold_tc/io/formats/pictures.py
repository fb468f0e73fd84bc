"""What the image formats share: a decoded image, its orientation, palettes, and Pillow.

The *pixels* of an image are what the tensor holds: rows × columns, with a last mode for the
channels if there are several, and without the alpha channel. A palette is looked up, and fewer
than 8 bits are stretched to run from 0 to 255.
"""

from __future__ import annotations

import io
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..._optional import require
from ...io_base.limits import FileError, check_dense

#: The EXIF and TIFF tag that says how an image must be turned for viewing.
ORIENTATION = 274
#: The keys of Pillow's `Image.info` that say how pixels are encoded, and nothing about the image.
_ENCODING_KEYS = frozenset(
    {"adobe", "adobe_transform", "background", "compression", "duration", "interlace", "jfif"}
    | {"jfif_density", "jfif_unit", "jfif_version", "loop", "progression", "progressive", "scale"}
    | {"timestamp", "transparency", "version"}
)
#: The modes of Pillow whose stored values are not the pixels, and what a message calls them.
_CONVERTED_MODES = {
    "1": "the 1-bit mode",
    "P": "the palette",
    "PA": "the palette",
    "CMYK": "the CMYK mode",
    "YCbCr": "the YCbCr mode",
    "LAB": "the LAB mode",
}


@dataclass
class Picture:
    """An image file, decoded.

    Attributes
    ----------
    kind : str
        The format, as Pillow names it.
    pixels : ndarray
        In the stored type.
    gaps : ndarray of bool, or None
        Like `pixels`: what the file itself marks as missing.
    alpha : ndarray or None
        The opacity of each pixel.
    info : dict
        The metadata that other formats can take over, as arguments of Pillow's `save`.
    parts : dict
        What the file holds beside its pixels. Each key is a name for a message, and its value
        is the key of `info` that carries it, or None.
    stack : bool
        Whether these are pages of a TIFF file, so that the last mode is not colour.
    notes : list of str
        How the gaps were found.
    orientation : int
        The EXIF orientation by which the pixels were turned upright.
    """

    kind: str
    pixels: np.ndarray
    gaps: np.ndarray | None = None
    alpha: np.ndarray | None = None
    info: dict[str, Any] = field(default_factory=dict)
    parts: dict[str, str | None] = field(default_factory=dict)
    stack: bool = False
    notes: list[str] = field(default_factory=list)
    orientation: int = 1


def split_alpha(kind: str, samples: np.ndarray, has_alpha: bool) -> Picture:
    """The picture of rows × columns × channels, the last of which may be alpha."""
    samples = np.atleast_3d(samples)
    if not has_alpha:
        return Picture(kind, without_lone_channel(samples))
    picture = Picture(kind, without_lone_channel(samples[..., :-1]), alpha=samples[..., -1])
    clear = samples[..., -1:] == 0
    if clear.any():
        picture.gaps = without_lone_channel(np.broadcast_to(clear, samples[..., :-1].shape))
        picture.notes.append("transparent pixels are gaps")
    return picture


def without_lone_channel(pixels: np.ndarray) -> np.ndarray:
    """Rows × columns × 1 as rows × columns. Any other shape stays."""
    return pixels[..., 0] if pixels.shape[2:] == (1,) else pixels


def new_alpha(alpha: np.ndarray | None, clear: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """An alpha channel that is 0 where `clear`. Filled pixels are opaque; the rest keep `alpha`."""
    if dtype.kind == "f":
        opaque = 1 if alpha is None else max(1, alpha.max())
    else:
        opaque = True if dtype.kind == "b" else np.iinfo(dtype).max
    layer = np.zeros(clear.shape, dtype) if alpha is None else alpha.astype(dtype)
    layer[layer == 0] = opaque
    layer[clear] = 0
    return layer


def nearest_entries(colours: np.ndarray, palette: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """For each of the (m, c) `colours`, the nearest `usable` row of the (n, c) `palette`."""
    from scipy.spatial import KDTree

    entries = np.flatnonzero(usable)
    return entries[KDTree(palette[entries].astype(float)).query(colours.astype(float))[1]]


def as_stored(upright: np.ndarray, orientation: int) -> np.ndarray:
    """Undo the turn or reflection that an EXIF `orientation` asks of a viewer."""
    if orientation in (2, 3, 6, 7):
        upright = upright[:, ::-1]
    if orientation in (3, 4, 7, 8):
        upright = upright[::-1]
    return upright.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else upright


def open_image(content: bytes, path: Path) -> Any:
    """A file's bytes as a Pillow image that is not decoded yet, and fits in memory."""
    pillow = require("PIL.Image", "io")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pillow.DecompressionBombWarning)  # check_dense decides
        try:
            image = pillow.open(io.BytesIO(content))
        except pillow.UnidentifiedImageError:  # whose message would name the buffer
            raise ValueError("cannot identify the image") from None
    check_dense(path, (image.height, image.width, len(image.getbands())))
    return image


def load_with_pillow(content: bytes, path: Path) -> Picture:
    """The picture in a file's bytes, turned upright. `path` is for messages."""
    with open_image(content, path) as image:
        frames = getattr(image, "n_frames", 1)
        if frames > 1 and image.format != "MPO":  # a camera's JPEG, with previews after it
            raise FileError(path, "is an animation; save its frames as a TIFF stack or an array")
        if _is_deep_colour_ppm(image):
            raise FileError(path, "has 16-bit colour; convert it to PNG or TIFF")
        kind = "JPEG" if image.format == "MPO" else image.format
        upright = require("PIL.ImageOps", "io").exif_transpose(image)
        picture = picture_of(upright, kind)
        picture.orientation = image.getexif().get(ORIENTATION, 1)
        picture.info = portable_info(upright)
        picture.parts = parts_of(image)
    if frames > 1:
        picture.parts["the further pictures"] = None
    return picture


def _is_deep_colour_ppm(image: Any) -> bool:
    """Whether Pillow would cut a PPM file's 16-bit colour to 8 bits."""
    if image.format != "PPM" or image.mode != "RGB":
        return False
    decoder, _, _, arguments = image.tile[0]
    return bool(decoder != "raw" and arguments[-1] > 255)  # the last is the file's largest value


def picture_of(image: Any, kind: str) -> Picture:
    """The pixels of a Pillow image: grey or RGB, unless they have more than 8 bits."""
    if image.mode.startswith(("I", "F")):
        pixels = np.asarray(image)
        if image.mode != "F" and pixels.min() >= 0 and pixels.max() < 2**16:
            pixels = pixels.astype(np.uint16)
        return Picture(kind, pixels)
    has_alpha = image.mode in ("LA", "La", "PA", "RGBA", "RGBa") or "transparency" in image.info
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return split_alpha(
        kind, np.asarray(image.convert(f"{mode}A" if has_alpha else mode)), has_alpha
    )


def portable_info(image: Any) -> dict[str, Any]:
    """The metadata of a Pillow image that `save` takes for several formats."""
    keys = ["dpi", "exif", "xmp", "comment"]
    if image.mode != "CMYK":  # whose profile does not describe RGB
        keys.append("icc_profile")
    return {key: image.info[key] for key in keys if image.info.get(key)}


def parts_of(image: Any) -> dict[str, str | None]:
    """`Picture.parts` of a Pillow image."""
    keys = [key for key, value in image.info.items() if key not in _ENCODING_KEYS and value]
    parts: dict[str, str | None] = {key: key for key in keys}
    if image.mode in _CONVERTED_MODES:
        parts[_CONVERTED_MODES[image.mode]] = None
    return parts


def encode_with_pillow(samples: np.ndarray, kind: str, **options: Any) -> bytes:
    """A file of the format `kind` with 8-bit `samples`. `options` go to Pillow's `save`."""
    buffer = io.BytesIO()
    image = require("PIL.Image", "io").fromarray(
        np.ascontiguousarray(without_lone_channel(samples))
    )
    image.save(buffer, kind, **options)
    return buffer.getvalue()
