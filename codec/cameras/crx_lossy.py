"""Canon's lossy CRX: C-RAW, whose planes are quantised 5/3 wavelet subbands, and the rounded mode without a transform.

Nothing is decoded to pixels. The values that the camera stored are entropy-coded again, by `crx_context.py`.
"""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from ...base.threads import in_threads
from ...formats.fields import FieldReader, length_prefixed, varint
from ..entropy import Coder, Decoder, Encoder
from .coding import CameraCoding, Planes, SegmentContent, Shape
from .crx_band import Band, BandChoices, Mode, choices_to_bytes, parse_choices
from .crx_context import TABLE_SET, Level
from .crx_golomb import read_band, split_bands, write_band
from .crx_subbands import (
    MAX_GAIN,
    MAX_LEVELS,
    MAX_STEP,
    SUBBANDS_PER_LEVEL,
    Neighbours,
    Quantiser,
    Subband,
    holds_planes,
    list_subbands,
    parse_plane_count,
    plane_shape,
    qp_map_shape,
    quantiser_steps,
    subband_count,
)

#: Bands in these modes hold a smooth picture, so each row is coded as its difference from the row above.
_SMOOTH_MODES = (Mode.PREDICTED, Mode.QP_MAP)


def _code_band(
    coder: Coder, band: Band, level: Level, direction: int, plane: int, steps: np.ndarray, values: np.ndarray | None
) -> np.ndarray:
    """Entropy-code and return the `values` of a `band`, with the context model of its wavelet `level`.

    `direction` is the band's index among the level's subbands, and `plane` that of its colour plane. The values and the
    quantiser's `steps` are `int32` of the band's shape, and a decoder passes None for the values. An empty band takes
    no symbols, and a smooth one is coded as differences between rows.
    """
    if band.mode == Mode.EMPTY:
        return np.zeros(steps.shape, np.int32)
    if band.mode not in _SMOOTH_MODES:
        return level.code(coder, direction, plane, steps, values)
    differences = None if values is None else np.diff(values, axis=0, prepend=np.int32(0))
    return level.code(coder, direction, plane, steps, differences).cumsum(0, np.int32)


