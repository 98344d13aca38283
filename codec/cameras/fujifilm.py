"""Fujifilm's compressed RAF, lossless and lossy, for X-Trans and Bayer sensors. Each vertical block is one segment.

`fujifilm_lines` has the camera's prediction, and `fujifilm_golomb` its codes. `locate_fujifilm` finds the blocks.
The residual layer codes a lossless file's samples, and `fujifilm_transcode` a lossy one's.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

from ...base.errors import damaged
from ...formats.fields import FieldReader, length_prefixed, varint
from ..entropy import Coder, Decoder, Encoder
from .coding import CameraCoding, Planes, SegmentContent, Shape
from .fujifilm_golomb import USUAL_CHOICES, CodeChoices, code_choices, read_block, write_block
from .fujifilm_lines import BAND_ROWS, BLOCK_COLUMNS, SAMPLE_BITS, Block
from .fujifilm_transcode import code_samples
from .segments import SensorStream

#: A RAF's header has 16 bits for the picture's height.
_MAX_BANDS = 0xFFFF // BAND_ROWS


def _parse_sensor(reader: FieldReader) -> tuple[int, bool]:
    """Read the parameters that both codings have: the samples' bits, and whether the sensor is X-Trans."""
    bits = reader.varint(max(SAMPLE_BITS))
    if bits not in SAMPLE_BITS:
        raise damaged("a RAF's samples have 12, 14 or 16 bits")
    return bits, bool(reader.varint(1))


@dataclass(frozen=True)
class _Fujifilm(CameraCoding):
    """What the lossless and the lossy coding share. Their one plane has the samples, and `CodeChoices` the rest."""

    #: Of each sample.
    bits: int
    is_x_trans: bool

    @classmethod
    def locate(cls, file: bytes) -> list[SensorStream]:
        """Return the pictures of `file` if it is a compressed RAF in this coding, and otherwise an empty list."""
        from .locate_fujifilm import locate_in_raf

        return [stream for stream in locate_in_raf(file) if isinstance(stream.segments[0].coding, cls)]

    @abstractmethod
    def _block(self, rows: int) -> Block:
        """Return the parameters of a block that is said to have this many `rows`.

        They are the bits of a sample, whether the sensor is X-Trans, and each band's tolerance.
        """

    def fits(self, shape: Shape, length: int) -> bool:
        """Return whether `shape` is a block of whole bands, and `length` bytes have a bit for each of its samples."""
        rows, columns = shape
        if not 0 < rows <= _MAX_BANDS * BAND_ROWS:
            return False
        return self._block(rows).shape == (rows, columns) and 8 * length >= rows * BLOCK_COLUMNS

    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Decode the block in `data` to one plane of `shape` (rows, 768), and its `CodeChoices`.

        The choices are the codes that the camera wrote otherwise than expected, and the bits that fill the last byte.
        """
        samples, choices = read_block(self._block(shape[0]), data)
        return SegmentContent((samples,), choices)

    def write(self, planes: Planes, choices: CodeChoices | None) -> bytes:
        """Encode the one plane in `planes` as a block, with the camera's `choices`, or for None the usual ones.

        The choices are the codes that the camera wrote otherwise than expected, and the bits that fill the last byte.
        """
        (samples,) = planes
        return write_block(self._block(len(samples)), samples, choices or USUAL_CHOICES)


@dataclass(frozen=True)
class FujifilmLossless(_Fujifilm):
    """Fujifilm's "lossless compressed" RAF."""

    name = "fujifilm-lossless"
    has_choices = True

    @classmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Read the samples' bits and the sensor's kind, as `to_bytes` wrote them."""
        return cls(*_parse_sensor(reader))

    def to_bytes(self) -> bytes:
        """Serialise the samples' bits and the sensor's kind as varints."""
        return varint(self.bits, self.is_x_trans)

    def _block(self, rows: int) -> Block:
        """Return the parameters of a block of this many `rows`, whose tolerances are all zero.

        They are the bits of a sample, whether the sensor is X-Trans, and each band's tolerance.
        """
        return Block(self.bits, self.is_x_trans, bytes(rows // BAND_ROWS))

    def code_choices_before(self, coder: Coder, shape: Shape, choices: CodeChoices | None) -> CodeChoices:
        """Entropy-code and return all the `choices` of a block of `shape`. A decoder passes None.

        The choices are the codes that the camera wrote otherwise than expected, and the bits that fill the last byte.
        """
        return code_choices(coder, shape[0] * shape[1], choices)


@dataclass(frozen=True)
class FujifilmLossy(_Fujifilm):
    """Fujifilm's "compressed" RAF.

    The values that a sample can take depend on the samples before it, so the residual layer could not use them.
    """

    name = "fujifilm-lossy"
    transcodes = True

    #: One byte for each band of the block: the largest error that its quantiser allows.
    tolerances: bytes

    @classmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Read the samples' bits, the sensor's kind and the tolerances, as `to_bytes` wrote them."""
        return cls(*_parse_sensor(reader), reader.length_prefixed(_MAX_BANDS))

    def to_bytes(self) -> bytes:
        """Serialise the samples' bits and the sensor's kind as varints, and then the tolerances."""
        return varint(self.bits, self.is_x_trans) + length_prefixed(self.tolerances)

    def _block(self, rows: int) -> Block:
        """Return the block's parameters. Its tolerances fix its height, whatever `rows` is.

        They are the bits of a sample, whether the sensor is X-Trans, and each band's tolerance.
        """
        return Block(self.bits, self.is_x_trans, self.tolerances)

    def transcode(self, content: SegmentContent, shape: Shape) -> bytes:
        """Entropy-code the `content` that `read` gave for a block of `shape`, as one ANS stream.

        The content is the block's samples and the camera's choices, and `shape` is (rows, 768).
        """
        from .fujifilm_fit import fit_weights

        (samples,) = content.planes
        block = self._block(shape[0])
        encoder = Encoder()
        code_choices(encoder, samples.size, content.choices)
        code_samples(encoder, block, fit_weights(block, samples), samples)
        return encoder.finish()

    def restore(self, data: bytes, shape: Shape) -> SegmentContent:
        """Decode the `data` that `transcode` gave for a block of `shape`. Raise `TriptychError` if it is damaged.

        The content is the block's samples and the camera's choices, and `shape` is (rows, 768).
        """
        decoder = Decoder(data)
        choices = code_choices(decoder, shape[0] * shape[1], None)
        samples = code_samples(decoder, self._block(shape[0]), None, None)
        decoder.finish()
        return SegmentContent((samples,), choices)
