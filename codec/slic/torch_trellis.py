"""The encoder's trellis search as a step of a torch model. It runs on the CPU, wherever the model does."""

import numpy as np
import torch
from torch import Tensor

from .bitstream.trellis import odd_states
from .encoder.trellis_search import search


@torch.library.custom_op("triptych::trellis", mutates_args=())
def trellis(latent: Tensor, planes: int) -> tuple[Tensor, Tensor]:
    """Latents (batch, rows, columns, channels) -> their symbols, and 1 where a symbol's state is odd."""
    symbols = np.stack([search(each, planes) for each in latent.detach().float().cpu().numpy()])
    odd = np.stack([odd_states(each) for each in symbols])
    return torch.from_numpy(symbols).to(latent), torch.from_numpy(odd).to(latent)


@trellis.register_fake
def _empty_results(latent: Tensor, planes: int) -> tuple[Tensor, Tensor]:
    return latent.new_empty(latent.shape), latent.new_empty(latent.shape)
