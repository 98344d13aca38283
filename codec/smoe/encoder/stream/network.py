"""Handing the network that proposes free kernels to the search in C."""

from itertools import pairwise
from typing import Any

import numpy as np

from ..... import kernels
from .....formats.checkpoint import Checkpoint
from .....formats.smoe_constants import KERNELS
from .....models.smoe.settings import NORMALISED_SIDE, SmoeSettings
from ....common.devices import CPU
from ..blocking import cut_blocks
from ..network import orientation_permutations
from ..proposals import load_centre_finder

#: The search works through a layer's outputs this many at a time.
_OUTPUT_GROUP = 32
#: A network that does not normalise its input is shown a residual on this grey.
_MID_GREY = 128


def _dense_network(checkpoint: Checkpoint, settings: SmoeSettings) -> kernels.Struct:
    """Return a network of dense layers as the kernels' `StreamNetwork`, with its layers padded by zeros.

    `checkpoint` holds the weights, and `settings` the layers' widths. The network proposes the kernels of free
    mixtures.
    """
    widths = [width + -width % _OUTPUT_GROUP for width in settings.widths]
    parts = []
    for index, (inputs, outputs) in enumerate(pairwise(widths)):
        # The torch module's numbering also counts the flattening, and each layer's activation.
        weights = checkpoint.tensors[f"encoder.{1 + 2 * index}.weight"]
        padded = np.zeros((1 + inputs, outputs), np.float32)
        padded[0, : len(weights)] = checkpoint.tensors[f"encoder.{1 + 2 * index}.bias"]
        padded[1 : 1 + weights.shape[1], : len(weights)] = weights.T
        parts.append(padded.ravel())
    return kernels.compiled().struct(
        "StreamNetwork",
        layers=len(parts),
        widths=widths,
        weights=np.concatenate(parts),
        permutations=orientation_permutations(),
    )


def _runs_in_c(settings: SmoeSettings) -> bool:
    """Return whether the search can run a network with these `settings` itself: a small, dense, normalising one."""
    library = kernels.compiled()
    is_small = len(settings.dense) < library.STREAM_MAX_LAYERS and max(settings.dense) <= library.STREAM_MAX_LAYER_WIDTH
    return is_small and settings.normalise and not settings.filters


def load_network(checkpoint: Checkpoint) -> kernels.Struct:
    """Return the network in `checkpoint` as the kernels' `StreamNetwork`.

    The search runs small dense networks itself, which all the shipped ones are. For any other, it calls back.
    """
    library = kernels.compiled()
    find_centres = load_centre_finder(checkpoint, CPU)  # This also refuses a checkpoint whose tensors do not fit.
    settings = checkpoint.parse_settings(SmoeSettings)
    if _runs_in_c(settings):
        return _dense_network(checkpoint, settings)

    def propose(samples: Any, centres: Any) -> None:
        """Fill the C array `centres` (4, 2) for the 8 by 8 residual in the C array `samples`."""
        residual = np.array(library.ffi.unpack(samples, NORMALISED_SIDE**2), np.float32).reshape(NORMALISED_SIDE, -1)
        cells = cut_blocks(residual + _MID_GREY, NORMALISED_SIDE, NORMALISED_SIDE)
        centres[0 : 2 * KERNELS] = find_centres(cells, np.arange(1)).ravel().tolist()

    return library.struct("StreamNetwork", propose=library.ffi.callback("void(*)(float *, float *)", propose))
