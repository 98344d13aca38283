"""Adapting the residual network to one photograph: a change to each head (last layer), where that pays its bytes."""

import numpy as np

from ....formats.distribution import ONE
from ....formats.fields import signed_varints
from ...common.blas_threads import in_threads
from ..bitstream.context import FEATURE_ONE, Batch
from ..bitstream.residual import ResidualLayer
from ..bitstream.residual_network import HEAD_FIT_BITS, HEAD_FIT_LIMIT, HEADS, head_index
from .guided_mosaic import GuidedMosaic
from .least_squares import weighted_gram
from .likelihood import LABEL_COUNT, Likelihood
from .residual_coding import trace_windows
from .versions import coding_tools_of

#: The windows to learn from, at each effort from 1 up.
_WINDOWS_BY_EFFORT = (0, 16, 32, 64, 96, 128, 160, 192, 256)
_ITERATIONS = 3
#: It holds a weight near zero unless the data speak against that; in nats for a weight of one.
_RIDGE = 100.0
_NATS_PER_BYTE = 8 * np.log(2)


def _fisher_scoring_step(weights: np.ndarray, inputs: np.ndarray, likelihood: Likelihood) -> np.ndarray:
    """Return a linear layer's `weights` (k, 2) after one step of Fisher scoring that raises `likelihood`.

    The layer maps `inputs` (k, samples) to changes of each sample's mean and log scale. Those two are orthogonal in
    the Fisher information, so each column is solved for alone.
    """
    improved = weights.copy()
    scores = likelihood.scores(weights.T.astype(np.float32) @ inputs)
    for column, score in zip(improved.T, scores, strict=True):
        information = weighted_gram(inputs, score) + _RIDGE * np.eye(len(column))
        column += np.linalg.solve(information, inputs @ score - _RIDGE * column)
    return improved


def _to_examples(layer: ResidualLayer, batch: Batch, values: np.ndarray) -> np.ndarray:
    """Run the `layer`'s network on a `batch` of inputs, and return the float data that its last layer is fitted to.

    `values` are the samples' true companded values. Each sample gets a column: the last layer's inputs, a one for
    the bias, and then the three labels of a `Likelihood`.
    """
    plane = batch.coding_pass.plane
    predictor = layer.predictors[head_index(batch.coding_pass)]
    hidden = predictor.last_hidden(batch.features)
    offset, log_scale = predictor.head(hidden, batch.features)
    mean = (batch.reference + batch.spread / ONE * offset).clip(0, layer.compandings[plane].top)
    differences = batch.features[: layer.network.settings.difference_counts[plane]]
    ones = np.full(len(values), FEATURE_ONE)
    labels = [values - mean, batch.spread, log_scale + batch.log_spread]
    examples = np.vstack([hidden, differences, ones, *labels], dtype=np.float32)
    examples[:-LABEL_COUNT] /= FEATURE_ONE
    examples[-LABEL_COUNT:] /= ONE
    return examples


def _fit_head(example_batches: list[np.ndarray], layer: ResidualLayer, share: float) -> np.ndarray | None:
    """Fit an integer change (inputs + 1, 2) to one head of the `layer`'s network, or return None if it would not pay.

    `example_batches` have a column for each sample, and come from a `share` of the picture between 0 and 1.
    """
    if not example_batches:
        return None
    inputs, (error, spread, log_scale) = np.split(np.hstack(example_batches), [-LABEL_COUNT])
    lossy = not layer.companding.lossless
    likelihood = Likelihood(error, spread, log_scale, lossy, coding_tools_of(layer.network).distribution)
    weights = np.zeros((len(inputs), 2))
    for _ in range(_ITERATIONS):
        weights = _fisher_scoring_step(weights, inputs, likelihood)
    fit = np.rint(np.nan_to_num(weights) * (1 << HEAD_FIT_BITS)).clip(-HEAD_FIT_LIMIT, HEAD_FIT_LIMIT).astype(np.int64)
    outputs = (fit.T / (1 << HEAD_FIT_BITS)).astype(np.float32) @ inputs
    # On samples that it has not seen, a fit gains about one nat less for each weight (Akaike).
    overfitting = (1 - share) * fit.size
    gain = likelihood.nats(0 * outputs) - likelihood.nats(outputs) - overfitting
    return fit if gain / share > _NATS_PER_BYTE * len(signed_varints(fit)) else None


def fit_heads(layer: ResidualLayer, picture: GuidedMosaic, effort: int) -> list[np.ndarray | None]:
    """Fit a change to each head (last layer) of the residual network for `picture`; None where none pays.

    `layer` must have no head fits yet. A higher `effort` learns from more of the picture.
    """
    traced, share = trace_windows(
        layer,
        picture,
        _WINDOWS_BY_EFFORT[effort - 1],
        lambda batch, values: (head_index(batch.coding_pass), _to_examples(layer, batch, values)),
    )
    by_head = ([examples for batch_head, examples in traced if batch_head == head] for head in range(HEADS))
    return in_threads(lambda example_batches: _fit_head(example_batches, layer, share), by_head)
