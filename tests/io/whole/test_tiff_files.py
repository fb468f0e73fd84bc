"""The rule for TIFF and GeoTIFF files, as tifffile and Pillow read them."""

import io

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import manifold_tc as mtc
from manifold_tc.io.formats.tiff_segments import decode_page
from tests.helpers import DATA
from tests.io.whole.file_routes import (
    FLOATS,
    INTEGERS,
    ROUTES,
    SEEDS,
    fill,
    folder,
    smooth,
    some_gaps,
)
from tests.io.whole.rule import QUICK, Reading, assert_whole, listening

TAGS = [
    (33550, "d", 3, (30.0, 30.0, 0.0)),
    (33922, "d", 6, (0, 0, 0, 500000.0, 5200000.0, 0)),
    (34264, "d", 16, tuple(range(16))),
    (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32632)),
    (34736, "d", 2, (6378137.0, 298.257223563)),
    (34737, "s", 0, "WGS 84 / UTM 32N|"),
    (42112, "s", 0, '<GDALMetadata><Item name="unit">µm</Item></GDALMetadata>'.encode()),
    (315, "s", 0, "An Artist"),
    (65000, "I", 2, (7, 8)),
]
PLACES = {"StripOffsets", "StripByteCounts", "TileOffsets", "TileByteCounts"}


def nodata_tag(value):
    return (42113, "s", 0, str(value))


def tags_of(file):
    facts = {("byte order",): file.byteorder, ("BigTIFF",): file.is_bigtiff}
    for number, frame in enumerate(file.pages):
        tags = frame.aspage().tags
        facts |= {(tag.name, number): tag.value for tag in tags if tag.name not in PLACES}
    return facts


def read_tiff(path, nodata=np.nan):
    with tifffile.TiffFile(path) as file:
        values = file.asarray()
        gaps = np.isnan(values) | (values == np.array(nodata).astype(values.dtype))
        return Reading({"pixels": np.ma.masked_array(values, gaps)}, tags_of(file))


@st.composite
def layouts(draw):
    """The shape of an array, and the options with which tifffile writes it."""
    bands = draw(st.integers(2, 5))
    shape, options = draw(
        st.sampled_from(
            [
                ((19, 21), {}),
                ((19, 21, bands), {"planarconfig": "contig"}),
                ((bands, 19, 21), {"planarconfig": "separate"}),
                ((bands, 19, 21), {}),
                ((2, bands, 19, 21), {"planarconfig": "separate"}),
            ]
        )
    )
    return shape, {
        **options,
        **draw(st.sampled_from([{}, {"rowsperstrip": 4}, {"tile": (16, 16)}])),
        "photometric": "minisblack",
        "compression": draw(st.sampled_from([None, "zlib", "lzma"])),
        "byteorder": draw(st.sampled_from("<>")),
        "bigtiff": draw(st.booleans()),
    }


@pytest.mark.slow
@settings(max_examples=25)
@given(ROUTES, SEEDS, layouts(), st.sampled_from([*INTEGERS, *FLOATS]), st.data())
def test_geotiff(route, seed, layout, dtype, data):
    (shape, options), dtype = layout, np.dtype(dtype)
    if dtype.kind == "f":
        nodata = data.draw(st.sampled_from([np.nan, -999.9, 0, float(np.finfo(dtype).min)]))
    else:
        nodata = data.draw(st.sampled_from([0, np.iinfo(dtype).min, np.iinfo(dtype).max]))
        if options["compression"] and dtype.itemsize < 8:
            options["predictor"] = data.draw(st.booleans())
    tags = data.draw(st.lists(st.sampled_from(TAGS), unique=True))
    truth, gaps = smooth(seed, shape, dtype), some_gaps(seed, shape)
    values = truth.copy()
    values[gaps] = nodata
    with folder() as here:
        tifffile.imwrite(here / "in.tif", values, extratags=[*tags, nodata_tag(nodata)], **options)
        said = fill(route, here / "in.tif", here / "out.tif")
        before, after = read_tiff(here / "in.tif", nodata), read_tiff(here / "out.tif", nodata)
    assert_whole(before, after)
    assert "Left out" not in said and after.cells["pixels"].dtype == dtype
    np.testing.assert_allclose(after.cells["pixels"][gaps], truth[gaps], rtol=0.15)


def test_a_real_geotiff(tmp_path):
    path = DATA.parent / "files" / "geotiff_nodata.tif"
    if not path.exists():
        pytest.skip("the shared files are absent")
    before = read_tiff(path, -3.4e38)
    assert len(mtc.read(path)) == before.cells["pixels"].count() < 12 * 13
    assert "castable" not in fill("command", path, tmp_path / "out.tif")
    assert_whole(before, read_tiff(tmp_path / "out.tif", -3.4e38))


