"""The guide network: features of the base and the guide at four scales, for the latent's analysis and synthesis.

Planes are `float32` (rows, columns, 4), from 0 at black to 1 at white. Their detail is `plane_detail` of them.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from .... import kernels
from ....formats.rawmeta_constants import CLIPPING_RANGE, CLIPPING_START, GUIDE_FEATURES, PLANES, REFERENCE_STEP
from ...common.layers import GELU, Convolution, ResidualBlock, Weights
from .planes import in_strips, plane_detail, require_planes, signed_log, to_planes

#: The network's last layer gives a shift, a sharpening and a lift of highlights for each plane.
_HEAD_OUTPUTS = 3 * PLANES


@dataclass(frozen=True)
class GuideInputs:
    """What the guide network is given for a part of the picture whose sides are whole latent blocks."""

    #: The base, in the sensor's fine units (`Sensor.fine`).
    base: np.ndarray
    #: The warped guide, in 8 bits.
    rgb: np.ndarray
    #: The white level in fine units.
    white: int
    #: The quantiser step and the base's typical residual, as shares of white.
    step: float
    typical_residual: float


def _step_features(inputs: GuideInputs) -> np.ndarray:
    """Return the two features that are the same everywhere: logs of the quantiser step and of the typical residual."""
    log_step = math.log(inputs.step / REFERENCE_STEP) / 2
    log_residual = math.log(inputs.typical_residual / inputs.step) / 2 + 1
    return np.array([log_step, log_residual], np.float32)


def _mean_of_planes(planes: np.ndarray) -> np.ndarray:
    """Average (rows, columns, 4) over the four planes, to (rows, columns, 1)."""
    return planes @ np.full((PLANES, 1), 1 / PLANES, np.float32)


def _guide_features_in_c(
    planes: np.ndarray, detail: np.ndarray, rgb: np.ndarray, inputs: GuideInputs
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the guide network's input features, and how far the guide is clipped, with the kernel.

    `planes` and `detail` are the base and its high-pass, `rgb` is the warped guide, and `inputs` gives the step.
    """
    require_planes(planes)
    rows, columns = planes.shape[:2]
    kernels.require(detail.shape == planes.shape, "the detail has the shape of the planes")
    kernels.require(rgb.shape == (2 * rows, 2 * columns, 3), "the guide is RGB, with twice the planes' sides")
    features = np.empty((rows, columns, GUIDE_FEATURES), np.float32)
    clipped = np.empty((rows, columns, 1), np.float32)
    kernels.compiled().guide_features(
        planes, detail, np.ascontiguousarray(rgb), rows, columns, inputs.step, _step_features(inputs), features, clipped
    )
    return features, clipped


