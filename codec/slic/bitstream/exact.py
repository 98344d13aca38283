"""What version 3 stores exactly, by JPEG XL: the whole picture in a lossless file, and alpha where that is smaller."""

import dataclasses

import numpy as np

from ....base.errors import damaged
from ....formats.checkpoint import HASH_BYTES
from ....formats.container import Chunk, Container
from ....formats.fields import varint
from ....formats.picture import Picture
from ....formats.pictures import jpegxl_samples
from ...common import picture_chunks
from ...common.chunks import SLIC_LOSSLESS
from ...common.picture_chunks import ALPHA
from .versions import V3

#: The first byte of an alpha chunk, beyond the values that `picture_chunks` gives a meaning: a JPEG XL codestream
#: follows, or nothing follows and alpha is the last channel of the lossless chunk.
_ALPHA_IN_JPEG_XL = varint(3)
_ALPHA_WITH_COLOUR = varint(4)
#: What a lossless file has in place of a checkpoint's hash.
_NO_CHECKPOINT = bytes(HASH_BYTES)


def is_lossless(container: Container) -> bool:
    """Return whether a parsed slic file stores its picture exactly, and so has no latent and needs no checkpoint."""
    return container.header.version >= V3.number and bool(container.all(SLIC_LOSSLESS))


def lossless_file(picture: Picture, codestream: bytes, side_chunks: list[Chunk]) -> bytes:
    """Return the slic file for `picture`, whose colour and any alpha are in the JPEG XL `codestream`.

    `side_chunks`, such as the metadata, go into the file as they are.
    """
    header = picture_chunks.picture_header("slic", picture, _NO_CHECKPOINT)
    alpha_chunks = [] if picture.alpha is None else [Chunk(ALPHA, _ALPHA_WITH_COLOUR)]
    chunks = [*side_chunks, *alpha_chunks, Chunk(SLIC_LOSSLESS, codestream)]
    return Container(dataclasses.replace(header, version=V3.number), chunks).to_bytes()


def _decode_samples(codestream: bytes, container: Container, channels: int) -> np.ndarray:
    """Decode a JPEG XL `codestream` to (height, width, channels), of the size and type in the header of `container`."""
    header = container.header
    shape = (header.height, header.width, channels)
    return jpegxl_samples.decode(codestream, shape, picture_chunks.sample_type(header))


def read_lossless(container: Container) -> Picture:
    """Decode a parsed lossless slic file to its picture, with alpha and metadata."""
    container.check_understood(SLIC_LOSSLESS + picture_chunks.REQUIRED_KINDS)
    alpha_payload = container.optional(ALPHA)
    if alpha_payload not in (None, _ALPHA_WITH_COLOUR):
        raise damaged("its alpha is not stored with its colour")
    metadata = picture_chunks.read_metadata(container)
    channels = container.header.channels + (alpha_payload is not None)
    picture = Picture.of(_decode_samples(container.one(SLIC_LOSSLESS), container, channels), metadata)
    if alpha_payload is not None and picture.alpha is None:
        raise damaged("its alpha is opaque everywhere")
    return picture


def alpha_chunk(alpha: np.ndarray) -> Chunk:
    """Return the smallest chunk that version 3 has for an `alpha` plane (height, width): by deflate, or by JPEG XL."""
    by_jpeg_xl = _ALPHA_IN_JPEG_XL + jpegxl_samples.encode(alpha[..., None])
    return Chunk(ALPHA, min(picture_chunks.deflate_alpha(alpha), by_jpeg_xl, key=len))


def read_alpha(container: Container) -> np.ndarray | None:
    """Return the alpha plane (height, width) of a parsed lossy slic file of any version, or None if it is opaque."""
    payload = container.optional(ALPHA)
    if payload is None:
        return None
    if container.header.version >= V3.number and payload.startswith(_ALPHA_IN_JPEG_XL):
        return _decode_samples(payload.removeprefix(_ALPHA_IN_JPEG_XL), container, 1)[..., 0]
    return picture_chunks.inflate_alpha(payload, container.header)