@pytest.mark.parametrize(
    "dtype, nodata, expected",
    [("u1", 255, 254), ("u1", 0, 255), ("i1", 127, 126), ("f4", 400, 400)],
)
def test_a_fill_is_clipped_and_is_never_nodata(tmp_path, dtype, nodata, expected):
    values = np.array([[25, 100], [100, nodata]], dtype)  # of rank 1 with 400 in the corner
    tifffile.imwrite(tmp_path / "in.tif", values, extratags=[nodata_tag(nodata)])
    fit = mtc.complete(mtc.read(tmp_path / "in.tif"), **QUICK)
    fit.to_dense = lambda: np.full((2, 2), 400.0)
    mtc.write(fit, tmp_path / "out.tif")
    corner = tifffile.imread(tmp_path / "out.tif")[1, 1]
    assert corner != nodata and corner == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "text, stored",
    [
        ("-3.40282e+38", np.finfo("f4").min),
        (" -9999,5 ", -9999.5),
        ("-inf", -np.inf),
        ("nan", np.nan),
    ],
)
def test_spellings_of_nodata(tmp_path, text, stored):
    tifffile.imwrite(
        tmp_path / "a.tif", np.float32([[1, 2], [3, stored]]), extratags=[nodata_tag(text)]
    )
    assert mtc.read(tmp_path / "a.tif").values.tolist() == [1, 2, 3]


def test_nodata_that_no_pixel_can_equal_marks_nothing(tmp_path):
    for text in ("-9999", "0.5", "nan"):
        tifffile.imwrite(tmp_path / "a.tif", np.uint8([[241, 0]] * 2), extratags=[nodata_tag(text)])
        assert len(mtc.read(tmp_path / "a.tif")) == 4
    tifffile.imwrite(tmp_path / "a.tif", np.uint8([[241, 0]] * 2), extratags=[nodata_tag("void")])
    with pytest.raises(ValueError, match="nodata value 'void'"):
        mtc.read(tmp_path / "a.tif")


def test_gaps_that_stay_are_nodata(tmp_path):
    values = smooth(0, (6, 7, 2), "i2")
    values[1, 1, 0] = values[4, 4] = -9999
    options = {"photometric": "minisblack", "planarconfig": "contig"}
    tifffile.imwrite(tmp_path / "in.tif", values, extratags=[nodata_tag(-9999)], **options)
    mtc.write(mtc.read(tmp_path / "in.tif"), tmp_path / "out.tif")
    assert (tmp_path / "out.tif").read_bytes() == (tmp_path / "in.tif").read_bytes()
    where = np.arange(6)[:, None, None] < 3
    mtc.write(
        mtc.complete(mtc.read(tmp_path / "in.tif"), where=where, **QUICK), tmp_path / "out.tif"
    )
    assert np.argwhere(tifffile.imread(tmp_path / "out.tif") < 0).tolist() == [[4, 4, 0], [4, 4, 1]]


@pytest.mark.parametrize("gaps_by", ["nodata", "mask", "alpha", "missing"])
@pytest.mark.parametrize("subifds", [False, True])
def test_masks_alpha_and_overviews_follow_the_fill(tmp_path, gaps_by, subifds):
    truth, gaps = smooth(0, (32, 32, 3), "u1"), some_gaps(0, (32, 32))
    values = np.where(gaps[..., None], 0, truth)
    if gaps_by == "alpha":
        values = np.dstack([values, np.where(gaps, 0, 200).astype("u1")])
    options = {"tile": (16, 16), "compression": "zlib", "metadata": None}
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        for reduced, at in enumerate([np.s_[:, :], np.s_[1::2, 1::2]]):
            tags = [nodata_tag(0)] if gaps_by == "nodata" else []
            inner = (3 if gaps_by == "mask" else 1) if subifds and not reduced else None
            writer.write(
                values[at],
                photometric="rgb",
                subfiletype=reduced,
                extratags=tags,
                subifds=inner,
                **options,
            )
            if gaps_by == "mask":
                writer.write(~gaps[at], photometric="mask", subfiletype=4 + reduced, **options)
    missing = {"missing": 0} if gaps_by == "missing" else {}
    assert len(mtc.read(tmp_path / "in.tif", **missing)) == 3 * (~gaps).sum()
    assert "Left out" not in fill("saved", tmp_path / "in.tif", tmp_path / "out.tif", **missing)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        pages = [*file.pages, *(file.pages[0].pages or ())]
        image, overview = (page.asarray() for page in pages if not page.is_mask)
        assert all(page.asarray().all() for page in pages if page.is_mask)
        assert len(pages) == (4 if gaps_by == "mask" else 2)
    np.testing.assert_array_equal(image[~gaps], values[~gaps])
    np.testing.assert_allclose(image[..., :3], truth, rtol=0.05)
    np.testing.assert_array_equal(overview, image[1::2, 1::2])
    assert (image[gaps, 3:] == 255).all()


