"""Pictures to `.slic` bytes, and back."""

import dataclasses

import numpy as np

from ...base.errors import TriptychError, check_range, damaged, errors_naming
from ...base.limits import MAX_PIXELS
from ...formats.container import Container, Header, Source, origin_chunks, read_container
from ...formats.picture import Picture
from ...formats.picture_files import AnyPictureSource, read_picture
from ..common import picture_chunks
from ..common.blas_threads import one_blas_thread
from ..common.chunks import SLIC_QUALITY, SLIC_STREAMS, SLIC_TEXTURE
from ..common.devices import check_device
from ..common.rate_control import DEFAULT_EFFORT, DEFAULT_QUALITIES, ScoreTarget
from ..common.resizing import MIN_SCALE, average_down, scale_shape
from ..common.sample_range import SAMPLE_RANGE, read_sample_range, shrink
from ..common.weights import CheckpointPath, checkpoint_to_decode, checkpoint_to_encode
from .bitstream.exact import is_lossless, read_alpha, read_lossless
from .bitstream.network import latent_shape
from .bitstream.setting import Setting, read_setting
from .bitstream.streams import decode_streams, empty_scale_indices
from .bitstream.versions import VERSIONS
from .encoder.lossless import LosslessEncoder
from .encoder.search import compress_lossily
from .encoder.source import LossySource
from .encoder.tunes import check_tune, choose_tune
from .reduced import can_skip_networks, synthesise_reduced
from .transforms import Transforms, load_transforms

DEFAULT_QUALITY = DEFAULT_QUALITIES["slic"]
#: Above the default effort, the networks run at least this many times over the picture.
_REFINING_PASSES = 100


def _check_lossless(target: ScoreTarget, tune: str | None) -> None:
    """Raise `TriptychError` if `target` or `tune` asks for something that has no meaning for a lossless file."""
    given = target.given + ([] if tune is None else ["tune"])
    if given:
        raise TriptychError(f"lossless and {given[0]} exclude one another", "give only one")


@one_blas_thread()
def compress(
    source: AnyPictureSource,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    ssimulacra2: float | None = None,
    lossless: bool | None = None,
    tune: str | None = None,
    effort: int = DEFAULT_EFFORT,
    drop_invisible: bool = False,
    strip: bool = False,
    checkpoint: CheckpointPath = None,
    texture_checkpoint: CheckpointPath = None,
    device: str = "auto",
    max_pixels: int = MAX_PIXELS,
    origin: bytes = b"",
) -> bytes:
    """Compress a picture, and return a `.slic` file's bytes.

    `source` is a `Picture`, an array of pixels, a Pillow image, or a picture file as a path, bytes or an open file.
    Give at most one of `quality` (0 to 100), `bpp` (a ceiling on the whole file), `psnr` (a floor, in dB) and
    `ssimulacra2` (a floor on that score, up to 100).
    `lossless=True` stores the picture exactly, and `False` never does. By default it is stored exactly if that is no
    larger than the lossy file or than `bpp` allows, or if no lossy file reaches a floor.
    `tune` is "perceptual", "psnr" or "texture". The default is "perceptual", unless `psnr` is given.
    `effort` runs from 1 to 9. Above 3, the encoder refines its choices with torch, which is slower.
    `drop_invisible` gives up the colour under fully clear pixels, which then costs next to nothing.
    `strip` leaves out EXIF, XMP and text.
    `checkpoint` and `texture_checkpoint` are the paths of other weights than the default ones.
    `device` is "auto", "cpu", "cuda" or "mps". A picture of more than `max_pixels` is refused.
    `origin` is stored in the file as it is; a batch recognises its own outputs by it.
    """
    target = ScoreTarget(quality, bpp, psnr, effort, ssimulacra2)
    check_tune(tune, texture_checkpoint)
    check_device(device)
    if lossless:
        _check_lossless(target, tune)
    weights = None if lossless else checkpoint_to_encode("slic", checkpoint)
    picture = read_picture(source, max_pixels)
    picture = dataclasses.replace(picture, alpha=picture_chunks.alpha_to_store(picture))
    metadata = picture.metadata.stripped() if strip else picture.metadata
    side_chunks = picture_chunks.metadata_chunks(metadata) + origin_chunks(origin)
    exact = LosslessEncoder(picture, side_chunks, effort, drop_invisible)
    if weights is None:
        return exact.encode()

    pixel_count = picture.width * picture.height
    passes = _REFINING_PASSES if effort > DEFAULT_EFFORT else 1
    transforms = load_transforms(weights, device, passes * pixel_count)
    version = transforms.network.version
    chosen_tune = choose_tune(transforms.network, tune, psnr, texture_checkpoint)
    lossy_source = LossySource.of(picture, version, drop_invisible)
    lossy = compress_lossily(transforms, lossy_source, side_chunks, chosen_tune, target)
    if lossless is None and version.is_extended:
        if lossy.misses_floor(target):
            return exact.encode()
        budget = 0 if bpp is None else target.budget(pixel_count)
        if data := exact.encode_within(max(len(lossy.data), budget)):
            return data
    lossy.warn_if_missed(target, pixel_count)
    return lossy.data


