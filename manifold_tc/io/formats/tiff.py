"""Reading TIFF and GeoTIFF files.

A file is a list of *pages*. The tensor is one page with its bands last, or a *stack* of pages
in the axes that tifffile finds. Other pages may belong to these: a *mask*, which is 0 in the gaps,
and *overviews*, which are smaller copies for quick display. A gap is NaN, the *nodata* value of
GDAL's tag 42113, or a pixel whose alpha or mask is 0.

*Samples* are the numbers as stored, as pages × rows × columns × bands. They differ from the
tensor's pixels by their axes, by the alpha band, and by any palette.
"""

from __future__ import annotations

import io
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..._optional import require
from ...io_base.contents import check_real
from ...io_base.limits import FileError, check_dense
from ..storage import held_markers
from .pictures import (
    ORIENTATION,
    Picture,
    as_stored,
    open_image,
    picture_of,
    without_lone_channel,
)
from .tiff_segments import BYTE_CODECS, UNSUPPORTED, decode_page, is_plain

SIGNATURES = (b"II", b"MM")
NODATA = 42113
#: The tags that place an image on Earth, with GDAL's metadata and nodata value.
GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, NODATA, 50844)
ICC_PROFILE = 34675
#: The tags that only say how samples are laid out and compressed, or what an inch holds.
_LAYOUT_TAGS = frozenset(
    {254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 282, 283, 284, 292, 293, 296}
    | {317, 322, 323, 324, 325, 330, 338, 339, 347, 530, 531, 532, 32997, 32998}
)
#: Dots an inch for one dot a unit, by the code of the unit: an inch or a centimetre.
_DPI = {2: 1.0, 3: 2.54}
#: Programs print the largest float32 with as few as 6 digits when they use it as nodata.
_PRINTED_PRECISION = 1e-5

# Values of the tag PlanarConfiguration.
_INTERLEAVED = 1
_PLANAR = 2

# Values of the tag PhotometricInterpretation.
_WHITE_IS_ZERO = 0
_PALETTE = 3
_MASK = 4
#: The colours that Pillow converts to RGB, with their names.
_OTHER_COLOURS = {5: "CMYK", 6: "YCbCr", 8: "Lab", 9: "Lab", 10: "Lab"}
#: The kinds of extra sample that are alpha: premultiplied, and not.
_ALPHAS = (1, 2)


@contextmanager
def open_tiff(source: Path | bytes, mode: str = "rb") -> Iterator[Any]:
    """A `tifffile.TiffFile`, without its log of nodata values that it cannot parse: we do."""

    def is_not_on_nodata(record: logging.LogRecord) -> bool:
        return "GDAL_NODATA" not in record.getMessage()

    logger = logging.getLogger("tifffile")
    logger.addFilter(is_not_on_nodata)
    try:
        handle = io.BytesIO(source) if isinstance(source, bytes) else source
        with require("tifffile", "io").TiffFile(handle, mode=mode) as file:
            yield file
    finally:
        logger.removeFilter(is_not_on_nodata)


def all_pages(file: Any) -> list[Any]:
    """Every page of a file, each followed by those that its tag SubIFDs points to."""
    pages = []
    for frame in file.pages:
        page = frame.aspage()
        pages += [page, *(inner.aspage() for inner in page.pages or ())]
    return pages


def _check_layout(page: Any, path: Path) -> None:
    """Refuse a page whose tags do not say where its samples lie, which tifffile would guess."""
    if page.samplesperpixel > 1 and page.planarconfig not in (_INTERLEAVED, _PLANAR):
        problem = f"its PlanarConfiguration is {page.planarconfig}, and must be 1 or 2"
        raise FileError(path, f"is damaged: {problem}")
    listed, needed = min(len(page.dataoffsets), len(page.databytecounts)), math.prod(page.chunked)
    if listed < needed and not page.is_contiguous:
        unit = "tiles" if page.is_tiled else "strips"
        raise FileError(path, f"is damaged: it lists {listed:,} of its {needed:,} {unit}")


def _is_mask(page: Any) -> bool:
    return bool(page.is_mask or page.photometric == _MASK)


