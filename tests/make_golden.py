"""Add the golden files that are missing, each with its decoded result. Those that exist are never touched."""

import dataclasses
import io
from functools import partial
from pathlib import Path
from unittest import mock

import imagecodecs
import numpy as np
import raw_files as made
import torch
from camera_streams import KINDS, made_up
from PIL import Image, ImageFilter
from samples import pan, saved, stream_bytes, y4m_bytes

from triptych import kernels
from triptych.codec import rawmeta, slic, smoe
from triptych.codec.rawmeta.bitstream.hidden_fits import HiddenFit
from triptych.codec.rawmeta.bitstream.output_filter import OutputFilter, input_count
from triptych.formats.picture import Metadata, Picture
from triptych.formats.picture_files import picture_bytes
from triptych.formats.tiff import Directory
from triptych.models.rawmeta.model import RawmetaModel
from triptych.models.rawmeta.settings import LatentSettings, RawmetaSettings, ResidualSettings
from triptych.models.slic.model import new_model
from triptych.models.slic.settings import BranchSettings, SlicSettings
from triptych.training import synthetic
from triptych.training.simulator import BAYER, MONOCHROME, X_TRANS, simulate_raw

GOLDEN = Path(__file__).with_name("golden")
#: Stand-ins for users' own checkpoints: small, of shapes that no preset has, with random weights.
OWN_SETTINGS = {
    "own-slic": SlicSettings(
        BranchSettings((3, 4, 5, 9), (6, 10, 14), (0, 1, 0), (1, 1, 0), 3, 5, 11),
        BranchSettings((6,), (4, 2, 6), (0, 0, 0), (0, 0, 1), 2, 3, 7, context=False),
    ),
    "own-slic-tuned": SlicSettings(
        BranchSettings((4, 9, 30, 214), (4, 2, 2), (0, 1, 0), (1, 0, 0), 3, 3, 5, tuned=True, step_map=True),
        BranchSettings((6, 9, 21), (4, 2, 6), (0, 0, 0), (0, 1, 0), 2, 3, 7, tuned=True, sees_luma=True),
    ),
    "own-rawmeta": RawmetaSettings(
        ResidualSettings((9, 5, 7)), LatentSettings((3, 4, 5, 6), 3, 5, 6, order="reversed", adaptive_bins=False)
    ),
    "own-rawmeta-wide": RawmetaSettings(
        ResidualSettings((9, 7), wide=True),
        LatentSettings((2, 3, 2, 3), 2, 2, 4, order="none", backbone="downsampling"),
    ),
    "own-rawmeta-coarse": RawmetaSettings(
        ResidualSettings((5,)), LatentSettings((2, 3, 2, 3), 2, 2, 4, order="none", backbone="downsampling")
    ),
    "own-rawmeta-full": RawmetaSettings(
        ResidualSettings((5,)), LatentSettings((3, 2, 2, 2), 2, 2, 4, order="fixed", backbone="full-resolution")
    ),
}


def own_checkpoint(name):
    torch.manual_seed(0)
    model = (new_model if "slic" in name else RawmetaModel)(OWN_SETTINGS[name])
    for path, parameter in model.named_parameters():
        if "lapped." not in path:
            parameter.data += 0.03 * torch.randn_like(parameter)
    return {"": model.checkpoint().to_bytes()}


def checkpoint_of(name):
    """The options that a golden file needs. One that is named `a.own-b.bin` was coded with `own-b.safetensors`."""
    own = name.split(".")[1]
    return {"checkpoint": GOLDEN / f"{own}.safetensors"} if own in OWN_SETTINGS else {}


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


def tiled(height, width):
    """Flat but for patches in the corners and across the middle, where tiles meet, so that its files stay small."""
    pixels = np.full((height, width, 3), (90, 120, 150), np.uint8)
    for share in (0, 0.5, 1):
        top, left = int(share * (height - 48)), int(share * (width - 48))
        pixels[top : top + 48, left : left + 48] = scene(48, 48)
    return pixels


def more_pictures():
    """For each codec, further pictures and the encoder's options."""
    noise = np.random.default_rng(0).integers(2, size=(16, 16, 3), dtype=np.uint8) * 255
    burst = np.pad(noise, ((32, 0), (32, 16), (0, 0)), constant_values=128)
    speckled = np.random.default_rng(0).integers(0, 4, (12, 12), np.uint8).repeat(16, 0).repeat(16, 1)
    speckled[-16:, -16:] = 255
    return {
        "slic": {
            "escapes": (burst, {"quality": 100}),
            "tiles-across": (tiled(56, 6200), {"quality": 40}),
            "tiles-down": (tiled(2100, 88), {"quality": 40}),
            "colour.own-slic": (scene(70, 100), {"quality": 70}),
            "perceptual.own-slic-tuned": (scene(70, 100), {"quality": 70}),
            "psnr.own-slic-tuned": (scene(70, 100), {"quality": 30, "tune": "psnr"}),
            "grey.own-slic-tuned": (scene(37, 51)[..., 1] * np.uint16(257), {"quality": 100}),
            "tiles-across.own-slic-tuned": (tiled(48, 6200), {"quality": 10}),
            "tiles-down.own-slic-tuned": (tiled(1060, 56), {"quality": 10}),
        },
        "smoe": {
            "escapes": (speckled, {"quality": 100, "profile": "paper"}),
            "tiles": (tiled(1560, 1600)[..., 1], {"effort": 1}),
            "tiles-realtime": (tiled(56, 1600), {"profile": "realtime"}),
            "every-family": (scene(160, 200), {"quality": 65, "effort": 5}),
        },
    }


