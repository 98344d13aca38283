"""Starting a larger slic model from a trained one, so that it computes about the same at first."""

import math

import torch
from torch import Tensor, nn

from ..base.errors import TriptychError
from ..formats.slic_constants import PACE, SCALAR_CHANNELS, STEP_CHANNEL, TRELLIS_GAIN
from ..models.layers import Residual
from ..models.slic.entropy import EntropyModel
from ..models.slic.model import SlicModel
from ..models.slic.settings import CAUSAL_OFFSETS, BranchSettings, SlicSettings
from ..models.slic.tuned import TunedBranch, TunedModel


def _fixed_sizes(branch: BranchSettings) -> tuple[object, ...]:
    first = branch.groups[0] - branch.step_map
    widths = branch.widths, branch.hyper_channels, branch.summary_width, branch.entropy_width
    return branch.coefficients, first, widths, branch.context


def _check(old: BranchSettings, new: BranchSettings) -> None:
    depths = zip(old.analysis_depths + old.synthesis_depths, new.analysis_depths + new.synthesis_depths, strict=True)
    if not (new.tuned and new.context) or _fixed_sizes(old) != _fixed_sizes(new) or any(a > b for a, b in depths):
        raise TriptychError("the checkpoint cannot grow into that preset", "leave out --grow, or --resume")


def _copy(old: nn.Module, new: nn.Module) -> None:
    """Every weight that has a place of its shape. Added residual blocks start as the identity."""
    for name, weight in old.named_parameters(recurse=False):
        if getattr(new, name).shape == weight.shape:
            getattr(new, name).copy_(weight)
    if isinstance(old, nn.Sequential) and isinstance(new, nn.Sequential):
        waiting = list(old)
        for layer in new:
            if waiting and type(waiting[0]) is type(layer):
                _copy(waiting.pop(0), layer)
            elif isinstance(layer, Residual):
                layer.second.weight.zero_()
        return
    children = dict(new.named_children())
    for name, child in old.named_children():
        if name in children:
            _copy(child, children[name])


def _regroup(parts: list[Tensor], new: BranchSettings, insert: bool) -> list[Tensor]:
    """Tensors (2 * group size, ...), each two halves by channel -> the same for the new groups."""
    halves = torch.cat([part.unflatten(0, (2, -1)) for part in parts], 1)
    halves = _with_step_map(halves, 1) if insert else halves
    return [group.flatten(0, 1) for group in halves.split(list(new.groups), 1)]


def _with_step_map(weight: Tensor, axis: int) -> Tensor:
    before, after = weight.tensor_split([STEP_CHANNEL], axis)
    return torch.cat([before, torch.zeros_like(before), after], axis)


def _grow_entropy(old: EntropyModel, new: EntropyModel) -> None:
    assert old.context is not None and new.context is not None
    settings, insert = new.settings, new.settings.step_map and not old.settings.step_map
    for name in ("weight", "bias"):
        parts = _regroup([layer.get_parameter(name) for layer in old.output], settings, insert)
        for layer, part in zip(new.output, parts, strict=True):
            layer.get_parameter(name).copy_(part)
    parts = _regroup([layer.get_parameter("weight").T for layer in old.context.summarise], settings, insert)
    for layer, part in zip(new.context.summarise, parts, strict=True):
        layer.get_parameter("weight").copy_(part.T)
    columns = old.hyper_analysis.get_parameter("0.weight").transpose(0, 1)
    parts = _regroup(list(columns.split([2 * size for size in old.settings.groups])), settings, insert)
    new.hyper_analysis.get_parameter("0.weight").copy_(torch.cat(parts).transpose(0, 1))
    for index, group in enumerate(settings.group_slices[1:], 1):
        source = sum(each.stop <= group.start - insert for each in old.settings.group_slices)
        _copy(old.hidden[source], new.hidden[index])
        _copy(old.context.from_groups[source - 1], new.context.from_groups[index - 1])
    if insert:
        new.context.echo.copy_(_with_step_map(old.context.echo, 1))
        taps = old.context.predictor.taps.weight.unflatten(1, (len(CAUSAL_OFFSETS), -1))
        taps = _with_step_map(_with_step_map(taps, 0), 2)
        taps[STEP_CHANNEL, [CAUSAL_OFFSETS.index((-1, 0)), CAUSAL_OFFSETS.index((0, -1))], STEP_CHANNEL] = 0.45
        new.context.predictor.taps.weight.copy_(taps.flatten(1))
        new.output[0].get_parameter("bias")[settings.groups[0] + STEP_CHANNEL] = -1.5


def _adapt_to_trellis(branch: TunedBranch) -> None:
    """The entropy model learned on rounded symbols and one set of steps; move it to about where it now belongs."""
    entropy, first = branch.entropy, branch.entropy.settings.groups[0]
    assert entropy.context is not None
    units = torch.where(torch.arange(first) < SCALAR_CHANNELS, 1.0, TRELLIS_GAIN)
    entropy.context.predictor.taps.weight.mul_(units[:, None] / units.repeat(len(CAUSAL_OFFSETS)))
    for index, layer in enumerate(entropy.output):
        layer.get_parameter("bias").chunk(2)[1][0 if index else SCALAR_CHANNELS :] -= 0.8
    octaves = PACE * branch.steps.by_tune.weight / math.log(2)
    entropy.scale_by_tune.weight.copy_(0.5 * (_with_step_map(octaves, 0) if entropy.settings.step_map else octaves))


@torch.no_grad()
def grow(old: SlicModel | TunedModel, settings: SlicSettings) -> TunedModel:
    """A model with tunes, which may have more residual blocks and more channel groups than `old`."""
    _check(old.settings.luma, settings.luma)
    _check(old.settings.chroma, settings.chroma)
    new = TunedModel(settings)
    _copy(old, new)
    for source, branch in ((old.luma, new.luma), (old.chroma, new.chroma)):
        _grow_entropy(source.entropy, branch.entropy)
        if not isinstance(source, TunedBranch):
            _copy(source.gain, branch.steps.gain)
            _adapt_to_trellis(branch)
    return new