def nodata_values(page: Any, path: Path) -> np.ndarray:
    """The values of the page's own type that its nodata tag names. The first is for writing."""
    text = str(page.tags.valueof(NODATA, "")).strip("\0 \t\r\n").replace(",", ".")
    if text.lower() in ("", "none") or page.dtype.kind == "b":
        return np.empty(0, page.dtype)
    try:
        number = int(text) if text.lstrip("+-").isdecimal() else float(text)
    except ValueError:
        if "#" not in text:  # 1.#QNAN and 1.#INF, as Windows once printed them
            problem = f"has the nodata value {text!r}, which is no number; correct tag {NODATA}"
            raise FileError(path, problem) from None
        number = float(text.partition("1.#")[0] + ("inf" if "INF" in text.upper() else "nan"))
    if page.dtype.kind != "f":
        return held_markers([number], page.dtype)
    if not math.isfinite(number):
        return np.array([number], page.dtype)
    largest = float(np.finfo(page.dtype).max)
    if math.isclose(abs(number), largest, rel_tol=_PRINTED_PRECISION):
        return held_markers([number, math.copysign(largest, number)], page.dtype)
    return held_markers([number], page.dtype)


def marked_samples(samples: np.ndarray, nodata: np.ndarray) -> np.ndarray:
    """Which samples are NaN or one of the `nodata` values."""
    marked = np.isnan(samples)
    for value in nodata:
        marked |= samples == value
    return marked


@dataclass
class Companions:
    """The pages that belong to one page of the tensor. Each mask has the size of its image."""

    masks: list[Any] = field(default_factory=list)
    overviews: list[Any] = field(default_factory=list)

    def mask_of(self, page: Any) -> Any:
        """The mask that has the size of `page`, or None."""
        size = page.imagelength, page.imagewidth
        return next((m for m in self.masks if (m.imagelength, m.imagewidth) == size), None)


