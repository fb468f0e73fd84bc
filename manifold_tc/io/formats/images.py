"""Images, as height × width × channel in their stored range. Transparent pixels are gaps."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..._optional import require
from ...data.axes import Axes
from ..atomic import atomic_write
from ..contents import Contents, Options
from ..limits import FileError, check_dense

SUFFIXES = {".png": "PNG", ".bmp": "BMP", ".jpg": "JPEG", ".jpeg": "JPEG", ".webp": "WEBP",
            ".tif": "TIFF", ".tiff": "TIFF", ".ppm": "PPM", ".pgm": "PPM"}  # fmt: skip
TRANSPARENT = ("PNG", "TIFF", "WEBP")


@dataclass(frozen=True)
class Picture:
    alpha: np.ndarray | None = None
    info: dict[str, object] = field(default_factory=dict)  # the colour profile and resolution
    stack: bool = False  # pages of a TIFF file, so the last mode is not colour


def read_image(path: Path, options: Options) -> Contents:
    with open(path, "rb") as file:
        head = file.read(32)
    loaded = _load_tiff(path) if head[:2] in (b"II", b"MM") else None
    if head.startswith(b"\x89PNG") and head[24:25] == b"\x10":
        loaded = _load_deep_png(path)
    pixels, picture = loaded or _load(path)
    depth = f"{8 * pixels.itemsize}-bit{' floating-point' * (pixels.dtype.kind == 'f')}"
    names = ("row", "column", "channel")[: pixels.ndim] if not picture.stack else ()
    axes = Axes(pixels.shape, names, pixel_type=pixels.dtype.name)
    contents = Contents.of_array(
        path, pixels, axes=axes, style=picture, notes=[f"an image, {depth}"]
    )
    if picture.alpha is not None and not picture.alpha.all():
        contents.values = pixels.astype(np.float64)
        contents.values[picture.alpha == 0] = np.nan
        contents.notes.append("transparent pixels are gaps")
    return contents


def _split(
    pixels: np.ndarray, alpha: bool, info: dict[str, object] | None = None
) -> tuple[np.ndarray, Picture]:
    picture = Picture(pixels[..., -1] if alpha else None, info or {})
    pixels = pixels[..., :-1] if alpha else pixels
    return pixels[..., 0] if pixels.shape[2:] == (1,) else pixels, picture


def _load(path: Path) -> tuple[np.ndarray, Picture]:
    pillow = require("PIL.Image", "io")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pillow.DecompressionBombWarning)  # check_dense decides
        image = pillow.open(path)
    with image:
        check_dense(path, (image.height, image.width, len(image.getbands())))
        if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
            raise FileError(path, "is an animation; save its frames as a TIFF stack or an array")
        scaled = image.format == "PPM" and image.mode == "RGB" and image.tile[0][0] != "raw"
        if scaled and image.tile[0][3][-1] > 255:
            raise FileError(path, "has 16-bit colour; convert it to PNG or TIFF")
        kept = ("dpi",) if image.mode == "CMYK" else ("dpi", "icc_profile")
        info = {key: image.info[key] for key in kept if image.info.get(key)}
        upright = require("PIL.ImageOps", "io").exif_transpose(image)
    if upright.mode.startswith(("I", "F")):
        pixels = np.asarray(upright)
        deep = upright.mode != "F" and pixels.min() >= 0 and pixels.max() < 2**16
        return pixels.astype(np.uint16) if deep else pixels, Picture(None, info)
    alpha = upright.mode[-1] in "Aa" and upright.mode != "LAB" or "transparency" in upright.info
    colours = "L" if upright.mode in ("1", "L", "LA") else "RGB"
    return _split(np.asarray(upright.convert(colours + "A" * alpha)), alpha, info)


def _load_deep_png(path: Path) -> tuple[np.ndarray, Picture]:
    """Pillow would cut 16-bit colour to 8 bits."""
    with open(path, "rb") as file:
        reader = require("png", "io").Reader(file=file)
        reader.preamble()
        check_dense(path, (reader.height, reader.width, reader.planes))
        width, height, rows, info = reader.read()
        pixels = np.array([np.asarray(row, np.uint16) for row in rows]).reshape(height, width, -1)
    if "transparent" in info:
        opaque = (pixels != np.array(info["transparent"])).any(axis=2)
        return _split(np.dstack([pixels, opaque * np.uint16(65535)]), True)
    return _split(pixels, info["alpha"])


def _load_tiff(path: Path) -> tuple[np.ndarray, Picture] | None:
    """None for what Pillow reads better: palettes, CMYK, and compressions such as LZW."""
    tifffile = require("tifffile", "io")
    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages[0]
        if len(file.series) > 1 and all(other.shape == series.shape for other in file.series):
            check_dense(path, (len(file.series), *series.shape))
            return np.stack([other.asarray() for other in file.series]), Picture(stack=True)
        check_dense(path, series.shape)
        simple = series.axes in ("YX", "YXS", "SYX")
        exact = simple and (page.bitspersample <= 8 or page.samplesperpixel == 1)
        if exact and (page.photometric not in (1, 2) or page.bitspersample < 8):
            return None
        try:
            pixels = series.asarray()
        except (ValueError, KeyError, ImportError):
            if exact:
                return None
            raise
        if not simple:
            return pixels, Picture(stack=True)
        pixels = np.moveaxis(pixels, 0, -1) if series.axes == "SYX" else pixels
        return _split(pixels, tuple(page.extrasamples)[-1:] in ((1,), (2,)))


def marked_pixels(pixels: np.ndarray) -> np.ndarray:
    """An image as a mask: what is opaque if some of it is clear, and else what is white."""
    clear = np.isnan(pixels)
    return ~clear if clear.any() else pixels > pixels.max() / 2  # JPEG and resizing leave greys


def _pixels(contents: Contents, kind: str) -> np.ndarray:
    """The values rounded and clipped to the type of the image that they came from."""
    values, dtype = np.nan_to_num(contents.values), contents.axes.pixel_type
    if dtype is None and (kind == "TIFF" or values.dtype in (np.uint8, np.uint16)):
        dtype = "uint8" if values.dtype == bool else values.dtype.name
    if dtype is None:
        # Filled values may overshoot, so the range is judged by the bulk and by whole numbers.
        bulk, whole = np.quantile(values.astype(float), 0.99), values[values % 1 == 0]
        if bulk < 1.5 and whole.max(initial=0) <= 1:
            values = values * 255.0
        dtype = "uint16" if bulk > 400 or whole.max(initial=0) > 255 else "uint8"
    if np.dtype(dtype).kind in "iu":
        values = np.clip(np.rint(values.astype(float)), np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def check_image(axes: Axes, path: Path) -> str:
    """The image format for `path`, if it can hold such a tensor."""
    kind = SUFFIXES.get(path.suffix.lower(), "PNG")
    require("tifffile" if kind == "TIFF" else "PIL.Image", "io")
    if kind != "TIFF" and axes.shape[2:] not in ((), (1,), (3,), (4,)):
        raise FileError(path, f"an image cannot have the shape {axes.shape}; write a .tif or .npy")
    depths = {"TIFF": axes.pixel_type, "PNG": "uint16"}
    if axes.pixel_type not in (None, "uint8", depths.get(kind)):
        raise FileError(path, f"{kind} cannot hold {axes.pixel_type} pixels; write a .tif file")
    return kind


def write_image(contents: Contents, path: Path) -> None:
    kind = check_image(contents.axes, path)
    contents = contents.dense()
    picture = contents.style if isinstance(contents.style, Picture) else Picture()
    pixels, gaps = _pixels(contents, kind), np.isnan(contents.values)
    if pixels.dtype != np.uint8 and kind not in ("PNG", "TIFF"):
        raise FileError(path, f"{kind} cannot hold values above 255; write a .png or .tif file")
    colour = pixels.shape[2:] in ((3,), (4,)) and not picture.stack
    flat = colour or pixels.shape[2:] in ((), (1,))
    clear = gaps.reshape(*gaps.shape[:2], -1).any(axis=2)
    can_be_clear = kind in TRANSPARENT and flat and pixels.shape[2:] != (4,)
    alpha = can_be_clear and (picture.alpha is not None or bool(gaps.any()))
    if pixels.dtype.kind == "f":
        pixels[gaps], alpha = np.nan, False
    elif gaps.any() and not (can_be_clear and (gaps.T == clear.T).all()):
        raise FileError(path, "cannot mark these gaps; fill them, or write a .npy file")
    if alpha:
        opaque = np.iinfo(pixels.dtype).max
        own = 0 if picture.alpha is None else picture.alpha
        layer = np.where(clear, 0, np.where(own == 0, opaque, own)).astype(pixels.dtype)
        pixels = np.dstack([pixels, layer])

    with atomic_write(path) as file:
        if kind == "TIFF":
            layout: dict[str, object] = {}
            if pixels.ndim == 3 and not picture.stack and (colour or alpha or contents.style):
                extra = ["unspecified"] * (pixels.shape[2] - (3 if colour else 1) - alpha)
                layout = {"planarconfig": "contig", "extrasamples": extra + ["unassalpha"] * alpha}
            photometric = "rgb" if colour else "minisblack"
            require("tifffile", "io").imwrite(file, pixels, photometric=photometric, **layout)
        elif pixels.dtype == np.uint16:
            height, width, planes = np.atleast_3d(pixels).shape
            layout = {"greyscale": planes < 3, "alpha": planes % 2 == 0, "bitdepth": 16}
            writer = require("png", "io").Writer(width, height, **layout)
            writer.write(file, pixels.reshape(height, -1).tolist())
        else:
            pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
            quality = {"JPEG": {"quality": 95}, "WEBP": {"lossless": True}}.get(kind, {})
            image = require("PIL.Image", "io").fromarray(pixels)
            image.save(file, kind, **picture.info, **quality)  # type: ignore[arg-type]