def stream(colour):
    """Its second frame repeats the first."""
    video = smoe.VideoFormat.of(64, 48, colour)
    frames = list(pan(video, 3, 4, scene))
    with kernels.using("reference"):  # That writes version 1. `golden_streams.py` has version 2.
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


def guides():
    """One small raw, with a guide in each form of JPEG."""
    raw, pixels = shot(38, 50), scene(38, 50)
    forms = {
        "444": saved(pixels, "JPEG", subsampling="4:4:4"),
        "422": saved(pixels, "JPEG", subsampling="4:2:2"),
        "440": bytes(imagecodecs.jpeg8_encode(pixels, level=75, subsampling="440")),
        "progressive": saved(pixels, "JPEG", subsampling="4:2:2", progressive=True),
        "restarts": saved(pixels, "JPEG", restart_marker_blocks=2),
    }
    return {f"guide-{form}": (raw, jpeg, {"lossless": True}) for form, jpeg in forms.items()}


def more_raws():
    small, tall, lossless = shot(48, 64), shot(1030, 12), {"lossless": True}
    four = rawmeta.RawImage(
        np.dstack([scene(24, 32), scene(24, 32)[..., 0]]) * np.uint16(9), MONOCHROME, 0, 4095, Directory()
    )
    cases = {
        "four-channels": (four, saved(scene(24, 32)), {"quality": 80}),
        "tiles-lossy": (tall, saved(scene(1030, 12), "JPEG"), {}),
        "tall-latent": (shot(1560, 20), saved(scene(1560, 20), "JPEG"), {"quality": 30}),
        "lossless.own-rawmeta": (small, rendered(small), lossless),
    }
    own = [name for name in OWN_SETTINGS if "rawmeta" in name and "wide" not in name]
    return cases | {f"latent.{name}": (small, rendered(small), {"quality": 25}) for name in own}


def picture_files(encode, decode, picture, options, own):
    coded = encode(picture, **options, **own)
    return {".png": picture_bytes(decode(coded, **own)), "": coded}


def stream_files(colour):
    decoder = smoe.StreamDecoder(coded := stream(colour))
    return {".y4m": y4m_bytes(decoder.video, decoder), "": coded}


def raw_files(raw, guide, options, own):
    coded = rawmeta.encode(raw, guide, **options, **own)
    return {".guide": guide, ".dng": rawmeta.dng_bytes(rawmeta.decode(guide, coded, **own)), "": coded}


def with_every_correction(options):
    """An encoder sends a head fit only where it pays, so here all eight are made up."""
    rng, raw = np.random.default_rng(2), shot(80, 96)

    def fit_heads(layer, *_):
        head_fits = [rng.integers(-6, 7, layer.network.head_fit_shape(head)) for head in range(8)]
        head_fits[3][0] = 1024, -1024  # The largest that a file can hold.
        return head_fits

    with mock.patch("triptych.codec.rawmeta.encoder.residual_layer.fit_heads", fit_heads):
        return raw_files(raw, rendered(raw), options, {})


def with_every_wide_field(options, checkpoint=GOLDEN / "own-rawmeta-wide.safetensors", size=(96, 128)):
    """Made-up hidden fits; and if it is lossless, value maps by plane and outliers."""
    rng, raw = np.random.default_rng(2), shot(*size)
    samples = raw.samples // (raw.white_level // 60)
    samples[::2, ::2] *= 3
    samples[4::22, 6::14] += 1
    raw = dataclasses.replace(raw, samples=samples, black_level=2, white_level=200)

    def fit_hidden(layer, *_):
        shapes = layer.network.hidden_shapes
        fits = [HiddenFit(7 + plane, [rng.integers(-1, 2, each) for each in shapes(plane)]) for plane in range(3)]
        return [*fits, None]

    with mock.patch("triptych.codec.rawmeta.encoder.residual_layer.fit_hidden", fit_hidden):
        return raw_files(raw, saved(scene(*size), "JPEG"), options, {"checkpoint": checkpoint})


def with_every_last_layer_input():
    """Likewise, an output filter for the latent that uses all of its inputs."""
    rng, raw, count = np.random.default_rng(2), shot(64, 96), input_count(24)
    raw.samples[8:24, 8:40] = raw.white_level
    made_up = OutputFilter(rng.integers(1, 6, (count, 4)) * rng.choice([-1, 1], (count, 4)), rng.integers(8, 12, count))
    with mock.patch("triptych.codec.rawmeta.encoder.latent_coding.fit_output_filter", return_value=made_up):
        return raw_files(raw, rendered(raw), {"quality": 30}, {})


