"""Training rawmeta's residual network: what the loop draws, and what it minimises."""

import numpy as np
import torch
from torch import Tensor, nn

from ..codec.rawmeta.bitstream.companding import LOSSLESS
from ..codec.rawmeta.bitstream.context import FEATURE_ONE
from ..codec.rawmeta.bitstream.residual_network import IntegerResidualNetwork
from ..codec.rawmeta.encoder.residual_coding import trace_residual
from ..codec.rawmeta.encoder.residual_layer import plain_layer
from ..formats.distribution import ONE
from ..models.rate import scale_of
from ..models.rawmeta.model import RawmetaModel
from ..models.rawmeta.residual import ResidualNetwork
from ..models.weights import to_checkpoint
from .loop import Batch
from .raws import Example, RawSet

LEARNING_RATE = 2e-3
BATCH_SIZE = 2048
_WINDOW = 192
_WINDOWS_PER_REFILL = 12
_DRAWS_PER_REFILL = 40
_POOL_WINDOWS = 400
_ROWS_PER_WINDOW = 4096
_LOSSLESS_SHARE = 0.55
#: Columns that follow the features in a row.
_LABELS = 6


class ResidualObjective(nn.Module):
    def __init__(self, network: ResidualNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, *planes: Tensor) -> dict[str, Tensor]:
        loss, bits = [], []
        for network, rows in zip(self.network.planes, planes, strict=True):
            offset, log_scale = network(rows[:, :-_LABELS])
            wanted, spread, log_spread, lowest, highest, lossy = rows[:, -_LABELS:].unbind(1)
            error = wanted - (offset.float() * spread).clamp(lowest, highest)
            scale = scale_of(log_scale.float() + log_spread)
            # A lossy symbol is the rounded error. That teaches the scale; the mean learns from the error itself.
            bits.append(self.network.bits(torch.where(lossy > 0, error.round(), error).detach(), scale))
            loss.append(bits[-1] + self.network.bits(error, scale.detach().clamp_min(0.2)))
        return {"loss": torch.cat(loss).mean() / 2, "bpp": torch.cat(bits).detach().mean()}


def _rows(example: Example, network: IntegerResidualNetwork, rng: np.random.Generator) -> list[np.ndarray]:
    """Code `example` at a random step, and keep a sample of what the network was asked, for each plane."""
    lossless = rng.random() < _LOSSLESS_SHARE
    step = LOSSLESS if lossless else example.noise.law(np.exp(rng.uniform(-1, 2)))
    layer, counts = (
        plain_layer(network, example.sensor, step, example.noise, example.maps),
        network.settings.feature_counts,
    )
    rows: list[list[np.ndarray]] = [[] for _ in counts]
    for batch, values in trace_residual(layer, example.scene):
        origin, lossy = batch.reference, np.full(len(values), ONE * (not lossless))
        top = layer.compandings[batch.of.plane].top
        labels = [values - origin, batch.spread, batch.log_spread, -origin, top - origin, lossy]
        rows[batch.of.plane].append(
            np.vstack([batch.features / FEATURE_ONE, np.divide(labels, ONE)], dtype=np.float32).T
        )
    # A raw with no mosaic never codes its second plane.
    found = [
        np.concatenate(plane) if plane else np.zeros((0, count + _LABELS), np.float32)
        for plane, count in zip(rows, counts, strict=True)
    ]
    return [plane[rng.integers(len(plane), size=_ROWS_PER_WINDOW)] if len(plane) else plane for plane in found]


class RowPool:
    """Rows from the latest windows. What the network sees depends on its own earlier answers, so they must be fresh."""

    def __init__(self, model: RawmetaModel, raws: RawSet, size: int) -> None:
        self._model, self._raws, self._size = model, raws, size
        capacity = _POOL_WINDOWS * _ROWS_PER_WINDOW
        counts = model.settings.residual.feature_counts
        self._planes = [np.zeros((capacity, count + _LABELS), np.float32) for count in counts]
        self._written = [0] * len(self._planes)
        self._draws = 0

    def _twin(self) -> IntegerResidualNetwork:
        settings, alone = self._model.settings, nn.ModuleDict({"residual": self._model.residual})
        return IntegerResidualNetwork(
            settings.residual, to_checkpoint("rawmeta", settings, alone, ("residual",)).tensors
        )

    def draw(self, rng: np.random.Generator) -> Batch:
        if self._draws % _DRAWS_PER_REFILL == 0:
            network = self._twin()
            for _ in range(_WINDOWS_PER_REFILL):
                for plane, rows in enumerate(_rows(self._raws.choose(rng).crop(_WINDOW, rng), network, rng)):
                    start = self._written[plane] % len(self._planes[plane])
                    self._planes[plane][start : start + len(rows)] = rows
                    self._written[plane] += len(rows)
        self._draws += 1
        filled = [pool[: max(written, 1)] for pool, written in zip(self._planes, self._written, strict=True)]
        return tuple(torch.from_numpy(pool.take(rng.integers(len(pool), size=self._size), 0)) for pool in filled)

    def validation(self) -> list[Batch]:
        rng, network = np.random.default_rng(0), self._twin()
        windows = (example.crop(_WINDOW, rng) for example in self._raws.validation)
        return [tuple(map(torch.from_numpy, _rows(window, network, rng))) for window in windows]