@pytest.mark.parametrize(
    "dtype, bands, codec, predictor",
    [
        ("u1", (3,), "tiff_lzw", 2),
        ("u2", (), "tiff_lzw", 2),
        ("i4", (), "tiff_lzw", 1),
        ("f4", (), "tiff_lzw", 3),
        ("f4", (), "tiff_adobe_deflate", 3),
        ("u1", (), "packbits", 1),
    ],
)
def test_codecs_that_tifffile_lacks_are_read_and_kept(tmp_path, dtype, bands, codec, predictor):
    values, gaps = smooth(0, (20, 9, *bands), dtype), some_gaps(0, (20, 9, *bands))
    values[gaps] = 0
    tags = {317: predictor, 42113: "0"}
    Image.fromarray(values).save(
        tmp_path / "in.tif", compression=codec, tiffinfo=tags, strip_size=150
    )
    np.testing.assert_array_equal(mtc.read(tmp_path / "in.tif").values, values[~gaps])
    assert "Left out" not in fill("command", tmp_path / "in.tif", tmp_path / "out.tif")
    with Image.open(tmp_path / "out.tif") as image:
        assert image.info["compression"] == codec and image.tag_v2[317] == predictor
        np.testing.assert_array_equal(np.asarray(image)[~gaps], values[~gaps])
        assert np.asarray(image).all()


@given(SEEDS, layouts(), st.sampled_from([*INTEGERS[:6], *FLOATS]), st.booleans())
def test_our_decoder_agrees_with_tifffile(seed, layout, dtype, predictor):
    shape, options = layout
    options.update(compression="zlib", predictor=predictor and dtype not in FLOATS)
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, smooth(seed, shape, dtype), **options)
    with tifffile.TiffFile(io.BytesIO(buffer.getvalue())) as file:
        page = file.pages[0]
        expected = np.moveaxis(page.asarray(), 0, -1) if page.axes == "SYX" else page.asarray()
        found = decode_page(page, buffer.getvalue(), 0)
    np.testing.assert_array_equal(found, np.atleast_3d(expected), strict=True)


def test_a_lossy_codec_gives_way_and_an_absent_one_is_named(tmp_path):
    Image.fromarray(smooth(0, (16, 16, 3), "u1")).save(tmp_path / "in.tif", compression="jpeg")
    gaps = some_gaps(0, (16, 16))
    np.save(tmp_path / "mask.npy", ~gaps)
    said = fill("command", tmp_path / "in.tif", tmp_path / "out.tif", mask=tmp_path / "mask.npy")
    assert "Compression JPEG" in said
    with Image.open(tmp_path / "in.tif") as image:
        given_pixels = np.asarray(image)[~gaps]
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out.tif")[~gaps], given_pixels, atol=1)

    tifffile.imwrite(tmp_path / "in.tif", np.ones((4, 4), "f4"))
    with tifffile.TiffFile(tmp_path / "in.tif", mode="r+b") as file:
        file.pages[0].tags["Compression"].overwrite(34887)
    with pytest.raises(ValueError, match="LERC compression.*imagecodecs|damaged"):
        mtc.read(tmp_path / "in.tif")