def from_raw_file(kind):
    """A camera's records; or a big-endian DNG with a pinned maker note and dead pixels."""
    samples = made.exposed(256, 4095)
    samples[made.DEAD] = 0
    note = {made.EXIF: [{made.NOTE: made.plain_note({7: (made.ASCII, "A lens")}, ">")}]}
    source = made.nef() if kind == "records" else made.dng(samples, {51008: made.opcodes((4, bytes(8)))}, note, ">")
    return raw_files(source, made.jpeg_of(), {"quality": 65}, {})


def pack_files(kind, **options):
    """An exact pack holds the hash of its result, and so needs no companion."""
    packed = rawmeta.pack(made_up(kind)[0] if kind in KINDS else kind.encode() * 99, **options)
    return {"": packed} | ({".unpacked": rawmeta.unpack(packed)} if "quality" in options else {})


def packs():
    kinds = [
        "dng-16-big-endian",
        "dng-14-x-trans",
        "nef-packed-14",
        "nef-ten-in-sixteen",
        "dng-jpeg-6",
        "dng-jpeg-tiles",
    ]
    kinds += ["dng-jpeg-restarts", "dng-jpeg-linear", "cr2", "arw-lossless", "nef-14-split", "pef", "crw-low-bits"]
    kinds += ["arw2", "arw2-sparse", "nef-thumbnail", "other"]
    jpeg = rawmeta.StoredFile(made.jpeg_of(), 10**18, "a.JPG")
    named = {kind: partial(pack_files, kind) for kind in kinds}
    return named | {
        "with-jpeg": partial(pack_files, "dng-8", jpeg=jpeg),
        "lossy": partial(pack_files, "cr2", quality=75),
    }


def second_weights():
    """Cases with release 2.0.0's checkpoints. Those above that name no checkpoint have release 1.0.0's."""
    named = {name: (picture, {}) for name, picture in pictures().items()}
    named |= {name: case for name, case in more_pictures()["slic"].items() if not checkpoint_of(f"{name}.slic")}
    for tune in ("perceptual", "psnr"):
        named |= {f"{tune}-{quality}": (scene(), {"tune": tune, "quality": quality}) for quality in (0, 100)}
    for name, case in named.items():
        yield f"{name}-2.slic", partial(picture_files, slic.compress, slic.decompress, *case, {})
    sidecars, packed = raws(), packs()
    for name in ("lossless", "default", "latent", "x-trans", "linear"):
        yield f"{name}-2.bin", partial(raw_files, *sidecars[name], {})
    yield "corrections-2.bin", partial(with_every_wide_field, {"lossless": True}, None)
    for name in (
        "cr2",
        "arw2",
        "arw2-sparse",
        "dng-14-x-trans",
        "dng-jpeg-linear",
        "nef-thumbnail",
        "with-jpeg",
        "lossy",
    ):
        yield f"{name}-2.rwm", packed[name]


def cases():
    """Each coded file's name, and a function that makes it and its companions, by suffix."""
    for name in OWN_SETTINGS:
        yield f"{name}.safetensors", partial(own_checkpoint, name)
    for codec, encode, decode, variants in (
        ("slic", slic.compress, slic.decompress, [{"quality": 0}, {"quality": 100}]),
        ("smoe", smoe.encode, smoe.decode, [{"profile": "paper"}, {"profile": "realtime"}, {"quality": 100}]),
    ):
        named = {name: (picture, {}) for name, picture in pictures().items()}
        named |= {"{}-{}".format(*next(iter(each.items()))): (scene(), each) for each in variants}
        for name, case in (named | more_pictures()[codec]).items():
            yield f"{name}.{codec}", partial(picture_files, encode, decode, *case, checkpoint_of(f"{name}.{codec}"))
    for colour in ("420jpeg", "444", "mono"):
        yield f"stream-{colour}.smoe", partial(stream_files, colour)
    for name, case in (raws() | guides() | more_raws()).items():
        yield f"{name}.bin", partial(raw_files, *case, checkpoint_of(f"{name}.bin"))
    yield "corrections.bin", partial(with_every_correction, {"lossless": True})
    yield "corrections-lossy.bin", partial(with_every_correction, {"quality": 70})
    yield "lossless.own-rawmeta-wide.bin", partial(with_every_wide_field, {"lossless": True})
    yield "lossy.own-rawmeta-wide.bin", partial(with_every_wide_field, {"quality": 70})
    yield "last-layer.bin", with_every_last_layer_input
    for kind in ("records", "form-and-dead-pixels"):
        yield f"{kind}.bin", partial(from_raw_file, kind)
    yield from ((f"{name}.rwm", make) for name, make in packs().items())
    yield from second_weights()


if __name__ == "__main__":
    GOLDEN.mkdir(exist_ok=True)
    for name, make in cases():
        if not (GOLDEN / name).exists():
            for suffix, data in make().items():
                (GOLDEN / (name + suffix)).write_bytes(data)
