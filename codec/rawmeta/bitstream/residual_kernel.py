"""The binding of `kernels/src/rawmeta/residual.c`, which does all of `ResidualLayer.walk` in one call."""

from collections.abc import Iterator, Sequence

import numpy as np

from .... import kernels
from ....kernels import Library, Struct
from ...common.tiling import Window
from ...entropy import Coder
from .companding import Companding
from .context import Batch
from .passes import PLANE_SITES, plane_passes
from .residual_network import HEADS, IntegerResidualNetwork, Predictor, QuantisedLayer
from .versions import V2


def _layer_struct(library: Library, layer: QuantisedLayer) -> Struct:
    """Convert a layer to the C struct `PairLayer`, which pads it to even sizes and packs its weights in pairs."""
    outputs, inputs = layer.weights.shape
    even_outputs = outputs + outputs % 2
    even_inputs = inputs + inputs % 2
    weights = np.zeros((even_outputs, even_inputs), np.int16)
    weights[:outputs, :inputs] = layer.weights
    bias = np.zeros(even_outputs, np.int32)
    bias[:outputs] = layer.bias
    scale = np.ones(even_outputs, np.float32)
    scale[:outputs] = np.ldexp(1.0, -layer.shifts)
    return library.struct(
        "PairLayer",
        pairs=even_inputs // 2,
        outputs=even_outputs,
        weights=weights.view(np.int32),
        bias=bias,
        scale=scale,
    )


def predictor_struct(library: Library, predictor: Predictor) -> Struct:
    """Convert one plane's perceptron, with one head, to the C struct `ResidualPredictor`."""
    return library.struct(
        "ResidualPredictor",
        depth=len(predictor.hidden),
        hidden=[_layer_struct(library, layer) for layer in predictor.hidden],
        output=_layer_struct(library, predictor.output),
        direct=_layer_struct(library, predictor.direct),
    )


def _companding_struct(library: Library, companding: Companding) -> Struct:
    """Gather the lookup tables of one plane's companding, and their bounds, in the C struct `CompandingTables`."""
    sensor = companding.sensor
    base_values, base_noise = companding.base_tables
    return library.struct(
        "CompandingTables",
        lossless=companding.lossless,
        top=companding.top,
        black=companding.black,
        lowest_base=int(sensor.to_fine(sensor.lowest)),
        last_base=len(base_values) - 1,
        highest=sensor.highest,
        sample_shift=companding.sample_shift,
        last_sample=len(companding.sample_table) - 1,
        base_values=base_values,
        values=companding.value_table,
        base_noise=base_noise,
        noise=companding.noise_table.view(np.int32) if companding.profile else None,
        samples=companding.sample_table,
        coarse=companding.coarse_table,
    )


class ResidualKernel:
    """One photograph's residual layer, converted once to the structs with which the C kernel codes its tiles."""

    def __init__(
        self,
        library: Library,
        network: IntegerResidualNetwork,
        compandings: Sequence[Companding],
        predictors: Sequence[Predictor],
    ) -> None:
        """Prepare for the build `library`, from a companding for each plane and a predictor for each head."""
        is_v2 = network.version is V2
        kernels.require(len(compandings) == len(PLANE_SITES), "each plane has a companding")
        kernels.require(len(predictors) == HEADS, "each head has a predictor")
        kernels.require(
            all(bool(companding.profile) == is_v2 for companding in compandings),
            "version 2 has a noise profile, and version 1 has none",
        )
        self._library = library
        self._repeats_green = compandings[0].sensor.repeats_green
        self._feature_counts = network.settings.feature_counts
        self._model = library.struct(
            "ResidualModel",
            heads=[predictor_struct(library, predictor) for predictor in predictors],
            compandings=[_companding_struct(library, companding) for companding in compandings],
            is_v2=is_v2,
            repeats_green=self._repeats_green,
        )

    def walk(
        self,
        window: Window,
        base: np.ndarray,
        guide: np.ndarray,
        decoded: np.ndarray,
        coder: Coder | None,
        samples: np.ndarray | None = None,
        rounding: int = 0,
        trace: Struct | None = None,
        lattice: np.ndarray | None = None,
    ) -> None:
        """Encode or decode the tile at `window`, and write its decoded samples to `decoded[window]`.

        All arrays are contiguous and cover the whole mosaic: `base` in fine units, the warped RGB `guide`, and
        `decoded`. `coder` is the tile's entropy coder; with None, the samples are quantised but nothing is written.
        An encoder passes the true `samples`, and `rounding`, which it adds to a magnitude in 1/1024 steps before it
        rounds down. `trace` receives the network's inputs. For `lattice`, see `Prediction.on_lattice`.
        """
        rows, columns = base[window].shape
        mosaics = [array for array in (decoded, samples, lattice) if array is not None]
        kernels.require(rows > 0 and columns > 0, "a tile is not empty")
        kernels.require(rows % 2 == 0 and columns % 2 == 0, "a tile's sides are even")
        kernels.require(all(array.shape == base.shape for array in mosaics), "a tile's arrays have one shape")
        kernels.require(guide.shape == (*base.shape, 3), "the guide is warped to the mosaic's shape")
        top, left = window[0].start, window[1].start
        kernels.require(top >= 0 and left >= 0, "a tile's window counts from the mosaic's top left corner")

        def from_corner(array: np.ndarray) -> np.ndarray:
            """Return a view of a whole mosaic's `array` that starts at the tile's first pixel, as a pointer for C."""
            return array.reshape(base.size, -1, copy=False)[top * base.shape[1] + left :]

        tile = self._library.struct(
            "ResidualTile",
            rows=rows,
            columns=columns,
            stride=base.shape[1],
            base=from_corner(base),
            guide=from_corner(guide),
            samples=None if samples is None else from_corner(samples),
            lattice=None if lattice is None else from_corner(lattice),
            rounding=rounding,
            decoded=from_corner(decoded),
        )
        self._library.walk_residual(self._model, tile, coder.handle if coder else None, trace)

    def batches(self, base: np.ndarray, guide: np.ndarray, samples: np.ndarray, rounding: int) -> Iterator[Batch]:
        """Encode a mosaic as one tile without writing a stream, and yield the network's inputs for each pass.

        `base`, the warped `guide` and the true `samples` cover the mosaic. `rounding` is the quantiser's, as in `walk`.
        """
        length = base.size + self._library.RESIDUAL_TRACE_SPARE
        features = np.empty((max(self._feature_counts), length), np.float32)
        reference, spread, log_spread = np.empty((3, length), np.int32)
        trace = self._library.struct(
            "ResidualTrace", stride=length, features=features, reference=reference, spread=spread, log_spread=log_spread
        )
        self.walk(np.s_[0:, 0:], base, guide, np.empty_like(samples), None, samples, rounding, trace)
        start = 0
        for plane, feature_count in enumerate(self._feature_counts):
            if plane == 1 and self._repeats_green:
                continue
            for coding_pass in plane_passes(plane, base.shape):
                span = slice(start, start + coding_pass.size(base.shape))
                yield Batch(
                    coding_pass, features[:feature_count, span], reference[span], spread[span], log_spread[span]
                )
                start = span.stop