@dataclass(frozen=True)
class LossyCrx(CameraCoding):
    """One tile of a lossy CR3, which `Crx.locate` finds.

    Its planes are the values of its QP map and then of each band, as `int32`. Its choices are a `BandChoices` for each.
    """

    name = "canon-crx-lossy"
    transcodes = True

    #: The levels of the wavelet transform.
    levels: int
    neighbours: Neighbours
    #: It is empty in the first version of the headers, where each band has one step.
    qp_map: Band
    #: The subbands of the first colour plane, then those of the second, and so on; and the quantiser of each.
    bands: tuple[Band, ...]
    quantisers: tuple[Quantiser, ...]

    @property
    def _plane_count(self) -> int:
        """The number of colour planes in the tile."""
        return len(self.bands) // subband_count(self.levels)

    @property
    def _all_bands(self) -> tuple[Band, ...]:
        """The QP map and the subbands, in the file's order."""
        return self.qp_map, *self.bands

    @classmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Read the parameters that `to_bytes` wrote. Raise `TriptychError` if they are invalid.

        The levels are those of the wavelet transform, and the neighbours say on which sides the tile touches another.
        """
        plane_count = parse_plane_count(reader)
        levels = reader.varint(MAX_LEVELS)
        neighbours = Neighbours(*(bool(reader.varint(1)) for _ in Neighbours._fields))
        band_count = plane_count * subband_count(levels)
        qp_map = Band.parse(reader)
        bands = tuple(Band.parse(reader) for _ in range(band_count))
        quantisers = tuple(Quantiser(reader.varint(MAX_STEP), reader.varint(MAX_GAIN)) for _ in range(band_count))
        return cls(levels, neighbours, qp_map, bands, quantisers)

    def to_bytes(self) -> bytes:
        """Serialise the number of planes, the levels, the neighbours, the QP map, each band and each quantiser.

        The levels are those of the wavelet transform, and the neighbours say on which sides the tile touches another.
        """
        bands = b"".join(band.to_bytes() for band in self._all_bands)
        quantisers = b"".join(varint(quantiser.base, quantiser.gain) for quantiser in self.quantisers)
        return varint(self._plane_count, self.levels, *self.neighbours) + bands + quantisers

    def fits(self, shape: Shape, length: int) -> bool:
        """Return whether `shape` is whole cells, and `length` is that of the QP map and all the bands.

        `shape` is the tile's (rows, columns) in the mosaic.
        """
        return holds_planes(shape, self._plane_count) and length == sum(band.length for band in self._all_bands)

    def _geometry(self, shape: Shape) -> tuple[Subband, list[Subband]]:
        """Return the geometry of the QP map, and of the subbands of any one plane, in a tile of `shape`.

        `shape` is the tile's (rows, columns) in the mosaic. A geometry is an array's shape, its wavelet level, and how
        far it reaches into the tiles before.
        """
        plane = plane_shape(shape, self._plane_count)
        return Subband(qp_map_shape(plane), 0, (0, 0)), list_subbands(plane, self.levels, self.neighbours)

    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Decode `data`, a tile of `shape` (rows, columns), to the values and choices of its QP map and its bands."""
        qp_map, subbands = self._geometry(shape)
        shapes = [subband.shape for subband in (qp_map, *subbands * self._plane_count)]
        parts = zip(self._all_bands, split_bands(self._all_bands, data), shapes, strict=True)
        planes, choices = zip(*in_threads(lambda part: read_band(*part), parts), strict=True)
        return SegmentContent(planes, choices)

    def write(self, planes: Planes, choices: tuple[BandChoices, ...]) -> bytes:
        """Encode the QP map and the bands from their values in `planes`, each with its `choices`."""
        return b"".join(in_threads(lambda part: write_band(*part), zip(self._all_bands, planes, choices, strict=True)))

    def _code_planes(self, coder: Coder, shape: Shape, planes: Planes | None) -> Planes:
        """Entropy-code the `planes` of a tile of `shape`, and return them. A decoder passes None.

        The QP map comes first. Then the subbands go from coarse to fine, each for all colour planes in turn. `shape` is
        the tile's (rows, columns) in the mosaic. The planes are the quantised values of the QP map, and then those of
        each subband.
        """
        map_geometry, subbands = self._geometry(shape)
        given = planes or (None,) * len(self._all_bands)
        unit_steps = np.ones(map_geometry.shape, np.int32)
        qp_map = _code_band(coder, self.qp_map, Level([map_geometry]), 0, 0, unit_steps, given[0])
        colours = range(self._plane_count)
        values = {}

        def code(level: Level, index: int, direction: int, plane: int) -> np.ndarray:
            """Code subband `index` of a `plane` into `values`, as `direction` of its `level`. Return its steps.

            `level` is the context model of its wavelet level, `direction` its index there, and `plane` its colour
            plane's number.
            """
            at = plane * len(subbands) + index
            steps = quantiser_steps(subbands[index], self.quantisers[at], qp_map)
            values[at] = _code_band(coder, self.bands[at], level, direction, plane, steps, given[1 + at])
            return steps

        lowest = Level(subbands[:1])
        lowest_steps = [code(lowest, 0, 0, plane) for plane in colours]
        low_pass = [values[plane * len(subbands)] * lowest_steps[plane] for plane in colours]
        level = None
        for first in range(1, len(subbands), SUBBANDS_PER_LEVEL):
            if level:
                low_pass = [level.synthesise(plane) for plane in colours]
            level = Level(subbands[first : first + SUBBANDS_PER_LEVEL], low_pass, level)
            for direction, plane in product(range(SUBBANDS_PER_LEVEL), colours):
                code(level, first + direction, direction, plane)
        return qp_map, *(values[at] for at in range(len(self.bands)))

    def transcode(self, content: SegmentContent, shape: Shape) -> bytes:
        """Return the `content` of a tile of `shape` in fewer bytes: its choices, and then its planes on ANS.

        `shape` is the tile's (rows, columns) in the mosaic. The planes are the quantised values of the QP map, and then
        those of each subband.
        """
        encoder = Encoder(TABLE_SET)
        self._code_planes(encoder, shape, content.planes)
        return length_prefixed(choices_to_bytes(content.choices)) + encoder.finish()

    def restore(self, data: bytes, shape: Shape) -> SegmentContent:
        """Undo `transcode` for a tile of `shape`. Raise `TriptychError` if `data` is damaged.

        `shape` is the tile's (rows, columns) in the mosaic. `data` has the camera's choices, and then the entropy-coded
        values of the QP map and the subbands. Return both.
        """
        reader = FieldReader(data)
        choices = parse_choices(reader.length_prefixed(), self._all_bands)
        decoder = Decoder(reader.rest(), TABLE_SET)
        planes = self._code_planes(decoder, shape, None)
        decoder.finish()
        return SegmentContent(planes, choices)
