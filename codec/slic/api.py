"""Pictures to `.slic` bytes, and back."""

import numpy as np

from ...base.errors import about, damaged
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
from .encoder.candidates import Subject
from .encoder.search import meet
from .encoder.tunes import check_tune, tune_number
from .transforms import Transforms, load_transforms

DEFAULT_QUALITY = DEFAULT_QUALITIES["slic"]
#: At higher efforts, the networks run at least this many times.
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
    """Code a `Picture`, an array of pixels, or a picture file's path or bytes.

    Give at most one of `quality` (0 to 100), `bpp` (a ceiling on the whole file) and `psnr` (a floor, in dB).
    `tune` is "perceptual" or "psnr"; by default the first, unless `psnr` is given.
    `strip` leaves out EXIF, XMP and text. `origin` is stored as it is; batches know their own outputs by it.
    """
    target = Target(quality, bpp, psnr, effort)
    check_tune(tune)
    check_device(device)
    weights = checkpoint_to_encode("slic", checkpoint)
    picture = read_picture(source, max_pixels)
    side = picture_chunks.side_chunks(picture.stripped() if strip else picture) + origin_chunks(origin)
    passes = _REFINING_PASSES if effort > DEFAULT_EFFORT else 1
    transforms = load_transforms(weights, device, passes * picture.width * picture.height)
    searched = bpp is not None or psnr is not None
    subject = Subject(transforms, picture, side, tune_number(transforms.network, tune, psnr), searched)
    return (
        meet(subject, target) if searched else subject.at(DEFAULT_QUALITY if quality is None else quality, effort).data
    )


def prepare(container: Container, checkpoint: CheckpointPath, device: str) -> tuple[Transforms, Setting]:
    """The networks that a file needs, and its setting."""
    container.check_understood(SLIC_QUALITY + SLIC_STREAMS + picture_chunks.KINDS)
    header, setting = container.header, read_setting(container)
    weights = checkpoint_to_decode("slic", header.weights_hash, checkpoint)
    transforms = load_transforms(weights, device, header.width * header.height)
    if header.version != transforms.network.version:
        raise damaged("its version is not its checkpoint's")
    return transforms, setting


@one_blas_thread()
def decompress(
    source: Source, *, checkpoint: CheckpointPath = None, device: str = "auto", max_pixels: int = MAX_PIXELS
) -> Picture:
    """Decode a `.slic` file's path or bytes."""
    with about(source):
        container = read_container(source, "slic", max_pixels)
        header, kind = container.header, picture_chunks.sample_type(container.header)
        transforms, setting = prepare(container, checkpoint, device)
        alpha, metadata = picture_chunks.read_side(container)
        symbols = decode_streams(transforms.network, container, setting)
        pixels = np.empty((header.height, header.width, 3)[: 2 + (header.channels > 1)], kind)
        return Picture(transforms.synthesise(symbols, setting, pixels), alpha, metadata)
