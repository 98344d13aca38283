"""Pictures to `.slic` bytes, and back."""

import numpy as np

from ...base.errors import damaged, errors_naming
from ...base.limits import MAX_PIXELS
from ...formats.container import Container, Source, origin_chunks, read_container
from ...formats.picture import Picture
from ...formats.picture_files import PictureSource, read_picture
from ..common import picture_chunks
from ..common.blas_threads import one_blas_thread
from ..common.chunks import SLIC_QUALITY, SLIC_STREAMS
from ..common.devices import check_device
from ..common.rate_control import DEFAULT_EFFORT, DEFAULT_QUALITIES, Target
from ..common.weights import CheckpointPath, checkpoint_to_decode, checkpoint_to_encode
from .bitstream.setting import Setting, read_setting
from .bitstream.streams import decode_streams
from .encoder.candidates import PictureEncoder
from .encoder.search import search_quality
from .encoder.tunes import check_tune, choose_tune
from .transforms import Transforms, load_transforms

DEFAULT_QUALITY = DEFAULT_QUALITIES["slic"]
#: Above the default effort, the networks run at least this many times over the picture.
_REFINING_PASSES = 100


@one_blas_thread()
def compress(
    source: PictureSource,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    tune: str | None = None,
    effort: int = DEFAULT_EFFORT,
    strip: bool = False,
    checkpoint: CheckpointPath = None,
    device: str = "auto",
    max_pixels: int = MAX_PIXELS,
    origin: bytes = b"",
) -> bytes:
    """Compress a `Picture`, an array of pixels, or a picture file's path or bytes, and return a `.slic` file's bytes.

    Give at most one of `quality` (0 to 100), `bpp` (a ceiling on the whole file) and `psnr` (a floor, in dB).
    `tune` is "perceptual" or "psnr". The default is "perceptual", unless `psnr` is given.
    `effort` runs from 1 to 9. Above 3, the encoder refines its choices with torch, which is slower.
    `strip` leaves out EXIF, XMP and text. `checkpoint` is the path of other weights than the default ones.
    `device` is "auto", "cpu", "cuda" or "mps". A picture of more than `max_pixels` is refused.
    `origin` is stored in the file as it is; a batch recognises its own outputs by it.
    """
    target = Target(quality, bpp, psnr, effort)
    check_tune(tune)
    check_device(device)
    weights = checkpoint_to_encode("slic", checkpoint)
    picture = read_picture(source, max_pixels)
    side_chunks = picture_chunks.alpha_and_metadata_chunks(picture.stripped() if strip else picture) + origin_chunks(
        origin
    )
    passes = _REFINING_PASSES if effort > DEFAULT_EFFORT else 1
    transforms = load_transforms(weights, device, passes * picture.width * picture.height)
    tune_index = choose_tune(transforms.network, tune, psnr)
    needs_search = bpp is not None or psnr is not None
    encoder = PictureEncoder(transforms, picture, side_chunks, tune_index, cache_latents=needs_search)
    if needs_search:
        return search_quality(encoder, target)
    return encoder.encode(DEFAULT_QUALITY if quality is None else quality, effort).data


def prepare_decoding(container: Container, checkpoint: CheckpointPath, device: str) -> tuple[Transforms, Setting]:
    """Check a parsed slic file, load the networks that it needs for `device`, and read its quality and tune.

    `checkpoint` is the path of the user's own weights, or None to look among the shipped ones.
    """
    container.check_understood(SLIC_QUALITY + SLIC_STREAMS + picture_chunks.REQUIRED_KINDS)
    header = container.header
    setting = read_setting(container)
    weights = checkpoint_to_decode("slic", header.weights_hash, checkpoint)
    transforms = load_transforms(weights, device, header.width * header.height)
    if header.version != transforms.network.version.number:
        raise damaged("its version is not its checkpoint's")
    return transforms, setting


@one_blas_thread()
def decompress(
    source: Source, *, checkpoint: CheckpointPath = None, device: str = "auto", max_pixels: int = MAX_PIXELS
) -> Picture:
    """Decode a `.slic` file, given as a path or as bytes, to a picture with its alpha and metadata.

    `checkpoint` is the path of the weights, for a file that was not made with shipped ones.
    `device` is "auto", "cpu", "cuda" or "mps". A picture of more than `max_pixels` is refused.
    """
    with errors_naming(source):
        container = read_container(source, "slic", max_pixels)
        header = container.header
        sample_type = picture_chunks.sample_type(header)
        transforms, setting = prepare_decoding(container, checkpoint, device)
        alpha, metadata = picture_chunks.read_alpha_and_metadata(container)
        symbols = decode_streams(transforms.network, container, setting)
        shape = (header.height, header.width, 3) if header.channels > 1 else (header.height, header.width)
        pixels = transforms.synthesise(symbols, setting, np.empty(shape, sample_type))
        return Picture(pixels, alpha, metadata)
