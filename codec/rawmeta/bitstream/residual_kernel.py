"""The binding of `kernels/src/rawmeta/residual.c`, which does all of `ResidualLayer.walk` in one call."""

from collections.abc import Iterator, Sequence

import numpy as np

from ....kernels import Library, Struct
from ....models.rawmeta.settings import ResidualSettings
from ...common.tiling import Window
from ...entropy import Coder
from .companding import Companding
from .context import PLANE_SITES, Batch, passes
from .residual_network import Layer, Predictor

#: The kernel writes its trace in whole blocks of at most this many samples.
_TRACE_SPARE = 32


def _layer(library: Library, layer: Layer) -> Struct:
    outputs, inputs = (side + side % 2 for side in layer.weights.shape)
    weights, bias, scale = (
        np.zeros((outputs, inputs), np.int16),
        np.zeros(outputs, np.int32),
        np.ones(outputs, np.float32),
    )
    own = slice(len(layer.weights))
    weights[own, : layer.weights.shape[1]], bias[own], scale[own] = (
        layer.weights,
        layer.bias,
        np.ldexp(1.0, -layer.shifts),
    )
    by_pair = weights.view(np.int32)
    return library.struct("PairLayer", pairs=inputs // 2, outputs=outputs, weights=by_pair, bias=bias, scale=scale)


def _predictor(library: Library, predictor: Predictor) -> Struct:
    return library.struct(
        "ResidualPredictor",
        depth=len(predictor.hidden),
        hidden=[_layer(library, layer) for layer in predictor.hidden],
        output=_layer(library, predictor.output),
        direct=_layer(library, predictor.direct),
    )


def _tables(library: Library, companding: Companding) -> Struct:
    sensor, (base_values, base_noise) = companding.sensor, companding.base_tables
    return library.struct(
        "CompandingTables",
        lossless=companding.lossless,
        top=companding.top,
        black=companding.black,
        lowest_base=int(sensor.fine(sensor.lowest)),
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
    def __init__(
        self,
        library: Library,
        settings: ResidualSettings,
        compandings: Sequence[Companding],
        predictors: Sequence[Predictor],
    ) -> None:
        assert all(settings.wide == bool(each.profile) for each in compandings)
        self._library, self._repeats_green = library, compandings[0].sensor.repeats_green
        self._feature_counts = settings.feature_counts
        self._model = library.struct(
            "ResidualModel",
            heads=[_predictor(library, each) for each in predictors],
            compandings=[_tables(library, each) for each in compandings],
            wide=settings.wide,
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
        """Fill `decoded[window]`. All arrays are whole and contiguous; an encoder passes `samples` and `rounding`."""
        (rows, columns), shapes = (
            base[window].shape,
            {each.shape for each in (base, decoded, samples, lattice) if each is not None},
        )
        if rows % 2 or columns % 2 or shapes != {base.shape} or guide.shape != (*base.shape, 3):
            raise ValueError("a tile's sides must be even, and its arrays of one shape")
        first = window[0].start * base.shape[1] + window[1].start

        def from_corner(array: np.ndarray) -> np.ndarray:
            return array.reshape(base.size, -1, copy=False)[first:]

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
        self._library.walk_residual(self._model, tile, coder and coder.handle, trace)

    def batches(self, base: np.ndarray, guide: np.ndarray, samples: np.ndarray, rounding: int) -> Iterator[Batch]:
        """What the network is given while these arrays are encoded as one tile."""
        length = base.size + _TRACE_SPARE
        features = np.empty((max(self._feature_counts), length), np.float32)
        reference, spread, log_spread = np.empty((3, length), np.int32)
        trace = self._library.struct(
            "ResidualTrace", stride=length, features=features, reference=reference, spread=spread, log_spread=log_spread
        )
        self.walk(np.s_[0:, 0:], base, guide, np.empty_like(samples), None, samples, rounding, trace)
        span = slice(0, 0)
        for plane in range(len(PLANE_SITES)):
            for own in [] if plane == 1 and self._repeats_green else passes(plane, base.shape):
                span = slice(span.stop, span.stop + own.size(base.shape))
                yield Batch(
                    own, features[: self._feature_counts[plane], span], reference[span], spread[span], log_spread[span]
                )
