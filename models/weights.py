"""Between torch modules and checkpoints."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn

from ..base.errors import TriptychError
from ..formats.checkpoint import Checkpoint, stored_settings
from .integer import PREFIX, fixed, log_table, quantise_linear

Model = TypeVar("Model", bound=nn.Module)


def _half(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().half().contiguous().numpy()


def _integer_twin(network: nn.Module, encoder_only: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Every layer of `network` that a decoder needs, quantised from the float16 weights that are stored."""
    tensors = {"log_table": log_table()}
    for path, module in network.named_modules():
        prefix = f"{path}." if path else ""
        if any(part in prefix for part in encoder_only):
            continue
        if isinstance(module, nn.Linear | nn.Conv2d):
            weight = _half(module.weight.movedim(1, -1).flatten(1))
            bias = np.zeros(len(weight)) if module.bias is None else _half(module.bias)
            tensors |= {prefix + name: tensor for name, tensor in quantise_linear(weight, bias).items()}
        else:
            tensors |= {prefix + name: fixed(_half(tensor)) for name, tensor in module.named_parameters(recurse=False)}
    return tensors


def to_checkpoint(
    codec: str, settings: Any, model: nn.Module, exact: tuple[str, ...] = (), encoder_only: tuple[str, ...] = ()
) -> Checkpoint:
    """`exact` names the sub-modules that choose probabilities, and so get an integer twin."""
    tensors = {name: _half(tensor) for name, tensor in model.state_dict().items()}
    for network in exact:
        twin = _integer_twin(model.get_submodule(network), encoder_only)
        tensors |= {f"{PREFIX}{network}.{name}": tensor for name, tensor in twin.items()}
    return Checkpoint(codec, stored_settings(settings), tensors, encoder_only)


def load_weights(model: nn.Module, tensors: Mapping[str, np.ndarray], prefix: str = "") -> None:
    """Fill every weight of `model`. Tensors that it has no place for are passed over."""
    state = {}
    for name, current in model.state_dict().items():
        if prefix + name not in tensors or tensors[prefix + name].shape != current.shape:
            raise TriptychError(f"the checkpoint's {name} does not fit the model", "pass a file written by `train`")
        state[name] = torch.tensor(tensors[prefix + name])
    model.load_state_dict(state)


def ready(model: Model, tensors: Mapping[str, np.ndarray], device: torch.device, prefix: str = "") -> Model:
    """`model` with these weights, set up for coding."""
    load_weights(model, tensors, prefix)
    return model.eval().requires_grad_(False).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
