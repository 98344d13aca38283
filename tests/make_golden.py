"""Add the golden files that are missing, each with its decoded result. Those that exist are never touched."""

import dataclasses
import io
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image, ImageFilter
from samples import pan, saved, stream_bytes, y4m_bytes

from triptych.codec import rawmeta, slic, smoe
from triptych.formats.picture import Metadata, Picture
from triptych.formats.picture_files import picture_bytes
from triptych.formats.tiff import Directory
from triptych.training import synthetic
from triptych.training.simulator import BAYER, MONOCHROME, X_TRANS, simulate_raw

GOLDEN = Path(__file__).with_name("golden")


def scene(height=64, width=80):
    rng, side = np.random.default_rng(3), min(max(height, width), 256)
    pixels = 0.7 * synthetic.screenshot(side, rng) + 0.3 * synthetic.gradient(side, rng)
    pixels = np.asarray(Image.fromarray(pixels.astype(np.uint8)).filter(ImageFilter.GaussianBlur(0.8)))
    return np.pad(pixels, ((0, height), (0, width), (0, 0)), "symmetric")[:height, :width].copy()


def pictures():
    metadata = Metadata(6, xmp=b"<x:xmpmeta/>", colour_chunks=((b"sRGB", b"\0"),), text_chunks=((b"tEXt", b"a\0b"),))
    return {
        "colour": scene(),
        "grey-16-bit": scene(37, 51)[..., 1] * np.uint16(257),
        "alpha-and-metadata": Picture(scene(30, 40), scene(30, 40)[..., 0].copy(), metadata),
        "wide": scene(2, 6200),
        "tall": scene(2100, 2),
    }


def stream(colour):
    """Its second frame repeats the first."""
    video = smoe.VideoFormat.of(64, 48, colour)
    frames = list(pan(video, 3, 4, scene))
    return stream_bytes(video, frames[:1] + frames, key_interval=3)


def shot(height=64, width=80, pattern=BAYER):
    return simulate_raw(scene(height, width), np.random.default_rng(1), pattern)


def rendered(raw):
    return rawmeta.render_jpeg(rawmeta.dng_bytes(raw))


def raws():
    """Each raw, its guide, and the encoder's options."""
    bayer, large, lossless = shot(), shot(144, 192), {"lossless": True}
    turned = Image.open(io.BytesIO(rendered(large))).rotate(0.7).resize((150, 112)).transpose(Image.Transpose.ROTATE_90)
    linear = rawmeta.RawImage(scene(24, 32) * np.uint16(13), MONOCHROME, 0, 4095, Directory())
    return {
        "lossless": (large, rendered(large), lossless),
        "default": (large, rendered(large), {}),
        "latent": (large, rendered(large), {"bpp": 0.4}),
        "latent-least": (bayer, rendered(bayer), {"quality": 0}),
        "warped-guide": (large, saved(np.asarray(turned), "JPEG"), {"quality": 65}),
        "x-trans": (shot(66, 78, X_TRANS), saved(scene(66, 78), "JPEG", progressive=True), {}),
        "value-map": (dataclasses.replace(bayer, samples=bayer.samples // 37 * 37), rendered(bayer), lossless),
        "linear": (linear, saved(scene(24, 32)), lossless),
        "wide": (shot(2, 2100, MONOCHROME), saved(scene(2, 2100)[..., 1], "JPEG"), lossless),
        "wide-latent": (shot(4, 1600), saved(scene(4, 1600), "JPEG"), {"quality": 20}),
    }


def picture_files(encode, decode, picture, options):
    coded = encode(picture, **options)
    return {".png": picture_bytes(decode(coded)), "": coded}


def stream_files(colour):
    decoder = smoe.StreamDecoder(coded := stream(colour))
    return {".y4m": y4m_bytes(decoder.video, decoder), "": coded}


def raw_files(raw, guide, options):
    coded = rawmeta.encode(raw, guide, **options)
    return {".guide": guide, ".dng": rawmeta.dng_bytes(rawmeta.decode(guide, coded)), "": coded}


def cases():
    """Each coded file's name, and a function that makes it and its companions, by suffix."""
    for codec, encode, decode, variants in (
        ("slic", slic.compress, slic.decompress, [{"quality": 0}, {"quality": 100}]),
        ("smoe", smoe.encode, smoe.decode, [{"profile": "paper"}, {"profile": "realtime"}, {"quality": 100}]),
    ):
        named = {name: (picture, {}) for name, picture in pictures().items()}
        named |= {"{}-{}".format(*next(iter(each.items()))): (scene(), each) for each in variants}
        for name, case in named.items():
            yield f"{name}.{codec}", partial(picture_files, encode, decode, *case)
    for colour in ("420jpeg", "444", "mono"):
        yield f"stream-{colour}.smoe", partial(stream_files, colour)
    for name, case in raws().items():
        yield f"{name}.bin", partial(raw_files, *case)


if __name__ == "__main__":
    GOLDEN.mkdir(exist_ok=True)
    for name, make in cases():
        if not (GOLDEN / name).exists():
            for suffix, data in make().items():
                (GOLDEN / (name + suffix)).write_bytes(data)
