"""Starting a larger slic model from a trained one, so that at first it computes about the same."""

import math
from typing import cast

import torch
from torch import Tensor, nn

from ..base.errors import TriptychError
from ..formats.slic_constants import (
    ABOVE_OFFSET,
    CAUSAL_OFFSETS,
    LEFT_OFFSET,
    SCALAR_CHANNELS,
    STEP_CHANNEL,
    TRELLIS_GAIN,
    TUNE_WEIGHT_GAIN,
)
from ..models.layers import Residual
from ..models.slic.entropy import EntropyModel, SpatialContext
from ..models.slic.model import AnySlicModel
from ..models.slic.model_v1 import BranchV1
from ..models.slic.model_v2 import BranchV2, SlicModelV2
from ..models.slic.settings import BranchSettings, SlicSettings

#: A new step map is predicted from its left and upper neighbours with this weight each, and with this log scale.
_STEP_MAP_TAP = 0.45
_STEP_MAP_LOG_SCALE = -1.5
#: How many octaves narrower the distributions of trellis indices are than those of rounded symbols.
_INDEX_NARROWING = 0.8
#: The octaves by which a scale starts to follow each octave by which the tune changes the step.
_SCALE_PER_STEP_OCTAVE = 0.5


def _fixed_sizes(branch: BranchSettings) -> dict[str, object]:
    """Return, by name, those sizes of a branch that growing a model cannot change."""
    return {
        "coefficients": branch.coefficients,
        "first group's coefficients": branch.groups[0] - 1 if branch.step_map else branch.groups[0],
        "widths": branch.widths,
        "hyper channels": branch.hyper_channels,
        "summary width": branch.summary_width,
        "entropy width": branch.entropy_width,
        "context": branch.context,
    }


def _check_can_grow(old: BranchSettings, new: BranchSettings) -> None:
    """Raise `TriptychError` unless a trained branch with the sizes `old` can be grown into one with the sizes `new`."""
    depths = zip(old.analysis_depths + old.synthesis_depths, new.analysis_depths + new.synthesis_depths, strict=True)
    is_v2_with_context = new.tuned and new.context
    keeps_fixed_sizes = _fixed_sizes(old) == _fixed_sizes(new)
    keeps_every_block = all(old_depth <= new_depth for old_depth, new_depth in depths)
    if not (is_v2_with_context and keeps_fixed_sizes and keeps_every_block):
        raise TriptychError("the checkpoint cannot grow into that preset", "leave out --grow, or --resume")


def _context_of(entropy: EntropyModel) -> SpatialContext:
    """Return an entropy model's context layers, which `_check_can_grow` has made sure that it has."""
    return cast(SpatialContext, entropy.context)


def _copy_weights(old: nn.Module, new: nn.Module) -> None:
    """Copy into `new`, recursively, every weight of `old` that has the same name and shape there.

    In a sequence, layers are matched in order by type, and residual blocks that were added start as the identity.
    """
    for name, weight in old.named_parameters(recurse=False):
        if getattr(new, name).shape == weight.shape:
            getattr(new, name).copy_(weight)
    if isinstance(old, nn.Sequential) and isinstance(new, nn.Sequential):
        unmatched = list(old)
        for layer in new:
            if unmatched and type(unmatched[0]) is type(layer):
                _copy_weights(unmatched.pop(0), layer)
            elif isinstance(layer, Residual):
                layer.second.weight.zero_()
        return
    new_children = dict(new.named_children())
    for name, child in old.named_children():
        if name in new_children:
            _copy_weights(child, new_children[name])


def _insert_step_channel(weight: Tensor, axis: int) -> Tensor:
    """Return `weight` with zeros inserted for the step map, along the `axis` that runs over latent channels."""
    before, after = weight.tensor_split([STEP_CHANNEL], axis)
    return torch.cat([before, torch.zeros_like(before), after], axis)


def _regroup(by_old_group: list[Tensor], settings: BranchSettings, adds_step_map: bool) -> list[Tensor]:
    """Split weights that are stored by channel group anew, for the groups of `settings`.

    Each tensor is (2 * group size, ...): two halves, such as offsets and log scales, each with a row for each channel.
    With `adds_step_map`, rows of zeros are inserted for the step map's channel.
    """
    halves = torch.cat([weight.unflatten(0, (2, -1)) for weight in by_old_group], 1)
    if adds_step_map:
        halves = _insert_step_channel(halves, 1)
    return [group.flatten(0, 1) for group in halves.split(list(settings.groups), 1)]


