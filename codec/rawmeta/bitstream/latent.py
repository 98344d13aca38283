"""The learned latent, which codes the mosaic's difference from the base at up to about half a bit a sample."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ....formats.distribution import ONE
from ....formats.fields import FieldReader, length_prefixed, varint
from ....formats.rawmeta_constants import BLOCK, CHANNELS, MASK_STEPS
from ...common.blas_threads import in_threads
from ...common.tiling import HaloTile, Window, check_tile_count, halo_tiles, paste, scale_window, split_evenly, tiles
from ...entropy import Decoder
from . import output_filter
from .guide_network import GuideInputs
from .guide_summary import STEP_UNIT, GuideStatistics
from .latent_context import CodingPass, IntegerLatentEntropy, SymbolCoder
from .mosaic import Sensor
from .output_filter import OutputFilter
from .planes import STRIP_ROWS, add_row_margin, to_mosaic
from .synthesis import SynthesisStrip

Result = TypeVar("Result")

#: The most latent positions along the side of a tile that has a stream of its own.
_STREAM_TILE_SIDE = 96
#: An input of the transforms further away than this, in latent positions, changes an output by well under a level.
_TRANSFORM_REACH = 8
#: A latent position covers this many positions of the planes along a side.
_PLANE_BLOCK = BLOCK // 2
_MAX_STEP = 1 << 30

#: It is shown a tile's window, one coding pass of the tile's latent, and that pass's symbols.
Observer = Callable[[Window, CodingPass, np.ndarray], None]


@dataclass(frozen=True)
class LatentNetworks:
    """All the networks that a decoder needs."""

    entropy: IntegerLatentEntropy
    #: These two behave as `GuideNetwork` and `Synthesis`, on any device. The second takes what the first gives.
    guide: Callable[[GuideInputs], Any]
    synthesis: Callable[[np.ndarray, Any], Callable[[slice], SynthesisStrip]]
    #: The channels of the guide network's last hidden layer.
    hidden_width: int
    #: Latent positions along the side of what those two take at once. It is no part of the format.
    transform_tile: int


def latent_shape(mosaic_shape: tuple[int, ...]) -> tuple[int, int, int]:
    """Return the latent's rows, columns and channels for a mosaic of `mosaic_shape`. A partial block counts as one."""
    height, width = mosaic_shape[:2]
    return (height + BLOCK - 1) // BLOCK, (width + BLOCK - 1) // BLOCK, CHANNELS


def latent_tiles(mosaic_shape: tuple[int, ...]) -> list[Window]:
    """Return the windows of latent positions that are coded as separate streams, for a mosaic of `mosaic_shape`."""
    return tiles(latent_shape(mosaic_shape), _STREAM_TILE_SIDE)


def samples_under(array: np.ndarray, window: Window, side: int = BLOCK) -> np.ndarray:
    """Cut from the full-size `array` what lies under a `window` of coarser positions, each `side` samples wide.

    Past the bottom and right edges the array is mirrored, which keeps a 2 x 2 CFA pattern.
    """
    window = scale_window(window, side)
    part = array[window]
    padding = [(0, max(span.stop - length, 0)) for span, length in zip(window, array.shape, strict=False)]
    if not np.any(padding):
        return part
    return np.pad(part, padding + [(0, 0)] * (array.ndim - 2), mode="reflect")


def _shift_rows(rows: slice, offset: int) -> slice:
    """Return `rows` moved down by `offset`."""
    return slice(rows.start + offset, rows.stop + offset)


