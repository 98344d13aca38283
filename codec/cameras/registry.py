"""The list of camera codings. A new coding needs one line in it."""

from .arw2 import Arw2
from .coding import CameraCoding
from .crw import Crw
from .crx import Crx
from .crx_lossy import LossyCrx
from .fujifilm import FujifilmLossless, FujifilmLossy
from .lossless_jpeg import LosslessJpeg
from .lossless_jpeg_restarts import RestartingJpeg
from .nikon_pentax import NikonPentax
from .orf import Orf
from .plain import Plain
from .rw2_deltas import Rw2Deltas
from .rw2_huffman import Rw2Huffman
from .rw2_packets import Rw2Packed

#: In the order in which they are asked to locate a stream; the first that finds one has it. `Plain` goes by the look of
#: the bytes, so a coding that can tell its files for certain belongs above it. Nikon's tags cannot: they call some
#: uncompressed files compressed.
CODINGS: list[type[CameraCoding]] = [
    RestartingJpeg,
    LosslessJpeg,
    Arw2,
    Crw,
    Crx,
    LossyCrx,
    FujifilmLossless,
    FujifilmLossy,
    Rw2Deltas,
    Rw2Packed,
    Rw2Huffman,
    Orf,
    Plain,
    NikonPentax,
]


def coding_named(name: str) -> type[CameraCoding] | None:
    """Return the coding that has this `name`, or None if this release has no such coding."""
    return next((coding for coding in CODINGS if coding.name == name), None)


def codings_by_v1_number() -> dict[int, type[CameraCoding]]:
    """Return the codings that version 1 of the pack can hold, by the numbers that it knows them by."""
    return {coding.v1_number: coding for coding in CODINGS if coding.v1_number is not None}