@kernels.reference_for(_guide_features_in_c)
def guide_features(
    planes: np.ndarray, detail: np.ndarray, rgb: np.ndarray, inputs: GuideInputs
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the guide network's input features for a strip, and how far the guide's most clipped channel is clipped.

    `planes` (rows, columns, 4) are the base, `detail` their high-pass, and `rgb` the warped guide, with twice their
    sides. Of `inputs`, only the step and the typical residual are used. The results have 22 channels and one.
    """
    channels = [to_planes(rgb[..., channel] / np.float32(255)) for channel in range(3)]
    green = channels[1]
    clipping = [_mean_of_planes(((channel - CLIPPING_START) / CLIPPING_RANGE).clip(0, 1)) for channel in channels]
    features = [
        8 * (green - _mean_of_planes(green)),
        *(2 * _mean_of_planes(channel) - 1 for channel in channels),
        2 * np.sqrt(planes.clip(0)) - 1,
        signed_log(detail, 1 / inputs.step),
        *clipping,
        signed_log(_mean_of_planes(detail), 30),
        signed_log(_mean_of_planes(planes), 0.1 / inputs.step),
        np.broadcast_to(_step_features(inputs), (*planes.shape[:2], 2)),
    ]
    return np.concatenate(features, 2), np.maximum.reduce(clipping)


def _improve_planes_in_c(
    planes: np.ndarray, detail: np.ndarray, clipped: np.ndarray, head: np.ndarray, typical_residual: float
) -> np.ndarray:
    """Correct the base's `planes` by `head`, the guide network's last outputs, with the kernel.

    Those outputs scale the `typical_residual`, the planes' high-pass `detail`, and the planes where they are `clipped`.
    """
    positions = clipped.size
    kernels.require(planes.size == detail.size == PLANES * positions, "the planes and detail have 4 values a position")
    kernels.require(head.size == _HEAD_OUTPUTS * positions, "the head has 12 values a position")
    improved = np.empty_like(planes)
    kernels.compiled().improve_planes(planes, detail, clipped, head, positions, typical_residual, improved)
    return improved


@kernels.reference_for(_improve_planes_in_c)
def improve_planes(
    planes: np.ndarray, detail: np.ndarray, clipped: np.ndarray, head: np.ndarray, typical_residual: float
) -> np.ndarray:
    """Correct the base's `planes` (rows, columns, 4) by `head` (rows, columns, 12), the guide network's last outputs.

    They shift the planes in units of the base's `typical_residual`, add some of their high-pass `detail`, and lift
    them as far as the guide is `clipped` (rows, columns, 1), from 0 to 1.
    """
    shift, sharpen, lift = np.split(head, 3, 2)
    return planes + 0.5 * (typical_residual * shift + sharpen * detail) + 0.3 * lift * planes * clipped


@dataclass(frozen=True)
class GuideOutputs:
    """What the guide network makes of a part of the picture. Its last two layers are run only as rows are needed."""

    inputs: GuideInputs
    #: The base, not yet improved, and its high-pass.
    planes: np.ndarray
    detail: np.ndarray
    #: How far the guide is clipped, from 0 to 1: (rows, columns, 1).
    clipped: np.ndarray
    #: Features at the planes' resolution, and at 1/2, 1/4 and 1/8 of it, which is the latent's.
    scales: list[np.ndarray]
    up: Convolution
    head: Convolution

    def improved_base(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return `rows` of the base's planes as the network improves them, and of the hidden layer behind that.

        `rows` must start and stop at even numbers.
        """
        hidden = self.up(self.scales[1][rows.start // 2 : rows.stop // 2], GELU, add=self.scales[0][rows], up=True)
        improved = improve_planes(
            self.planes[rows], self.detail[rows], self.clipped[rows], self.head(hidden), self.inputs.typical_residual
        )
        return improved, hidden


def _halve_resolution(strided: Convolution, block: ResidualBlock, features: np.ndarray) -> list[np.ndarray]:
    """Pass `features` through a `strided` convolution and a residual `block`. The result is a list of one array."""
    return [block(strided(features))]


class GuideNetwork:
    """The guide network on a CPU, without torch."""

    def __init__(self, weights: Weights, widths: tuple[int, ...]) -> None:
        """Load the layers from `weights`. `widths` are the feature channels at the four scales, finest first."""
        self._first = weights.convolution("first.0", GUIDE_FEATURES, widths[0], bias=True)
        self._second = weights.convolution("first.2", widths[0], widths[0], 1, bias=True)
        self._down = [
            (
                weights.convolution(f"down.{index}.0", widths[index], widths[index + 1], stride=2, bias=True),
                ResidualBlock(weights / f"down.{index}.1", widths[index + 1]),
            )
            for index in range(3)
        ]
        self._up = weights.convolution("up", widths[1], 4 * widths[0], 1)
        self._head = weights.convolution("head", widths[0], _HEAD_OUTPUTS, 1)

    def __call__(self, inputs: GuideInputs) -> GuideOutputs:
        """Compute features at four scales from a part of the base and the warped guide."""

        def finest_scale(base: np.ndarray, rgb: np.ndarray) -> list[np.ndarray]:
            """From a strip of the base and guide, make its planes, their detail, the clipping and the features.

            `base` is in fine units, and `rgb` is the same strip of the warped guide, in 8 bits.
            """
            planes = to_planes(base.astype(np.float32) / inputs.white)
            detail = plane_detail(planes)
            features, clipped = guide_features(planes, detail, rgb, inputs)
            return [planes, detail, clipped, self._second(self._first(features, GELU))]

        planes, detail, clipped, finest = in_strips(
            finest_scale, [inputs.base, inputs.rgb], len(inputs.base) // 2, reach=2
        )
        scales = [finest]
        for strided, block in self._down:
            finer = scales[-1]
            scales += in_strips(partial(_halve_resolution, strided, block), [finer], len(finer) // 2, reach=3)
        return GuideOutputs(inputs, planes, detail, clipped, scales, self._up, self._head)