class Raster:
    """The tensor in an open TIFF file.

    Parameters
    ----------
    file : tifffile.TiffFile
    content : bytes
        The same file, for the decoders that tifffile lacks.
    path : Path
        For messages.

    Attributes
    ----------
    first : tifffile.TiffPage
        The first page of the tensor, whose tags describe all.
    pages : list
        The pages of the tensor. A contiguous stack may list only its first, and one that
        lies in a file that is absent is None.
    companions : list of Companions
        For each of `pages`.
    stack : bool
        Whether the tensor has tifffile's axes, and not those of one image.
    converted : bool
        Whether the samples are RGB that was computed from other colours.
    samples : ndarray of shape (pages, rows, columns, bands)
    nodata : list of ndarray
        For each page of `samples`, the values that mark a gap.
    palette : ndarray of shape (entries, channels), or None
        The pixel that each sample stands for, where the two differ.
    """

    def __init__(self, file: Any, content: bytes, path: Path) -> None:
        self.content, self.path = content, path
        self.series = self._choose_series(file)
        self.first = self.series[0].keyframe
        for series in self.series:
            _check_layout(series.keyframe, path)
        self.shape: tuple[int, ...] = self.series[0].shape
        if len(self.series) > 1:
            self.shape = (len(self.series), *self.shape)
        check_dense(path, self.shape)
        if self.first.dtype is not None:
            check_real(path, self.first.dtype)

        self.stack = len(self.series) > 1 or self.series[0].axes not in ("YX", "YXS", "SYX")
        frames = [frame for series in self.series for frame in series.pages]
        self.pages: list[Any] = [None if frame is None else frame.aspage() for frame in frames]
        self.companions, self.other_pages = self._sort_pages(all_pages(file))
        self.converted = (
            not self.stack and self.first.photometric in _OTHER_COLOURS and self.first.dtype == "u1"
        )
        self.has_alpha = not self.stack and any(k in _ALPHAS for k in self.first.extrasamples[-1:])
        self.samples = np.concatenate([self._series_samples(series) for series in self.series])
        if self.converted:
            self.has_alpha = self.samples.shape[-1] == 4
        self.palette = None if self.stack else _palette(self.first)
        self.nodata = [self._nodata(number) for number in range(len(self.samples))]

    @staticmethod
    def _choose_series(file: Any) -> list[Any]:
        """The first run of like pages, or all such runs if they have one shape."""
        images = [s for s in file.series if not (_is_mask(s.keyframe) or s.keyframe.is_reduced)]
        images = images or file.series[:1]
        if not images:
            raise ValueError("it has no page")
        shapes = {(series.shape, series.keyframe.shaped) for series in images}
        return list(images if len(shapes) == 1 else images[:1])

    def _sort_pages(self, every_page: list[Any]) -> tuple[list[Companions], list[Any]]:
        """The companions of each page of the tensor, which follow it, and the unrelated pages."""
        numbers = {page.offset: n for n, page in enumerate(self.pages) if page is not None}
        companions = [Companions() for _ in self.pages]
        others, owner = [], None
        for page in every_page:
            if page.offset in numbers:
                owner = companions[numbers[page.offset]]
            elif owner is not None and _is_mask(page):
                owner.masks.append(page)
            elif owner is not None and page.is_reduced:
                owner.overviews.append(page)
            else:
                others.append(page)
                owner = None
        return companions, others

    def _nodata(self, number: int) -> np.ndarray:
        """The nodata values of a page of `samples`: by its own tag, or else by the first page's."""
        page = self.pages[number] if number < len(self.pages) else None
        if page is None or NODATA not in page.tags:
            page = self.first
        return nodata_values(page, self.path).astype(self.samples.dtype)

    def _series_samples(self, series: Any) -> np.ndarray:
        """The samples of a run of like pages, decoded all at once if tifffile can."""
        page = series.keyframe
        if series.size > page.size:
            page.nodata = self._absent(page)
            try:
                return _bands_last(series.asarray(), page)
            except UNSUPPORTED:
                if len(series.pages) * page.size != series.size:  # it lists only its first page
                    raise
        return np.stack([self.page_samples(page.aspage()) for page in series.pages])

    def _absent(self, page: Any) -> Any:
        """The value of the tiles that a sparse file leaves out."""
        nodata = nodata_values(page, self.path)
        return nodata[0] if len(nodata) else 0

    def page_samples(self, page: Any) -> np.ndarray:
        """The samples of any page of the file, as rows × columns × bands."""
        if page.dtype is None:
            raise FileError(
                self.path, f"has samples of {page.bitspersample} bits, of no known type"
            )
        check_dense(self.path, page.shaped)
        if self.converted and page.photometric in _OTHER_COLOURS:
            return self._pillow_samples(page)
        page.nodata = self._absent(page)
        try:
            return _bands_last(page.asarray(), page)[0]
        except UNSUPPORTED as error:
            if page.compression in BYTE_CODECS and is_plain(page):
                return decode_page(page, self.content, page.nodata)
            if page.bitspersample in (1, 8) and page.dtype.kind in "bu":
                with suppress(OSError, ValueError, KeyError):
                    return self._pillow_samples(page)
            if "imagecodecs" not in str(error):
                raise
            codec = getattr(page.compression, "name", page.compression)
            problem = f"has {codec} compression; to read it, pip install imagecodecs"
            raise FileError(self.path, problem) from None

    def _pillow_samples(self, page: Any) -> np.ndarray:
        """A page as Pillow decodes it: for JPEG and fax codecs, and to convert colours to RGB."""
        if page.is_subifd:
            raise ValueError("Pillow does not reach this page")
        with open_image(self.content, self.path) as image:
            image.seek(page.index)
            image.load()
            if page.photometric in _OTHER_COLOURS:
                picture = picture_of(image, "TIFF")
                samples = np.dstack([a for a in (picture.pixels, picture.alpha) if a is not None])
            else:
                samples = np.atleast_3d(np.asarray(image)).astype(np.uint8).astype(page.dtype)
                if samples.shape[2] != page.samplesperpixel:
                    raise ValueError("Pillow leaves out some bands")
        if page.photometric == _WHITE_IS_ZERO:  # Pillow has inverted these
            samples = ~samples
        return as_stored(samples, page.tags.valueof(ORIENTATION, 1))

    def masked(self, number: int) -> np.ndarray | None:
        """The pixels (rows × columns) that the mask of a page hides, or None if it has none."""
        mask = self.companions[number].mask_of(self.first) if number < len(self.pages) else None
        return None if mask is None else self.page_samples(mask)[..., 0] == 0

    def sample_gaps(self, number: int) -> np.ndarray:
        """The gaps of one page, like its samples. The alpha band is a gap only where it is 0."""
        samples = self.samples[number]
        gaps = marked_samples(samples, self.nodata[number])
        if self.has_alpha:
            gaps[..., -1] = False
            gaps |= samples[..., -1:] == 0
        masked = self.masked(number)
        if masked is not None:
            gaps |= masked[..., None]
        return gaps

    def in_tensor_axes(self, array: np.ndarray) -> np.ndarray:
        """An array like `samples`, in the axes of the tensor and without the alpha band."""
        if not self.stack:
            return without_lone_channel(array[0, ..., :-1] if self.has_alpha else array[0])
        if self.first.shaped[0] > 1:  # planar
            array = np.moveaxis(array, -1, 1)
        return array.reshape(self.shape)

    def in_sample_axes(self, array: np.ndarray) -> np.ndarray:
        """The inverse of `in_tensor_axes`, but for the alpha band."""
        return _bands_last(array, self.first) if self.stack else np.atleast_3d(array)[None]

    def picture(self) -> Picture:
        """The tensor, with its gaps and the names of all else that the file holds."""
        pixels = self.in_tensor_axes(self.samples)
        gaps = self.in_tensor_axes(
            np.stack([self.sample_gaps(n) for n in range(len(self.samples))])
        )
        if self.palette is not None:
            pixels = without_lone_channel(self.palette[pixels.astype(np.intp)])
            if pixels.ndim == 3:
                gaps = np.broadcast_to(gaps[..., None], pixels.shape)
        picture = Picture("TIFF", pixels, stack=self.stack, parts=self._parts(), info=self._info())
        picture.alpha = self.samples[0, ..., -1] if self.has_alpha else None
        picture.gaps = gaps if (gaps & ~np.isnan(pixels)).any() else None
        if len(self.nodata[0]):
            picture.notes.append(f"its nodata value {self.nodata[0][0]!s} marks gaps")
        if self.has_alpha and not self.samples[0, ..., -1].all():
            picture.notes.append("transparent pixels are gaps")
        if any(own.masks for own in self.companions):
            picture.notes.append("its mask marks gaps")
        return picture

    def _info(self) -> dict[str, Any]:
        """`Picture.info`: the resolution and the colour profile."""
        page = self.first
        info: dict[str, Any] = {}
        if "XResolution" in page.tags and page.resolutionunit in _DPI:
            with suppress(ZeroDivisionError, TypeError, ValueError):
                info["dpi"] = tuple(dots * _DPI[page.resolutionunit] for dots in page.resolution)
        if ICC_PROFILE in page.tags and not self.converted:
            info["icc_profile"] = bytes(page.tags.valueof(ICC_PROFILE))
        return info

    def _parts(self) -> dict[str, str | None]:
        """`Picture.parts`: tags by their names, and further pages."""
        parts: dict[str, str | None] = {}
        if "dpi" in self._info():
            parts["dpi"] = "dpi"
        for tag in self.first.tags:
            if tag.code == ICC_PROFILE:
                parts["icc_profile"] = "icc_profile"
            elif tag.code not in _LAYOUT_TAGS and not _is_boilerplate(tag):
                parts[tag.name] = None
        if self.converted:
            parts[f"the {_OTHER_COLOURS[self.first.photometric]} colours"] = None
        if any(own.masks for own in self.companions):
            parts["the mask"] = None
        if any(own.overviews for own in self.companions):
            parts["the overviews"] = None
        if self.other_pages:
            parts["the other pages"] = None
        return parts