@dataclass(frozen=True)
class LatentLayer:
    """A sidecar's settings for the latent, with the networks, base and warped guide that decoding it needs."""

    networks: LatentNetworks
    sensor: Sensor
    base: np.ndarray
    guide: np.ndarray
    #: The quantiser step and the base's typical error, in `1 / STEP_UNIT` of the sensor's fine units.
    step: int
    typical_residual: int
    #: How many of the passes are coded. The positions of later ones take their predicted means.
    mask_steps: int = MASK_STEPS
    output_filter: OutputFilter | None = None

    @classmethod
    def read(
        cls, reader: FieldReader, networks: LatentNetworks, sensor: Sensor, base: np.ndarray, guide: np.ndarray
    ) -> "LatentLayer":
        """Parse the latent layer's settings from `reader`, and return the layer with all that decoding needs.

        The other arguments are kept as they are: the loaded `networks`, the raw's `sensor`, the `base` in fine units,
        and the warped `guide`.
        """
        step = reader.varint(_MAX_STEP, 1)
        typical_residual = reader.varint(_MAX_STEP, 1)
        mask_steps = reader.varint(MASK_STEPS, 1)
        stored_filter = OutputFilter.read(reader.length_prefixed(), output_filter.input_count(networks.hidden_width))
        return cls(networks, sensor, base, guide, step, typical_residual, mask_steps, stored_filter)

    def to_bytes(self) -> bytes:
        """Serialise the layer's settings and output filter, as the payload of a sidecar's chunk."""
        filter_bytes = self.output_filter.to_bytes() if self.output_filter else b""
        return varint(self.step, self.typical_residual, self.mask_steps) + length_prefixed(filter_bytes)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The latent's rows, columns and channels."""
        return latent_shape(self.base.shape)

    @property
    def step_share(self) -> float:
        """The quantiser step, as a share of the range from black to white."""
        return self.step / STEP_UNIT / self.sensor.fine_white

    @property
    def transform_tiles(self) -> list[HaloTile]:
        """The overlapping tiles of latent positions that the float networks work on, one after another."""
        return list(halo_tiles(self.shape, self.networks.transform_tile, _TRANSFORM_REACH))

    def run_guide_network(self, window: Window) -> Any:
        """Run the guide network on the base and guide under a `window` of latent positions, and return its outputs."""
        white = self.sensor.fine_white
        inputs = GuideInputs(
            base=samples_under(self.base, window),
            rgb=samples_under(self.guide, window),
            white=white,
            step=self.step_share,
            typical_residual=self.typical_residual / STEP_UNIT / white,
        )
        return self.networks.guide(inputs)

    def map_strips(
        self,
        latent: np.ndarray,
        work: Callable[[SynthesisStrip, Window, Window], Result],
        run_guide_network: Callable[[Window], Any] | None = None,
    ) -> list[Result]:
        """Synthesise the decoded fixed-point `latent` strip by strip, and return what `work` makes of each strip.

        `work` runs in several threads. It gets the strip before the output filter and with a margin, then the window
        of the strip without that margin, and then where that window lies in the picture's planes.
        `run_guide_network` may stand in for the method of that name, so that an encoder can cache its results.
        """
        sensor = self.sensor
        lowest, highest = (sensor.to_fine(np.array([sensor.lowest, sensor.highest])) / sensor.fine_white).tolist()
        guide_outputs = run_guide_network or self.run_guide_network

        def map_strip(tile: HaloTile, synthesise_rows: Callable[[slice], SynthesisStrip], rows: slice) -> Result:
            """Synthesise `rows` of the planes, counted from the top of the `tile`'s core, and give them to `work`."""
            outer_rows, _ = scale_window(tile.outer, _PLANE_BLOCK)
            inner_rows, inner_columns = scale_window(tile.inner, _PLANE_BLOCK)
            core_rows, core_columns = scale_window(tile.core, _PLANE_BLOCK)
            with_margin, without_margin = add_row_margin(
                _shift_rows(rows, inner_rows.start), output_filter.FILTER_REACH, outer_rows.stop - outer_rows.start
            )
            with np.errstate(all="ignore"):
                strip = synthesise_rows(with_margin)
                # Unlike `clip`, these two also replace NaNs.
                strip = dataclasses.replace(strip, planes=np.fmin(np.fmax(strip.planes, lowest), highest))
                return work(strip, (without_margin, inner_columns), (_shift_rows(rows, core_rows.start), core_columns))

        def map_tile(tile: HaloTile) -> list[Result]:
            """Synthesise one `tile` of the latent, and return the result of `map_strip` for each strip of its core."""
            in_steps = np.multiply(latent[tile.outer], 1 / ONE, dtype=np.float32)
            synthesise_rows = self.networks.synthesis(in_steps, guide_outputs(tile.outer))
            height = (tile.core[0].stop - tile.core[0].start) * _PLANE_BLOCK
            return in_threads(partial(map_strip, tile, synthesise_rows), split_evenly(height, STRIP_ROWS, 2))

        return [result for tile in self.transform_tiles for result in map_tile(tile)]

    def synthesise(self, latent: np.ndarray, run_guide_network: Callable[[Window], Any] | None = None) -> np.ndarray:
        """Turn the decoded fixed-point `latent` into the mosaic, by the synthesis network and the output filter.

        `run_guide_network` may stand in for the method of that name, so that an encoder can cache its results.
        """
        sensor = self.sensor
        mosaic = np.empty(self.base.shape, np.uint16)

        def write_strip(strip: SynthesisStrip, within_strip: Window, within_picture: Window) -> None:
            """Filter a window of `strip`, round it to samples, and store it at `within_picture` on the planes' grid."""
            if self.output_filter:
                planes = self.output_filter.apply(strip, self.step_share, within_strip)
            else:
                planes = strip.planes[within_strip]
            samples = np.rint(to_mosaic(planes) * (sensor.white_level - sensor.black_level) + sensor.black_level)
            paste(mosaic, scale_window(within_picture, 2), np.fmin(np.fmax(samples, sensor.lowest), sensor.highest))

        self.map_strips(latent, write_strip, run_guide_network)
        return mosaic

    def guide_statistics(self, window: Window) -> GuideStatistics:
        """Measure the base and the guide under a `window` of latent positions, for the context model."""
        return GuideStatistics.of(samples_under(self.base, window), samples_under(self.guide, window))

    def decode(self, streams: Sequence[bytes], observe: Observer | None = None) -> np.ndarray:
        """Decode the mosaic from the tiles' `streams`. `observe`, if given, is shown each coding pass of each tile."""
        windows = latent_tiles(self.base.shape)
        check_tile_count(streams, len(windows))
        latent = np.empty(self.shape, np.int32)

        def decode_tile(index: int) -> None:
            """Decode the stream of the tile with this `index` into its window of `latent`."""
            window = windows[index]
            decoder = Decoder(streams[index])
            summary = self.guide_statistics(window).summary(self.step, self.typical_residual)
            observe_tile = None if observe is None else partial(observe, window)
            symbols = SymbolCoder(decoder, self.mask_steps, observe=observe_tile)
            latent[window] = self.networks.entropy.code_tile(summary, SymbolCoder(decoder), symbols)
            decoder.finish()

        in_threads(decode_tile, range(len(windows)), "decoding")
        return self.synthesise(latent)
