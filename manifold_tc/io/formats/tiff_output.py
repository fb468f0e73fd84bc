"""Writing TIFF and GeoTIFF files: a copy of the input with its gaps filled, or else a new file.

The copy keeps every byte but the pixel data of the pages that change, so all tags, the tiling
and the order of bands come back whether or not we know what they mean. Masks, alpha and overviews
are brought up to date. The module `tiff` defines the terms.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._optional import require
from ...io_base.atomic import atomic_path, atomic_write
from ...io_base.contents import Contents
from ...io_base.limits import FileError
from ..storage import stored_values, to_type
from .pictures import ORIENTATION, Picture, nearest_entries, new_alpha
from .tiff import GEO_TAGS, ICC_PROFILE, Raster, all_pages, marked_samples, open_tiff
from .tiff_segments import is_plain, replace_segments, update_tags

_BYTES = 7  # the type of a tag that holds any bytes
#: A page of the file, and its new samples as rows × columns × bands.
Change = tuple[Any, np.ndarray]


class _NoRoom(Exception):
    """The input's structure cannot hold the result, so a new file must be written."""


def write_filled_tiff(content: bytes, contents: Contents, path: Path) -> list[str] | None:
    """Write a copy of the TIFF file `content` that holds the dense `contents`.

    Returns the names of what the copy lacks. Returns None, and writes nothing, if the file has
    no way to hold the pixels or to mark their gaps.
    """
    with open_tiff(content) as file:
        raster = Raster(file, content, path)
        try:
            samples, changes, lost = _plan(raster, contents)
        except _NoRoom:
            return None
        with atomic_path(path) as draft:
            draft.write_bytes(content)
            if len(raster.pages) < len(samples):
                _replace_contiguous(draft, raster, samples)
            elif changes:
                new_tags = replace_segments(draft, all_pages(file), changes)
                # Opened only now, as a handle would write back the old bytes in its buffer.
                with open_tiff(draft, "r+b") as writable:
                    for page in all_pages(writable):
                        lost += update_tags(page, new_tags.get(page.offset, {}))
    return list(dict.fromkeys(lost))


def _replace_contiguous(draft: Path, raster: Raster, samples: np.ndarray) -> None:
    """Overwrite an uncompressed stack that lists only its first page, in one piece."""
    stored_type = samples.dtype.newbyteorder(raster.first.parent.byteorder)
    with open(draft, "rb+") as file:
        file.seek(raster.series[0].dataoffset)
        file.write(raster.in_tensor_axes(samples).astype(stored_type).tobytes())


def _plan(raster: Raster, contents: Contents) -> tuple[np.ndarray, list[Change], list[str]]:
    """The tensor's new samples, every page that changes, and the names of what is not kept."""
    if not _can_be_replaced(raster):
        raise _NoRoom
    gaps = raster.in_sample_axes(np.isnan(contents.values))
    nodata = [value for values in raster.nodata for value in values.tolist()]
    if raster.palette is None:
        pixels = raster.in_sample_axes(_in_range(contents, raster, nodata))
    else:
        pixels, gaps = _palette_samples(raster, contents, gaps)

    samples = np.empty_like(raster.samples)
    changes: list[Change] = []
    lost: list[str] = []
    for number, old in enumerate(raster.samples):
        samples[number], hidden = _page_with_gaps(raster, number, pixels[number], gaps[number])
        if number < len(raster.pages):
            if not np.array_equal(samples[number], old, equal_nan=True):
                changes.append((raster.pages[number], samples[number]))
            changes += _companion_changes(raster, number, samples[number], hidden, lost)
    return samples, changes, lost


def _can_be_replaced(raster: Raster) -> bool:
    """Whether the tensor's pages are all in this file, and store what they were read as."""
    if len(raster.pages) < len(raster.samples):
        return len(raster.series) == 1 and raster.series[0].dataoffset is not None
    if raster.converted and raster.first.photometric.name != "YCBCR":
        return False
    return all(
        page is not None and is_plain(page) and page.dtype == raster.samples.dtype
        for page in raster.pages
    )