def _is_boilerplate(tag: Any) -> bool:
    """Whether a tag holds only what tifffile puts in every file: its name, and the shape."""
    if tag.name == "ImageDescription":
        return str(tag.value).startswith('{"shape": [') and str(tag.value).count(":") == 1
    return bool(tag.name == "Software" and tag.value == "tifffile.py")


def _bands_last(array: np.ndarray, page: Any) -> np.ndarray:
    """Pages like `page`, as pages × rows × columns × bands. A volume's rows follow each other."""
    planes, depth, rows, columns, bands = page.shaped
    by_plane = array.reshape(-1, planes, depth * rows, columns, bands)
    return np.moveaxis(by_plane, 1, -1).reshape(-1, depth * rows, columns, planes * bands)


def _palette(page: Any) -> np.ndarray | None:
    """The 8-bit pixel that each sample stands for, or None if samples are pixels as they are."""
    if page.photometric == _PALETTE and page.colormap is not None:
        colours = np.asarray(page.colormap).reshape(3, -1).T
        return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
    if page.samplesperpixel > 1 or page.dtype.kind not in "bu" or page.bitspersample > 8:
        return None
    greys = np.rint(np.linspace(0, 255, 2**page.bitspersample)).astype(np.uint8)[:, None]
    if page.photometric == _WHITE_IS_ZERO:
        return greys[::-1]
    return greys if page.bitspersample < 8 else None


def load_tiff(content: bytes, path: Path, source: Path | None = None) -> Picture:
    """The picture in a TIFF file's bytes.

    `path` is for messages. With the file's own `source`, an OME stack may go on in other files.
    """
    with open_tiff(source or content) as file:
        return Raster(file, content, path).picture()
