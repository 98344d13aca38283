"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each weight tensor's gradient covariance.

On a CPU, steps are scarce and this optimiser makes each one go several times further than Adam's.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

#: The decay rates of Adam's first and second moments, and of the gradient's covariances.
_MOMENTUM_DECAY = 0.92
_VARIANCE_DECAY = 0.98
_COVARIANCE_DECAY = 0.95
#: A longer axis is not rotated, since its decomposition would cost too much.
_MAX_ROTATED_SIDE = 820
#: The first steps only gather covariances, and change no weights.
_WARM_UP_STEPS = 4
#: Up to this step, covariances and bases change quickly, and are updated more often.
_EARLY_STEPS = 300
#: A parameter's bases are refreshed once in this many steps.
_EARLY_REFRESH_INTERVAL = 10
_LATE_REFRESH_INTERVAL = 40
#: The limit on momentum over the root of the variance. Adam's own moments stay within it. But a new basis can turn
#: momentum into a direction that has had no variance, and one step of thousands of times the rate ruins the tensor.
_MAX_UPDATE_RATIO = 2.0


def _merge_taps(tensor: Tensor) -> Tensor:
    """Reshape a parameter or its gradient to the axes that SOAP rotates.

    Convolution weights become (outputs, taps, inputs), and axes of length one are dropped.
    """
    if tensor.dim() == 4:
        tensor = tensor.permute(0, 2, 3, 1).flatten(1, 2)
    return torch.atleast_1d(tensor.squeeze())


class _ParameterState:
    """The optimiser's state for one parameter: an eigenbasis along each axis, and Adam's moments in that basis."""

    def __init__(self, parameter: Tensor, rate_factor: float) -> None:
        """Start with zero moments for `parameter`, whose learning rate is multiplied by `rate_factor`."""
        self.parameter = parameter
        self.rate_factor = rate_factor
        shape = _merge_taps(parameter).shape
        self.momentum = parameter.new_zeros(shape)
        self.variance = parameter.new_zeros(shape)
        #: By axis, for the axes that are rotated. A vector has none, and so gets plain Adam.
        self.covariances = {
            axis: parameter.new_zeros(side, side)
            for axis, side in enumerate(shape)
            if len(shape) > 1 and side <= _MAX_ROTATED_SIDE
        }
        #: By axis, with one eigenvector in each column.
        self.bases: dict[int, Tensor] = {}

    def _rotate(self, tensor: Tensor, inverse: bool = False) -> Tensor:
        """Express `tensor`, which has the shape of the moments, in the eigenbases. With `inverse`, take it back out."""
        if not self.bases:
            return tensor
        shape = tensor.shape
        for axis, side in enumerate(shape):  # Each round moves the first axis to the end.
            tensor = tensor.reshape(side, -1).T
            if axis in self.bases:
                tensor = tensor @ (self.bases[axis].T if inverse else self.bases[axis])
        return tensor.reshape(shape)

    def update_covariances(self, gradient: Tensor) -> None:
        """Add the parameter's `gradient` to the moving average of its covariance along each axis."""
        for axis, covariance in self.covariances.items():
            rows = _merge_taps(gradient).movedim(axis, 0).flatten(1)
            covariance.addmm_(rows, rows.T, beta=_COVARIANCE_DECAY, alpha=1 - _COVARIANCE_DECAY)

    def refresh_bases(self) -> None:
        """Update each axis's basis to the eigenvectors of its covariance, and carry Adam's moments over to it.

        The first call does a full decomposition. Later calls follow the eigenvectors by one power iteration.
        """
        momentum = self._rotate(self.momentum, inverse=True)
        for axis, covariance in self.covariances.items():
            covariance = covariance / (covariance.trace() + 1e-30)
            if axis not in self.bases:
                self.bases[axis] = torch.linalg.eigh(covariance.cpu().double())[1].flip(1).to(covariance)
                continue
            basis = self.bases[axis]
            iterated = covariance @ basis + 1e-9 * basis
            by_eigenvalue = (basis * iterated).sum(0).argsort(descending=True)
            self.variance = self.variance.index_select(axis, by_eigenvalue)
            self.bases[axis] = torch.linalg.qr(iterated[:, by_eigenvalue].cpu())[0].to(basis)
        self.momentum = self._rotate(momentum).contiguous()

    def update_parameter(self, gradient: Tensor, learning_rate: float, update_count: int) -> None:
        """Take one Adam step along `gradient` in the eigenbases, and change the parameter in place.

        `update_count` numbers the updates from 1, for Adam's bias correction.
        """
        rotated = self._rotate(_merge_taps(gradient))
        self.momentum.lerp_(rotated, 1 - _MOMENTUM_DECAY)
        self.variance.mul_(_VARIANCE_DECAY).addcmul_(rotated, rotated, value=1 - _VARIANCE_DECAY)
        ratio = self.momentum / self.variance.sqrt().add_(1e-10)
        change = self._rotate(ratio.clamp_(-_MAX_UPDATE_RATIO, _MAX_UPDATE_RATIO), inverse=True)
        variance_correction = (1 - _VARIANCE_DECAY**update_count) ** 0.5
        momentum_correction = 1 - _MOMENTUM_DECAY**update_count
        learning_rate *= self.rate_factor * variance_correction / momentum_correction
        if self.parameter.dim() == 4:
            outputs, inputs, height, width = self.parameter.shape
            change = change.reshape(outputs, height, width, inputs).permute(0, 3, 1, 2)
        self.parameter.sub_(change.reshape(self.parameter.shape), alpha=learning_rate)


class Soap(torch.optim.Optimizer):
    """The SOAP optimiser. Call `apply_gradients` in place of torch's `step`."""

    def __init__(self, parameters: Iterable[tuple[Tensor, float]]) -> None:
        """Set up to optimise `parameters`, which pairs each tensor with a factor on its learning rate."""
        self._states = [_ParameterState(parameter, rate_factor) for parameter, rate_factor in parameters]
        self._steps = 0
        super().__init__([state.parameter for state in self._states], {})

    @torch.no_grad()
    def apply_gradients(self, learning_rate: float) -> None:
        """Take one optimiser step for every parameter that has a gradient. The first few only gather statistics."""
        self._steps += 1
        update_count = self._steps - _WARM_UP_STEPS
        is_early = self._steps < _EARLY_STEPS
        refresh_interval = _EARLY_REFRESH_INTERVAL if is_early else _LATE_REFRESH_INTERVAL
        for index, state in enumerate(self._states):
            gradient = state.parameter.grad
            if gradient is None:
                continue
            if is_early or self._steps % 2:
                state.update_covariances(gradient)
            if update_count < 1:
                continue
            # Parameters take turns, so that no step pays for all the decompositions.
            if update_count == 1 or (update_count + index) % refresh_interval == 0:
                state.refresh_bases()
            state.update_parameter(gradient, learning_rate, update_count)
