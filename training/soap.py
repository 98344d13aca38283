"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each weight tensor's gradient covariance.

On a CPU, steps are scarce and this optimiser makes each one go several times further than Adam's.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM = 0.92
_VARIANCE_DECAY = 0.98
_COVARIANCE_DECAY = 0.95
_LARGEST_ROTATED_SIDE = 820
_OBSERVING_STEPS = 4
_EARLY_STEPS = 300
#: Adam's own moments stay within this. But a new basis can turn momentum into a direction that has had no variance,
#: and one step of thousands of times the rate then ruins the tensor.
_LARGEST_RATIO = 2.0


class _Slot:
    """One parameter, with a basis along each of its axes and Adam's moments in that basis."""

    def __init__(self, parameter: Tensor, rate_factor: float) -> None:
        self.parameter = parameter
        self.rate_factor = rate_factor
        shape = self._arrange(parameter).shape
        self.momentum = parameter.new_zeros(shape)
        self.variance = parameter.new_zeros(shape)
        rotated = [len(shape) > 1 and side <= _LARGEST_ROTATED_SIDE for side in shape]
        self.covariances = {axis: parameter.new_zeros(side, side) for axis, side in enumerate(shape) if rotated[axis]}
        self.bases: dict[int, Tensor] = {}

    @staticmethod
    def _arrange(tensor: Tensor) -> Tensor:
        """Convolution weights as (outputs, taps, inputs); no axes of length one."""
        if tensor.dim() == 4:
            tensor = tensor.permute(0, 2, 3, 1).flatten(1, 2)
        return torch.atleast_1d(tensor.squeeze())

    def _rotate(self, tensor: Tensor, back: bool = False) -> Tensor:
        if not self.bases:
            return tensor
        shape = tensor.shape
        for axis, side in enumerate(shape):  # Each turn moves the first axis to the end.
            tensor = tensor.reshape(side, -1).T
            if axis in self.bases:
                tensor = tensor @ (self.bases[axis].T if back else self.bases[axis])
        return tensor.reshape(shape)

    def observe(self, gradient: Tensor) -> None:
        for axis, covariance in self.covariances.items():
            rows = self._arrange(gradient).movedim(axis, 0).flatten(1)
            covariance.addmm_(rows, rows.T, beta=_COVARIANCE_DECAY, alpha=1 - _COVARIANCE_DECAY)

    def refresh_bases(self) -> None:
        """Find the eigenvectors at first; later, follow them by one power iteration."""
        momentum = self._rotate(self.momentum, back=True)
        for axis, covariance in self.covariances.items():
            covariance = covariance / (covariance.trace() + 1e-30)
            if axis not in self.bases:
                self.bases[axis] = torch.linalg.eigh(covariance.cpu().double())[1].flip(1).to(covariance)
                continue
            basis = self.bases[axis]
            estimate = covariance @ basis + 1e-9 * basis
            order = (basis * estimate).sum(0).argsort(descending=True)
            self.variance = self.variance.index_select(axis, order)
            self.bases[axis] = torch.linalg.qr(estimate[:, order].cpu())[0].to(basis)
        self.momentum = self._rotate(momentum).contiguous()

    def update(self, gradient: Tensor, rate: float, count: int) -> None:
        rotated = self._rotate(self._arrange(gradient))
        self.momentum.lerp_(rotated, 1 - _MOMENTUM)
        self.variance.mul_(_VARIANCE_DECAY).addcmul_(rotated, rotated, value=1 - _VARIANCE_DECAY)
        ratio = self.momentum / self.variance.sqrt().add_(1e-10)
        change = self._rotate(ratio.clamp_(-_LARGEST_RATIO, _LARGEST_RATIO), back=True)
        rate *= self.rate_factor * (1 - _VARIANCE_DECAY**count) ** 0.5 / (1 - _MOMENTUM**count)
        if self.parameter.dim() == 4:
            outputs, inputs, height, width = self.parameter.shape
            change = change.reshape(outputs, height, width, inputs).permute(0, 3, 1, 2)
        self.parameter.sub_(change.reshape(self.parameter.shape), alpha=rate)


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[tuple[Tensor, float]]) -> None:
        """`parameters` pairs each tensor with a factor on its learning rate."""
        self._slots = [_Slot(parameter, factor) for parameter, factor in parameters]
        self._steps = 0
        super().__init__([slot.parameter for slot in self._slots], {})

    @torch.no_grad()
    def descend(self, rate: float) -> None:
        self._steps += 1
        count = self._steps - _OBSERVING_STEPS
        early = self._steps < _EARLY_STEPS
        for index, slot in enumerate(self._slots):
            gradient = slot.parameter.grad
            if gradient is None:
                continue
            if early or self._steps % 2:
                slot.observe(gradient)
            if count < 1:
                continue
            # Slots take turns, so that no step pays for all the decompositions.
            if count == 1 or (count + index) % (10 if early else 40) == 0:
                slot.refresh_bases()
            slot.update(gradient, rate, count)
