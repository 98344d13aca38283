"""Training rawmeta's residual network: its batches and its loss.

The network is trained on rows, one for each coded sample: the features that it was given, followed by the labels.
"""

import numpy as np
import torch
from torch import Tensor, nn

from ..codec.rawmeta.bitstream.companding import LOSSLESS
from ..codec.rawmeta.bitstream.context import FEATURE_ONE
from ..codec.rawmeta.bitstream.residual_network import IntegerResidualNetwork
from ..codec.rawmeta.encoder.residual_coding import trace_residual
from ..codec.rawmeta.encoder.residual_layer import build_residual_layer
from ..formats.distribution import ONE
from ..models.rate import scale_from_log
from ..models.rawmeta.model import RawmetaModel
from ..models.rawmeta.residual import ResidualNetwork
from ..models.weights import to_checkpoint
from .loop import Batch
from .raws import Example, RawSet

LEARNING_RATE = 2e-3
BATCH_SIZE = 2048
_CROP_SIDE = 192
#: Each coded crop gives this many rows for each plane.
_ROWS_PER_CROP = 4096
#: The replay buffer holds the rows of this many crops.
_BUFFERED_CROPS = 400
#: After this many batches, that many new crops are coded.
_BATCHES_PER_REFILL = 40
_CROPS_PER_REFILL = 12
_LOSSLESS_SHARE = 0.55
#: The number of columns that follow the features in a row. `_trace_rows` lists them.
_LABEL_COUNT = 6
#: The least scale with which the error of the mean is scored.
_MIN_SCALE_FOR_MEAN = 0.2


class ResidualObjective(nn.Module):
    """The loss of rawmeta's residual network: the bits that samples cost under its predictions."""

    def __init__(self, network: ResidualNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, *rows_by_plane: Tensor) -> dict[str, Tensor]:
        """Return the loss and the bits per sample, given a tensor (samples, features + labels) for each plane."""
        losses = []
        bits = []
        for plane_network, rows in zip(self.network.planes, rows_by_plane, strict=True):
            offset, log_scale = plane_network(rows[:, :-_LABEL_COUNT])
            target, spread, log_spread, lowest, highest, is_lossy = rows[:, -_LABEL_COUNT:].unbind(1)
            error = target - (offset.float() * spread).clamp(lowest, highest)
            scale = scale_from_log(log_scale.float() + log_spread)
            # A lossy symbol is the rounded error. That teaches the scale; the mean learns from the error itself.
            symbol = torch.where(is_lossy > 0, error.round(), error).detach()
            symbol_bits = self.network.bits(symbol, scale)
            bits.append(symbol_bits)
            losses.append(symbol_bits + self.network.bits(error, scale.detach().clamp_min(_MIN_SCALE_FOR_MEAN)))
        return {"loss": torch.cat(losses).mean() / 2, "bpp": torch.cat(bits).detach().mean()}


def _trace_rows(example: Example, network: IntegerResidualNetwork, rng: np.random.Generator) -> list[np.ndarray]:
    """Code `example` with `network`, losslessly or at a random step, and return training rows for each plane.

    Each array is (samples, features + labels), for a random choice of the coded samples.
    """
    lossless = rng.random() < _LOSSLESS_SHARE
    step = LOSSLESS if lossless else example.noise.scaled_law(np.exp(rng.uniform(-1, 2)))
    layer = build_residual_layer(network, example.sensor, step, example.noise, example.value_maps)
    feature_counts = network.settings.feature_counts
    parts_by_plane: list[list[np.ndarray]] = [[] for _ in feature_counts]
    for batch, values in trace_residual(layer, example.scene):
        plane = batch.coding_pass.plane
        # The true value and the limits of the range count from the reference, as the network's mean does.
        target = values - batch.reference
        lowest = -batch.reference
        highest = layer.compandings[plane].top - batch.reference
        is_lossy = np.full(len(values), 0 if lossless else ONE)
        labels = np.divide([target, batch.spread, batch.log_spread, lowest, highest, is_lossy], ONE)
        parts_by_plane[plane].append(np.vstack([batch.features / FEATURE_ONE, labels], dtype=np.float32).T)

    rows_by_plane = []
    for parts, feature_count in zip(parts_by_plane, feature_counts, strict=True):
        # A raw with no mosaic never codes its second plane.
        rows = np.concatenate(parts) if parts else np.zeros((0, feature_count + _LABEL_COUNT), np.float32)
        rows_by_plane.append(rows[rng.integers(len(rows), size=_ROWS_PER_CROP)] if len(rows) else rows)
    return rows_by_plane


class ReplayBuffer:
    """Training rows from the most recently coded crops.

    The network's features depend on its own earlier predictions, so rows go stale as it learns, and are replaced.
    """

    def __init__(self, model: RawmetaModel, raws: RawSet, batch_size: int) -> None:
        """Make an empty buffer, to be filled by coding crops of `raws` with the residual network of `model`.

        A batch has `batch_size` rows for each plane.
        """
        self._model = model
        self._raws = raws
        self._batch_size = batch_size
        capacity = _BUFFERED_CROPS * _ROWS_PER_CROP
        feature_counts = model.settings.residual.feature_counts
        #: A ring buffer for each plane, and the number of rows ever written to it.
        self._rings = [np.zeros((capacity, count + _LABEL_COUNT), np.float32) for count in feature_counts]
        self._rows_written = [0] * len(self._rings)
        self._batches_drawn = 0

    def _integer_network(self) -> IntegerResidualNetwork:
        """Quantise the residual network's present weights into the integer network that the codec runs."""
        settings = self._model.settings
        residual_only = nn.ModuleDict({"residual": self._model.residual})
        checkpoint = to_checkpoint("rawmeta", settings, residual_only, exact=("residual",))
        return IntegerResidualNetwork(settings.residual, checkpoint.tensors)

    def _refill(self, rng: np.random.Generator) -> None:
        """Code some random crops with the present weights, and write their rows over the oldest in the buffer."""
        network = self._integer_network()
        for _ in range(_CROPS_PER_REFILL):
            crop = self._raws.choose(rng).crop(_CROP_SIDE, rng)
            for plane, rows in enumerate(_trace_rows(crop, network, rng)):
                start = self._rows_written[plane] % len(self._rings[plane])
                self._rings[plane][start : start + len(rows)] = rows
                self._rows_written[plane] += len(rows)

    def draw_batch(self, rng: np.random.Generator) -> Batch:
        """Draw random rows for each plane, as a training batch. Every so often the buffer is refilled first."""
        if self._batches_drawn % _BATCHES_PER_REFILL == 0:
            self._refill(rng)
        self._batches_drawn += 1
        filled = [ring[: max(written, 1)] for ring, written in zip(self._rings, self._rows_written, strict=True)]
        return tuple(torch.from_numpy(rows.take(rng.integers(len(rows), size=self._batch_size), 0)) for rows in filled)

    def validation_batches(self) -> list[Batch]:
        """Code one fixed crop of each validation example with the present weights, and return each one's rows."""
        rng = np.random.default_rng(0)
        network = self._integer_network()
        crops = (example.crop(_CROP_SIDE, rng) for example in self._raws.validation)
        return [tuple(map(torch.from_numpy, _trace_rows(crop, network, rng))) for crop in crops]
