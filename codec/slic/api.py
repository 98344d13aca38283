"""Pictures to `.slic` bytes, and back."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...formats.container import Chunk, Container, Source, origin_chunks, read_container
from ...formats.errors import about
from ...formats.fields import FieldReader, number
from ...formats.limits import MAX_PIXELS
from ...formats.picture import Picture
from ...formats.picture_files import PictureSource, read_picture
from ...models.device import choose_device
from ..common import picture_chunks
from ..common.chunks import SLIC_MAX_LEVEL, SLIC_QUALITY, SLIC_STREAMS
from ..common.rate_control import (
    DEFAULT_EFFORT,
    DEFAULT_QUALITIES,
    Scale,
    Target,
    fit_psnr,
    fit_size,
    warn_if_over,
    warn_if_under,
)
from ..common.weights import CheckpointPath, checkpoint_to_decode, checkpoint_to_encode
from .bitstream.network import Network, level_of, load
from .bitstream.streams import decode_streams, encode_streams
from .bitstream.transforms import Symbols, analyse, synthesise
from .encoder.refine import distortion_bits, refine

DEFAULT_QUALITY = DEFAULT_QUALITIES["slic"]
_SCALE = Scale(start=50, doublings=0.05, decibels=0.16)


@dataclass(frozen=True)
class _Candidate:
    """One set of symbols for a picture. Its file and its decoded pixels are worked out only if asked for."""

    network: Network
    picture: Picture
    side: list[Chunk]
    quality: float
    symbols: Symbols

    @cached_property
    def data(self) -> bytes:
        level = level_of(self.quality)
        chunks = [Chunk(SLIC_QUALITY, number(level)), *self.side, *encode_streams(self.network, self.symbols, level)]
        return Container(picture_chunks.picture_header("slic", self.picture, self.network.hash), chunks).to_bytes()

    def decoded(self) -> np.ndarray:
        return synthesise(self.network, self.symbols, level_of(self.quality), np.empty_like(self.picture.pixels))

    @cached_property
    def psnr(self) -> float:
        return self.picture.psnr(self.decoded())

    def loss(self) -> float:
        level = level_of(self.quality)
        return 8 * len(self.data) + distortion_bits(self.network, self.picture.pixels, self.decoded(), level)


def compress(
    source: PictureSource,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    effort: int = DEFAULT_EFFORT,
    strip: bool = False,
    checkpoint: CheckpointPath = None,
    device: str = "auto",
    max_pixels: int = MAX_PIXELS,
    origin: bytes = b"",
) -> bytes:
    """Code a `Picture`, an array of pixels, or a picture file's path or bytes.

    Give at most one of `quality` (0 to 100), `bpp` (a ceiling on the whole file) and `psnr` (a floor, in dB).
    `strip` leaves out EXIF, XMP and text. `origin` is stored as it is; batches know their own outputs by it.
    """
    target = Target(quality, bpp, psnr, effort)
    network = load(checkpoint_to_encode("slic", checkpoint), choose_device(device))
    picture = read_picture(source, max_pixels)
    side = picture_chunks.side_chunks(picture.stripped() if strip else picture) + origin_chunks(origin)

    def one_pass(quality: float) -> _Candidate:
        return _Candidate(network, picture, side, quality, analyse(network, picture.pixels, level_of(quality)))

    def with_descent(quality: float) -> _Candidate:
        plain = one_pass(quality)
        symbols = refine(network, picture.pixels, plain.symbols, level_of(quality), effort)
        return min(plain, dataclasses.replace(plain, symbols=symbols), key=_Candidate.loss)

    attempts = [one_pass, with_descent] if effort > DEFAULT_EFFORT else [one_pass]
    if bpp is None and psnr is None:
        return attempts[-1](DEFAULT_QUALITY if quality is None else quality).data
    scale = _SCALE
    for attempt in attempts:  # The quick search tells the slow one where to begin.
        if psnr is None:
            best = fit_size(attempt, lambda each: len(each.data), target.budget(picture.width * picture.height), scale)
        else:
            best = fit_psnr(attempt, lambda each: each.psnr, psnr, scale)
        scale = dataclasses.replace(scale, start=best.quality)
    if psnr is None:
        warn_if_over(len(best.data), target.budget(picture.width * picture.height))
    else:
        warn_if_under(best.psnr, psnr)
    return best.data


def prepare(container: Container, checkpoint: CheckpointPath, device: str) -> tuple[Network, int]:
    """The network that a file needs, and its level of quality."""
    container.check_understood(SLIC_QUALITY + SLIC_STREAMS + picture_chunks.KINDS)
    level = FieldReader(container.one(SLIC_QUALITY)).number(SLIC_MAX_LEVEL)
    return load(checkpoint_to_decode("slic", container.header.weights_hash, checkpoint), choose_device(device)), level


def decompress(
    source: Source, *, checkpoint: CheckpointPath = None, device: str = "auto", max_pixels: int = MAX_PIXELS
) -> Picture:
    """Decode a `.slic` file's path or bytes."""
    with about(source):
        container = read_container(source, "slic", max_pixels)
        header, kind = container.header, picture_chunks.sample_type(container.header)
        network, level = prepare(container, checkpoint, device)
        alpha, metadata = picture_chunks.read_side(container)
        symbols = decode_streams(network, container, level)
        pixels = np.empty((header.height, header.width, 3)[: 2 + (header.channels > 1)], kind)
        return Picture(synthesise(network, symbols, level, pixels), alpha, metadata)
