"""Image files in their formats, modes and depths."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import poml

GREY = np.random.default_rng(0).integers(256, size=(9, 10), dtype=np.uint8)
DEEP = GREY.astype(np.uint16) * 257
RGB = np.dstack([GREY, GREY[::-1], 255 - GREY])
INK = GREY > 128


@pytest.fixture
def read(tmp_path):
    """Saves each image, and returns its pixels as a log holds them."""

    def run(*images, ending="png", **options):
        paths = [str(tmp_path / f"{at}.{ending}") for at in range(len(images))]
        for image, path in zip(images, paths, strict=True):
            (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(path, **options)
        rows = np.arange(4 * len(paths))
        table = pd.DataFrame({"obs_0": paths * 4, "proxy_0": rows / 7, "action": rows % 2, "reward": rows / 3})
        log = poml.read_table(table)
        return np.stack(log.observations["obs_0"].to_numpy()[log.reward.argsort()][: len(paths)])

    return run


@pytest.mark.parametrize("pixels", [GREY, DEEP, RGB], ids=["grey", "deep", "rgb"])
@pytest.mark.parametrize("ending", ["png", "TIF"])
def test_a_column_of_one_kind_keeps_its_values(read, pixels, ending):
    [found] = read(pixels, ending=ending)
    np.testing.assert_array_equal(found, pixels, strict=True)


@pytest.mark.parametrize("ending", ["bmp", "gif", "webp", "ppm"])
def test_other_formats_are_read(read, ending):
    assert (read(RGB, ending=ending, lossless=True) == RGB).all()


def test_big_endian_pixels_are_read(read):
    assert (read(np.full(GREY.shape, 258, ">u2"), ending="tif") == 258).all()


def test_an_opaque_alpha_channel_changes_nothing(read):
    assert (read(Image.fromarray(RGB).convert("RGBA")) == RGB).all()


@pytest.mark.parametrize("shade", [0, 255])
@pytest.mark.parametrize("channels", [1, 3])
def test_ink_on_a_clear_canvas_shows_on_grey(read, shade, channels):
    drawing = np.dstack([np.full_like(GREY, shade)] * channels + [255 * INK]).astype(np.uint8)
    [found] = read(drawing)
    assert (np.atleast_3d(found) == np.where(INK, shade, 128)[..., None]).all()


@pytest.mark.parametrize("mode", ["L", "P"])
def test_a_transparent_shade_is_grey(read, mode):
    [found] = read(Image.fromarray(INK.astype(np.uint8) * 9).convert(mode), transparency=0)
    assert (np.atleast_3d(found) == np.where(INK, 9, 128)[..., None]).all()


def test_one_picture_is_the_same_in_any_depth_and_mode(read):
    grey = Image.fromarray(GREY)
    found = read(grey.convert("RGB"), DEEP, grey, grey.convert("P"), grey.convert("LA"))
    np.testing.assert_array_equal(found, [GREY] * 5)


def test_greys_among_colours_get_three_channels(read):
    np.testing.assert_array_equal(read(GREY, RGB), [np.dstack([GREY] * 3), RGB])


def test_what_cannot_be_read_rightly_is_refused(read):
    with pytest.raises(poml.PomlError, match="several frames"):
        read(GREY, ending="tif", save_all=True, append_images=[Image.fromarray(255 - GREY)])
    with pytest.raises(poml.PomlError, match="one type"):
        read(GREY, GREY.astype(np.float32), ending="tif")
    with pytest.raises(poml.PomlError, match="Save it as PNG"):
        read(GREY, ending="tga")
    with pytest.raises(poml.PomlError, match="on a background"):
        read(np.dstack([np.full_like(GREY, 128), 255 * INK]).astype(np.uint8))