def _in_range(contents: Contents, raster: Raster, nodata: list[float]) -> np.ndarray:
    """The values in the stored type, clipped to its bits (which may be 12, say) and no nodata."""
    dtype, bits = raster.samples.dtype, raster.first.bitspersample
    # Pages may differ in their nodata, so that one page's is a given value of another.
    shared = all(np.array_equal(own, raster.nodata[0], equal_nan=True) for own in raster.nodata)
    values = stored_values(contents, dtype, nodata if shared else ())
    if dtype.kind == "u" and bits < 8 * dtype.itemsize:
        highest = 2**bits - 1
        values = np.minimum(values, highest - 1 if shared and highest in nodata else highest)
    return values


def _palette_samples(
    raster: Raster, contents: Contents, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The entries of the palette for the one page of the tensor, and their gaps.

    Given pixels keep their entry, as several may have one colour. Fills get the nearest.
    """
    assert raster.palette is not None
    if (gaps.any(axis=-1) != gaps.all(axis=-1)).any():
        raise _NoRoom
    gaps = gaps[..., :1]
    entries = raster.samples[0, ..., 0].astype(np.intp)
    colours = np.atleast_3d(contents.values)
    differs = (raster.palette[entries] != colours).any(axis=2)
    fills = (differs | raster.sample_gaps(0)[..., 0]) & ~gaps[0, ..., 0]
    usable = ~np.isin(np.arange(len(raster.palette)), raster.nodata[0])
    entries[fills] = nearest_entries(colours[fills], raster.palette, usable)
    return entries.astype(raster.samples.dtype)[None, ..., None], gaps


def _page_with_gaps(
    raster: Raster, number: int, pixels: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The new samples of a page, with its `gaps` marked in the ways that the file has.

    `pixels` and `gaps` lack the alpha band. Also returns the pixels that the page's mask must
    hide, or None if it has no mask.
    """
    old, nodata = raster.samples[number], raster.nodata[number]
    samples = old.copy()
    bands = samples[..., : pixels.shape[-1]]  # a view without alpha
    bands[~gaps] = to_type(pixels, pixels.dtype, nodata.tolist())[~gaps]
    unmarked = gaps & ~marked_samples(bands, nodata)

    # Alpha and masks hide whole pixels. They go on hiding those that are still wholly gaps.
    empty = gaps.all(axis=-1)
    masked = raster.masked(number)
    hidden = None if masked is None else masked & empty
    clear = (old[..., -1] == 0) & empty if raster.has_alpha else None
    for cover in (hidden, clear):
        if cover is not None:
            unmarked[cover] = False

    if len(nodata):
        bands[unmarked] = nodata[0]
    elif samples.dtype.kind == "f":
        bands[unmarked] = np.nan
    elif unmarked.any():
        cover = hidden if clear is None else clear
        if cover is None or unmarked[~empty].any():
            raise _NoRoom
        cover |= empty
    if clear is not None:
        samples[..., -1] = new_alpha(old[..., -1], clear, samples.dtype)
    return samples, hidden


def _companion_changes(
    raster: Raster, number: int, samples: np.ndarray, hidden: np.ndarray | None, lost: list[str]
) -> Iterator[Change]:
    """The changes to the mask and the overviews of a page that gets new `samples`.

    An overview keeps its values but in its own gaps, which take the nearest pixel of the page.
    So do the cells over pixels that the user, and not the file, marked as gaps. An overview
    that cannot be brought up to date is named in `lost`.
    """
    companions, old = raster.companions[number], raster.samples[number]
    mask_changes = []
    if hidden is not None:
        mask_changes = list(_mask_change(raster, companions.mask_of(raster.first), hidden))
    yield from mask_changes
    differs = (samples != old) & ~(np.isnan(samples) & np.isnan(old))
    if not companions.overviews or not (differs.any() or mask_changes):
        return
    replaced = differs & ~raster.sample_gaps(number)
    for page in companions.overviews:
        overview = _overview_samples(raster, page)
        if overview is None:
            lost.append(f"the fills in the overview of {page.imagelength} × {page.imagewidth}")
            continue
        nearest = np.ix_(*map(_nearest_positions, overview.shape[:2], samples.shape[:2]))
        stale = marked_samples(overview, raster.nodata[number])
        if raster.has_alpha:
            stale[..., -1] = False
            stale |= overview[..., -1:] == 0
        stale |= replaced[nearest]
        mask = companions.mask_of(page)
        if mask is not None and hidden is not None:
            masked = raster.page_samples(mask)[..., 0] == 0
            stale |= masked[..., None]
            yield from _mask_change(raster, mask, masked & hidden[nearest])
        if stale.any():
            yield page, np.where(stale, samples[nearest], overview)


def _overview_samples(raster: Raster, page: Any) -> np.ndarray | None:
    """The samples of an overview, or None if they are unlike the tensor's or cannot be decoded."""
    alike = (
        page.dtype == raster.first.dtype and page.samplesperpixel == raster.first.samplesperpixel
    )
    if not (alike and is_plain(page) and page.photometric == raster.first.photometric):
        return None
    try:
        return raster.page_samples(page)
    except (FileError, OSError, ValueError):
        return None


def _nearest_positions(small: int, large: int) -> np.ndarray:
    """For each of `small` cells along an axis, which of `large` cells lies at its centre."""
    return (2 * np.arange(small) + 1) * large // (2 * small)


def _mask_change(raster: Raster, mask: Any, hidden: np.ndarray) -> Iterator[Change]:
    """The change, if any, that makes the page `mask` hide just the pixels `hidden`."""
    old = raster.page_samples(mask)
    if not np.array_equal(old[..., 0] == 0, hidden):
        yield mask, new_alpha(old, np.broadcast_to(hidden[..., None], old.shape), old.dtype)


def write_new_tiff(
    samples: np.ndarray, has_alpha: bool, picture: Picture | None, content: bytes | None, path: Path
) -> list[str]:
    """Write a TIFF file from scratch.

    Parameters
    ----------
    samples : ndarray
        The pixels, with an alpha channel after the others if `has_alpha`.
    picture, content
        The image that they came from and its file, or None for a bare array.
    path : Path

    Returns
    -------
    list of str
        Those of `picture.parts` that the file holds.
    """
    stack = picture is not None and picture.stack
    channels = samples.shape[2] - has_alpha if samples.ndim == 3 else 0
    colour = channels in (3, 4) and not stack
    options: dict[str, Any] = {"photometric": "rgb" if colour else "minisblack"}
    if samples.ndim == 3 and not stack and (colour or has_alpha or picture is not None):
        extra = ["unspecified"] * (channels - (3 if colour else 1))
        if has_alpha:
            extra.append("unassalpha")
        options.update(planarconfig="contig", extrasamples=extra)

    info = {} if picture is None else picture.info
    if "dpi" in info:
        options.update(resolution=tuple(map(float, info["dpi"])), resolutionunit="inch")
    tags: dict[str, tuple[Any, ...]] = {}
    if "icc_profile" in info:
        tags["icc_profile"] = (ICC_PROFILE, _BYTES, None, info["icc_profile"], True)
    if picture is not None and picture.kind == "TIFF" and content is not None:
        with open_tiff(content) as file:
            placing = [tag for tag in file.pages[0].tags if tag.code in (*GEO_TAGS, ORIENTATION)]
            # As values, not as bytes, since the input may have the other byte order.
            tags.update({t.name: (t.code, t.dtype, t.count, _tag_value(t), True) for t in placing})
    with atomic_write(path) as file:
        require("tifffile", "io").imwrite(file, samples, extratags=list(tags.values()), **options)
    return [*tags, "dpi"] if "dpi" in info else list(tags)


def _tag_value(tag: Any) -> Any:
    """A tag's value as tifffile takes it for writing, which refuses text that is not ASCII."""
    return tag.value.encode() if isinstance(tag.value, str) else tag.value
