"""The rule for PNG, WebP, BMP and JPEG files, as Pillow and pypng read them."""

import numpy as np
import png
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

import manifold_tc as mtc
from tests.io.whole.file_routes import ROUTES, SEEDS, fill, folder, smooth, some_gaps
from tests.io.whole.rule import Reading, assert_whole, listening

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
SIZE = (7, 9)


def exif(orientation):
    tags = Image.Exif()
    tags.update({274: orientation, 271: "A Maker"})
    return tags.tobytes()


@st.composite
def metadata(draw):
    """Options of Pillow's `save`."""
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "Größe")
    text.add_itxt("Author", "著者", zip=True)
    text.add(b"prVt", b"private")
    options = {
        "dpi": (300, 150),
        "icc_profile": PROFILE,
        "pnginfo": text,
        "exif": exif(draw(st.integers(1, 8))),
    }
    return {key: options[key] for key in draw(st.sets(st.sampled_from(sorted(options))))}


def read_png(path):
    """The stored samples, and every chunk but the pixels'."""
    width, height, rows, info = png.Reader(bytes=path.read_bytes()).read()
    samples = np.array([list(row) for row in rows]).reshape(height, width, -1)
    if info["alpha"]:
        clear = samples[..., -1] == 0
    elif "palette" in info:
        clear = np.array([entry[3:] == (0,) for entry in info["palette"]])[samples[..., 0]]
    else:
        clear = (samples == info.get("transparent", -1)).all(axis=2)
    chunks = [
        chunk for chunk in png.Reader(bytes=path.read_bytes()).chunks() if chunk[0] != b"IDAT"
    ]
    cells = np.ma.masked_array(samples, np.broadcast_to(clear[..., None], samples.shape))
    return Reading({"samples": cells}, {("chunks",): chunks})


def save_png(path, seed, colours, depth, gaps_by, options):
    """A PNG file by pypng, with the chunks that Pillow writes for `options`."""
    gaps = some_gaps(seed, SIZE)
    samples = smooth(seed, (*SIZE, 3 if colours == "RGB" else 1), "u2") >> (16 - depth) | 1
    samples[gaps] = 0
    layout = {"greyscale": colours == "L", "bitdepth": depth}
    if colours == "P":  # pairs of entries have one colour
        shades = [entry // 2 * 2 * 255 // 2**depth for entry in range(2**depth)]
        layout["palette"] = [(0, 0, 0, 0), *((shade, shade // 2, 9) for shade in shades[1:])]
    elif gaps_by == "alpha" and depth >= 8:
        samples = np.dstack([samples, np.where(gaps, 0, 100)])
        layout["alpha"] = True
    else:
        layout["transparent"] = (0, 0, 0) if colours == "RGB" else 0
    Image.new("L", (1, 1)).save(path, **options)
    described = list(png.Reader(bytes=path.read_bytes()).chunks())[1:-2]
    with open(path, "wb") as file:
        png.Writer(*SIZE[::-1], **layout).write(file, samples.reshape(SIZE[0], -1).tolist())
    header, *rest = png.Reader(bytes=path.read_bytes()).chunks()
    with open(path, "wb") as file:
        png.write_chunks(file, [header, *described, *rest])


KINDS = [("L", d) for d in (1, 2, 4, 8, 16)] + [("P", 2), ("P", 8), ("RGB", 8), ("RGB", 16)]


@pytest.mark.slow
@settings(max_examples=25)
@given(ROUTES, SEEDS, st.sampled_from(KINDS), st.sampled_from(["alpha", "key"]), metadata())
def test_png(route, seed, kind, gaps_by, options):
    with folder() as here:
        save_png(here / "in.png", seed, *kind, gaps_by, options)
        said = fill(route, here / "in.png", here / "out.png")
        assert_whole(read_png(here / "in.png"), read_png(here / "out.png"))
    assert "Left out" not in said


def read_with_pillow(path, gaps):
    with Image.open(path) as image:
        pixels = np.atleast_3d(np.asarray(image))
        keys = [key for key in ("dpi", "icc_profile", "exif") if key in image.info]
        facts = {(key,): image.info[key] for key in keys}
    cells = np.ma.masked_array(pixels, np.broadcast_to(gaps[..., None], pixels.shape))
    return Reading({"pixels": cells}, facts)


@pytest.mark.slow
@given(ROUTES, SEEDS, st.sampled_from(["webp", "bmp", "ppm", "png"]), metadata())
def test_formats_with_a_mask(route, seed, suffix, options):
    gaps = some_gaps(seed, SIZE)
    with folder() as here:
        source, output = here / f"in.{suffix}", here / f"out.{suffix}"
        Image.fromarray(smooth(seed, (*SIZE, 3), "u1")).save(source, lossless=True, **options)
        with Image.open(source) as image:  # the mask is given upright
            mask = Image.fromarray(~gaps)
            mask.getexif().update(image.getexif())
        ImageOps.exif_transpose(mask).save(here / "mask.bmp")
        said = fill(route, source, output, mask=here / "mask.bmp")
        assert_whole(read_with_pillow(source, gaps), read_with_pillow(output, gaps & False))
    assert "Left out" not in said


def test_jpeg_says_that_it_is_lossy_and_other_formats_take_its_metadata(tmp_path):
    options = {"dpi": (300, 300), "icc_profile": PROFILE, "exif": exif(6), "comment": b"note"}
    Image.fromarray(smooth(0, (*SIZE, 3), "u1")).save(tmp_path / "in.jpg", **options)
    gaps = some_gaps(0, SIZE[::-1])
    np.save(mask := tmp_path / "mask.npy", ~gaps)
    said = fill("command", tmp_path / "in.jpg", tmp_path / "out.jpg", mask=mask)
    assert "changes the given pixels" in said and "Left out" not in said
    with Image.open(tmp_path / "out.jpg") as image:
        assert image.size == SIZE[::-1] and {key: image.info[key] for key in options} == options
    said = fill("library", tmp_path / "in.jpg", tmp_path / "out.png", mask=mask)
    assert "out.png: comment;" in said
    with Image.open(tmp_path / "in.jpg") as old, Image.open(tmp_path / "out.png") as new:
        upright = np.asarray(ImageOps.exif_transpose(old))
        np.testing.assert_array_equal(np.asarray(new)[~gaps], upright[~gaps])
        assert new.info["icc_profile"] == PROFILE and dict(new.getexif()) == {271: "A Maker"}


@pytest.mark.parametrize("mode", ["P", "RGB", "I;16"])
def test_gaps_that_stay_get_an_alpha_channel_and_keep_the_text(tmp_path, mode):
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "A title")
    Image.new(mode, SIZE[::-1]).save(tmp_path / "in.png", pnginfo=text)
    obs = mtc.read(tmp_path / "in.png", mask=~some_gaps(0, SIZE))
    with listening() as said:
        mtc.write(obs, tmp_path / "out.png")
    assert "mode without alpha" in said[0]
    np.testing.assert_array_equal(mtc.read(tmp_path / "out.png").to_dense(), obs.to_dense())
    with Image.open(tmp_path / "out.png") as image:
        assert image.info["Title"] == "A title"
