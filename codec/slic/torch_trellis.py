"""The encoder's trellis search as an operator for torch models. It runs on the CPU, wherever the model is."""

import numpy as np
import torch
from torch import Tensor

from .bitstream.trellis import odd_states
from .encoder.trellis_search import trellis_search


@torch.library.custom_op("triptych::trellis", mutates_args=())
def trellis_quantise(latent: Tensor, plane_count: int) -> tuple[Tensor, Tensor]:
    """Quantise a `latent` (batch, rows, columns, channels), in steps, of luma (`plane_count` 1) or chroma (2).

    Return the trellis-coded symbols, and a tensor that is 1 where a symbol's state is odd.
    """
    symbols = np.stack([trellis_search(picture, plane_count) for picture in latent.detach().float().cpu().numpy()])
    odd = np.stack([odd_states(picture) for picture in symbols])
    return torch.from_numpy(symbols).to(latent), torch.from_numpy(odd).to(latent)


@trellis_quantise.register_fake
def _empty_results(latent: Tensor, plane_count: int) -> tuple[Tensor, Tensor]:
    """Tell torch's compiler the shapes of the trellis operator's two results: both are that of `latent`.

    The arguments are those of `trellis_quantise`. `plane_count`, 1 for luma or 2 for chroma, is not needed here.
    """
    return latent.new_empty(latent.shape), latent.new_empty(latent.shape)