def prepare_decoding(container: Container, checkpoint: CheckpointPath, device: str) -> tuple[Transforms, Setting]:
    """Check a parsed lossy slic file, load the networks that it needs for `device`, and read its quality and tune.

    `checkpoint` is the path of the user's own weights, or None to look among the shipped ones.
    """
    header = container.header
    version = VERSIONS[header.version]
    extensions = SAMPLE_RANGE + SLIC_TEXTURE if version.is_extended else ""
    container.check_understood(SLIC_QUALITY + SLIC_STREAMS + picture_chunks.REQUIRED_KINDS + extensions)
    setting = read_setting(container)
    weights = checkpoint_to_decode("slic", header.weights_hash, checkpoint)
    transforms = load_transforms(weights, device, header.width * header.height)
    if version.networks != transforms.network.version.networks:
        raise damaged("its version is not its checkpoint's")
    return transforms, setting


def _pixel_layout(header: Header) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and the type of the array that holds the pixels of the picture with this `header`."""
    channel_axis = (header.channels,) if header.channels > 1 else ()
    return (header.height, header.width, *channel_axis), picture_chunks.sample_type(header)


def _decode_pixels(
    container: Container, transforms: Transforms, setting: Setting, shape: tuple[int, int], alpha: np.ndarray | None
) -> np.ndarray:
    """Decode a parsed lossy file to pixels of `shape`, a height and a width that are at most its own, without texture.

    `transforms` and `setting` come from `prepare_decoding`. Any `alpha` weights the pixels as they are averaged down.
    """
    header = container.header
    symbols = decode_streams(transforms.network, container, setting)
    if can_skip_networks(transforms.network, symbols, setting, header, shape):
        return synthesise_reduced(transforms.network, symbols, setting, header, shape, alpha)
    return average_down(transforms.synthesise(symbols, setting, np.empty(*_pixel_layout(header))), shape, alpha)


def _decode_with_texture(
    container: Container, transforms: Transforms, setting: Setting, texture_checkpoint: CheckpointPath
) -> np.ndarray:
    """Decode a parsed file of the tune "texture" to its pixels, with the weights at `texture_checkpoint` if given.

    `transforms` and `setting` come from `prepare_decoding`.
    """
    from .bitstream.texture_chunk import add_texture  # Other files do not wait for these.
    from .textured import picture_before_texture

    header = container.header
    scale_indices = empty_scale_indices(transforms.network, latent_shape(header.height, header.width))
    symbols = decode_streams(transforms.network, container, setting, scale_indices)
    picture = picture_before_texture(transforms, symbols, setting, scale_indices, *_pixel_layout(header))
    del symbols  # Chroma's take as much memory as the pixels.
    return add_texture(container.one(SLIC_TEXTURE), picture, texture_checkpoint)


def _decode_lossless(container: Container, shape: tuple[int, int]) -> Picture:
    """Decode a parsed lossless file to a picture of `shape`, a height and a width that are at most the file's own."""
    picture = read_lossless(container)
    alpha = None if picture.alpha is None else average_down(picture.alpha, shape)
    return Picture(average_down(picture.pixels, shape, picture.alpha), alpha, picture.metadata)


@one_blas_thread()
def decompress(
    source: Source,
    *,
    scale: float = 1.0,
    texture: bool = True,
    checkpoint: CheckpointPath = None,
    texture_checkpoint: CheckpointPath = None,
    device: str = "auto",
    max_pixels: int = MAX_PIXELS,
) -> Picture:
    """Decode a `.slic` file, given as a path or as bytes, to a picture with its alpha and metadata.

    `scale`, up to 1, gives the picture at that many times its size. At 0.5 and less, that is quicker.
    `texture=False` leaves out what the tune "texture" adds, as a `scale` under 1 does too.
    `checkpoint` and `texture_checkpoint` are the paths of the weights, for a file that was not made with shipped ones.
    `device` is "auto", "cpu", "cuda" or "mps". A picture of more than `max_pixels` is refused.
    """
    check_range("the scale", scale, MIN_SCALE, 1)
    check_device(device)
    with errors_naming(source):
        container = read_container(source, "slic", max_pixels)
        picture_chunks.sample_type(container.header)  # This refuses channels and depths that no picture has.
        shape = scale_shape((container.header.height, container.header.width), scale)
        if is_lossless(container):
            return _decode_lossless(container, shape)
        sample_range = read_sample_range(container)
        transforms, setting = prepare_decoding(container, checkpoint, device)
        metadata = picture_chunks.read_metadata(container)
        alpha = read_alpha(container)
        if container.optional(SLIC_TEXTURE) is not None and texture and scale == 1:
            pixels = _decode_with_texture(container, transforms, setting, texture_checkpoint)
        else:
            pixels = _decode_pixels(container, transforms, setting, shape, alpha)
        return Picture(shrink(pixels, sample_range), None if alpha is None else average_down(alpha, shape), metadata)