@pytest.mark.parametrize("kind", ["palette", "bilevel", "miniswhite"])
def test_samples_that_stand_for_other_pixels_come_back(tmp_path, kind):
    values, gaps = smooth(0, (9, 11), "u1"), some_gaps(0, (9, 11))
    options = {"photometric": "miniswhite"}
    if kind == "palette":  # pairs of entries have one colour
        options = {"colormap": np.tile(np.arange(256, dtype="u2") // 2 * 514, (3, 1))}
    values = values > values.mean() if kind == "bilevel" else values
    tifffile.imwrite(tmp_path / "in.tif", values, **options)
    with Image.open(tmp_path / "in.tif") as image:
        shown = np.asarray(image.convert("RGB" if kind == "palette" else "L"))
    np.testing.assert_array_equal(mtc.read(tmp_path / "in.tif").to_dense(), shown)
    np.save(tmp_path / "mask.npy", ~gaps)
    fill("library", tmp_path / "in.tif", tmp_path / "out.tif", mask=tmp_path / "mask.npy")
    with (
        tifffile.TiffFile(tmp_path / "in.tif") as old,
        tifffile.TiffFile(tmp_path / "out.tif") as new,
    ):
        assert repr(tags_of(old)) == repr(tags_of(new))
        np.testing.assert_array_equal(new.asarray()[~gaps], values[~gaps], strict=True)


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {"truncate": True}])
def test_a_stack_keeps_its_description_and_stays_contiguous(tmp_path, options):
    values = np.where(some_gaps(0, (2, 5, 6, 7)), np.nan, smooth(0, (2, 5, 6, 7), "f4"))
    tifffile.imwrite(tmp_path / "in.tif", values, **options)
    fill("command", tmp_path / "in.tif", tmp_path / "out.tif")
    assert_whole(read_tiff(tmp_path / "in.tif"), read_tiff(tmp_path / "out.tif"))
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.series[0].dataoffset is not None


def test_a_new_file_keeps_its_place_on_earth_or_says_so(tmp_path):
    values = smooth(0, (6, 7), "u1")
    tifffile.imwrite(tmp_path / "in.tif", values, extratags=TAGS, byteorder=">")
    obs = mtc.read(tmp_path / "in.tif", mask=~some_gaps(0, (6, 7)))
    with listening() as said:
        mtc.write(obs, tmp_path / "out.tif")  # which needs an alpha channel
    before, after = (read_tiff(tmp_path / name, 0).facts for name in ("in.tif", "out.tif"))
    assert all(after[key] == before[key] for key in before if "Geo" in key[0] or "Model" in key[0])
    assert "Artist" in said[0] and "Model" not in said[0]
    for route, output in ("library", "out.png"), ("command", "out.png"), ("command", "out.npy"):
        assert "ModelTiepointTag" in fill(route, tmp_path / "in.tif", tmp_path / output)


def test_a_mask_of_0_and_1_may_have_nodata(tmp_path):
    np.save(tmp_path / "a.npy", [[1.0, 2], [3, 4]])
    tifffile.imwrite(tmp_path / "m.tif", np.uint8([[1, 0], [255, 1]]), extratags=[nodata_tag(255)])
    assert mtc.read(tmp_path / "a.npy", mask=tmp_path / "m.tif").values.tolist() == [1, 4]


def test_absent_tiles_are_gaps_and_moved_tiles_withdraw_the_layout_promise(tmp_path):
    tile = smooth(0, (16, 16), "i2")
    promise = "KNOWN_INCOMPATIBLE_EDITION=NO\n x"  # GDAL has it just after the header
    options = {"shape": (32, 32), "dtype": "i2", "tile": (16, 16), "compression": "zlib"}
    tags = [nodata_tag(-5), (315, "s", 0, promise)]
    tifffile.imwrite(tmp_path / "in.tif", iter([tile, None, tile, tile]), extratags=tags, **options)
    assert len(mtc.read(tmp_path / "in.tif")) == 3 * tile.size
    fill("command", tmp_path / "in.tif", tmp_path / "out.tif")
    np.testing.assert_allclose(
        tifffile.imread(tmp_path / "out.tif"), np.tile(tile, (2, 2)), rtol=0.01
    )
    written = (tmp_path / "out.tif").read_bytes()
    assert b"EDITION=YES\nx" in written
    assert len(written) < 1.5 * (tmp_path / "in.tif").stat().st_size  # the old room is used again


@pytest.mark.parametrize(
    ("tag", "value", "problem"),
    [
        ("PlanarConfiguration", 71, "PlanarConfiguration is 71"),
        ("PlanarConfiguration", 2, "lists 1 of its 4 strips"),
        ("ImageLength", 40, "lists 1 of its 3 strips"),
    ],
)
def test_tags_that_misplace_the_samples_are_refused(tmp_path, tag, value, problem):
    path = tmp_path / "damaged.tif"
    pixels = np.random.default_rng(0).integers(1, 256, (18, 21, 4), np.uint8)
    tifffile.imwrite(path, pixels, photometric="rgb", compression="zlib", metadata=None)
    with tifffile.TiffFile(path, mode="r+b") as file:
        file.pages[0].tags[tag].overwrite(value)
    with pytest.raises(ValueError, match=f"damaged.*{problem}"):
        mtc.read(path)