def _add_step_map_context(old: EntropyModel, new: EntropyModel) -> None:
    """Copy the per-channel context weights from `old` to `new`, which has a step map too, and start that channel's."""
    old_context = _context_of(old)
    new_context = _context_of(new)
    new_context.echo.copy_(_insert_step_channel(old_context.echo, 1))
    taps = old_context.predictor.taps.weight.unflatten(1, (len(CAUSAL_OFFSETS), -1))
    taps = _insert_step_channel(_insert_step_channel(taps, 0), 2)
    above_and_left = [CAUSAL_OFFSETS.index(ABOVE_OFFSET), CAUSAL_OFFSETS.index(LEFT_OFFSET)]
    taps[STEP_CHANNEL, above_and_left, STEP_CHANNEL] = _STEP_MAP_TAP
    new_context.predictor.taps.weight.copy_(taps.flatten(1))
    new.output[0].get_parameter("bias")[new.settings.groups[0] + STEP_CHANNEL] = _STEP_MAP_LOG_SCALE


def _grow_entropy_model(old: EntropyModel, new: EntropyModel) -> None:
    """Fill the per-group layers of `new` from the trained `old`, whose channels may be grouped differently."""
    old_context = _context_of(old)
    new_context = _context_of(new)
    settings = new.settings
    adds_step_map = settings.step_map and not old.settings.step_map

    for name in ("weight", "bias"):
        by_group = _regroup([layer.get_parameter(name) for layer in old.output], settings, adds_step_map)
        for layer, values in zip(new.output, by_group, strict=True):
            layer.get_parameter(name).copy_(values)

    by_group = _regroup([layer.get_parameter("weight").T for layer in old_context.summarise], settings, adds_step_map)
    for layer, values in zip(new_context.summarise, by_group, strict=True):
        layer.get_parameter("weight").copy_(values.T)

    by_input = old.hyper_analysis.get_parameter("0.weight").transpose(0, 1)
    by_group = _regroup(list(by_input.split([2 * size for size in old.settings.groups])), settings, adds_step_map)
    new.hyper_analysis.get_parameter("0.weight").copy_(torch.cat(by_group).transpose(0, 1))

    # Each later group takes the hidden layers of the old group that held its first channel.
    for index, group in enumerate(settings.group_slices[1:], 1):
        old_channel = group.start - 1 if adds_step_map else group.start
        old_index = sum(old_group.stop <= old_channel for old_group in old.settings.group_slices)
        _copy_weights(old.hidden[old_index], new.hidden[index])
        _copy_weights(old_context.from_groups[old_index - 1], new_context.from_groups[index - 1])

    if adds_step_map:
        _add_step_map_context(old, new)


def _adapt_to_trellis(branch: BranchV2) -> None:
    """Rescale a branch's entropy model, copied from version 1, to suit trellis indices and steps that follow tunes."""
    entropy = branch.entropy
    symbol_gains = torch.where(torch.arange(entropy.settings.groups[0]) < SCALAR_CHANNELS, 1.0, TRELLIS_GAIN)
    _context_of(entropy).predictor.taps.weight.mul_(symbol_gains[:, None] / symbol_gains.repeat(len(CAUSAL_OFFSETS)))
    for index, layer in enumerate(entropy.output):
        log_scales = layer.get_parameter("bias").chunk(2)[1]
        first_trellis_channel = SCALAR_CHANNELS if index == 0 else 0
        log_scales[first_trellis_channel:] -= _INDEX_NARROWING
    octaves = TUNE_WEIGHT_GAIN * branch.steps.by_tune.weight / math.log(2)
    if entropy.settings.step_map:
        octaves = _insert_step_channel(octaves, 0)
    entropy.scale_by_tune.weight.copy_(_SCALE_PER_STEP_OCTAVE * octaves)


@torch.no_grad()
def grow_model(old: AnySlicModel, settings: SlicSettings) -> SlicModelV2:
    """Return a version 2 model with the sizes in `settings`, started from the weights of the trained model `old`.

    It may have more residual blocks and more channel groups than `old`, but must have the same widths.
    """
    _check_can_grow(old.settings.luma, settings.luma)
    _check_can_grow(old.settings.chroma, settings.chroma)
    new = SlicModelV2(settings)
    _copy_weights(old, new)
    for old_branch, new_branch in ((old.luma, new.luma), (old.chroma, new.chroma)):
        _grow_entropy_model(old_branch.entropy, new_branch.entropy)
        if isinstance(old_branch, BranchV1):
            _copy_weights(old_branch.gain, new_branch.steps.gain)
            _adapt_to_trellis(new_branch)
    return new
