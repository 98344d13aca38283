"""Turning torch modules into checkpoints, and loading checkpoints into torch modules."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn

from ..base.errors import TriptychError
from ..formats.checkpoint import Checkpoint, stored_settings
from ..formats.integer_weights import PREFIX, log_table, quantise_linear, to_fixed_point

Model = TypeVar("Model", bound=nn.Module)


def _to_float16(tensor: torch.Tensor) -> np.ndarray:
    """Return `tensor` as a numpy array of `float16`, the type in which checkpoints store weights."""
    return tensor.detach().cpu().half().contiguous().numpy()


def _integer_tensors(network: nn.Module, encoder_only: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Quantise the weights of `network` to integers, by name, and add the table of logarithms.

    Modules whose path contains one of the strings in `encoder_only` are left out. The integers are made from the
    `float16` weights, so that a checkpoint that is loaded and saved again has the same ones.
    """
    tensors = {"log_table": log_table()}
    for path, module in network.named_modules():
        prefix = f"{path}." if path else ""
        if any(part in prefix for part in encoder_only):
            continue
        if isinstance(module, nn.Linear | nn.Conv2d):
            weight = _to_float16(module.weight.movedim(1, -1).flatten(1))
            bias = np.zeros(len(weight)) if module.bias is None else _to_float16(module.bias)
            tensors |= {prefix + name: tensor for name, tensor in quantise_linear(weight, bias).items()}
        else:
            for name, parameter in module.named_parameters(recurse=False):
                tensors[prefix + name] = to_fixed_point(_to_float16(parameter))
    return tensors


def to_checkpoint(
    codec: str, settings: Any, model: nn.Module, exact: tuple[str, ...] = (), encoder_only: tuple[str, ...] = ()
) -> Checkpoint:
    """Build a checkpoint for `codec` from the weights of `model`, in `float16`, and its dataclass of `settings`.

    `exact` has the paths of the sub-modules that choose probabilities. They must give one result on every machine, so
    they are also stored as integers. A weight whose name contains a string in `encoder_only` is not needed to decode.
    """
    tensors = {name: _to_float16(tensor) for name, tensor in model.state_dict().items()}
    for path in exact:
        integers = _integer_tensors(model.get_submodule(path), encoder_only)
        tensors |= {f"{PREFIX}{path}.{name}": tensor for name, tensor in integers.items()}
    return Checkpoint(codec, stored_settings(settings), tensors, encoder_only)


def load_weights(model: nn.Module, tensors: Mapping[str, np.ndarray], prefix: str = "") -> None:
    """Fill every weight of `model` from a checkpoint's `tensors`, in which its name starts with `prefix`.

    Tensors that the model has no place for are ignored. A missing or misshapen one raises `TriptychError`.
    """
    state = {}
    for name, current in model.state_dict().items():
        if prefix + name not in tensors or tensors[prefix + name].shape != current.shape:
            raise TriptychError(f"the checkpoint's {name} does not fit the model", "pass a file written by `train`")
        state[name] = torch.tensor(tensors[prefix + name])
    model.load_state_dict(state)


def load_for_inference(
    model: Model, tensors: Mapping[str, np.ndarray], device: torch.device, prefix: str = ""
) -> Model:
    """Load a checkpoint's `tensors` whose names start with `prefix` into `model`, freeze it and move it to `device`."""
    load_weights(model, tensors, prefix)
    return model.eval().requires_grad_(False).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
